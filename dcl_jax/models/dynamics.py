"""The two steps of the joint extended Kalman filter, and the model of a machine that they need.

The machine has a state x, inputs u, outputs y, a disturbance w and sensor noise v:

    x[k + 1] = f(x[k], u, θ) + w,    y[k] = offset + C x[k] + v.

The joint filter appends θ to the state, so that one filter estimates both. It holds θ in the unit
cube of Π.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import times
from dcl_jax.models import kalman
from dcl_jax.models.kalman import Belief, Correction
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.box import Box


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
    """This is a machine as the Kalman filter sees it. Its first states belong to the outputs.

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
        """Return what `transition` needs of the inputs at `rows`, which lie `ages` into a run.

        Inputs before the rows `firsts` are taken to equal those there.
        """

    def test_start(self, state: Float[AnyArray, " s"], noise: Any) -> tuple[Belief, Any, int]:
        """Return how a designed test begins at `state`.

        The three results are the belief, the inputs before the test, and how many of those inputs
        are known.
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
    size, more = len(state.mean), len(rest.mean)
    covariance = jnp.pad(state.covariance, (0, more)) + jnp.pad(rest.covariance, (size, 0))
    return Belief(jnp.concatenate([state.mean, rest.mean]), covariance)


def predict_joint(
    dynamics: Dynamics, box: Box, belief: Belief, drive: Any, cautious: bool = True
) -> Belief:
    """Return the joint belief one step on, which is the filter's time update.

    θ stays as it is, unless the belief ends with a further p entries, which are θ's change in each
    step. If `cautious`, the state's covariance also grows by the error of linearising in θ.
    """
    size, p, whole = dynamics.size, len(box.lower), len(belief.mean)
    of_params = slice(size, size + p)
    unit, theta_cov = belief.mean[of_params], belief.covariance[of_params, of_params]
    step = dynamics.transition(
        Belief(belief.mean[:size], belief.covariance[:size, :size]),
        drive,
        box.lower + box.span * unit,
    )
    jacobian = step.by_params * box.span[None, :]
    # While θ is uncertain the linearisation is too, and the filter must not take it for exact.
    bend = times(times(jacobian, theta_cov), jacobian.T) * sum(theta_cov[at, at] for at in range(p))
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
    gate: Float[AnyArray, ""] | float = kalman.GATE,
) -> tuple[Belief, Correction]:
    """Take in one row of measurements, which is the joint filter's measurement update."""
    size = dynamics.size
    p = len(belief.mean) - size
    errors, sense = dynamics.errors(measured, belief.mean[:size]), dynamics.sense
    return kalman.correct(belief, errors, jnp.pad(sense, ((0, 0), (0, p))), noise, gate, p)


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
