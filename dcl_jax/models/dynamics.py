"""A machine as the Kalman filter sees it, and the filter on its state and θ together."""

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
    following: Float[Array, " d"]
    by_state: Float[Array, "d d"]
    by_params: Float[Array, "d p"]
    disturbance: Float[Array, "d d"]


class Dynamics(eqx.Module):
    """A model whose first states are the outputs' own.

    Attributes:
        sense: from the state to the outputs.
        noise: each sensor's variance in the known runs.
        memory: how many past inputs `drive` needs.
    """

    sense: Float[AnyArray, "n d"]
    noise: Float[AnyArray, " n"]
    memory: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.sense.shape[1]

    @property
    def unbounded(self) -> Bool[AnyArray, " n"]:
        """Outputs that may take any value without leaving what the model has learned."""
        return np.zeros(len(self.sense), bool)

    @property
    @abc.abstractmethod
    def spread(self) -> Float[AnyArray, " n"]:
        """About half of each output's range in the known runs."""

    @abc.abstractmethod
    def start(self, measured: Float[AnyArray, " n"], noise: Float[AnyArray, " n"]) -> Belief:
        """What a run's first measurement tells of the state."""

    @abc.abstractmethod
    def drive(self, inputs: Float[AnyArray, "all m"], rows: Any, ages: Any, firsts: Any = 0) -> Any:
        """What `transition` needs of the inputs at some rows, which are `ages` into their runs.

        Inputs before the rows `firsts` are taken to equal those there.
        """

    def test_start(self, state: Float[AnyArray, " s"], noise: Any) -> tuple[Belief, Any, int]:
        """As a designed test begins: the belief, the inputs before it, and how many are known."""
        return self.start(state[: len(noise)], noise), 0.0, 0

    def beyond(self, state: Float[AnyArray, " d"]) -> Any:
        """How far any hidden state lies outside its range in the known runs, in widths of it."""
        return -1.0

    def drive_of(self, query: Runs) -> Any:
        rows = jnp.arange(len(query.ages))
        return self.drive(query.rows.controls, rows, query.ages, rows - query.ages)

    @abc.abstractmethod
    def transition(
        self, state: Belief, drive: Any, params: Float[AnyArray, " p"]
    ) -> Transition: ...

    @abc.abstractmethod
    def outputs(self, state: Float[AnyArray, " d"]) -> Float[Array, " n"]: ...

    def errors(self, measured: Float[AnyArray, " n"], state: Float[AnyArray, " d"]) -> Array:
        return -self.outputs(state) + measured


def joined(state: Belief, rest: Belief) -> Belief:
    """A belief about the state, followed by θ in the unit cube of Π."""
    size, more = len(state.mean), len(rest.mean)
    covariance = jnp.pad(state.covariance, (0, more)) + jnp.pad(rest.covariance, (size, 0))
    return Belief(jnp.concatenate([state.mean, rest.mean]), covariance)


def predict_joint(
    dynamics: Dynamics, box: Box, belief: Belief, drive: Any, cautious: bool = True
) -> Belief:
    """θ stays as it is, unless the belief ends with its change in each step."""
    size, p, whole = dynamics.size, len(box.lower), len(belief.mean)
    own = slice(size, size + p)
    unit, vague = belief.mean[own], belief.covariance[own, own]
    step = dynamics.transition(
        Belief(belief.mean[:size], belief.covariance[:size, :size]),
        drive,
        box.lower + box.span * unit,
    )
    jacobian = step.by_params * box.span[None, :]
    # While θ is vague the linearisation is too, which must not pass for knowledge.
    bend = times(times(jacobian, vague), jacobian.T) * sum(vague[at, at] for at in range(p))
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
