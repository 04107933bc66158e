"""Every example in the manual runs."""

import re

import matplotlib.pyplot as plt
import pytest

from tests.references import DATA

ROOT = DATA.parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
#: These pages list names, terms, sources or figures. The examples of the last two have tests of their own.
WITHOUT = {"reference", "built_in", "glossary", "literature", "index", "benchmarks", "architecture", "extending"}
PAGES = [ROOT / "README.md", *(page for page in sorted((ROOT / "docs").glob("*.md")) if page.stem not in WITHOUT)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, names = EXAMPLE.findall(page.read_text()), {"__name__": __name__}
    assert examples
    for example in examples:
        exec(compile(example, page.name, "exec"), names)
    plt.close("all")


def test_the_term_that_the_architecture_shows_is_the_real_one():
    shown = EXAMPLE.findall((ROOT / "docs" / "architecture.md").read_text())[0]
    assert shown in (ROOT / "mfgsolve" / "master_equation" / "terms" / "noise.py").read_text()
