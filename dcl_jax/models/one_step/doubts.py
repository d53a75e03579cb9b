"""What a one-step model's own residuals say against its estimate."""

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import describe_params
from dcl_jax.data.recordings import Rows
from dcl_jax.models.interface import PointEstimate, Settings
from dcl_jax.models.one_step.estimation import LEAST_SIMULATED, Details
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.uncertainty import autocorrelation
from dcl_jax.models.one_step.weighting import Solution
from dcl_jax.models.whiteness import WHITE, find_pattern
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.intervals import interval_alone

# Sensor noise stays below this share of a state's trained range.
_MOST_NOISE = 0.1
# A residual is beyond the model at this many times its error. A drift must be larger, and in a
# simulation, which piles errors up, larger again.
_BEYOND, _DRIFT, _PILED_UP = 3, 4, 10
# A pattern is sought in no fewer rows, and with this many for each regressor.
_LEAST_ROWS, _ROWS_PER_REGRESSOR = 12, 3
# The one-step loss is called biased where every channel's correlation at lag one is below this.
_BIASING = -0.2


def _patterned_share(model: Form, rows: Rows, one_step: Solution) -> Float[np.ndarray, " n"]:
    """The share of each channel's one-step residuals that inputs and older samples predict.

    Sensor noise reaches back delays + 1 rows, so nothing this old can predict it.
    """
    white, lag = one_step.whitened[: rows.size], model.delays + 2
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
        products = columns.T @ target / np.sqrt(np.mean(target**2) + TINY)
        shares.append(find_pattern(columns.T @ columns, products[:, None], len(target)).share)
    return np.array(shares)


def _unexplained(model: Form, rows: Rows, details: Details) -> str | None:
    """Residuals well above the model's own error that do not look like noise either."""
    one_step, expected, solution = details.one_step, details.expected, details.chosen.solution
    size = np.sqrt(np.mean(one_step.whitened[: rows.size] ** 2, axis=0)) * one_step.scale
    patterned = size * np.sqrt(_patterned_share(model, rows, one_step)) > _BEYOND * expected
    drifting = autocorrelation(solution) > max(0.5, WHITE / np.sqrt(rows.size))
    drifting |= details.chosen.strays
    drifting &= solution.scale > _DRIFT * expected * (_PILED_UP if details.chosen.simulated else 1)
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


def doubts(model: Form, rows: Rows, found: PointEstimate, settings: Settings) -> dict[str, str]:
    """Raises if the simulation loss was asked for, and could not be used."""
    details, chosen, raised = found.details, found.details.chosen, {}
    if settings.loss == "simulation" and not chosen.simulated:
        raise ValueError(
            "Every simulation diverged, even over a few steps. Check that the query lies inside "
            'the training region, or use loss="one_step".'
            if details.can_simulate
            else f"The simulation loss needs runs of at least {model.delays + LEAST_SIMULATED} "
            'consecutive transitions. Pass a Trajectory, or use loss="one_step".'
        )
    if text := _unexplained(model, rows, details):
        raised["unexplained"] = text
    half_width = interval_alone(found, model.errors.param_variance, settings.box).half_width()
    is_outside = (abs(chosen.rivals - found.unit) * settings.box.span > half_width).any(1)
    for tie in chosen.rivals[chosen.ties & is_outside][:1]:
        values = describe_params(model.columns, settings.box.at(tie))
        raised["second_minimum"] = (
            f"A second minimum fits about as well: {values}. "
            "Narrow the bounds, or change the input."
        )
    is_noise = details.may_be_noisy and autocorrelation(chosen.solution).max() < _BIASING
    if settings.loss == "one_step" and is_noise:
        raised["biased"] = (
            "The residuals look like sensor noise, which biases the one-step loss. "
            'Use loss="simulation".'
        )
    return raised
