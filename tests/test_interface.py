import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxprice as jp
from tests import interface, stored_formats

ROOT = Path(__file__).parents[1]


def test_the_public_interface_is_the_pinned_one():
    current, pinned = interface.current(), interface.pinned()
    assert sorted(pinned - current) == [], "programs written against a release would break"
    assert sorted(current - pinned) == [], "pin the additions: python -m tests.interface"


@pytest.mark.parametrize("name", stored_formats.MEANINGS)
def test_a_released_format_keeps_its_fields_their_types_and_their_meaning(name):
    released = stored_formats.parse(stored_formats.sample(name))
    today = stored_formats.parse(interface.demo_outputs()[name])
    before, now = stored_formats.types(released), stored_formats.types(today)
    # A field that is null on one side says nothing about its type.
    assert {path for path in before if path not in now} == set()
    assert {path for path in before if before[path] and now[path] - before[path]} == set()
    meaning = stored_formats.MEANINGS[name]
    (exact, rough), (exact_now, rough_now) = meaning(released), meaning(today)
    assert exact_now == exact
    # Estimates may improve, but a change of units or of sign would move them further than this.
    assert rough_now == pytest.approx(rough, rel=0.7)


def test_every_public_name_is_in_the_manual():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    listed = set(re.findall(r"^::: (\S+)", pages, re.MULTILINE))
    names = {name for name, value in interface.public_names() if callable(value)}
    assert names == listed


def test_the_citation_has_this_version():
    assert f"\nversion: {jp.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_importing_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values); from jaxprice import *;"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
