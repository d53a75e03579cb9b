"""Training's passes over a batch of runs: the Kalman filter, its smoother, and its sensitivities.

With the gain K held, the derivatives S of the state by the weights w obey a linear recursion,

    S ← (I - K C) (A S + ∂step/∂w),

where A is the transition and C the sensors' matrix. The predictions' derivatives follow from S, and
their Gram matrix for each run is all that a Gauss-Newton step needs. Driven by the smoothed process
noise instead, the same recursion gives the "average information" on the noise levels, which stands
in for the likelihood's Hessian.

`batch` calls these functions. Each is written for one run, and mapped over a leading axis of runs.
In shapes, d counts the states and n the outputs. A row's age is its place in its run.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import select, times
from dcl_jax.models import kalman
from dcl_jax.models.kalman import Belief, Correction
from dcl_jax.models.state_space.field import Field, Step
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit

# A run's averages are taken on one row in this many.
_STRIDE = 8
# In those averages a row weighs this power of its age, since a run's first covariances are the
# prior's, and orders of magnitude larger.
_AGE_POWER = 6


class Trace(NamedTuple):
    """The filter's record of each row.

    Attributes:
        covariance: the state's covariance before the row's step.
        precision: the innovation's inverse variance, times the filter's trust in it, which is 1 or
            less for an outlier. It is 0 in padding.
    """

    covariance: Float[AnyArray, "*rows d d"]
    step: Step
    correction: Correction
    precision: Float[AnyArray, "*rows n"]


class Smoothed(NamedTuple):
    """The result of the disturbance smoother.

    Attributes:
        process, sensors: the log likelihood's gradients by each row's process and sensor noise.
        states, values: the filter's state and the library terms in the middle of each step.
        process_information, sensor_information: the information on that noise, summed over rows.
        gram: the average information on the noise levels, in the order given in `smooth_runs`.
    """

    process: Float[AnyArray, "*rows d"]
    sensors: Float[AnyArray, "*rows n"]
    states: Float[AnyArray, "*rows d"]
    values: Float[AnyArray, "*rows terms"]
    process_information: Float[AnyArray, "*runs d d"]
    sensor_information: Float[AnyArray, "*runs n"]
    gram: Float[AnyArray, "*runs size size"]


class Averages(NamedTuple):
    """Weighted means over a run, of the filter's matrices and of each term's state Jacobian."""

    transition: Float[AnyArray, "*runs d d"]
    covariance: Float[AnyArray, "*runs d d"]
    jacobians: Float[AnyArray, "*runs terms d"]


@jit
@partial(jax.vmap, in_axes=(None, 0))
def filter_runs(model: StateSpace, run: Runs) -> Trace:
    """Run the extended Kalman filter over each run, at that run's own θ."""
    weights = model.weights_at(run.rows.params[0])

    def advance(belief: Belief, row: Any) -> tuple[Belief, Trace]:
        drive, measured, present = row
        # θ is known, so the step is given no columns for derivatives by θ.
        step = model.field.step(belief.mean, drive.factors, weights, jnp.zeros((len(weights), 0)))
        noise = model.process_noise(step, drive, belief)
        ahead = kalman.predict(belief, step.following, step.transition, noise)
        errors = model.errors(measured, ahead.mean)
        corrected, correction = kalman.correct(ahead, errors, model.sense, model.noise)
        precision = present * correction.trust / correction.variance
        trace = Trace(belief.covariance, step, correction, precision)
        return select(present, corrected, belief), trace

    rows = model.drive_of(run), run.outputs, run.present
    return jax.lax.scan(advance, model.start(run.previous[0], model.noise), rows)[1]


def _information(
    sense: Float[AnyArray, "n d"], trace: Trace, forcing: Callable[..., Any], rows: Any, size: int
) -> Float[Array, "{size}+1 {size}+1"]:
    """Return the Gram matrix of the whitened predictions' derivatives, and of the innovations.

    The sensitivity recursion runs on `size` columns, and the whitened innovations are one more.
    `forcing` is called with one row of `trace` and of the arrays `rows`. It gives what each column
    adds in that row: to the predicted state, to the outputs, and to the state after the correction.
    """

    def take(sensitivity: Array, sensor: Any) -> tuple[Array, Array]:
        reads, gain, direct = sensor
        seen = times(sensitivity.T, reads) + direct
        return sensitivity - jnp.outer(gain, seen), seen

    def advance(sensitivity: Any, row: tuple[Trace, Any]) -> tuple[Array, Array]:
        here = row[0]
        ahead, direct, after = forcing(*row)
        ahead += here.step.transition @ sensitivity
        sensors = sense, here.correction.gain, direct
        sensitivity, seen = jax.lax.scan(take, ahead, sensors, unroll=len(sense) <= 2)
        return sensitivity + after, seen

    seen = jax.lax.scan(advance, jnp.zeros((sense.shape[1], size)), (trace, rows))[1]
    seen = jnp.concatenate([seen, trace.correction.innovation[:, :, None]], axis=2)
    roots = jnp.sqrt(trace.precision)[:, :, None]
    whitened = jnp.where(roots > 0, seen * roots, 0).reshape(-1, size + 1)
    return whitened.T @ whitened


@jit
@partial(jax.vmap, in_axes=(None, None, 0, 0))
def smooth_runs(
    model: StateSpace, changes: Float[AnyArray, "changes d d"], run: Runs, trace: Trace
) -> Smoothed:
    """Run Durbin and Koopman's disturbance smoother over each run, one sensor at a time.

    `changes` holds the derivatives of the process noise's covariance by each of its free numbers.
    The Gram matrix is for those numbers, and then for the log of each sensor's variance.
    """
    sense, (n, size) = model.sense, model.sense.shape

    # `later` is the gradient and the curvature of the later rows' log likelihood, by the state.
    def undo_sensor(later: tuple[Array, Array], sensor: Any) -> tuple[tuple, tuple]:
        gradient, curvature = later
        reads, innovation, precision, gain = sensor
        score = precision * innovation - times(gain, gradient)
        bent = times(curvature, gain)
        information = precision + times(gain, bent)
        crossed = jnp.outer(reads, bent)
        curvature = curvature - crossed - crossed.T + information * jnp.outer(reads, reads)
        return (gradient + score * reads, curvature), (score, information)

    def undo_row(later: tuple[Array, Array], row: Trace) -> tuple[tuple, tuple]:
        sensors = sense, row.correction.innovation, row.precision, row.correction.gain
        here, scores = jax.lax.scan(undo_sensor, later, sensors, reverse=True, unroll=n <= 2)
        a = row.step.transition
        before = times(times(a.T, here[1]), a)
        return (times(a.T, here[0]), (before + before.T) / 2), (*here, *scores)

    last = jnp.zeros(size), jnp.zeros((size, size))
    _, by_row = jax.lax.scan(undo_row, last, trace, reverse=True)
    gradients, curvatures, sensors, sensor_information = by_row
    # `carried` turns a push on dx/dt, held over the step, into a change of the next state.
    carried = trace.step.carried
    process = jnp.einsum("ta,tab->tb", gradients, carried)
    columns = len(changes) + n

    def forcing(here: Trace, row: tuple[Array, Array]) -> tuple[Array, Array, float]:
        pushed = jnp.pad(times(here.step.carried, row[0].T), ((0, 0), (0, n)))
        return pushed, jnp.eye(n, columns, len(changes)) * row[1][:, None], 0.0

    rows = jnp.einsum("cab,tb->tca", changes, process), model.noise[None, :] * sensors
    states = trace.step.states[:, 1]
    return Smoothed(
        process=process,
        sensors=sensors,
        states=states,
        values=jax.vmap(model.field.values)(states, model.drive_of(run).factors)[0],
        process_information=jnp.einsum("tab,tac->bc", carried, curvatures @ carried),
        sensor_information=sensor_information.sum(0),
        gram=_information(sense, trace, forcing, rows, columns),
    )


@jit
@partial(jax.vmap, in_axes=(None, None, None, 0, 0))
def linearise_runs(
    model: StateSpace, field: Field, owners: Float[AnyArray, "d n"], run: Runs, trace: Trace
) -> tuple[Float[Array, "size size"], Averages]:
    """Return each run's Gram matrix for a Gauss-Newton step, and its average filter.

    The columns are the weights of the field's terms, then one Kalman gain for each state, and last
    the innovations. That gain is from the sensor that the state was added for, which the one-hot
    matrix `owners` gives. `field` holds the model's own terms and any candidates.
    """
    size, n = owners.shape
    count, correction = len(field.terms.rows), trace.correction
    inputs = run.rows.controls - model.input_origin[None, :]

    def forcing(here: Trace, row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        drive, believed = field.drive(inputs, row[0][None])[0], row[1]
        values = jax.vmap(lambda state: field.values(state, drive)[0])(here.step.states)
        fed = here.step.by_stages() @ field.feeds.T
        pushed = sum(fed[at] * values[at][None] for at in range(len(fed)))
        after = jnp.eye(size, count + size, count) * believed[:, None]
        return jnp.pad(pushed, ((0, 0), (0, size))), jnp.zeros((n, count + size)), after

    believed = (correction.innovation * correction.trust / jnp.sqrt(correction.variance)) @ owners.T
    gram = _information(model.sense, trace, forcing, (run.ages, believed), count + size)

    weights = run.present * (1.0 + run.ages) ** _AGE_POWER
    strided, ages, weights = jax.tree.map(lambda x: x[::_STRIDE], (trace, run.ages, weights))
    by_state = jax.jacfwd(lambda state, drive: field.values(state, drive)[0])
    jacobians = jax.vmap(by_state)(strided.step.states[:, 1], field.drive(inputs, ages))
    rows = strided.step.transition, strided.covariance, jacobians
    return gram, Averages(*(jnp.tensordot(weights / weights.sum(), array, 1) for array in rows))
