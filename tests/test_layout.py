"""Data flows one way: a folder imports only from those before it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "uvlearn"
SHARED = ["_typing", "_wording", "_exceptions", "_threads", "_progress", "_location", "_routes"]
STAGES = [
    *["_kernels", "_inputs", "_time", "_linalg", "_effects", "_regression", "_moments"],
    *["_engines", "_covariance", "_inference", "_fit", "_results", "_model", "_formula"],
    *["_staggered", "_instruments", "_generalised", "_estimators", "_studies", "_tables", "_plots"],
]
ORDER = [*SHARED, *STAGES, "datasets", "plotting", "results", "_stored", "__init__"]


def imported_parts(path):
    """The top-level modules and folders of the package that a file imports."""
    folders = list(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level, module = getattr(node, "level", 0), getattr(node, "module", None)
        base = folders[: len(folders) + 1 - level] if level else []
        for alias in node.names:
            parts = base + (module.split(".") if module else []) + alias.name.split(".")
            if parts[0] == "uvlearn":
                yield parts[1] if len(parts) > 1 else "__init__"


@pytest.mark.parametrize("part", ORDER)
def test_imports_go_one_way(part):
    files = list((PACKAGE / part).glob("*.py")) or [PACKAGE / f"{part}.py"]
    used = {name for path in files for name in imported_parts(path)}
    assert used <= set(ORDER[: ORDER.index(part) + 1])


def test_every_part_has_its_place_and_says_its_job():
    found = {path.stem for path in PACKAGE.iterdir()} - {"__pycache__", "py"}
    assert found == set(ORDER)
    for stage in STAGES:
        assert ast.get_docstring(ast.parse((PACKAGE / stage / "__init__.py").read_text("utf-8")))
