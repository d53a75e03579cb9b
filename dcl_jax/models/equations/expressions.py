"""Formulas as text in Python's syntax: their names and numbers, their values, and their LaTeX."""

import ast
import keyword
import math
import operator
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

TIME = "t"
NUMPY = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "log", "clip")}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
# This matches a unit in brackets at the end of a column's name, such as " [m/s]". Digits alone are
# no unit.
_UNIT = re.compile(r"\s*[\[(][^\[\]()]*[^\d\s\[\]()][^\[\]()]*[\])]\s*$")


class Names:
    """Hands out identifiers that differ from each other, from the time and from the functions."""

    def __init__(self) -> None:
        self.taken = {TIME, *NUMPY}

    def new(self, wanted: str) -> str:
        """Return an unused identifier that is as like `wanted` as it can be, without its unit."""
        text = unicodedata.normalize("NFKC", _UNIT.sub("", wanted) or wanted)
        legal = "".join(character if f"a{character}".isidentifier() else "_" for character in text)
        name = re.sub("_+", "_", legal).strip("_")
        name = name if name.isidentifier() else f"c{name}"
        while name in self.taken or keyword.iskeyword(name):
            name += "_"
        self.taken.add(name)
        return name


def number(value: float, digits: float) -> str:
    """Write a value to so many significant digits, which are rounded up and at most 17."""
    return repr(float(f"{value:.{min(math.ceil(digits), 17)}g}")).removesuffix(".0")


def added(parts: Iterable[str]) -> str:
    """Write the sum of some formulas, or "0" if there are none."""
    return " + ".join(parts).replace(" + -", " - ") or "0"


def shifted(text: str, centre: float, spread: float, digits: int) -> str:
    """Write (text - centre), or the text alone if the centre is negligible.

    The centre gets enough digits for the difference to have `digits` of them against its `spread`.
    """
    if abs(centre) < spread * 10.0**-digits:
        return text
    return f"({added([text, number(-centre, digits + math.log10(max(abs(centre) / spread, 1)))])})"


def evaluate(formula: str, values: Mapping[str, Any]) -> Any:
    """Return the value of a formula.

    `values` holds the variables and the functions by name. Under a key such as "u()" it holds the
    input u as a function of time.
    """

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return values[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](value(left), value(right))
            case ast.Call(ast.Name(name), arguments):
                return values[name if name in NUMPY else f"{name}()"](*map(value, arguments))
        raise ValueError(f"{formula!r} is not a formula.")

    return value(ast.parse(formula, mode="eval").body)


def _bracketed(node: ast.expr, within: tuple[type, ...]) -> str:
    """Return a node's LaTeX, in brackets if its operator is one of those `within`."""
    is_loose = isinstance(node, ast.BinOp) and isinstance(node.op, within)
    return rf"\left({_latex(node)}\right)" if is_loose else _latex(node)


def _latex(node: ast.expr) -> str:
    sums = ast.Add, ast.Sub
    match node:
        case ast.Constant(constant):
            return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", repr(constant))
        case ast.Name(name):
            return name if len(name) == 1 else r"\mathit{" + name.replace("_", r"\_") + "}"
        case ast.UnaryOp(_, operand):
            return f"-{_bracketed(operand, sums)}"
        case ast.BinOp(ast.UnaryOp(_, left), ast.Div(), right) | ast.BinOp(left, ast.Div(), right):
            return "-" * (left is not node.left) + rf"\frac{{{_latex(left)}}}{{{_latex(right)}}}"
        case ast.BinOp(left, ast.Pow(), right):
            return f"{{{_bracketed(left, tuple(_OPERATORS))}}}^{{{_latex(right)}}}"
        case ast.BinOp(left, ast.Mult(), right):
            return rf"{_bracketed(left, sums)} \, {_bracketed(right, sums)}"
        case ast.BinOp(left, sign, right):
            return f"{_latex(left)} {'+-'[isinstance(sign, ast.Sub)]} {_bracketed(right, sums)}"
        case ast.Call(ast.Name(name) as function, arguments):
            head = rf"\operatorname{{{name}}}" if name in NUMPY else _latex(function)
            return rf"{head}\left({', '.join(map(_latex, arguments))}\right)"
    raise ValueError(f"{ast.unparse(node)!r} is not a formula.")


def latex(formula: str) -> str:
    return _latex(ast.parse(formula, mode="eval").body)
