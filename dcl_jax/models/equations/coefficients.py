"""Weights as formulas of θ, and backward elimination, which folds small terms into the others.

A weight is a polynomial in a warped θ. Any variable that is a line in the warped one serves as
well, so the plainest is taken: θ, 1/(θ + c), or θ/(1 + cθ). On a logarithmic axis, log θ or a power
of θ takes the place of θ.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.models.equations.expressions import NUMPY, added, evaluate, number, shifted
from dcl_jax.models.state_space.form import Dependence

# A range whose middle lies over this many times its width from zero is centred, since its powers
# would otherwise cancel.
_FAR = 5.0
# This ridge keeps the Gram matrix of like terms invertible. Its diagonal is 1.
_RIDGE = 1e-13


class Axis(NamedTuple):
    """The variable formula^sign, in which the weights are written as polynomials.

    A `definition` says what a new name in `formula` stands for.
    """

    formula: str
    sign: int = 1
    definition: str = ""

    def values(self, name: str, params: Float[np.ndarray, " count"]) -> Float[np.ndarray, " count"]:
        """Return the variable at these values of the parameter called `name`."""
        return np.asarray(evaluate(self.definition or self.formula, NUMPY | {name: params})) ** (
            self.sign
        )

    def power(self, exponent: int) -> str:
        """Return the text that multiplies a number by this power of the variable, as in "/m**2"."""
        text = "*/"[self.sign < 0] + self.formula + f"**{exponent}" * (exponent > 1)
        return text * (exponent > 0)


def exact_axis(
    dependence: Dependence,
    at: int,
    name: str,
    spare: str,
    ends: Float[np.ndarray, "2"],
    digits: int,
) -> Axis:
    """Return a variable for parameter `at` in which the model's weights are polynomials.

    The parameter goes by `name`, and `ends` are its bounds. If it is warped, the variable is
    defined under the name `spare`.
    """
    warp, power = float(dependence.warps[at]), float(dependence.powers[at])
    base = name
    if dependence.axes.logarithmic[at]:
        base = f"({name}**{number(power, digits + 2)})" if power else f"log({name})"
    low, high = Axis(base).values(name, ends)
    middle, radius = (low + high) / 2, (high - low) / 2
    if abs(middle) > 2 * _FAR * abs(radius) > 0:
        centre = float(number(middle, 1 + math.log10(abs(middle / radius))))
        base, middle = shifted(base, centre, abs(radius), 17), middle - centre
    if not (warp and radius):
        return Axis(base)
    pole = middle - radius / warp
    if abs(pole) < abs(middle) + abs(radius):
        return Axis(spare, 1, f"1/{shifted(base, pole, abs(radius), digits)}")
    return Axis(spare, 1, f"{base}/({added(['1', f'{number(-1 / pole, digits)}*{base}'])})")


def plain_axes(name: str, ends: Float[np.ndarray, "2"]) -> list[Axis]:
    """Return the variable θ, and also 1/θ and log θ if θ is positive between its `ends`."""
    return [Axis(name), *([Axis(name, -1), Axis(f"log({name})")] if ends.min() > 0 else [])]


def exponents_below(exponents: Int[np.ndarray, "some p"]) -> list[tuple[int, ...]]:
    """Return the exponents of the monomials that make up these polynomials, by total degree."""
    monomials = {
        monomial
        for degrees in exponents.tolist()
        for monomial in itertools.product(*map(_up_to, degrees))
    }
    return sorted(monomials, key=lambda monomial: (sum(monomial), monomial))


def _up_to(degree: int) -> range:
    return range(degree + 1)


class Folded(NamedTuple):
    """A least-squares fit of a target on some of the columns.

    Attributes:
        weights: the coefficient of each kept column.
        sizes: each kept column's part in the target, as a share of the target's root mean square.
        error: the residual, as a share of the same.
    """

    kept: Bool[np.ndarray, " columns"]
    weights: Float[np.ndarray, " some"]
    sizes: Float[np.ndarray, " some"]
    error: float


def fold(
    design: Float[np.ndarray, "count columns"], target: Float[np.ndarray, " count"], most: float
) -> Folded:
    """Fit the target on as few of the design's columns as backward elimination finds.

    The column that is missed least goes, and the rest are fitted again, for as long as the relative
    error stays within `most`.
    """
    norms, size = np.linalg.norm(design, axis=0), np.linalg.norm(target) or 1.0
    triangle = np.asarray(np.linalg.qr(np.column_stack([design / norms, target / size]), "r"))

    def fitted(kept: np.ndarray) -> Folded:
        columns, aim = triangle[:, :-1][:, kept], triangle[:, -1]
        shares = np.linalg.lstsq(columns, aim)[0]
        error = float(np.linalg.norm(aim - columns @ shares))
        return Folded(kept, shares * size / norms[kept], shares, error)

    current = fitted(np.ones(len(norms), bool))
    while current.kept.any():
        columns = triangle[:, :-1][:, current.kept]
        inverse = np.linalg.inv(columns.T @ columns + _RIDGE * np.eye(len(current.sizes)))
        least = np.flatnonzero(current.kept)[np.argmin(current.sizes**2 / np.diag(inverse))]
        fewer = fitted(current.kept & (np.arange(len(norms)) != least))
        if fewer.error > most:
            break
        current = fewer
    return current
