import pytest

from tests.manual.blocks import ROOT, python_blocks

pytestmark = pytest.mark.manual
_OWN_FILES = {"example-study.md", "tutorial.md"}
PAGES = [
    page
    for page in sorted((ROOT / "docs").glob("*.md"))
    if page.name not in _OWN_FILES and "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_of_a_page_runs(page, names):
    for code in python_blocks(page):
        exec(code, names)


def test_the_study_of_the_examples_recovers_its_truth(names):
    table = names["fit"].parameters
    for name, value in names["truth"].items():
        assert abs(table.loc[name, "estimate"] - value) < 3 * table.loc[name, "se"]
