"""Conversions from an MDF file's raw counts to physical values, as arithmetic on floats.

A channel may give its conversion as a formula in text. asammdf would hand that text to SymPy, which
runs it as Python, or skip it where SymPy is missing. It also squares whole numbers in their own
type, which overflows. So those conversions are replaced before any sample is read.
"""

import ast
import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from asammdf.blocks import v4_blocks
from asammdf.blocks.v2_v3_constants import CONVERSION_TYPE_FORMULA
from asammdf.blocks.v4_constants import CONVERSION_TYPE_ALG
from jaxtyping import Float, Real

from dcl_jax.io.limits import Unreadable

_CONSTANTS = {"pi": np.pi, "inf": np.inf, "nan": np.nan}
# `^` is absent, since some tools mean a power by it and others an exclusive or.
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_NUMPY_NAMES = (
    "abs sqrt exp log log10 pow floor ceil sin cos tan sinh cosh tanh asin acos atan "
    "arcsin arccos arctan"
)
_FUNCTIONS: dict[str, np.ufunc] = {name: getattr(np, name) for name in _NUMPY_NAMES.split()}
_FUNCTIONS |= {"ln": np.log, "min": np.minimum, "max": np.maximum}


def _evaluate(node: ast.expr, counts: Float[np.ndarray, "..."]) -> Any:
    """Return the value of a formula at x = `counts`.

    Anything but numbers, arithmetic and the listed constants and functions raises a LookupError.
    """
    match node:
        case ast.Constant(int() | float() as number):
            return np.float64(number)
        case ast.Name(name):
            return counts if name == "x" else _CONSTANTS[name]
        case ast.UnaryOp(operator, operand):
            return _OPERATORS[type(operator)](_evaluate(operand, counts))
        case ast.BinOp(left, operator, right):
            return _OPERATORS[type(operator)](_evaluate(left, counts), _evaluate(right, counts))
        case ast.Call(ast.Name(name), arguments, []) if len(arguments) == _FUNCTIONS[name].nin:
            return _FUNCTIONS[name](*(_evaluate(argument, counts) for argument in arguments))
    raise LookupError


@dataclass(frozen=True)
class FloatConversion:
    """A stand-in for asammdf's `conversion` of a channel, which works on the counts as floats.

    It evaluates a formula itself, and passes any other conversion on to asammdf.
    """

    conversion: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.conversion, name)

    def convert(self, values: Real[np.ndarray, "..."], **_: Any) -> Float[np.ndarray, "..."]:
        counts = np.asarray(values, float)
        if not _is_formula(self.conversion):
            return np.asarray(self.conversion.convert(counts))
        # asammdf spells every x as X or X1, even the one in exp.
        formula = self.conversion.formula.lower().replace("x1", "x").strip(" \t\r\n\0")
        try:
            return _evaluate(ast.parse(formula, mode="eval").body, counts) + np.zeros_like(counts)
        except (LookupError, SyntaxError, ValueError, OverflowError, RecursionError):
            raise Unreadable(
                f"is converted by the formula {formula!r:.100}, "
                "which is not plain arithmetic, so it was not evaluated. Export the channel's "
                "physical values, or write the formula with + - * / and functions such as pow."
            ) from None


def _is_formula(conversion: Any) -> bool:
    """Return whether a conversion is a formula in text. MDF 3 and 4 have different codes for it."""
    is_version_4 = isinstance(conversion, v4_blocks.ChannelConversion)
    kind = CONVERSION_TYPE_ALG if is_version_4 else CONVERSION_TYPE_FORMULA
    return bool(conversion.conversion_type == kind)


def on_floats(conversion: Any) -> Any:
    """Return a copy of a channel's conversion that leaves no formula to asammdf.

    Formulas and ratios of polynomials, at any depth, are wrapped in `FloatConversion`.
    """
    if not hasattr(conversion, "convert"):  # There is none, or this is a table's text.
        return conversion
    is_rational = hasattr(conversion, "P6")  # A ratio of polynomials has six coefficients.
    if is_rational or _is_formula(conversion):
        return FloatConversion(conversion)
    # A table may refer to a further conversion for each of its ranges. Channels share tables, so
    # the table is copied before it is changed.
    table = copy.copy(conversion)
    table.referenced_blocks = {
        key: on_floats(block)
        for key, block in (getattr(conversion, "referenced_blocks", None) or {}).items()
    }
    return table
