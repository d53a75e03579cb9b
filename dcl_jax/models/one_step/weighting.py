"""Robust weighted least squares: how the one-step model weighs the residuals of a query.

Each residual is divided by its standard deviation. That is the noise of its channel, or output,
raised on rows where the training data left the model unsure. With a threshold t, a standardised
residual r then costs

    r²    if |r| ≤ t,    and    t² (2 - t² / r²)    beyond it.

This is a redescending M-estimator. The cost levels off, so that a spike cannot pull the estimate.

The one-step loss predicts each row, or transition, from measured samples, and the simulation loss
feeds its predictions back. Both use these weights. In the shapes, n counts the outputs and p the
parameters. The draws are random but plausible functions for the model's own error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.data.runs import Runs
from dcl_jax.models.interface import Settings
from dcl_jax.models.kalman import HUGE
from dcl_jax.models.one_step.form import Form, draw_errors
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.devices import map_blocks, on_device
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box

# Residuals within this many standard deviations count in full.
_SPIKE_THRESHOLD = 4.0
# A residual of this many thresholds is surely a spike. It is reported, and a simulation avoids
# starting from that sample.
CLEAR_SPIKE = 2
# A query is padded to one of 4 lengths in each octave, and to a multiple of 8 rows. Each length
# compiles once, and under a fifth of it is padding unless the query is very short.
PADDING = 4, 8
# A descent ends when it can gain less than about this in χ², which is a seventh of a standard
# deviation.
ENOUGH = 0.02
# These are the numbers of rounds in two fixed-point iterations, which settle quickly. _TRIMS finds
# a scale without its spikes, and _REFITS finds the residuals' size on the rows where the model is
# sure.
_TRIMS, _REFITS = 4, 2
# The residuals' size where the model is sure counts as at least this share of their size overall.
_LEAST_SURE = 0.2
# The floor under a channel's noise is the sum of three shares: _OF_ERROR of the model's error,
# _OF_STEP of one step's usual change, and _OF_STATE of the state's largest magnitude.
_OF_ERROR, _OF_STEP, _OF_STATE = 0.01, 1e-10, 1e-15


class Problem(NamedTuple):
    """A model, a query that is padded to one of a few lengths, and the settings of the search.

    Attributes:
        present: 1 on the query's own rows, and 0 on the padding.
        longest: the number of rows in the longest run.
        box: Π, the range that is searched.
        noise: each channel's standard deviation as the user gave it, or zeros to have it estimated.
        threshold: the size, in standard deviations, beyond which a residual is a spike.
    """

    model: Form
    rows: Rows
    present: Float[AnyArray, " rows"]
    longest: Int[AnyArray, ""]
    box: Box
    noise: Float[AnyArray, " n"]
    threshold: Float[AnyArray, ""]


def make_problem(model: Form, query: Runs, settings: Settings) -> Problem:
    """Pad the query, and put it on the device together with the settings."""
    query = query.in_standard_length(*PADDING)
    noise = np.zeros(len(model.columns.states)) if settings.noise is None else settings.noise
    # No residual exceeds a threshold of HUGE, which gives plain least squares.
    threshold = np.array(_SPIKE_THRESHOLD if settings.robust else HUGE)
    data = query.rows, query.present.astype(float), query.lengths.max()[...]
    return Problem(model, *on_device((*data, settings.box, noise, threshold)))


class Solution(NamedTuple):
    """A minimum of the one-step loss or of the simulation loss, with what its covariance needs.

    Attributes:
        unit: θ in the unit cube of Π, where each parameter runs from 0 to 1 over its range.
        scale: each channel's standard deviation.
        weights: the residuals' inverse variances W, reduced at spikes and zero on rows that do not
            count.
        sensitivities: the prediction's Jacobian J by `unit`, without any weights.
        curvature: the loss's Gauss-Newton curvature, which is JᵀWJ for the one-step loss.
        error_gradients: the change in the loss's gradient that each draw would cause.
        evidence: the information on θ, as a curvature, less what errors alone could feign. It is
            negative along directions that the recording cannot reveal, whatever the curvature says.
        spurious: the curvature that the model's own error would give by varying with θ, even if θ
            had no effect on the machine.
    """

    unit: Any
    loss: Any
    converged: Any
    evaluations: Any
    scale: Float[AnyArray, "*batch n"]
    residuals: Float[AnyArray, "*batch rows n"]
    weights: Float[AnyArray, "*batch rows n"]
    sensitivities: Float[AnyArray, "*batch rows n p"]
    curvature: Float[AnyArray, "*batch p p"]
    error_gradients: Float[AnyArray, "*batch p draws"]
    evidence: Float[AnyArray, "*batch p p"]
    spurious: Float[AnyArray, "*batch p p"]

    @property
    def whitened(self) -> Float[AnyArray, "rows n"]:
        return self.residuals * self.weights**0.5

    @property
    def rows(self) -> Any:
        """The number of rows that have any weight."""
        return self.weights.any(axis=1).sum()


def penalty(
    standardised: Float[AnyArray, "*shape"], threshold: Float[AnyArray, ""]
) -> Float[Array, "*shape"]:
    """Return r² up to the threshold t, and beyond it a cost that levels off at 2t²."""
    squares, limit = jnp.square(standardised), threshold**2
    value = jnp.where(squares <= limit, squares, limit * (2 - limit / jnp.maximum(squares, limit)))
    return jnp.where(jnp.isfinite(standardised), value, jnp.inf)


def weigh(
    residuals: Float[AnyArray, "rows n"],
    scale: Float[AnyArray, "#rows n"],
    counted: Float[AnyArray, " rows"],
    threshold: Float[AnyArray, ""],
) -> tuple[Float[Array, ""], Float[Array, "rows n"]]:
    """Return the loss of the `counted` rows, and each residual's weight for reweighting.

    The weight is d penalty / d r² over the variance, where `scale` is the standard deviation.
    """
    standardised, mask = residuals / scale, counted[:, None]
    fading = (jnp.maximum(jnp.abs(standardised), threshold) / threshold) ** -4
    return jnp.sum(mask * penalty(standardised, threshold)), mask * fading / scale**2


def trimmed_scale(
    residuals: Float[AnyArray, "rows n"],
    counted: Float[AnyArray, "rows #n"],
    threshold: Float[AnyArray, ""],
) -> Float[Array, " n"]:
    """Return each channel's root mean square over the `counted` rows, without isolated spikes.

    A median would be more robust, but would take the few informative rows of a mostly idle
    recording for spikes.
    """
    squares = jnp.square(residuals)

    def trim(_: Array, variance: Array) -> Array:
        kept = (counted > 0) & (squares <= threshold**2 * variance[None, :])
        return jnp.where(kept, squares, 0).sum(0) / jnp.maximum(kept.sum(0), 1)

    return jnp.sqrt(jax.lax.fori_loop(0, _TRIMS, trim, jnp.full(squares.shape[1], jnp.inf)) + TINY)


def least_scale(model: Form) -> Float[AnyArray, " n"]:
    """Return a floor under each channel's noise, so that no channel gets infinite weight."""
    xp, n = namespace(model.region, model.errors), len(model.region.change)
    # The region holds the training data's ranges, and its `change` is one step's usual change.
    # `errors.process` is the model's one-step error without the sensor noise.
    lower, upper = model.region.states
    rounding = _OF_STATE * xp.maximum(abs(lower), abs(upper))[:n]
    floor = _OF_ERROR * model.errors.process + _OF_STEP * model.region.change + rounding
    return xp.where(floor > 0, floor, 1.0)


def model_variance(problem: Problem) -> Float[Array, "rows n"]:
    """Return the variance of the model's own error at each row. Scarce data makes it large.

    It is taken at the centre of Π. Taken at the estimate, it would draw θ towards whichever
    recorded value happened to visit the unusual rows.
    """
    model, centre = problem.model, (problem.box.lower + problem.box.upper) / 2

    def draw_variance(rows: Rows) -> Array:
        return jnp.mean(draw_errors(model, rows.states, rows.controls, centre) ** 2, axis=2)

    # `doubt` scales the draws' variance to the errors that were seen on held-out rows.
    return map_blocks(draw_variance, problem.rows, model.basis.rank) * model.errors.doubt[None, :]


def row_scales(
    problem: Problem,
    unsure: Float[AnyArray, "rows n"],
    residuals: Float[AnyArray, "rows n"],
) -> tuple[Float[Array, "rows n"], Float[Array, " n"]]:
    """Return the standard deviation of each one-step residual, and that of each channel overall.

    A row's variance is modelled as σ² + `unsure`, where `unsure` comes from `model_variance`. A
    short iteration fits σ, the residuals' size where the model is sure, and the result is then
    rescaled to match the residuals.
    """
    model, counted, threshold = problem.model, problem.present[:, None], problem.threshold
    # The noise that the user gave is only a floor. It is that of one sample, and a one-step
    # residual holds the noise of two or more.
    floor = jnp.maximum(problem.noise, least_scale(model))
    overall = jnp.maximum(trimmed_scale(residuals, counted, threshold), floor)

    def growth_over(sure: Array) -> Array:
        """Return each row's standard deviation as a multiple of σ = `sure`."""
        return jnp.sqrt(1 + unsure / jnp.maximum(sure, _LEAST_SURE * overall)[None, :] ** 2)

    def refit(_: Any, sure: Array) -> Array:
        return jnp.maximum(trimmed_scale(residuals / growth_over(sure), counted, threshold), floor)

    sure = jax.lax.fori_loop(0, _REFITS, refit, overall)
    return refit(None, sure)[None, :] * growth_over(sure), overall
