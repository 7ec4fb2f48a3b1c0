"""The layers, the documentation's code and the demo."""

import ast
import re
from pathlib import Path

import pytest

import pymc_npsml as npsml
from examples import tbill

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


def test_the_demo(tmp_path, capsys):
    tbill.main(draws=200, figure=str(tmp_path / "tbill.png"))
    printed = capsys.readouterr().out
    assert "Exact log-likelihood: 715.755" in printed
    assert "r_hat" in printed
    assert (tmp_path / "tbill.png").stat().st_size > 10_000
