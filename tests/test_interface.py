import re
import subprocess
import sys
from pathlib import Path

import jaxprice as jp
from tests import interface

ROOT = Path(__file__).parents[1]


def test_the_public_interface_is_the_pinned_one():
    current, pinned = interface.current(), interface.pinned()
    assert sorted(pinned - current) == [], "programs written against a release would break"
    assert sorted(current - pinned) == [], "pin the additions: python -m tests.interface"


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
