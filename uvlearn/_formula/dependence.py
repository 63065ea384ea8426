"""Which variables a formula's terms are computed from."""

import ast
from collections.abc import Iterable, Iterator
from typing import Any

from .factors import OWN_FUNCTIONS
from .lags import LAG_FUNCTIONS
from .syntax import Parsed


def variables_of(parsed: Parsed, terms: Iterable[Any], own_row: bool = False) -> set[str]:
    """The names that are no function's. `own_row` leaves out what enters only from other waves."""
    found = set()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.add(parsed.column(factor.expr))
        elif factor.eval_method.value == "python":
            found |= set(map(parsed.column, _names(_tree(parsed, factor), own_row)))
    return found


def is_row_by_row(parsed: Parsed, variable: str) -> bool:
    """Whether all that the terms make of a variable comes from its value in their own row."""
    for term in parsed.terms:
        if variable in variables_of(parsed, [term]):
            codes = [f for f in term.factors if f.eval_method.value == "python"]
            for tree in (_tree(parsed, factor) for factor in codes):
                for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
                    uses_it = variable in map(parsed.column, _names(call, own_row=False))
                    if uses_it and getattr(call.func, "id", "") not in OWN_FUNCTIONS:
                        return False
    return True


def _tree(parsed: Parsed, factor: Any) -> ast.expr:
    return ast.parse(parsed.restore_texts(factor.expr).strip(), mode="eval").body


def _names(node: ast.AST, own_row: bool) -> Iterator[str]:
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Name(name):
            yield name
        case ast.Attribute():  # it may be a name with dots, as R has them
            yield ast.unparse(node)
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            yield name
            return
    if isinstance(node, ast.Call):
        if own_row and _steps_away(node):
            return
        if isinstance(node.func, ast.Name):
            children.remove(node.func)
    for child in children:
        yield from _names(child, own_row)


def _steps_away(call: ast.Call) -> bool:
    """Whether a call gives only values from other rows. A difference has its own row's too."""
    if isinstance(call.func, ast.Name):
        is_lag = call.func.id in {"lag", *LAG_FUNCTIONS} - {"d"}
        steps = call.args[1:]
    else:
        is_lag = getattr(call.func, "attr", "") == "shift"
        steps = call.args
    steps = [*steps, *(keyword.value for keyword in call.keywords if keyword.arg != "fill_value")]
    return is_lag and not any(getattr(step, "value", None) == 0 for step in steps)
