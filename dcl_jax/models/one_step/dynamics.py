"""The one-step model in state-space form, so that the extended Kalman filter can run on it.

With d delays, the filter's state is the measured part of a history, x_k = (z_k, ..., z_{k-d}). A
step predicts z_{k+1} and shifts the older samples down, and the sensors read z_k. The model's own
error acts as the process noise. Past inputs are known, so they are no part of the state.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.models.joint_filter import Dynamics, Transition
from dcl_jax.models.kalman import Belief
from dcl_jax.models.one_step.derivatives import linearise
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.weighting import least_scale
from dcl_jax.runtime.checks import AnyArray, as_vector

# The model's error persists from step to step, so the filter takes its standard deviation to be
# this many times larger.
_PERSISTENCE = 3.0
# Where the next state is not predicted, its standard deviation grows by this many times `spread`,
# so that the measurement decides it.
_UNKNOWN = 10


class Recent(NamedTuple):
    """The inputs that one step of the filter needs.

    Attributes:
        controls: the present input and one more for each delay, the newest first.
        lacks_history: whether the run is still too young to fill the delays.
    """

    controls: Float[Array, "*rows lags m"]
    lacks_history: Bool[Array, "*rows"]


class OneStepDynamics(Dynamics):
    """The transition and the sensors of a one-step model, as the Kalman filter sees them."""

    model: Form

    def __init__(self, model: Form) -> None:
        self.model = model
        self.memory = model.delays
        self.sense = np.eye(len(model.columns.states), model.free_size)
        # The fit cannot tell sensor noise from its own error, so this is only a floor.
        self.noise = least_scale(model) ** 2

    @property
    def spread(self) -> Float[AnyArray, " n"]:
        return self.model.region.states.span[: len(self.sense)] / 2

    def outputs(self, state: Float[AnyArray, " d"]) -> Float[Array, " n"]:
        return jnp.asarray(state[: len(self.sense)])

    def start(self, measured: Float[AnyArray, " n"], noise: Float[AnyArray, " n"]) -> Belief:
        copies = self.memory + 1
        return Belief(jnp.tile(measured, copies), jnp.diag(jnp.tile(noise, copies)))

    def drive(self, inputs: Any, rows: Any, ages: Any, firsts: Any = 0) -> Recent:
        lagged = rows[None, :] - np.arange(self.memory + 1)[:, None]
        lagged = jnp.maximum(lagged, jnp.atleast_2d(firsts))
        return Recent(jnp.asarray(inputs)[lagged.T], jnp.asarray(ages) < self.memory)

    def test_start(self, state: Float[AnyArray, " s"], noise: Any) -> tuple[Belief, Any, int]:
        """Return a designed test's first belief, the inputs before it, and their number.

        `state` is a whole stacked history, so those inputs are known too.
        """
        n, m, _ = self.model.columns.sizes
        state = as_vector(state, self.size + m * self.memory, "state (build it with model.history)")
        belief = self.start(state[:n], noise)._replace(mean=state[: self.size])
        return belief, state[self.size :].reshape(-1, m)[::-1], self.memory

    def transition(self, state: Belief, drive: Recent, params: Float[AnyArray, " p"]) -> Transition:
        model, (n, size) = self.model, self.sense.shape
        history = jnp.concatenate([state.mean, drive.controls[1:].ravel()])
        linearisation = linearise(model, history[None], drive.controls[:1], params)
        value, by_state, by_params = (field[0] for field in linearisation)
        error = _PERSISTENCE * (model.errors.process + least_scale(model))
        # At rest the true sensitivity is zero, and what the model shows is its own error.
        visible = (jnp.abs(by_params) * model.bounds.span[None, :] > error[:, None]).any(0)
        # Until a run has a full history, the state is taken from the measurements.
        usable = ~drive.lacks_history
        error = jnp.where(usable, error, error + _UNKNOWN * self.spread)
        return Transition(
            jnp.concatenate([jnp.where(usable, value, state.mean[:n]), state.mean[: size - n]]),
            jnp.vstack([usable * by_state[:, :size], np.eye(size - n, size)]),
            jnp.pad(by_params * (visible & usable)[None, :], ((0, size - n), (0, 0))),
            jnp.diag(jnp.pad(error**2, (0, size - n))),
        )
