import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

import jaxprice as jp
from tests.advice.shop import AWKWARD_NAMES, awkward_advice

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")


@pytest.mark.skipif(CHROMIUM is None, reason="no chromium on the PATH")
def test_the_report_works_offline_in_a_browser(tmp_path):
    advice, path = awkward_advice(), tmp_path / "report.html"
    jp.write_report(advice, path)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(offline=True)
        faults, requests = [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())

        names = page.locator("#products tbody tr:visible a")
        assert AWKWARD_NAMES["Coffee beans"] in names.all_inner_texts()
        assert (page.title(), page.locator("img").count()) == ("Price advice", 0)

        prices = lambda: page.locator("#products td:nth-child(4)").all_inner_texts()
        rising = [f"{price:.2f}" for price in sorted(p.price for p in advice if p.price)]
        page.get_by_role("button", name="Advised").click()
        assert prices() == [*reversed(rising), ""]
        page.get_by_role("button", name="Advised").click()
        assert prices() == [*rising, ""]

        page.get_by_role("searchbox").fill("été")
        names.click()
        expect(page.locator("#detail h1")).to_have_text(AWKWARD_NAMES["Honey"])
        for number, product in enumerate(advice, 1):
            page.evaluate(f"location.hash = {number}")
            expect(page.locator("#detail h1")).to_contain_text(product.product[:3])
            assert page.locator("#detail svg").count() == (6 if product.price else 3)
            assert page.locator("#detail .bars").count() == (2 if product.price else 0)
            assert "NaN" not in page.inner_html("#detail")
            assert "undefined" not in page.inner_html("#detail")
    assert faults == []
    assert requests == [path.as_uri()]
