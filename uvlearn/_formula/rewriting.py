"""A factor's Python code, with its names loaded and its operators and calls made interceptable.

The new names end in "()", so that no name of the user's can clash with them.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .missing import CHOOSERS, FILLERS, FILLING_KEYWORDS, FOR_MISSING
from .shifts import is_ordered
from .syntax import Parsed
from .variables import Variables

OPERATE = "operate()"
COMPARE = "compare()"
CALL = "call()"
DATES = "dates()"
_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv",
    ast.Mod: "mod", ast.Pow: "pow", ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor",
    ast.USub: "neg", ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt",
    ast.GtE: "ge",
}  # fmt: skip
# For these functions, the arguments from this place on are tables rather than columns.
_FIRST_TABLE = {"map": 0, "isin": 0, "replace": 0, "cut": 1, "digitize": 1, "interp": 1, "C": 1}
_TABLE_KEYWORDS = ("levels", "knots", "bins", "labels", "ref", "contrasts")
_COLUMN_KEYWORDS = ("data", "period", "treated")


@dataclass(frozen=True)
class CallText:
    whole: str
    arguments: list[str]
    name: str  # of the function, or of the shift that a caller's own function calls
    fills: bool  # whether it deals with missing values


class Rewriter(ast.NodeTransformer):
    """A rewritten call passes its place in `calls`, and then the function."""

    def __init__(self, parsed: Parsed, variables: Variables) -> None:
        self._parsed = parsed
        self._variables = variables
        self.functions: dict[str, Any] = {}
        self.calls: list[CallText] = []
        self.filled: set[str] = set()  # the names whose missing values the last code deals with
        self._local: set[str] = set()
        self._by_row = True

    def rewrite(self, code: str) -> ast.expr:
        tree = ast.parse(code.strip(), mode="eval").body
        self._local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        self._local |= {node.id for node in names_in(tree) if isinstance(node.ctx, ast.Store)}
        self.filled = set()
        return self.visit(tree)

    def _visit_as(self, node: ast.expr, is_table: bool) -> ast.expr:
        """A caller's table to look up in is not aligned with the rows, whatever its length."""
        before = self._by_row
        self._by_row = self._by_row and not is_table
        node = self.visit(node)
        self._by_row = before
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id not in self._local:
            self._variables.load(node.id, self._parsed.column(node.id), self._by_row)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if ast.unparse(node) in self._variables.frame.names:  # a name with dots, as R has them
            return self.visit_Name(name_node(ast.unparse(node)))
        owner = getattr(node.value, "id", "")
        module = None if owner in self._local else self._variables.hidden_module(owner, node.attr)
        if module is not None:
            self.functions[f"module {owner}()"] = module
            return ast.Attribute(name_node(f"module {owner}()"), node.attr, ast.Load())
        if node.attr == "dt":
            node.value = ast.Call(name_node(DATES), [self.visit(node.value)], [])
            return node
        node.value = self._visit_as(node.value, node.attr in ("loc", "get", "reindex"))
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        inside = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        names = [self._parsed.column(getattr(part, "id", "")) for part in (node.value, *inside)]
        if all(name and self._variables.frame.find(name) for name in names):
            typed = f"{names[0]}[{', '.join(names[1:])}]"
            raise ValueError(
                f"{typed} is a slope for each {names[0]} only after the |, as in 'y ~ x | "
                f"{typed}'. To see those slopes as coefficients, write i({names[0]}, {names[1]}, "
                "ref=None)."
            )
        node.value = self._visit_as(node.value, any(names_in(node.slice)))
        node.slice = self.visit(node.slice)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        text = ast.unparse(node)
        name = getattr(node.func, "id", getattr(node.func, "attr", ""))
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            self._variables.load(text, str(node.args[0].value))
            return name_node(text)
        first_table = _FIRST_TABLE.get(name, len(node.args))
        if ast.unparse(node.func) == "np.isin":
            first_table = 1
        is_named = isinstance(node.func, ast.Name) and name not in self._local
        if is_named:
            self.functions[f"{name}()"] = self._variables.function(name)
        call = self._describe(node, name, self.functions[f"{name}()"] if is_named else None)
        place = ast.Constant(len(self.calls))
        self.calls.append(call)

        function = name_node(f"{name}()") if is_named else self.visit(node.func)
        arguments = [
            self._visit_as(argument, j >= first_table) for j, argument in enumerate(node.args)
        ]
        for keyword in node.keywords:
            keyword.value = self._visit_as(keyword.value, keyword.arg in _TABLE_KEYWORDS)
        if call.fills:
            operands = [function, *arguments[name in CHOOSERS :], *node.keywords]
            self.filled |= {found.id for operand in operands for found in names_in(operand)}
        return ast.Call(name_node(CALL), [place, function, *arguments], node.keywords)

    def _describe(self, node: ast.Call, name: str, function: Any) -> CallText:
        columns = node.args + [k.value for k in node.keywords if k.arg in _COLUMN_KEYWORDS]
        texts = [self._parsed.show(self._parsed.column(ast.unparse(column))) for column in columns]
        called = _names_used(function)
        for lambda_ in (argument for argument in node.args if isinstance(argument, ast.Lambda)):
            called |= {
                part.attr for part in ast.walk(lambda_) if isinstance(part, ast.Attribute)
            } & FOR_MISSING
        fills = name in FILLERS or bool(called & FOR_MISSING)
        fills |= any(keyword.arg in FILLING_KEYWORDS for keyword in node.keywords)
        if "groupby" not in called:
            name = min(filter(is_ordered, called), default=name)
        return CallText(self._parsed.show(ast.unparse(node)), texts, name, fills)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return _route(OPERATE, node.op, node.left, node.right) or node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _route(OPERATE, node.op, node.operand) or node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) > 1:
            return node
        return _route(COMPARE, node.ops[0], node.left, node.comparators[0]) or node


def _route(handler: str, operator: ast.AST, *operands: ast.expr) -> ast.Call | None:
    name = _OPERATORS.get(type(operator))
    return (
        None if name is None else ast.Call(name_node(handler), [ast.Constant(name), *operands], [])
    )


def name_node(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def names_in(tree: ast.AST) -> Iterator[ast.Name]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name))


def _names_used(function: Any) -> set[str]:
    """The global names and attributes in the code of a caller's own function."""
    is_ours = str(getattr(function, "__module__", "")).startswith(("uvlearn", "formulaic"))
    code = None if is_ours else getattr(function, "__code__", None)
    return set() if code is None else set(code.co_names)
