"""The terms' weights as formulas of θ, by least squares and backward elimination.

This is a step of `model.equations()`. In the state-space model, each state's derivative, or rate,
is a sum of weighted terms such as x³ or tanh(v). It is evaluated at random states, inputs and θ,
and then fitted as a sum of those terms times monomials in θ. With a threshold, backward elimination
drops small terms and refits the others. That folding gives shorter equations at a stated error.

The model's `Dependence` says how a weight varies with each of the p parameters. With t the
parameter scaled to run from -1 to 1, the weight is a polynomial in the warped variable
(t + warp) / (1 + warp · t). Any linear function of that variable serves as well, so the plainest is
taken as the monomials' variable, or axis: θ, 1/(θ + c), or θ/(1 + cθ), for a constant c. For a
parameter on a logarithmic scale, log θ or a power of θ takes the place of θ.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import sympy
from jaxtyping import Bool, Float, Int
from sympy import Expr, Symbol

from dcl_jax.models.equations.formulas import Formulas, NamedSystem, Term, evaluate, number, shifted
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.search.box import Box

# Equations are compared at so many points, drawn over the known states, inputs and Π.
_POINTS = 4096
# Even exact equations are folded to this relative error, since a smaller part of a coefficient is
# only rounding.
_ROUNDING = 1e-9
# A range whose middle lies over this many times its width from zero is centred, since its powers
# would otherwise cancel.
_FAR = 5.0
# This ridge keeps the Gram matrix of like terms invertible. Its diagonal is 1.
_RIDGE = 1e-13


def _exact_axis(
    named: NamedSystem, dependence: Dependence, box: Box, index: int
) -> tuple[Expr, dict[Symbol, Expr]]:
    """Return a variable for one parameter, in which the model's weights are polynomials.

    `index` is the parameter's, and `box` is Π. A warped parameter gets a new symbol, and the second
    result then holds its definition.
    """
    param, digits = named.params[index], named.digits
    warp, power = float(dependence.warps[index]), float(dependence.powers[index])
    base = param
    if dependence.axes.logarithmic[index]:
        base = param ** number(power, digits + 2) if power else sympy.log(param)
    ((low, high),) = evaluate([base], {param: np.array(box)[:, index]})
    middle, radius = (low + high) / 2, (high - low) / 2
    if abs(middle) > 2 * _FAR * abs(radius) > 0:
        centre = number(middle, 1 + math.log10(abs(middle / radius)))
        base -= centre
        middle -= float(centre)
    if not (warp and radius):
        return base, {}
    # The warp's denominator is zero at this value of `base`. For a distant pole 1 / (base - pole)
    # would be almost constant, so the second form is used, which stays close to `base`.
    pole = middle - radius / warp
    warped = named.names.new(f"{param.name}_w")
    if abs(pole) < abs(middle) + abs(radius):
        return warped, {warped: 1 / shifted(base, pole, abs(radius), digits)}
    return warped, {warped: base / (1 - number(1 / pole, digits) * base)}


def _exponents_below(exponents: Int[np.ndarray, "some p"]) -> list[tuple[int, ...]]:
    """Return the exponents of the monomials that make up these polynomials, by total degree.

    Each row of `exponents` holds one polynomial's degree in each parameter.
    """
    monomials = {monomial for degrees in exponents for monomial in np.ndindex(*(degrees + 1))}
    return sorted(monomials, key=lambda monomial: (sum(monomial), monomial))


class _Fit(NamedTuple):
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


def _eliminate(
    design: Float[np.ndarray, "count columns"], target: Float[np.ndarray, " count"], most: float
) -> _Fit:
    """Fit the target on as few of the design's columns as backward elimination finds.

    The column whose removal adds the least error goes, and the rest are fitted again, for as long
    as the relative error stays within `most`.
    """
    norms, size = np.linalg.norm(design, axis=0), np.linalg.norm(target) or 1.0
    # The triangle of a QR factorisation gives the same fits as the whole design, with fewer rows.
    triangle = np.asarray(np.linalg.qr(np.column_stack([design / norms, target / size]), "r"))

    def fitted(kept: np.ndarray) -> _Fit:
        columns, aim = triangle[:, :-1][:, kept], triangle[:, -1]
        shares = np.linalg.lstsq(columns, aim)[0]
        error = float(np.linalg.norm(aim - columns @ shares))
        return _Fit(kept, shares * size / norms[kept], shares, error)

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


class _Rates(NamedTuple):
    """Each state's derivative, the number of monomials in all, and the largest relative error."""

    formulas: dict[Symbol, Expr]
    monomials: int
    error: float


class _Regression:
    """Fits each state's derivative as a sum of terms times monomials in θ, at random points."""

    def __init__(
        self, named: NamedSystem, dependence: Dependence, box: Box, threshold: float
    ) -> None:
        self._named = named
        self._threshold = threshold
        # A parameter that the box holds at one value gets the degree 0.
        self._exponents = dependence.exponents * (box.lower < box.upper)
        rng = np.random.default_rng(0)
        # Each variable is uniform, with the mean and the standard deviation of the known runs.
        points = {
            symbol: variable.mean + variable.spread * np.sqrt(3) * rng.uniform(-1, 1, _POINTS)
            for symbol, variable in named.variables.items()
        }
        formulas = [term.formula for terms in named.terms.values() for term in terms]
        self._values = dict(zip(formulas, evaluate(formulas, points), strict=True))
        params = rng.uniform(box.lower, box.upper, (_POINTS, len(named.params)))
        self._params = dict(zip(named.params, params.T, strict=True))
        self._basis = dependence.basis(params)

    def _groups(self, terms: list[Term]) -> list[list[Term]]:
        """Split a derivative's terms into groups, within which they may be folded together.

        With no threshold, each term stands alone. So does one that acts only beyond the points,
        such as an end stop, since it cannot be judged on them.
        """
        together, alone = [], []
        for term in terms:
            if self._threshold and (term.formula == 1 or np.ptp(self._values[term.formula])):
                together.append(term)
            else:
                alone.append([term])
        return [together, *alone] if together else alone

    def _fold(
        self, terms: list[Term], axes: list[Expr], along: Float[np.ndarray, "count p"]
    ) -> tuple[Expr, _Fit]:
        """Return a group's sum with as few monomials as will do. `along` holds the axes' values."""
        # A lone term's weight is fitted by itself, and so holds at every state.
        values = self._values if len(terms) > 1 else {terms[0].formula: np.ones(_POINTS)}
        columns = [
            (term.formula, powers)
            for term in terms
            for powers in _exponents_below(np.asarray(self._exponents[term.weights != 0]))
        ]
        design = [values[formula] * np.prod(along**powers, axis=1) for formula, powers in columns]
        target = np.sum([values[term.formula] * (self._basis @ term.weights) for term in terms], 0)
        fit = _eliminate(np.column_stack(design), target, max(self._threshold, _ROUNDING))
        weights = defaultdict[Expr, Expr](lambda: sympy.S.Zero)
        kept = itertools.compress(columns, fit.kept)
        for (formula, powers), coefficient, size in zip(kept, fit.weights, fit.sizes, strict=True):
            # Parts that cancel need more digits.
            digits = self._named.digits + round(math.log10(max(abs(size), 1)))
            weights[formula] += sympy.Mul(number(coefficient, digits), *map(pow, axes, powers))
        return sympy.Add(*(weight * formula for formula, weight in weights.items())), fit

    def rates(self, axes: list[Expr], definitions: dict[Symbol, Expr]) -> _Rates:
        """Write every state's derivative with these axes for θ.

        `definitions` gives the formula of each axis that is a warped parameter's symbol.
        """
        along = evaluate([axis.xreplace(definitions) for axis in axes], self._params).T
        formulas = dict.fromkeys(self._named.terms, sympy.S.Zero)
        monomials, error = 0, 0.0
        for state, terms in self._named.terms.items():
            for group in self._groups(terms):
                formula, fit = self._fold(group, axes, along)
                formulas[state] += formula
                monomials += len(fit.weights)
                error = max(error, fit.error)
        return _Rates(formulas, monomials, error)


def fold(
    named: NamedSystem, dependence: Dependence, box: Box, held: Box, threshold: float
) -> tuple[Formulas, float]:
    """Return the equations, and the largest relative error that folding has left in a derivative.

    The model was fitted over `box`, and the equations are to hold over the part `held` of it. With
    a threshold, log θ, 1/θ or θ replaces a parameter's exact axis if that needs no further monomial
    and keeps the error within the threshold.
    """
    axes: list[Expr] = []
    definitions: dict[Expr, Expr] = {}
    for index in range(len(named.params)):
        axis, definition = _exact_axis(named, dependence, box, index)
        axes.append(axis)
        definitions |= definition
    regression = _Regression(named, dependence, held, threshold)
    best = regression.rates(axes, definitions)
    if threshold:
        for index, param in enumerate(named.params):
            for axis in [sympy.log(param), 1 / param, param] if held.lower[index] > 0 else [param]:
                plainer = [*axes[:index], axis, *axes[index + 1 :]]
                tried = regression.rates(plainer, definitions)
                if tried.error <= threshold and tried.monomials <= best.monomials:
                    axes, best = plainer, tried
    used = sympy.Tuple(*best.formulas.values()).free_symbols
    definitions = {symbol: formula for symbol, formula in definitions.items() if symbol in used}
    return Formulas(best.formulas, named.readings, definitions, named.of_time), best.error
