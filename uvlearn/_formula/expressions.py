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
from typing import Any, cast

import numpy as np

from .._time.dates import as_timestamps
from .._typing import Array
from . import arithmetic
from .factors import OWN_FUNCTIONS, Category, Event
from .frames import as_series, missing_rows, simplify, take
from .lags import LagFunction, PanelRows
from .missing import call_filler, call_passing_blanks
from .rewriting import CALL, COMPARE, DATES, OPERATE, Rewriter, name_node, names_in
from .shifts import doubt_shift, is_ordered, looks_back
from .syntax import Parsed
from .variables import Variables
from .weighted import Weights, learn_with_weights

_TEXT = "str", "string"


class Expressions:
    """`states` are those of the transforms that have one, by their text. Where `learning`, each
    evaluation makes them anew.
    """

    def __init__(
        self,
        parsed: Parsed,
        variables: Variables,
        panel: PanelRows,
        states: dict[str, Any] | None,
        weights: Weights | None = None,
    ) -> None:
        self._parsed = parsed
        self._variables = variables
        self._panel = panel
        self._weights = weights
        self._rows: Array | None = None  # those that the code sees
        self._learning = states is None
        self.states = states or {}
        self.cautions: dict[int, list[str]] = {}  # by the place of the call
        self._rewriter = Rewriter(parsed, variables)
        self._trees: dict[str, ast.expr] = {}
        self._filled: dict[str, set[str]] = {}
        self._by_position: set[str] = set()  # the factors that take other rows by their position
        self._passes_blanks = False
        self._probed = -1  # the place of the call that is being tried for its dependence on order

    def add(self, factor: Any) -> None:
        key = factor.expr
        if factor.eval_method.value == "lookup":
            self._variables.load(key, self._parsed.column(key))
            self._trees[key] = name_node(key)
            self._filled[key] = set()
        else:
            self._trees[key] = self._rewriter.rewrite(self._parsed.restore_texts(key))
            self._filled[key] = self._rewriter.filled

    def needed(self, expression: str) -> Iterator[Any]:
        """The columns without which a factor is missing."""
        keys = {node.id for node in names_in(self._trees[expression])} - self._filled[expression]
        columns = (self._variables.columns.get(key) for key in keys)
        return (
            column for column in columns if column is not None and not arithmetic.is_frame(column)
        )

    def evaluate(self, expression: str, rows: Array | None, shown: str) -> Any:
        self._passes_blanks = bool(self._filled[expression])
        try:
            with np.errstate(divide="ignore", over="ignore"):
                return self._run(self._trees[expression], rows)
        except Exception as error:
            raise _explain(shown, error) from error

    def _run(self, tree: ast.expr, rows: Array | None) -> Any:
        self._rows = rows
        columns = self._variables.columns
        scope = {
            OPERATE: arithmetic.operate,
            COMPARE: arithmetic.compare,
            CALL: self._call,
            DATES: as_timestamps,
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
        if any(function is known for known in OWN_FUNCTIONS.values()):
            return function(text.arguments, *arguments, **keywords)
        if isinstance(function, LagFunction):
            return function(self._panel, *arguments, **keywords)
        if getattr(function, "__is_stateful_transform__", False):
            return self._transform(place, function, *arguments, **keywords)
        if is_ordered(text.name):
            if self._learning and self._rows is None and not self.cautions.get(place):
                parts = text.whole, text.name, function, list(arguments)
                self.cautions[place] = doubt_shift(self._panel, *parts)
        elif text.fills:
            return call_filler(arithmetic.call, text.name, function, list(arguments), keywords)
        elif self._passes_blanks and place != self._probed:
            return call_passing_blanks(arithmetic.call, function, list(arguments), keywords)
        return arithmetic.call(function, list(arguments), keywords)

    def _transform(
        self, place: int, function: Callable[..., Any], data: Any, /, *rest: Any, **keywords: Any
    ) -> Any:
        """formulaic's transforms would let one missing value spoil their state."""
        text = self._rewriter.calls[place].whole
        is_text = getattr(getattr(data, "dtype", None), "name", "") in _TEXT
        takes_text = getattr(function, "__name__", "") == "hashed"
        if isinstance(data, Category | Event) or (is_text and not takes_text):
            raise ValueError(
                "it takes numbers. For a category, transform a dummy for each level but one, as "
                "in center(kind == 'a') + center(kind == 'b')"
            )
        if self._learning:
            self.states[text] = {}
        # Format 1 has the text with formulaic's aliases for quoted names.
        older = re.sub(r"`([^`]*)`", lambda name: re.sub(r"\W|^(?=\d)", "_", name[1]), text)
        state = self.states[text if text in self.states else older]
        state = state if self._learning else copy.deepcopy(state)
        if not (isinstance(data, dict) or takes_text):
            data = arithmetic.as_float(data)
        blank = missing_rows(data) if hasattr(data, "dtype") else None
        if getattr(getattr(data, "dtype", None), "kind", "") == "f" and np.isinf(data).any():
            raise ValueError("it is infinite in some rows, as the log of zero is. Drop those rows")
        if self._learning and self._weights is not None and np.ndim(data) == 1:
            arguments = function, data, rest, keywords, self._rows
            self.cautions[place] = learn_with_weights(self._weights, state, text, *arguments)
        if blank is None:
            return function(data, *rest, _state=state, **keywords)
        part = function(take(data, np.flatnonzero(~blank)), *rest, _state=state, **keywords)
        columns = np.array(list(part.values())).T if isinstance(part, dict) else np.asarray(part)
        out = np.full((len(blank), *columns.shape[1:]), np.nan)
        out[~blank] = columns
        return out

    def depends_on_batch(self, expression: str, rows: Array | None, value: Any) -> bool:
        """Whether a factor, which has this value on these rows, has another on a row alone."""
        tree = self._trees[expression]
        if expression in self._by_position:
            return True
        if not any(map(self._may_look_around, ast.walk(tree))):
            return False
        whole = _as_table(value)
        probed = {0, len(whole) // 2, len(whole) - 1}
        if whole.dtype.kind == "f":
            probed |= {int(whole[:, 0].argmin()), int(whole[:, 0].argmax())}
        for key in {node.id for node in names_in(tree)} & self._variables.columns.keys():
            blank = missing_rows(take(self._variables.columns[key], rows))
            probed |= set() if blank is None else {int(blank.argmax())}
        learning = self._learning
        self._learning = False
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                for place in probed:
                    row = np.array([place if rows is None else rows[place]])
                    (alone,) = _as_table(self.evaluate(expression, row, ""))
                    if not _is_same_row(alone, whole[place]):
                        return True
        except ValueError:  # it needs more than one row
            return True
        finally:
            self._learning = learning
        return False

    def _may_look_around(self, node: ast.AST) -> bool:
        """Whether a node calls anything but the formula's own functions and transforms."""
        if not (isinstance(node, ast.Call) and getattr(node.func, "id", "") == CALL):
            return False
        function = self._rewriter.functions.get(getattr(node.args[1], "id", ""))
        has_state = getattr(function, "__is_stateful_transform__", False)
        return not (has_state or function in OWN_FUNCTIONS.values())

    @property
    def has_lags(self) -> bool:
        return any(
            isinstance(function, LagFunction) for function in self._rewriter.functions.values()
        )

    def set_ordered_aside(self) -> None:
        """Evaluate on all rows what depends on their order, and let a new column stand for it."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for key, tree in self._trees.items():
                self._trees[key] = self._hoist(tree, key, in_lag=False)

    def _hoist(self, node: Any, key: str, in_lag: bool) -> Any:
        is_call = isinstance(node, ast.Call) and getattr(node.func, "id", "") == CALL
        function = (
            self._rewriter.functions.get(getattr(node.args[1], "id", "")) if is_call else None
        )
        is_lag = isinstance(function, LagFunction)
        for field, value in () if isinstance(node, ast.Lambda) else ast.iter_fields(node):
            if isinstance(value, ast.AST):
                setattr(node, field, self._hoist(value, key, in_lag or is_lag))
            elif isinstance(value, list):
                value[:] = [self._hoist(child, key, in_lag or is_lag) for child in value]
        has_state = getattr(function, "__is_stateful_transform__", False)
        if not is_call or has_state or function in OWN_FUNCTIONS.values():
            return node
        self._passes_blanks = in_lag or is_lag or bool(self._filled[key])
        values = self._lagged(node) if is_lag else self._if_ordered(node)
        if values is None:
            return node
        if not (is_lag or looks_back(self._rewriter.calls[node.args[0].value].whole)):
            self._by_position.add(key)
        name = f"ordered {len(self._variables.columns)}"
        self._variables.columns[name] = values
        if any(found.id in self._filled[key] for found in names_in(node)):
            self._filled[key].add(name)
        return name_node(name)

    def _lagged(self, node: Any) -> Any:
        try:
            return self._run(node, None)
        except Exception as error:
            raise _explain(self._rewriter.calls[node.args[0].value].whole, error) from error

    def _if_ordered(self, node: Any) -> Any:
        """The call's values on all rows, if its name or a shuffle shows that order matters."""
        n_rows = self._variables.frame.n_rows
        calls = [
            child
            for child in ast.walk(node)
            if getattr(getattr(child, "func", None), "id", "") == CALL
        ]
        names = [self._rewriter.calls[call.args[0].value].name for call in cast(list[Any], calls)]
        self._probed = node.args[0].value
        shuffle = np.random.default_rng(0).permutation(n_rows)
        try:
            values = in_row_order(self._run(node, None))
            if getattr(values, "shape", ())[:1] != (n_rows,):
                return None
            values = as_series(values) if values.ndim == 1 else values
            if any(map(is_ordered, names)):
                return values
            shuffled = np.asarray(in_row_order(self._run(node, shuffle)))
        except Exception:
            # It needs complete rows, and will say what else is wrong when it has them.
            return None
        finally:
            self._probed = -1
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


def _as_table(value: Any) -> Array:
    """(n, _): any factor's values."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Category | Event):
        parts = [value.values, getattr(value, "treated", None)]
        return np.column_stack([np.asarray(part, object) for part in parts if part is not None])
    if isinstance(value, dict):
        return np.column_stack([v for key, v in value.items() if not str(key).startswith("__")])
    table = np.asarray(value)
    return table.reshape(len(table), -1)


def _is_same_row(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    try:
        return bool(np.allclose(first.astype(float), second.astype(float), 1e-9, 0))
    except (TypeError, ValueError):
        return first.tolist() == second.tolist()


def _explain(shown: str, error: Exception) -> ValueError:
    cause = str(error).rstrip(".") if isinstance(error, ValueError) else repr(error)
    return ValueError(f"The formula's {shown} cannot be evaluated: {cause}.")


def in_row_order(values: Any) -> Any:
    """Undo a sort, and the outer index that a rolling window by group adds."""
    index = getattr(values, "index", None) if hasattr(values, "iloc") else None
    if index is None or index.equals(sys.modules["pandas"].RangeIndex(len(index))):
        return values
    rows = np.asarray(index.get_level_values(-1))
    if rows.dtype.kind == "i" and np.array_equal(np.sort(rows), np.arange(len(rows))):
        return values.iloc[np.argsort(rows)].reset_index(drop=True)
    return values.reset_index(drop=True)
