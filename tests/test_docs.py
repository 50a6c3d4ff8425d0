"""Runs the code in the README and the tutorials, each page from top to bottom."""

import re
import shlex
from pathlib import Path

import pytest

from jaxprice.cli import _main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_main, "prepare_jax", lambda: None)
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    namespace = {"__name__": "__main__"}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.splitlines():
            # .ci/run executes the lines that set up an environment.
            if not line.startswith("python3 -m venv"):
                program, *arguments = shlex.split(line, comments=True)
                assert (program, _main.run(arguments)) == ("jaxprice", 0), line
