"""The docs' code runs, and prints what the block of text after it shows."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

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


def public_functions():
    found = {name: getattr(uvlearn, name) for name in uvlearn.__all__}
    for module in uvlearn.datasets, uvlearn.plotting:
        found |= {name: getattr(module, name) for name in module.__all__}
    for kind in (
        uvlearn.ClusterRobustOLS,
        uvlearn.FormulaOLS,
        uvlearn.StaggeredOLS,
        uvlearn.FormulaIV,
        uvlearn.FormulaGLM,
    ):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if name[0] != "_" and method.__module__.startswith("uvlearn"):
                found[method.__qualname__] = method
    return {name: own for name, own in found.items() if inspect.isfunction(own)}


@pytest.mark.parametrize("name", [*public_functions(), "ClusterRobustOLS"])
def test_every_public_function_has_an_example_that_runs(name):
    documented = public_functions().get(name, uvlearn.ClusterRobustOLS)
    (example,) = doctest.DocTestFinder(recurse=False).find(documented, module=False)
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed


def test_the_reference_lists_every_public_name():
    listed = {
        line.strip().rpartition(".")[2]
        for line in (ROOT / "docs/reference.md").read_text("utf-8").splitlines()
    }
    public = {*uvlearn.__all__, *uvlearn.datasets.__all__, *uvlearn.plotting.__all__}
    public |= {*uvlearn.results.__all__}
    assert public - listed == {"datasets", "plotting", "results"}


@pytest.mark.filterwarnings("default")
def test_demo(capsys):
    """The counts are those of an independent computation."""
    runpy.run_path(ROOT / "docs" / "examples" / "demo.py")
    assert re.findall(r"(\d+) of 51 times", capsys.readouterr().out) == ["40", "5", "3"]
