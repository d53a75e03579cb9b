"""The one-step model in state-space form, so that the extended Kalman filter can run on it.

Tracking, forecasting and input design use this form. The model predicts the n outputs z from their
present value, from m inputs, from p parameters θ, and from `delays` earlier samples of the outputs
and inputs. Those present and past outputs, followed by the past inputs, are its stacked history,
which has s entries.

Past inputs are known, so the filter's state holds only the outputs, x_k = (z_k, ..., z_{k-delays}).
It has d = n (delays + 1) entries. A step predicts z_{k+1} and shifts the older samples down, and
the sensors read z_k. The model's own error acts as the process noise.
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

# The filter assumes white process noise, but the model's error persists from step to step and so
# adds up faster. Its standard deviation is therefore taken to be this many times larger.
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
        # This is the matrix C in z = C x. `measured_size` is d, the length of the filter's state.
        self.sense = np.eye(len(model.columns.states), model.measured_size)
        # The fit does not measure the sensors' variances. `least_scale` is a small floor under
        # their standard deviations, which keeps the filter from taking a sensor for exact.
        self.noise = least_scale(model) ** 2

    @property
    def spread(self) -> Float[AnyArray, " n"]:
        """Half of each output's range in the training data."""
        return self.model.region.states.span[: len(self.sense)] / 2

    def outputs(self, state: Float[AnyArray, " d"]) -> Float[Array, " n"]:
        return jnp.asarray(state[: len(self.sense)])

    def start(self, measured: Float[AnyArray, " n"], noise: Float[AnyArray, " n"]) -> Belief:
        """Fill every lag of the state with a run's first measurement. `noise` holds variances."""
        copies = self.memory + 1
        return Belief(jnp.tile(measured, copies), jnp.diag(jnp.tile(noise, copies)))

    def drive(self, inputs: Any, rows: Any, ages: Any, firsts: Any = 0) -> Recent:
        """Gather the present and the delayed inputs for several steps of the filter.

        Args:
            inputs: the inputs, with one row for each sample in time.
            rows: the index in `inputs` of each step's present input.
            ages: the number of steps that its run has taken before each step.
            firsts: the index in `inputs` at which each step's run begins. The input there stands in
                for any earlier ones.
        """
        lagged = rows[None, :] - np.arange(self.memory + 1)[:, None]
        lagged = jnp.maximum(lagged, jnp.atleast_2d(firsts))
        return Recent(jnp.asarray(inputs)[lagged.T], jnp.asarray(ages) < self.memory)

    def experiment_start(self, state: Float[AnyArray, " s"], noise: Any) -> tuple[Belief, Any, int]:
        """Return the filter's start for an experiment whose input is being designed.

        The experiment begins at `state`, a whole stacked history, and `noise` holds the sensors'
        variances. The results are the first belief, the past inputs in that history with the oldest
        first, and the number of those inputs.
        """
        n, m, _ = self.model.columns.sizes
        state = as_vector(state, self.size + m * self.memory, "state (build it with model.history)")
        belief = self.start(state[:n], noise)._replace(mean=state[: self.size])
        return belief, state[self.size :].reshape(-1, m)[::-1], self.memory

    def transition(self, state: Belief, drive: Recent, params: Float[AnyArray, " p"]) -> Transition:
        """Return the next state, its Jacobians by the state and by θ, and the process noise."""
        model, (n, size) = self.model, self.sense.shape
        history = jnp.concatenate([state.mean, drive.controls[1:].ravel()])
        linearisation = linearise(model, history[None], drive.controls[:1], params)
        value, by_state, by_params = (field[0] for field in linearisation)
        # `errors.process` is the part of the model's one-step error that is not sensor noise.
        error = _PERSISTENCE * (model.errors.process + least_scale(model))
        # A parameter may have no real effect on this step, as damping has none at rest. The model's
        # error still varies with θ, and would mislead the filter. So a parameter's sensitivity is
        # kept only if, over its whole range, it moves some output by more than that error.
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
