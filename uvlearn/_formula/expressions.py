"""The Python code of a formula's factors, evaluated on chosen rows.

Code that depends on the order of the rows, such as a lag, is evaluated once on all of them. The
rest sees only the complete rows, so that a mean or a spline's knots are those of the sample.
"""

import ast
import copy
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._typing import Array
from . import arithmetic
from .factors import OWN_FUNCTIONS
from .frames import as_series, missing_rows, simplify, take
from .syntax import Parsed
from .variables import Variables

_ORDERED = re.compile(
    r"lag|shift|e?diff(1d)?|pct_change|roll(ing)?|expanding|ewm|cum[a-z]+|[fb]fill|interpolate"
)
_LOOKUPS = ("map", "isin", "replace", "cut", "digitize", "interp", "C")
_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv",
    ast.Mod: "mod", ast.Pow: "pow", ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor",
    ast.USub: "neg", ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt",
    ast.GtE: "ge",
}  # fmt: skip


class Expressions:
    """`states` are those of the transforms that have one, by their text. Where `learning`, each
    evaluation makes them anew.
    """

    def __init__(self, parsed: Parsed, variables: Variables, states: dict[str, Any] | None) -> None:
        self._parsed, self._variables = parsed, variables
        self._learning, self.states = states is None, states or {}
        self._functions: dict[str, Any] = {}
        self._calls: list[tuple[str, list[str]]] = []  # each one's text, and its arguments'
        self._trees: dict[str, ast.expr] = {}

    def add(self, factor: Any) -> None:
        if factor.eval_method.value == "lookup":
            self._variables.load(factor.expr, self._parsed.column(factor.expr))
            self._trees[factor.expr] = ast.Name(factor.expr, ast.Load())
        else:
            tree = ast.parse(factor.expr.strip(), mode="eval").body
            local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
            local |= {node.id for node in _names(tree) if isinstance(node.ctx, ast.Store)}
            self._trees[factor.expr] = self._rewrite(tree, local, True)

    def _rewrite(self, node: Any, local: set[str], by_row: bool) -> Any:
        """Load the names, and send operators and calls through `arithmetic`."""
        show, variables = self._parsed.show, self._variables
        text = ast.unparse(node)
        if (
            isinstance(node, ast.Call)
            and text.startswith("Q(")
            and isinstance(node.args[0], ast.Constant)
        ):
            variables.load(text, str(node.args[0].value))
            return ast.Name(text, ast.Load())
        if isinstance(node, ast.Attribute) and text in variables.frame.names:
            node = ast.Name(text, ast.Load())  # a name with dots, as R has them
        if isinstance(node, ast.Name):
            if node.id not in local:
                variables.load(node.id, self._parsed.column(node.id), by_row)
            return node
        if isinstance(node, ast.Call):
            name = getattr(node.func, "id", getattr(node.func, "attr", ""))
            given = node.args + [
                k.value for k in node.keywords if k.arg in ("data", "period", "treated")
            ]
            self._calls.append((show(text), [self._parsed.column(ast.unparse(a)) for a in given]))
            place, method = len(self._calls) - 1, isinstance(node.func, ast.Attribute)
            if isinstance(node.func, ast.Name) and name not in local:
                self._functions[f"{name}()"] = variables.function(name)
                function = ast.Name(f"{name}()", ast.Load())
            else:
                function = self._rewrite(node.func, local, by_row)
            first_table = 0 if method and name in _LOOKUPS[:3] else 1
            arguments = [
                self._rewrite(value, local, by_row and not (name in _LOOKUPS and j >= first_table))
                for j, value in enumerate(node.args)
            ]
            for keyword in node.keywords:
                is_setting = keyword.arg in (
                    "levels",
                    "knots",
                    "bins",
                    "labels",
                    "ref",
                    "contrasts",
                )
                keyword.value = self._rewrite(keyword.value, local, by_row and not is_setting)
            return _call(
                "call()", ast.Constant(place), function, *arguments, keywords=node.keywords
            )
        for field, value in ast.iter_fields(node):
            # A variable that is indexed by a column is a table to look up in.
            is_table = (
                isinstance(node, ast.Subscript) and field == "value" and any(_names(node.slice))
            )
            is_table |= getattr(node, "attr", "") in ("loc", "get", "reindex")
            if isinstance(value, ast.expr | ast.comprehension):
                setattr(node, field, self._rewrite(value, local, by_row and not is_table))
            elif isinstance(value, list):
                setattr(
                    node,
                    field,
                    [
                        self._rewrite(v, local, by_row)
                        if isinstance(v, ast.expr | ast.comprehension)
                        else v
                        for v in value
                    ],
                )
        return _route_operator(node)

    def used(self) -> Iterator[Any]:
        """The columns whose missing values make a row incomplete."""
        keys = {node.id for tree in self._trees.values() for node in _names(tree)}
        columns = self._variables.columns
        return (
            columns[key] for key in keys if key in columns and not arithmetic.is_frame(columns[key])
        )

    def evaluate(self, expression: str, rows: Array | None, shown: str) -> Any:
        try:
            with np.errstate(divide="ignore", over="ignore"):
                return self._run(self._trees[expression], rows)
        except Exception as error:
            cause = str(error).rstrip(".") if isinstance(error, ValueError) else repr(error)
            raise ValueError(f"The formula's {shown} cannot be evaluated: {cause}.") from error

    def _run(self, tree: ast.expr, rows: Array | None) -> Any:
        columns = self._variables.columns
        scope = {
            "operate()": arithmetic.operate,
            "compare()": arithmetic.compare,
            "call()": self._call,
        }
        scope |= self._functions | self._variables.constants
        for key in {node.id for node in _names(tree)} & columns.keys():
            values = take(columns[key], rows)
            scope[key] = (
                simplify(values) if hasattr(values, "iloc") and values.ndim == 1 else values
            )
        if isinstance(tree, ast.Name):
            return scope[tree.id]
        return eval(
            compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval"), scope
        )

    def _call(
        self, place: int, function: Callable[..., Any], /, *arguments: Any, **keywords: Any
    ) -> Any:
        text, argument_texts = self._calls[place]
        if any(function is own for own in OWN_FUNCTIONS.values()):
            return function(
                [self._parsed.show(name) for name in argument_texts], *arguments, **keywords
            )
        if getattr(function, "__is_stateful_transform__", False):
            return self._transform(text, function, *arguments, **keywords)
        return arithmetic.call(function, list(arguments), keywords)

    def _transform(
        self, text: str, function: Callable[..., Any], data: Any, /, *rest: Any, **keywords: Any
    ) -> Any:
        """formulaic's transforms would let one missing value spoil their state."""
        if self._learning:
            self.states[text] = {}
        # Format 1 has the text with formulaic's aliases for quoted names.
        older = re.sub(r"`([^`]*)`", lambda name: re.sub(r"\W|^(?=\d)", "_", name[1]), text)
        state = self.states[text if text in self.states else older]
        state = state if self._learning else copy.deepcopy(state)
        if not isinstance(data, dict) and getattr(function, "__name__", "") != "hashed":
            data = arithmetic.as_float(data)
        blank = missing_rows(data) if hasattr(data, "dtype") else None
        if getattr(getattr(data, "dtype", None), "kind", "") == "f" and np.isinf(data).any():
            raise ValueError("it is infinite in some rows, as the log of zero is. Drop those rows")
        if blank is None:
            return function(data, *rest, _state=state, **keywords)
        part = function(take(data, np.flatnonzero(~blank)), *rest, _state=state, **keywords)
        columns = np.array(list(part.values())).T if isinstance(part, dict) else np.asarray(part)
        out = np.full((len(blank), *columns.shape[1:]), np.nan)
        out[~blank] = columns
        return out

    def set_ordered_aside(self) -> None:
        """Evaluate on all rows what depends on their order, and let a new column stand for it."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            self._trees = {key: self._hoist(tree) for key, tree in self._trees.items()}

    def _hoist(self, node: Any) -> Any:
        for field, value in ast.iter_fields(node):
            if isinstance(value, ast.AST) and not isinstance(node, ast.Lambda):
                setattr(node, field, self._hoist(value))
            elif isinstance(value, list):
                setattr(
                    node, field, [self._hoist(v) if isinstance(v, ast.AST) else v for v in value]
                )
        if not (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "call()"):
            return node
        function = self._functions.get(getattr(node.args[1], "id", ""))
        if (
            getattr(function, "__is_stateful_transform__", False)
            or function in OWN_FUNCTIONS.values()
        ):
            return node
        values = self._if_ordered(node)
        if values is None:
            return node
        key = f"ordered {len(self._variables.columns)}"
        self._variables.columns[key] = values
        return ast.Name(key, ast.Load())

    def _if_ordered(self, node: ast.Call) -> Any:
        """The call's values on all rows, if its name or a shuffle shows that their order matters."""
        n_rows = self._variables.frame.n_rows
        words = [getattr(part, "attr", getattr(part, "id", "")) for part in ast.walk(node)]
        shuffle = np.random.default_rng(0).permutation(n_rows)
        try:
            values = in_row_order(self._run(node, None))
            if getattr(values, "shape", ())[:1] != (n_rows,):
                return None
            values = as_series(values) if values.ndim == 1 else values
            if any(_ORDERED.fullmatch(word.removesuffix("()")) for word in words):
                return values
            shuffled = np.asarray(in_row_order(self._run(node, shuffle)))
        except (
            Exception
        ):  # it needs complete rows, and will say what else is wrong when it has them
            return None
        expected, blank = np.asarray(take(values, shuffle)), sys.modules["pandas"].isna(shuffled)
        if not np.array_equal(blank, sys.modules["pandas"].isna(expected)):
            return values
        first, second = shuffled[~blank], expected[~blank]
        if first.dtype.kind == second.dtype.kind == "f" and np.isfinite(first).any():
            size = np.abs(first[np.isfinite(first)]).max()
            return None if np.allclose(first, second, rtol=0, atol=1e-9 * size) else values
        return None if np.array_equal(first, second) else values


def in_row_order(values: Any) -> Any:
    """Undo a sort, and the outer index that a rolling window by group adds."""
    index = getattr(values, "index", None) if hasattr(values, "iloc") else None
    if index is None or index.equals(sys.modules["pandas"].RangeIndex(len(index))):
        return values
    rows = np.asarray(index.get_level_values(-1))
    if rows.dtype.kind == "i" and np.array_equal(np.sort(rows), np.arange(len(rows))):
        return values.iloc[np.argsort(rows)].reset_index(drop=True)
    return values.reset_index(drop=True)


def _names(tree: ast.AST) -> Iterator[ast.Name]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name))


def _call(name: str, *arguments: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), keywords or [])


def _route_operator(node: Any) -> Any:
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _call("operate()", ast.Constant(_OPERATORS[type(node.op)]), node.left, node.right)
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _call("operate()", ast.Constant(_OPERATORS[type(node.op)]), node.operand)
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS:
        name = ast.Constant(_OPERATORS[type(node.ops[0])])
        return _call("compare()", name, node.left, node.comparators[0])
    return node
