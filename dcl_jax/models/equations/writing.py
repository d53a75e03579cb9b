"""Writing the state-space model as differential equations, with notes and warnings for the user.

`Model.equations` calls `write_equations`. A rate is a state's derivative. To fold is to drop a
rate's small terms and refit the others, which gives shorter equations.
"""

import math

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.equations.adequacy import doubts
from dcl_jax.models.equations.result import Equations
from dcl_jax.models.state_space.model import NAME, StateSpaceModel
from dcl_jax.search.box import Box

# Exact equations have _DIGITS significant digits, and folded ones have at least _FEWEST_DIGITS.
_DIGITS, _FEWEST_DIGITS = 6, 4


def _notes(columns: Columns, names: list[str], hidden: list[str], step: float | None) -> list[str]:
    """Return the notes on time, the inputs' timing, hidden states and renamed columns.

    `names` are the columns' symbols in the formulas, and `hidden` those of the hidden states.
    """
    clock = f"is in seconds, and a row lasts {step:g} s" if step else "counts rows"
    held = " Inputs are held over each row." if columns.controls else ""
    notes = [f"t {clock}.{held} The model takes one Runge-Kutta step in each."]
    if columns.input_within_row:
        notes.append("An input acts during the row before the one that logs it.")
    if hidden:
        notes.append(f"Hidden, and in no particular unit: {', '.join(hidden)}.")
    pairs = zip(names, columns.names, strict=False)
    if renamed := [f"{name} is {column!r}" for name, column in pairs if name != column]:
        notes.append(f"Columns: {', '.join(renamed)}.")
    return notes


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
    # SymPy is slow to import, and only the equations need it.
    from sympy.core.parameters import distribute

    from dcl_jax.models.equations.folding import fold
    from dcl_jax.models.equations.formulas import NamedSystem, as_text

    index = ensemble.names.index(NAME)
    member = ensemble.members[index]
    assert isinstance(member, StateSpaceModel)
    system, box = jax.device_get((member.system, ensemble.box))
    # The equations must hold over this part of Π.
    held = box if params is None else Box(params, params)
    digits = _DIGITS
    if threshold:
        digits = min(max(1 + math.ceil(-math.log10(threshold)), _FEWEST_DIGITS), _DIGITS)
    # This keeps SymPy from multiplying out a product such as 0.5*(T - 301.2).
    with distribute(False):
        named = NamedSystem(system, columns, step or 1.0, digits)
        formulas, error = fold(named, system.dependence, box, held, threshold)
    names = list(map(str, named.outputs + named.inputs + named.params))
    notes = _notes(columns, names, list(map(str, named.hidden)), step)
    if threshold:
        notes.append(f"Folding small terms away moved a rate by {error:.2%} at most.")
    return Equations(
        rates=as_text(formulas.rates),
        outputs=as_text(formulas.outputs),
        definitions=as_text(formulas.definitions),
        notes=notes,
        warnings=list(doubts(ensemble, index, columns, "equations")),
        inputs=list(map(str, named.inputs)),
        params=list(map(str, named.params)),
        formulas=formulas,
    )
