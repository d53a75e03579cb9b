"""The joint extended Kalman filter, which estimates the state and θ together over a recording.

The machine has a state x, inputs u, outputs y, a disturbance w and sensor noise v:

    x[k + 1] = f(x[k], u, θ) + w,    y[k] = offset + C x[k] + v.

The state-space model and the one-step model each describe the machine as a `Dynamics`. The filter
then serves to identify, to track, to forecast and to design inputs.

θ is appended to the state as a constant, in the unit cube of Π, where each parameter's range runs
from 0 to 1. So one pass over a recording's rows gives θ's mean and covariance and every row's
innovation. The innovations also show whether the sensors' noise was set rightly.

In shapes, the state has d entries, and there are n outputs, m inputs and p parameters. An argument
`noise` holds the sensors' variances, and `gate` is the squared innovation, in variances, beyond
which a measurement is believed only in part.
"""

import abc
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import select, times, when
from dcl_jax.models import kalman
from dcl_jax.models.kalman import GATE, Belief, Correction
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.search.box import Box

# θ may stray this far past Π during a pass, as a share of its range.
_OVERSHOOT = 0.1
# A prediction has blown up if it is off by this many times an output's spread plus its noise.
_LOST = 100.0
# By chance alone, the variance of the innovations' differences may be off by up to this factor.
_CHANCE = 1.5
# A recording with fewer rows than this is too short to revise the sensors' noise.
_LEAST_ROWS = 8
# This is the upper quartile of |N(0, 1)|.
_QUARTILE = 1.15
# A recording is padded to one length in each octave, and to at least 512 rows. The scan skips
# padding at little cost, so one compiled length can serve many.
PADDING = 1, 512


class Transition(NamedTuple):
    """A transition is one step of the model, linearised.

    Attributes:
        following: the next state, f(x, u, θ).
        by_state, by_params: the Jacobians ∂f/∂x and ∂f/∂θ.
        disturbance: the covariance of w.
    """

    following: Float[Array, " d"]
    by_state: Float[Array, "d d"]
    by_params: Float[Array, "d p"]
    disturbance: Float[Array, "d d"]


class Dynamics(eqx.Module):
    """This is a machine as the Kalman filter sees it.

    The first n entries of its state belong to the n outputs.

    Attributes:
        sense: the matrix C from the state to the outputs.
        noise: each sensor's variance in the known runs.
        memory: how many past inputs `drive` needs.
    """

    sense: Float[AnyArray, "n d"]
    noise: Float[AnyArray, " n"]
    memory: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The state has this many entries."""
        return self.sense.shape[1]

    @property
    def unbounded(self) -> Bool[AnyArray, " n"]:
        """This marks the outputs that may take any value without leaving what the model learned."""
        return np.zeros(len(self.sense), bool)

    @property
    @abc.abstractmethod
    def spread(self) -> Float[AnyArray, " n"]:
        """This is roughly half of each output's range in the known runs."""

    @abc.abstractmethod
    def start(self, measured: Float[AnyArray, " n"], noise: Float[AnyArray, " n"]) -> Belief:
        """Return what a run's first measurement tells of the state. `noise` holds variances."""

    @abc.abstractmethod
    def drive(self, inputs: Float[AnyArray, "all m"], rows: Any, ages: Any, firsts: Any = 0) -> Any:
        """Return the drive of some rows, which is what `transition` needs of the inputs.

        Args:
            inputs: the inputs of all rows. A drive may read up to `memory` rows back.
            rows: the indices in `inputs` of the rows whose drive is wanted.
            ages: for each of those rows, how many rows of its run came before it.
            firsts: for each, the earliest index that may be read. Inputs before that index are
                taken to equal the input there.
        """

    def experiment_start(self, state: Float[AnyArray, " s"], noise: Any) -> tuple[Belief, Any, int]:
        """Return how an experiment that `design_input` plans begins, from the user's `state`.

        That state has s entries: the outputs, followed by earlier samples if the model reads any.
        The three results are the belief, the inputs before the experiment, and how many of those
        inputs are known.
        """
        return self.start(state[: len(noise)], noise), 0.0, 0

    def beyond(self, state: Float[AnyArray, " d"]) -> Any:
        """Return how far the farthest hidden state lies outside its range in the known runs.

        The distance is in widths of that range, and is negative inside it.
        """
        return -1.0

    def drive_of(self, query: Runs) -> Any:
        """Return the `drive` of every row of the query."""
        rows = jnp.arange(len(query.ages))
        return self.drive(query.rows.controls, rows, query.ages, rows - query.ages)

    @abc.abstractmethod
    def transition(self, state: Belief, drive: Any, params: Float[AnyArray, " p"]) -> Transition:
        """Return one step of the model, linearised at the belief's mean and at `params`."""

    @abc.abstractmethod
    def outputs(self, state: Float[AnyArray, " d"]) -> Float[Array, " n"]:
        """Return what the sensors would read in this state, without noise."""

    def errors(self, measured: Float[AnyArray, " n"], state: Float[AnyArray, " d"]) -> Array:
        """Return the measurement less the outputs that the state predicts."""
        return -self.outputs(state) + measured


def joined(state: Belief, rest: Belief) -> Belief:
    """Return one belief about the state followed by `rest`, with no correlation between them.

    `rest` is the belief about θ, in the unit cube of Π.
    """
    covariance = block_diag(state.covariance, rest.covariance)
    return Belief(jnp.concatenate([state.mean, rest.mean]), covariance)


def predict_joint(
    dynamics: Dynamics, box: Box, belief: Belief, drive: Any, cautious: bool = True
) -> Belief:
    """Return the joint belief one step on, which is the filter's time update.

    θ stays as it is, unless the belief ends with a further p entries, which are θ's change in each
    step. If `cautious`, the state's covariance also grows by the error of linearising in θ. `box`
    is Π, and `drive` is one row of the result of `dynamics.drive`.
    """
    size, p, whole = dynamics.size, len(box.lower), len(belief.mean)
    of_params = slice(size, size + p)
    unit, theta_cov = belief.mean[of_params], belief.covariance[of_params, of_params]
    state = Belief(belief.mean[:size], belief.covariance[:size, :size])
    step = dynamics.transition(state, drive, box.lower + box.span * unit)
    jacobian = step.by_params * box.span[None, :]
    # While θ is uncertain the linearisation is too, and the filter must not take it for exact. The
    # Jacobian's relative variance is taken to be θ's total variance in the unit cube.
    bend = times(times(jacobian, theta_cov), jacobian.T) * sum(theta_cov[at, at] for at in range(p))
    # These rows of the transition matrix keep θ, and add its change per step if there is one.
    moves = np.eye(whole - size, whole, size) + np.eye(whole - size, whole, size + p)
    of_state = jnp.pad(jnp.hstack([step.by_state, jacobian]), ((0, 0), (0, whole - size - p)))
    return kalman.predict(
        belief,
        jnp.concatenate([step.following, times(moves[:, size:], belief.mean[size:])]),
        jnp.vstack([of_state, moves]),
        jnp.pad(step.disturbance + cautious * bend, (0, whole - size)),
    )


def correct_joint(
    dynamics: Dynamics,
    belief: Belief,
    measured: Float[AnyArray, " n"],
    noise: Float[AnyArray, " n"],
    gate: Float[AnyArray, ""] | float = GATE,
) -> tuple[Belief, Correction]:
    """Take in one row of measurements, which is the joint filter's measurement update."""
    size = dynamics.size
    p = len(belief.mean) - size
    errors = dynamics.errors(measured, belief.mean[:size])
    return kalman.correct(belief, errors, jnp.pad(dynamics.sense, ((0, 0), (0, p))), noise, gate, p)


def restarted(
    dynamics: Dynamics,
    belief: Belief,
    measured: Float[AnyArray, " n"],
    noise: Float[AnyArray, " n"],
) -> Belief:
    """Keep what is known of θ, and take the state from this measurement alone."""
    size = dynamics.size
    rest = Belief(belief.mean[size:], belief.covariance[size:, size:])
    return joined(dynamics.start(measured, noise), rest)


@jit
def run_filter(
    dynamics: Dynamics,
    box: Box,
    query: Runs,
    used: Bool[AnyArray, " rows"],
    prior: Belief,
    noise: Float[AnyArray, " n"],
    gate: Float[AnyArray, ""] | float = GATE,
) -> tuple[Belief, Correction]:
    """Return the joint belief after the last used row, and each row's correction.

    Rows that `used` does not mark are skipped. `prior` is on θ, in the unit cube of `box`. Only θ
    carries over to the start of a run, or past a row where a poor θ made the model blow up.
    """
    size, n, whole = dynamics.size, len(noise), dynamics.size + len(prior.mean)
    lost = _LOST * (dynamics.spread + jnp.sqrt(noise))
    # A skipped row records the correction `idle`, and a row that blows up records `worst`.
    idle = Correction(jnp.zeros(n), jnp.ones(n), jnp.ones(n), jnp.zeros((n, whole)))
    worst = idle._replace(innovation=lost, variance=lost**2)

    # The scan carries the belief, and whether its state is still of use.
    def advance(last: tuple[Belief, Any], row: Any) -> tuple[tuple[Belief, Any], Correction]:
        (belief, is_sound), (drive, previous, measured, age) = last, row
        again = partial(restarted, dynamics, belief, previous, noise)
        belief = when((age == 0) | ~is_sound, again, belief)
        ahead = predict_joint(dynamics, box, belief, drive)
        new, correction = correct_joint(dynamics, ahead, measured, noise, gate)
        held = jnp.clip(new.mean, -_OVERSHOOT, 1 + _OVERSHOOT)
        new = new._replace(mean=jnp.where(np.arange(whole) < size, new.mean, held))
        is_sound = (jnp.abs(correction.innovation) + jnp.sqrt(correction.variance) < lost).all()
        new, correction = select(is_sound, (new, correction), (belief, worst))
        return (new, is_sound), correction

    def visit(last: tuple[Belief, Any], row: Any) -> tuple[tuple[Belief, Any], Correction]:
        return when(row[0], partial(advance, last, row[1]), (last, idle))

    rows = dynamics.drive_of(query), query.previous, query.outputs, query.ages
    first = joined(Belief(jnp.zeros(size), jnp.zeros((size, size))), prior)
    (last, is_sound), corrections = jax.lax.scan(visit, (first, False), (used, rows))
    measured = query.outputs[jnp.argmax(jnp.cumsum(used))]
    return select(is_sound, last, restarted(dynamics, last, measured, noise)), corrections


@jit
def revised_noise(
    corrections: Correction,
    used: Bool[AnyArray, " rows"],
    noise: Float[AnyArray, " n"],
    least: Float[AnyArray, " n"],
) -> Float[Array, " n"]:
    """Return the sensors' variances, revised by the innovations of a pass that assumed `noise`.

    Each innovation is divided by the standard deviation that the filter expected of it. The
    differences of successive ones leave out the model's slow errors, and should have a variance of
    2. A sensor's variance is revised only if they clearly have another, and then to no less than
    `least`. A quartile measures their size, so that spikes do not count.
    """
    variances = jnp.where(used[:, None], corrections.variance, jnp.nan)
    steps = jnp.abs(jnp.diff(corrections.innovation / jnp.sqrt(variances), axis=0))
    ratios = (jnp.nanquantile(steps, 0.75, axis=0) / _QUARTILE) ** 2 / 2
    is_clear = ((ratios > _CHANCE) | (ratios < 1 / _CHANCE)) & (used.sum() >= _LEAST_ROWS)
    revised = noise + jnp.nanmedian(variances, axis=0) * (ratios - 1)
    return jnp.where(is_clear, jnp.maximum(revised, least), noise)
