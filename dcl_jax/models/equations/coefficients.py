"""Weights as formulas of θ, and the folding of small terms into the others.

A weight is a polynomial in a warped θ. Any variable that is a line in the warped one serves as
well, so the plainest is taken: θ, 1/(θ + c), or θ/(1 + cθ).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.models.equations.expressions import NUMPY, added, evaluate, number, shifted
from dcl_jax.models.state_space.form import Dependence

# A range this many times its own width from zero is centred, or its powers would cancel.
_FAR = 5.0
# Keeps a Gram matrix of like terms invertible.
_RIDGE = 1e-13


class Axis(NamedTuple):
    """The variable formula^sign. A `definition` says what a new name in `formula` stands for."""

    formula: str
    sign: int = 1
    definition: str = ""

    def values(self, name: str, params: Float[np.ndarray, " count"]) -> Float[np.ndarray, " count"]:
        return np.asarray(evaluate(self.definition or self.formula, NUMPY | {name: params})) ** (
            self.sign
        )

    def power(self, exponent: int) -> str:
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
    """For parameter `at`, which goes by `name`. `spare` is a name that it may define."""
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
    return [Axis(name), *([Axis(name, -1), Axis(f"log({name})")] if ends.min() > 0 else [])]


def exponents_below(exponents: Int[np.ndarray, "some p"]) -> list[tuple[int, ...]]:
    """Of the monomials that these polynomials are made of."""
    found = {each for own in exponents.tolist() for each in itertools.product(*map(_up_to, own))}
    return sorted(found, key=lambda each: (sum(each), each))


def _up_to(degree: int) -> range:
    return range(degree + 1)


class Folded(NamedTuple):
    """`sizes` are each kept column's part in the target, and `error` what is missing of it, as
    shares of its root mean square."""

    kept: Bool[np.ndarray, " columns"]
    weights: Float[np.ndarray, " some"]
    sizes: Float[np.ndarray, " some"]
    error: float


def fold(
    design: Float[np.ndarray, "count columns"], target: Float[np.ndarray, " count"], most: float
) -> Folded:
    """Backward elimination: the column that is missed least goes, and the rest are fitted again,
    for as long as the error stays within `most`."""
    norms, size = np.linalg.norm(design, axis=0), np.linalg.norm(target) or 1.0
    triangle = np.asarray(np.linalg.qr(np.column_stack([design / norms, target / size]), "r"))

    def fitted(kept: np.ndarray) -> Folded:
        columns, aim = triangle[:, :-1][:, kept], triangle[:, -1]
        shares = np.linalg.lstsq(columns, aim)[0]
        error = float(np.linalg.norm(aim - columns @ shares))
        return Folded(kept, shares * size / norms[kept], shares, error)

    found = fitted(np.ones(len(norms), bool))
    while found.kept.any():
        columns = triangle[:, :-1][:, found.kept]
        inverse = np.linalg.inv(columns.T @ columns + _RIDGE * np.eye(len(found.sizes)))
        least = np.flatnonzero(found.kept)[np.argmin(found.sizes**2 / np.diag(inverse))]
        fewer = fitted(found.kept & (np.arange(len(norms)) != least))
        if fewer.error > most:
            break
        found = fewer
    return found
