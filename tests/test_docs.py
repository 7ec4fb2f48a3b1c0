"""The documentation."""

import re
from pathlib import Path

import pytest

import pymc_npsml as npsml

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_documentations_code_runs(page):
    scope = {"__name__": "__main__"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), scope)
    assert scope["npsml"] is npsml


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "reference" / "api.rst").read_text("utf-8")
    names = re.findall(r"\.\. auto\w+:: (?:pymc_npsml\.)?(\w+)(?:\(\))?\n", page)
    assert set(names) == set(npsml.__all__)
