"""Restrictions as text, such as "a = b", "a + 2*b = 1, c = 0" or "exp(a) - 1".

The text is parsed and never run. Each expression is reduced to its tangent at the estimates, which
for a linear one is the expression itself.
"""

import ast
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._typing import Array

# Each function with its derivative.
FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (math.exp, math.exp),
    "log": (math.log, lambda value: 1 / value),
    "sqrt": (math.sqrt, lambda value: 0.5 / math.sqrt(value)),
}


ANYWHERE = -math.inf, math.inf


class UnreadableError(ValueError):
    """Text is no restriction on the known names."""


class NotLinearError(ValueError):
    """A restriction is not linear, and there are no estimates at which to take its tangent."""


class UndefinedError(ValueError):
    """A function has no value or no slope at the estimates."""


@dataclass(frozen=True)
class Tangent:
    """weights·β + constant. `text` is the expression if it is not linear, and otherwise None."""

    weights: Array
    constant: float
    text: str | None = None
    reach: tuple[float, float] = ANYWHERE  # the values that the expression can take


@dataclass(frozen=True)
class Restriction:
    tangent: Tangent
    value: float  # what the tangent equals under the null hypothesis
    denominators: dict[str, Tangent]


def read_equations(
    text: str, names: list[str], spellings: Mapping[str, int], estimates: Array | None
) -> list[Restriction]:
    """`spellings` has patterns for other ways to type a name, with its place among the names."""
    typed: list[tuple[str, int]] = []

    def hide(match: re.Match[str]) -> str:
        typed.append((match[0], _place(match[0], names, spellings)))
        return f"_{len(typed) - 1}_"

    # A name may hold any character, so the longest that fits is taken. A number needs backticks.
    plain = [name for name in names if re.search(r"[^\d.\s]", name)]
    patterns = sorted([*map(re.escape, plain), *spellings], key=_length, reverse=True)
    whole = rf"(?<![\w.])(?:{'|'.join([*patterns, '`[^`]*`'])})(?![\w.])"
    code = re.sub(whole, hide, text).replace("^", "**")
    restrictions = []
    for equation in code.split(","):
        reader = _Reader(typed, len(names), estimates)
        sides = [reader.read(side.strip()) for side in re.split("==?", equation)]
        for left, right in pairwise(sides if sides[1:] else [*sides, reader.read("0")]):
            texts = left[1], right[1]
            restrictions.append(_restrict(left[0], right[0], texts, reader.denominators))
    return restrictions


def _summands(node: ast.expr) -> list[tuple[float, ast.expr]]:
    """Each with its sign. A long sum is as deep a tree, so this does not recur."""
    found: list[tuple[float, ast.expr]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        found.append((-1 if isinstance(node.op, ast.Sub) else 1, node.right))
        node = node.left
    return [(1, node), *reversed(found)]


def _parse(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise UnreadableError("it is not a name or an equation") from None
    except (RecursionError, MemoryError):
        raise UndefinedError("it is too long to read, so give a dict of weights") from None


def _length(pattern: str) -> int:
    """About how many characters a pattern must match."""
    return len(re.sub(r"(?<!\\)\[[^]]*\]\*|\\", "", pattern))


def _place(typed: str, names: list[str], spellings: Mapping[str, int]) -> int:
    name = typed if typed in names else typed.strip("`")
    if names.count(name) > 1:
        raise ValueError(
            f"contrast names {name!r}, but {names.count(name)} coefficients have that name. "
            "Rename the column, or give a column index or an array of weights."
        )
    if name in names:
        return names.index(name)
    for pattern, place in spellings.items():
        if re.fullmatch(pattern, typed) or re.fullmatch(pattern, name):
            return place
    raise UnreadableError(f"it has the unknown name {name!r}")


def _restrict(
    left: Tangent, right: Tangent, texts: tuple[str, str], denominators: dict[str, Tangent]
) -> Restriction:
    """A linear restriction has all its constants on the right."""
    weights = left.weights - right.weights
    if left.text is None and right.text is None:
        return Restriction(Tangent(weights, 0), right.constant - left.constant, {})
    if right.text is None and not right.weights.any():
        return Restriction(left, right.constant, denominators)
    difference = Tangent(weights, left.constant - right.constant, f"{texts[0]} - ({texts[1]})")
    return Restriction(difference, 0, denominators)


class _Reader:
    """Reads the sides of one equation, and collects what they divide by."""

    def __init__(self, typed: list[tuple[str, int]], count: int, estimates: Array | None) -> None:
        self._typed = typed
        self._count = count
        self._estimates = estimates
        self.denominators: dict[str, Tangent] = {}

    def read(self, code: str) -> tuple[Tangent, str]:
        """One side's tangent, and its text."""
        self._code = code
        tree = _parse(code)
        try:
            tangent = self._tangent(tree)
        except (ZeroDivisionError, OverflowError):
            raise UndefinedError(f"{self.show(tree)} is infinite at the estimates") from None
        if not math.isfinite(tangent.constant):
            raise UndefinedError("it has a value that is not finite")
        return tangent, self.show(tree)

    def number(self, value: float) -> Tangent:
        return Tangent(np.zeros(self._count), value, reach=(value, value))

    def show(self, node: ast.expr) -> str:
        try:
            code = ast.unparse(node)
        except RecursionError:  # a long sum
            code = self._code[node.col_offset : node.end_col_offset]
        return re.sub(r"\b_(\d+)_\b", lambda name: self._typed[int(name[1])][0], code)

    def _tangent(self, node: ast.expr) -> Tangent:
        match node:
            case ast.Name(name):
                return self._coefficient(name)
            case ast.Constant(int(number) | float(number)):
                if not math.isfinite(number):
                    raise UndefinedError("it has a value that is not finite")
                return self.number(number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                factor = -1 if isinstance(sign, ast.USub) else 1
                return self._sum(node, (factor, self._tangent(operand)))
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                terms = [(factor, self._tangent(term)) for factor, term in _summands(node)]
                return self._sum(node, *terms)
            case ast.BinOp(left, ast.Mult(), right):
                return self._product(node, self._tangent(left), self._tangent(right))
            case ast.BinOp(left, ast.Div(), right):
                inverse = self._power(right, right, self.number(-1))
                return self._product(node, self._tangent(left), inverse)
            case ast.BinOp(left, ast.Pow(), right):
                return self._power(node, left, self._tangent(right))
            case ast.Call(function, [argument], []):
                name = self.show(function).removeprefix("np.")
                if name in FUNCTIONS:
                    return self._call(node, name, self._tangent(argument))
        raise UnreadableError("it may use only arithmetic, powers, exp, log and sqrt")

    def _coefficient(self, name: str) -> Tangent:
        hidden = re.fullmatch(r"_(\d+)_", name)
        if not hidden or int(hidden[1]) >= len(self._typed):
            raise UnreadableError(f"it has the unknown name {name!r}")
        return Tangent(np.eye(1, self._count, self._typed[int(hidden[1])][1])[0], 0)

    def _value(self, tangent: Tangent) -> float:
        if not tangent.weights.any():
            return tangent.constant
        if self._estimates is None:
            raise NotLinearError
        return float(tangent.weights @ self._estimates + tangent.constant)

    def _sum(self, node: ast.expr, *terms: tuple[float, Tangent]) -> Tangent:
        weights = np.sum([factor * term.weights for factor, term in terms], axis=0)
        constant = sum(factor * term.constant for factor, term in terms)
        is_linear = all(term.text is None for _, term in terms)
        ends = [sorted(factor * end for end in term.reach) for factor, term in terms if factor]
        reach = sum(low for low, _ in ends), sum(high for _, high in ends)
        return Tangent(weights, constant, None if is_linear else self.show(node), reach)

    def _chain(self, node: ast.expr, value: float, *slopes: tuple[float, Tangent]) -> Tangent:
        """The function with this value, and these derivatives by its arguments."""
        if not any(argument.weights.any() for _, argument in slopes):
            return self.number(value)
        weights = self._sum(node, *slopes).weights
        return Tangent(weights, value - self._value(Tangent(weights, 0)), self.show(node))

    def _product(self, node: ast.expr, left: Tangent, right: Tangent) -> Tangent:
        for factor, other in (left, right), (right, left):
            if factor.text is None and not factor.weights.any():
                return self._sum(node, (factor.constant, other))
        first = self._value(left)
        second = self._value(right)
        return self._chain(node, first * second, (second, left), (first, right))

    def _power(self, node: ast.expr, base_node: ast.expr, exponent: Tangent) -> Tangent:
        base = self._tangent(base_node)
        value = float(self._value(base))
        power = float(self._value(exponent))
        if value < 0 and (exponent.weights.any() or not power.is_integer()):
            raise UndefinedError(f"{self.show(base_node)} is negative at the estimates")
        if power < 0 and base.weights.any():
            self.denominators[self.show(base_node)] = base
        slopes = [(power * value ** (power - 1), base)]
        if exponent.weights.any() and value > 0:
            slopes.append((value**power * math.log(value), exponent))
        found = self._chain(node, value**power, *slopes)
        low, high = base.reach
        if found.text is None or (low < 0 and power % 2):
            return found
        if low < 0 or exponent.weights.any():
            return replace(found, reach=(0, math.inf))
        with np.errstate(divide="ignore", over="ignore"):
            ends = np.array([low, high], float) ** power
        return replace(found, reach=(ends.min(), ends.max()))

    def _call(self, node: ast.expr, name: str, argument: Tangent) -> Tangent:
        value = self._value(argument)
        if name != "exp" and value <= 0:
            raise UndefinedError(f"{self.show(node)} needs a positive value, and has {value:.4g}")
        function, derivative = FUNCTIONS[name]
        found = self._chain(node, function(value), (derivative(value), argument))
        with np.errstate(all="ignore"):
            low, high = getattr(np, name)(
                np.clip(argument.reach, -np.inf if name == "exp" else 0, None)
            )
        return replace(found, reach=(float(low), float(high)))
