"""How `identify` weighs residuals: by each channel's noise, and less once they are spikes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.data.runs import Runs
from dcl_jax.models.interface import Settings
from dcl_jax.models.kalman import OPEN
from dcl_jax.models.one_step.form import Form, draw_errors
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.devices import map_blocks, on_device
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box

# Residuals within this many standard deviations count in full.
_SPIKE_THRESHOLD = 4.0
# Lengths to an octave, and the least padding: each length compiles once, and wastes under a fifth.
PADDING = 4, 8
# A descent ends when it can gain less than this in χ²: a seventh of a standard deviation.
ENOUGH = 0.02
# Fixed points that settle in a few rounds: a scale without its spikes, and where the model is sure.
_TRIMS, _REFITS = 4, 2
# The residuals' size where the model is sure, at least, as a share of their size overall.
_LEAST_SURE = 0.2
# No channel's noise is under these shares: of the model's error, of a step, and of the state.
_OF_ERROR, _OF_STEP, _OF_STATE = 0.01, 1e-10, 1e-15


class Problem(NamedTuple):
    """A model and a query, padded to one of a few lengths."""

    model: Form
    rows: Rows
    present: Float[AnyArray, " rows"]
    longest: Int[AnyArray, ""]
    box: Box
    # Each channel's standard deviation, or zeros to have it estimated.
    noise: Float[AnyArray, " n"]
    threshold: Float[AnyArray, ""]


def make_problem(model: Form, query: Runs, settings: Settings) -> Problem:
    query, n = query.in_steps(*PADDING), len(model.columns.states)
    noise = np.zeros(n) if settings.noise is None else settings.noise
    threshold = np.array(_SPIKE_THRESHOLD if settings.robust else OPEN)
    data = query.rows, query.present.astype(float), query.lengths.max()[...]
    return Problem(model, *on_device((*data, settings.box, noise, threshold)))


class Solution(NamedTuple):
    """A minimum of either loss. Sensitivities are per unit of Π, and weighted by `weights`."""

    unit: Any
    loss: Any
    converged: Any
    evaluations: Any
    scale: Float[AnyArray, "*batch n"]
    residuals: Float[AnyArray, "*batch rows n"]
    # Inverse variances, reduced at spikes and zero on rows that do not count.
    weights: Float[AnyArray, "*batch rows n"]
    sensitivities: Float[AnyArray, "*batch rows n p"]
    curvature: Float[AnyArray, "*batch p p"]
    # What each of the model's plausible errors adds to the gradient.
    error_gradients: Float[AnyArray, "*batch p draws"]
    # Negative along directions that the recording cannot reveal, whatever the curvature says.
    evidence: Float[AnyArray, "*batch p p"]
    # The part of the curvature that the model's own error would give, even at rest.
    spurious: Float[AnyArray, "*batch p p"]

    @property
    def whitened(self) -> Float[AnyArray, "rows n"]:
        return self.residuals * self.weights**0.5

    @property
    def rows(self) -> Any:
        return self.weights.any(axis=1).sum()


def penalty(
    standardised: Float[AnyArray, "*shape"], threshold: Float[AnyArray, ""]
) -> Float[Array, "*shape"]:
    """r² up to the threshold, then levelling off at twice the threshold's square."""
    squares, limit = jnp.square(standardised), threshold**2
    value = jnp.where(squares <= limit, squares, limit * (2 - limit / jnp.maximum(squares, limit)))
    return jnp.where(jnp.isfinite(standardised), value, jnp.inf)


def spike_weights(
    standardised: Float[AnyArray, "*shape"], threshold: Float[AnyArray, ""]
) -> Float[Array, "*shape"]:
    """d penalty / d r²."""
    return (jnp.maximum(jnp.abs(standardised), threshold) / threshold) ** -4


def trimmed_scale(
    residuals: Float[AnyArray, "rows n"],
    counted: Float[AnyArray, "rows #n"],
    threshold: Float[AnyArray, ""],
) -> Float[Array, " n"]:
    """Root mean square without isolated spikes.

    A median would be more robust, but would take the few informative rows of a mostly idle
    recording for spikes.
    """
    squares = jnp.square(residuals)

    def trim(_: Array, variance: Array) -> Array:
        kept = (counted > 0) & (squares <= threshold**2 * variance[None, :])
        return jnp.where(kept, squares, 0).sum(0) / jnp.maximum(kept.sum(0), 1)

    return jnp.sqrt(jax.lax.fori_loop(0, _TRIMS, trim, jnp.full(squares.shape[1], jnp.inf)) + TINY)


def least_scale(model: Form) -> Float[AnyArray, " n"]:
    """A floor under each channel's noise: a state that is predicted exactly must not get
    infinite weight."""
    xp, n = namespace(model.region, model.errors), len(model.region.change)
    lower, upper = model.region.states
    rounding = _OF_STATE * xp.maximum(abs(lower), abs(upper))[:n]
    floor = _OF_ERROR * model.errors.process + _OF_STEP * model.region.change + rounding
    return xp.where(floor > 0, floor, 1.0)


def model_variance(problem: Problem) -> Float[Array, "rows n"]:
    """How unsure the training data left the model about each row.

    It is taken at the centre of Π: taken at the estimate, it would draw θ towards whichever
    recorded value happened to visit the unusual rows.
    """
    model, centre = problem.model, (problem.box.lower + problem.box.upper) / 2

    def draw_variance(rows: Rows) -> Array:
        return jnp.mean(draw_errors(model, rows.states, rows.controls, centre) ** 2, axis=2)

    return map_blocks(draw_variance, problem.rows, model.basis.rank) * model.errors.doubt[None, :]


def row_scales(
    problem: Problem,
    unsure: Float[AnyArray, "rows n"],
    residuals: Float[AnyArray, "rows n"],
) -> tuple[Float[Array, "rows n"], Float[Array, " n"]]:
    """The standard deviation of each one-step residual, and of each channel overall."""
    model, counted, threshold = problem.model, problem.present[:, None], problem.threshold
    # A difference of two noisy samples is never less noisy than one of them.
    floor = jnp.maximum(problem.noise, least_scale(model))
    overall = jnp.maximum(trimmed_scale(residuals, counted, threshold), floor)

    def shape_beside(sure: Array) -> Array:
        return jnp.sqrt(1 + unsure / jnp.maximum(sure, _LEAST_SURE * overall)[None, :] ** 2)

    def without(shape: Array) -> Array:
        return jnp.maximum(trimmed_scale(residuals / shape, counted, threshold), floor)

    sure = jax.lax.fori_loop(0, _REFITS, lambda _, sure: without(shape_beside(sure)), overall)
    shape = shape_beside(sure)
    return without(shape)[None, :] * shape, overall
