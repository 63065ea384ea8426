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
from .rewriting import CALL, COMPARE, OPERATE, Rewriter, name_node, names_in
from .syntax import Parsed
from .variables import Variables

_ORDERED = re.compile(
    r"lag|shift|e?diff(1d)?|pct_change|roll(ing)?|expanding|ewm|cum[a-z]+|[fb]fill|interpolate"
)


class Expressions:
    """`states` are those of the transforms that have one, by their text. Where `learning`, each
    evaluation makes them anew.
    """

    def __init__(self, parsed: Parsed, variables: Variables, states: dict[str, Any] | None) -> None:
        self._parsed = parsed
        self._variables = variables
        self._learning = states is None
        self.states = states or {}
        self._rewriter = Rewriter(parsed, variables)
        self._trees: dict[str, ast.expr] = {}

    def add(self, factor: Any) -> None:
        if factor.eval_method.value == "lookup":
            self._variables.load(factor.expr, self._parsed.column(factor.expr))
            self._trees[factor.expr] = name_node(factor.expr)
        else:
            self._trees[factor.expr] = self._rewriter.rewrite(factor.expr)

    def used(self) -> Iterator[Any]:
        """The columns whose missing values make a row incomplete."""
        keys = {node.id for tree in self._trees.values() for node in names_in(tree)}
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
            OPERATE: arithmetic.operate,
            COMPARE: arithmetic.compare,
            CALL: self._call,
        }
        scope |= self._rewriter.functions | self._variables.constants
        for key in {node.id for node in names_in(tree)} & columns.keys():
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
        text = self._rewriter.calls[place]
        if any(function is own for own in OWN_FUNCTIONS.values()):
            return function(text.arguments, *arguments, **keywords)
        if getattr(function, "__is_stateful_transform__", False):
            return self._transform(text.whole, function, *arguments, **keywords)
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
        if not (isinstance(node, ast.Call) and getattr(node.func, "id", "") == CALL):
            return node
        function = self._rewriter.functions.get(getattr(node.args[1], "id", ""))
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
        return name_node(key)

    def _if_ordered(self, node: ast.Call) -> Any:
        """The call's values on all rows, if its name or a shuffle shows that order matters."""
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
        expected = np.asarray(take(values, shuffle))
        blank = sys.modules["pandas"].isna(shuffled)
        if not np.array_equal(blank, sys.modules["pandas"].isna(expected)):
            return values
        first = shuffled[~blank]
        second = expected[~blank]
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
