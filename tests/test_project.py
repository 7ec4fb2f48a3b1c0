"""The layers and the documentation."""

import ast
import re
from pathlib import Path

import pytest

import pymc_npsml as npsml

ROOT = Path(__file__).parent.parent
LAYERS = [
    "_numerics",
    "_checks",
    "_data",
    "_running",
    "_models",
    "_criteria",
    "_fitting",
    "_pymc",
    "_diagnostics",
]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


def test_imports_point_down():
    package = Path(npsml.__file__).parent
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if parts[0] in LAYERS and isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert LAYERS.index(node.module.partition(".")[0]) <= LAYERS.index(parts[0]), path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_documentations_code_runs(page):
    scope = {"__name__": "__main__"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), scope)
    assert scope["npsml"] is npsml


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert set(re.findall(r"::: pymc_npsml\.(\w+)\n", page)) == set(npsml.__all__)
