"""Residual tests for the one-step model, and the warnings that they raise against its estimate.

At the right θ, the residuals are sensor noise plus the model's own error. A warning is raised if
they are larger than that error and do not look like noise, if a second minimum fits about as well,
or if the user chose the one-step loss although noise biases it.

The one-step loss predicts each row, or transition, from measured samples. The simulation loss feeds
its predictions back, over segments of the query. A channel is one of the n outputs.
"""

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import describe_params
from dcl_jax.data.recordings import Rows
from dcl_jax.models.interface import PointEstimate, Settings
from dcl_jax.models.one_step.estimation import LEAST_SIMULATED, Details, autocorrelation
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.weighting import Solution
from dcl_jax.models.whiteness import WHITE, find_pattern
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.intervals import interval_alone

# Sensor noise is taken to stay below this share of an output's range in the training data.
_MOST_NOISE = 0.1
# These are multiples of the model's own error. A pattern in the residuals counts once it exceeds
# _BEYOND times that error, and a slow drift once it exceeds _DRIFT times. A simulation piles errors
# up, so there a drift must be _PILED_UP times larger again.
_BEYOND, _DRIFT, _PILED_UP = 3, 4, 10
# Residuals drift if their correlation at lag one exceeds this, and exceeds what chance gives.
_DRIFTING = 0.5
# A pattern is sought only in _LEAST_ROWS rows or more, and each regressor needs _ROWS_PER_REGRESSOR
# of them.
_LEAST_ROWS, _ROWS_PER_REGRESSOR = 12, 3
# The one-step loss is called biased where every channel's correlation at lag one is below this.
_BIASING = -0.2


def _patterned_share(model: Form, rows: Rows, one_step: Solution) -> Float[np.ndarray, " n"]:
    """Return the share of each channel's one-step residuals that inputs and older samples predict.

    The model reads `delays` past samples, so a residual holds sensor noise from up to delays + 1
    rows back. The samples and residuals that serve as regressors are older than that, so they
    cannot predict such noise.
    """
    white, lag = one_step.whitened[: rows.size], model.delays + 2
    if rows.size < lag + _LEAST_ROWS:
        return np.zeros(white.shape[1])
    older = rows.next_states[:-lag]
    older, inputs = older - older.mean(0), rows.controls[lag:]
    regressors = [inputs, rows.controls[lag - 1 : -1], older, inputs**2, older**2]
    shares = []
    for channel in white.T:
        target = channel[lag:]
        columns = np.column_stack([np.ones(len(target)), channel[:-lag], *regressors])
        columns = columns[:, : len(target) // _ROWS_PER_REGRESSOR]
        products = columns.T @ target / np.sqrt(np.mean(target**2) + TINY)
        shares.append(find_pattern(columns.T @ columns, products[:, None], len(target)).share)
    return np.array(shares)


def _unexplained(model: Form, rows: Rows, details: Details) -> str | None:
    """Return a warning if the residuals are well above the model's error and unlike noise, or None.

    Residuals are unlike noise if they have a pattern, if they drift, or if they are too large for
    any sensor.
    """
    # `expected` is the model's own one-step error, and `solution` minimises the loss that was used.
    one_step, expected, solution = details.one_step, details.expected, details.chosen.solution
    size = np.sqrt(np.mean(one_step.whitened[: rows.size] ** 2, axis=0)) * one_step.scale
    patterned = size * np.sqrt(_patterned_share(model, rows, one_step)) > _BEYOND * expected
    # By chance the correlation has a standard deviation of 1 / √rows, and WHITE of those are
    # allowed.
    drifting = autocorrelation(solution) > max(_DRIFTING, WHITE / np.sqrt(rows.size))
    # A stable simulation that fits worse as soon as its segments grow also shows a drift.
    drifting |= details.chosen.strays
    drifting &= solution.scale > _DRIFT * expected * (_PILED_UP if details.chosen.simulated else 1)
    huge = size > _MOST_NOISE * model.region.states.span[: len(size)]
    huge &= size > _BEYOND * model.errors.one_step + expected
    bad = patterned | drifting | huge
    if not bad.any():
        return None
    worst = int(np.argmax(bad * size / (model.region.change + TINY)))
    return (
        f"No parameter value explains the recording: {model.columns.states[worst]} is off by "
        f"{size[worst]:.2g} per step, in a way that sensor noise is not, where the model's own "
        f"error is {expected[worst]:.2g}. Is this the same machine, in the same units?"
    )


def doubts(model: Form, rows: Rows, estimate: PointEstimate, settings: Settings) -> dict[str, str]:
    """Return the warnings against an estimate, by their codes.

    This raises a ValueError if the simulation loss was asked for and could not be used.
    """
    details, chosen = estimate.details, estimate.details.chosen
    if settings.loss == "simulation" and not chosen.simulated:
        raise ValueError(
            "Every simulation diverged, even over a few steps. Check that the query lies inside "
            'the training region, or use loss="one_step".'
            if details.can_simulate
            else f"The simulation loss needs runs of at least {model.delays + LEAST_SIMULATED} "
            'consecutive transitions. Pass a Trajectory, or use loss="one_step".'
        )
    raised = {}
    if text := _unexplained(model, rows, details):
        raised["unexplained"] = text
    # A rival is another minimum of the loss. It matters only if it lies outside the interval.
    half_width = interval_alone(estimate, model.errors.param_variance, settings.box).half_width()
    is_outside = (abs(chosen.rivals - estimate.unit) * settings.box.span > half_width).any(1)
    if len(ties := chosen.rivals[chosen.ties & is_outside]):
        values = describe_params(model.columns, settings.box.at(ties[0]))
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
