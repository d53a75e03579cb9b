"""What a one-step model's own residuals say against its estimate."""

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.form import Model
from dcl_jax.models.one_step.search import Search
from dcl_jax.models.one_step.uncertainty import autocorrelation, whitened
from dcl_jax.models.one_step.weighting import Solution
from dcl_jax.runtime.numbers import SLACK, TINY

# Sensor noise stays below this share of a state's trained range.
_MOST_NOISE = 0.1
# Standard deviations by which a pattern in the residuals must beat chance.
_SIGNIFICANT = 4.0
# A residual is beyond the model at this many times its error. A drift must be larger, and in a
# simulation, which piles errors up, larger again.
_BEYOND, _DRIFT, _PILED_UP = 3, 4, 10
# A pattern is sought in no fewer rows, and with this many for each regressor.
_LEAST_ROWS, _ROWS_PER_REGRESSOR = 12, 3


def expected_error(model: Model, search: Search) -> Float[np.ndarray, " n"]:
    """The one-step error to expect of the model on this query, were it free of noise."""
    return np.maximum(
        np.maximum(model.errors.process, search.model_error), SLACK * model.region.change
    )


def _patterned_share(model: Model, rows: Rows, one_step: Solution) -> Float[np.ndarray, " n"]:
    """The share of each channel's one-step residuals that inputs and older samples predict.

    Sensor noise reaches back delays + 1 rows, so nothing this old can predict it.
    """
    white, lag = whitened(one_step)[: rows.size], model.delays + 2
    if rows.size < lag + _LEAST_ROWS:
        return np.zeros(white.shape[1])
    older = rows.next_states[:-lag]
    older, inputs = older - older.mean(0), rows.controls[lag:]
    shares = []
    for channel in white.T:
        target = channel[lag:]
        columns = np.column_stack(
            [
                np.ones(len(target)),
                channel[:-lag],
                inputs,
                rows.controls[lag - 1 : -1],
                older,
                inputs**2,
                older**2,
            ]
        )
        columns = columns[:, : len(target) // _ROWS_PER_REGRESSOR]
        columns /= np.abs(columns).max(0) + TINY
        fitted = columns @ np.linalg.lstsq(columns, target, rcond=SLACK)[0]
        used, rest = columns.shape[1], np.sum((target - fitted) ** 2) + TINY
        ratio = (fitted @ fitted / used) / (rest / (len(target) - used))
        # Paulson's normal approximation of the F distribution.
        a, b, root = 2 / (9 * used), 2 / (9 * (len(target) - used)), np.cbrt(ratio)
        beats_chance = ((1 - b) * root - (1 - a)) / np.sqrt(b * root**2 + a) > _SIGNIFICANT
        shares.append(beats_chance * (fitted @ fitted) / (fitted @ fitted + rest))
    return np.array(shares)


def unexplained(
    model: Model, rows: Rows, search: Search, solution: Solution, simulated: bool, strays: bool
) -> str | None:
    """Residuals well above the model's own error that do not look like noise either."""
    one_step, expected = search.best, expected_error(model, search)
    size = np.sqrt(np.mean(whitened(one_step)[: rows.size] ** 2, axis=0)) * one_step.scale
    patterned = size * np.sqrt(_patterned_share(model, rows, one_step)) > _BEYOND * expected
    drifting = autocorrelation(solution) > max(0.5, _SIGNIFICANT / np.sqrt(rows.size))
    drifting |= strays
    drifting &= solution.scale > _DRIFT * expected * (_PILED_UP if simulated else 1)
    huge = (size > _MOST_NOISE * model.region.states.span[: len(size)]) & (
        size > _BEYOND * model.errors.one_step + expected
    )
    bad = patterned | drifting | huge
    if not bad.any():
        return None
    worst = int(np.argmax(bad * size / (model.region.change + TINY)))
    return (
        f"No parameter value explains the recording: {model.columns.states[worst]} is off by "
        f"{size[worst]:.2g} per step, in a way that sensor noise is not, where the model's own "
        f"error is {expected[worst]:.2g}. Is this the same machine, in the same units?"
    )


def second_minimum(model: Model, params: Float[np.ndarray, " p"]) -> str:
    values = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(model.columns.params, params, strict=True)
    )
    return f"A second minimum fits about as well: {values}. Narrow the bounds, or change the input."


BIASED = (
    'The residuals look like sensor noise, which biases the one-step loss. Use loss="simulation".'
)
