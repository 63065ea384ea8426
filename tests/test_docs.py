"""The docs' code runs, and prints what the block of text after it shows."""

import doctest
import re
import runpy
from pathlib import Path

import pytest

import uvlearn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_code(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in BLOCKS.findall(page.read_text("utf-8")):
        exec(code, namespace)
        assert capsys.readouterr().out.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring():
    (example,) = doctest.DocTestFinder(recurse=False).find(uvlearn.ClusterRobustOLS, module=False)
    assert doctest.DocTestRunner().run(example)[:2] == (0, 4)


@pytest.mark.filterwarnings("default")
def test_demo(capsys):
    """The counts are those of an independent computation."""
    runpy.run_path(ROOT / "docs" / "examples" / "demo.py")
    assert re.findall(r"(\d+) of 51 times", capsys.readouterr().out) == ["40", "5", "3"]
