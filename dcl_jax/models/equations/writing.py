"""From the state-space model to its equations, in the user's names, units and time."""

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
# Significant digits: of exact equations, and the fewest of folded ones.
_DIGITS, _FEWEST_DIGITS = 6, 4
# Of a coefficient. Even exact equations lose what is under this, which is only rounding.
_ROUNDING = 1e-9


def _points(variables: Variables, rng: np.random.Generator) -> dict[str, Any]:
    """An input at each time in the past is drawn anew."""
    now = [*variables.states.values(), *variables.inputs]
    past = {
        f"{each.name}()": cache(lambda _, each=each: each.drawn(rng, _POINTS))
        for each in variables.inputs
    }
    return NUMPY | {TIME: 0.0} | {each.name: each.drawn(rng, _POINTS) for each in now} | past


class _Written(NamedTuple):
    rates: dict[str, str]
    monomials: int
    error: float


class _Writer:
    """Each rate is fitted, as a sum of terms times monomials in θ, to the model's own."""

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
        exponents = self._variables.system.dependence.exponents * self._varies
        values = self._values
        if len(terms) == 1:  # Its coefficient is fitted alone, and so holds at every state.
            values = {terms[0].formula: np.ones(_POINTS)}
        columns = [
            (term.formula, own)
            for term in terms
            for own in coefficients.exponents_below(exponents[term.weights != 0])
        ]
        pairs = zip(axes, self._params, self._thetas.T, strict=True)
        along = np.column_stack([axis.values(name, own) for axis, name, own in pairs])
        design = [values[formula] * np.prod(along**own, axis=1) for formula, own in columns]
        target = sum(values[each.formula] * (self._basis @ each.weights) for each in terms)
        found = coefficients.fold(np.column_stack(design), np.asarray(target), threshold)
        parts: dict[str, list[str]] = {}
        kept = (each for each, is_kept in zip(columns, found.kept, strict=True) if is_kept)
        for (formula, own), weight, size in zip(kept, found.weights, found.sizes, strict=True):
            # Parts that cancel need more digits.
            text = number(weight, self._variables.digits + round(math.log10(max(abs(size), 1))))
            parts.setdefault(formula, []).append(text + "".join(map(Axis.power, axes, own)))
        return [_product(own, formula) for formula, own in parts.items()], found

    def _groups(self, row: int, threshold: float) -> list[list[Term]]:
        """The terms that may be folded into one another. One that acts only beyond the points,
        such as an end stop, cannot be judged on them and is kept."""
        together: list[Term] = []
        groups = [together]
        for term in self._terms:
            if term.row == row and term.weights.any():
                if threshold and (np.ptp(self._values[term.formula]) or not term.formula):
                    together.append(term)
                else:
                    groups.append([term])
        return [each for each in groups if each]

    def written(self, axes: Sequence[Axis], threshold: float) -> _Written:
        rates, monomials, error = {}, 0, 0.0
        for row, variable in self._variables.states.items():
            parts: list[str] = []
            for terms in self._groups(row, threshold):
                own, found = self._sum(terms, axes, max(threshold, _ROUNDING))
                parts += own
                monomials, error = monomials + len(found.weights), max(error, found.error)
            rates[variable.name] = added(parts) if parts else "0"
        return _Written(rates, monomials, error)


def _product(parts: list[str], formula: str) -> str:
    if not formula:
        return added(parts)
    weight = parts[0] if len(parts) == 1 else f"({added(parts)})"
    return weight.removesuffix("1") + formula if weight in ("1", "-1") else f"{weight}*{formula}"


def _plainest(
    writer: _Writer, axes: list[Axis], plain: list[list[Axis]], threshold: float
) -> tuple[list[Axis], _Written]:
    """A plain variable replaces a warped one if that costs no term."""
    best = writer.written(axes, threshold)
    for at, choices in enumerate(plain if threshold else []):
        for axis in choices[::-1]:
            others = [*axes[:at], axis, *axes[at + 1 :]]
            found = writer.written(others, threshold)
            if found.error <= threshold and found.monomials <= best.monomials:
                axes, best = others, found
    return axes, best


def _notes(
    variables: Variables, columns: Columns, names: list[str], step: float | None
) -> Iterator[str]:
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
    """`columns` are those that the ensemble reads."""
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
        coefficients.exact_axis(system.dependence, k, name, names.new(f"{name}_w"), own, digits)
        for k, (name, own) in enumerate(zip(thetas, np.array(box).T, strict=True))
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
