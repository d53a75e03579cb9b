"""Writing the state-space model as differential equations, in the user's names, units and time.

Each state's rate is evaluated at random states, inputs and θ. It is then fitted by least squares as
a sum of library terms times monomials in θ. With a threshold, backward elimination folds the small
terms into the others, which gives shorter equations at a stated error.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.equations import coefficients
from dcl_jax.models.equations.adequacy import doubts
from dcl_jax.models.equations.coefficients import Axis
from dcl_jax.models.equations.expressions import NUMPY, TIME, Names, added, evaluate, number
from dcl_jax.models.equations.result import Equations
from dcl_jax.models.equations.variables import Term, Variables, identifiers
from dcl_jax.models.state_space.model import NAME, StateSpaceModel

# Equations are compared at so many points, drawn over the known states, inputs and Π.
_POINTS = 4096
# Exact equations have _DIGITS significant digits, and folded ones have at least _FEWEST_DIGITS.
_DIGITS, _FEWEST_DIGITS = 6, 4
# Even exact equations are folded to this relative error, since a smaller part of a coefficient is
# only rounding.
_ROUNDING = 1e-9


def _points(variables: Variables, rng: np.random.Generator) -> dict[str, Any]:
    """Draw random values of the states and inputs, as the `values` that `evaluate` takes.

    An input is drawn anew for each time in the past.
    """
    now = [*variables.states.values(), *variables.inputs]
    past = {
        f"{variable.name}()": cache(lambda _, variable=variable: variable.drawn(rng, _POINTS))
        for variable in variables.inputs
    }
    return (
        NUMPY
        | {TIME: 0.0}
        | {variable.name: variable.drawn(rng, _POINTS) for variable in now}
        | past
    )


class _Written(NamedTuple):
    """The formula of each rate, their total of monomials, and the largest relative error."""

    rates: dict[str, str]
    monomials: int
    error: float


class _Writer:
    """Fits each of the model's rates as a sum of terms times monomials in θ, and writes it.

    `params` are the parameters' identifiers, and `ends` their lower and upper bounds.
    """

    def __init__(
        self, variables: Variables, params: list[str], ends: Float[np.ndarray, "2 p"]
    ) -> None:
        rng = np.random.default_rng(0)
        self._variables, self._params, self._varies = variables, params, ends[0] < ends[1]
        self._terms, points = variables.terms(), _points(variables, rng)
        self._values = {
            term.formula: np.ones(_POINTS) * np.asarray(evaluate(term.formula or "1", points))
            for term in self._terms
        }
        self._thetas = rng.uniform(ends[0], ends[1], (_POINTS, len(params)))
        self._basis = variables.system.dependence.basis(self._thetas)

    def _sum(
        self, terms: Sequence[Term], axes: Sequence[Axis], threshold: float
    ) -> tuple[list[str], coefficients.Folded]:
        """Fold some terms within `threshold`. Return the texts of those kept, and the fit."""
        exponents = self._variables.system.dependence.exponents * self._varies
        values = self._values
        if len(terms) == 1:  # Its coefficient is fitted alone, and so holds at every state.
            values = {terms[0].formula: np.ones(_POINTS)}
        columns = [
            (term.formula, powers)
            for term in terms
            for powers in coefficients.exponents_below(exponents[term.weights != 0])
        ]
        pairs = zip(axes, self._params, self._thetas.T, strict=True)
        along = np.column_stack([axis.values(name, theta) for axis, name, theta in pairs])
        design = [values[formula] * np.prod(along**powers, axis=1) for formula, powers in columns]
        target = sum(values[term.formula] * (self._basis @ term.weights) for term in terms)
        folded = coefficients.fold(np.column_stack(design), np.asarray(target), threshold)
        parts: dict[str, list[str]] = {}
        kept = (column for column, is_kept in zip(columns, folded.kept, strict=True) if is_kept)
        for (formula, powers), weight, size in zip(kept, folded.weights, folded.sizes, strict=True):
            # Parts that cancel need more digits.
            text = number(weight, self._variables.digits + round(math.log10(max(abs(size), 1))))
            parts.setdefault(formula, []).append(text + "".join(map(Axis.power, axes, powers)))
        return [_product(summands, formula) for formula, summands in parts.items()], folded

    def _groups(self, row: int, threshold: float) -> list[list[Term]]:
        """Split a rate's terms into groups, within which they may be folded into one another.

        With no threshold, each term stands alone. So does one that acts only beyond the points,
        such as an end stop, since it cannot be judged on them.
        """
        together: list[Term] = []
        groups = [together]
        for term in self._terms:
            if term.row == row and term.weights.any():
                if threshold and (np.ptp(self._values[term.formula]) or not term.formula):
                    together.append(term)
                else:
                    groups.append([term])
        return [group for group in groups if group]

    def written(self, axes: Sequence[Axis], threshold: float) -> _Written:
        """Write every rate with these variables for θ, folding its terms within `threshold`."""
        rates, monomials, error = {}, 0, 0.0
        for row, variable in self._variables.states.items():
            parts: list[str] = []
            for terms in self._groups(row, threshold):
                texts, folded = self._sum(terms, axes, max(threshold, _ROUNDING))
                parts += texts
                monomials, error = monomials + len(folded.weights), max(error, folded.error)
            rates[variable.name] = added(parts) if parts else "0"
        return _Written(rates, monomials, error)


def _product(parts: list[str], formula: str) -> str:
    """Write the sum of the parts times a formula, leaving out a factor of 1."""
    if not formula:
        return added(parts)
    weight = parts[0] if len(parts) == 1 else f"({added(parts)})"
    return weight.removesuffix("1") + formula if weight in ("1", "-1") else f"{weight}*{formula}"


def _plainest(
    writer: _Writer, axes: list[Axis], plain: list[list[Axis]], threshold: float
) -> tuple[list[Axis], _Written]:
    """Return the plainest variables for θ, and the rates as they are written in them.

    With a threshold, a plain variable replaces a warped one if that needs no further monomial and
    keeps the error within the threshold.
    """
    best = writer.written(axes, threshold)
    for at, choices in enumerate(plain if threshold else []):
        for axis in choices[::-1]:
            tried_axes = [*axes[:at], axis, *axes[at + 1 :]]
            tried = writer.written(tried_axes, threshold)
            if tried.error <= threshold and tried.monomials <= best.monomials:
                axes, best = tried_axes, tried
    return axes, best


def _notes(
    variables: Variables, columns: Columns, names: list[str], step: float | None
) -> Iterator[str]:
    """Yield the notes on time, the inputs' timing, hidden states and renamed columns."""
    clock = f"is in seconds, and a row lasts {step:g} s" if step else "counts rows"
    held = " Inputs are held over each row." * bool(columns.controls)
    yield f"{TIME} {clock}.{held} The model takes one Runge-Kutta step in each."
    if columns.input_within_row:
        yield "An input acts during the row before the one that logs it."
    if variables.hidden:
        yield f"Hidden, and in no particular unit: {', '.join(variables.hidden)}."
    pairs = zip(names, columns.names, strict=False)
    if renamed := [f"{name} is {column!r}" for name, column in pairs if name != column]:
        yield f"Columns: {', '.join(renamed)}."


def write_equations(
    ensemble: Ensemble | None,
    columns: Columns,
    threshold: float,
    params: Float[np.ndarray, " p"] | None,
    step: float | None,
) -> Equations:
    """Return the equations of the ensemble's state-space model.

    Args:
        ensemble: the fitted ensemble. Without a state-space model in it, a ValueError is raised.
        columns: the columns that the ensemble reads.
        threshold: the share of a rate's root mean square by which folding may change it.
        params: the one θ at which to write the weights as numbers, or None for formulas of θ.
        step: the seconds between two rows, or None to count time in rows.
    """
    if ensemble is None or NAME not in ensemble.names:
        raise ValueError(
            f"The equations are those of the {NAME}, and this fit has none. Fit on whole runs at "
            'several values, with "state_space" among the predictors.'
        )
    member = ensemble.members[at := ensemble.names.index(NAME)]
    assert isinstance(member, StateSpaceModel)
    system, box, names = jax.device_get(member.system), jax.device_get(ensemble.box), Names()
    digits = _DIGITS
    if threshold:
        digits = min(max(1 + math.ceil(-math.log10(threshold)), _FEWEST_DIGITS), _DIGITS)
    outputs, inputs, thetas = identifiers(columns, names)
    variables = Variables(system, outputs, inputs, names, step or 1.0, digits)
    ends = np.array(box if params is None else [params, params])
    axes = [
        coefficients.exact_axis(system.dependence, k, name, names.new(f"{name}_w"), bounds, digits)
        for k, (name, bounds) in enumerate(zip(thetas, np.array(box).T, strict=True))
    ]
    plain = list(map(coefficients.plain_axes, thetas, ends.T))
    axes, written = _plainest(_Writer(variables, thetas, ends), axes, plain, threshold)
    warped = {
        axis.formula: axis.definition
        for axis in axes
        if axis.definition and any(axis.formula in rate for rate in written.rates.values())
    }
    notes = list(_notes(variables, columns, [*outputs, *inputs, *thetas], step))
    if threshold:
        notes.append(f"Folding small terms away moved a rate by {written.error:.2%} at most.")
    warnings = list(doubts(ensemble, at, columns, "equations"))
    return Equations(written.rates, variables.readings(), warped, notes, warnings, inputs, thetas)
