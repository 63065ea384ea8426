"""Linear restrictions as text, such as "a = b" or "a + 2*b = 1, c = 0"."""

import ast
import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._typing import Array


class NotLinearError(ValueError):
    """Text is no linear restriction on the known names."""


def read_equations(text: str, names: list[str]) -> list[tuple[dict[str, float], float]]:
    """For each restriction, the weights by name and the value that their sum equals."""
    found: list[str] = []

    def hide(match: re.Match[str]) -> str:
        found.append(match[0].strip("`") if match[0] not in names else match[0])
        return f" _{len(found) - 1} "

    # A name may hold any character, so the longest that fits is taken. A number needs backticks.
    plain = sorted((name for name in names if re.search(r"[^\d.\s]", name)), key=len, reverse=True)
    code = re.sub(
        rf"(?<![\w.])(?:{'|'.join([*map(re.escape, plain), '`[^`]*`'])})(?![\w.])", hide, text
    )
    units = np.eye(len(found) + 1)  # the last place is the constant's

    def look_up(name: str) -> Array:
        if not re.fullmatch(r"_\d+", name) or int(name[1:]) >= len(found):
            raise NotLinearError(f"it has the unknown name {name!r}")
        return units[int(name[1:])]

    restrictions = []
    for equation in code.split(","):
        sides = [_side(side, look_up, units[-1]) for side in re.split("==?", equation)]
        for left, right in pairwise(sides) if sides[1:] else [(sides[0], 0 * sides[0])]:
            weights: dict[str, float] = {}
            for name, weight in zip(found, left - right, strict=False):
                weights[name] = weights.get(name, 0) + weight
            restrictions.append((weights, float(right[-1] - left[-1])))
    return restrictions


def _side(code: str, look_up: Callable[[str], Array], one: Array) -> Array:
    def value(node: ast.expr) -> Array:
        match node:
            case ast.Name(name):
                return look_up(name)
            case ast.Constant(int(number) | float(number)):
                return number * one
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.UnaryOp(ast.UAdd(), operand):
                return value(operand)
            case ast.BinOp(left, ast.Add(), right):
                return value(left) + value(right)
            case ast.BinOp(left, ast.Sub(), right):
                return value(left) - value(right)
            case ast.BinOp(left, ast.Mult(), right):
                return _product(value(left), value(right))
            case ast.BinOp(left, ast.Div(), right):
                divisor = value(right)
                if divisor[-1] and not divisor[:-1].any():
                    return value(left) / divisor[-1]
        raise NotLinearError("it is not linear in the coefficients")

    try:
        return value(ast.parse(code.strip(), mode="eval").body)
    except SyntaxError:
        raise NotLinearError("it is not a name or an equation") from None


def _product(left: Array, right: Array) -> Array:
    if left[:-1].any() and right[:-1].any():
        raise NotLinearError("it is not linear in the coefficients")
    return left * right[-1] if left[:-1].any() else right * left[-1]
