"""The Model is what users hold. It has the members, their weights, and the record of its fit."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.data.channels import Channels
from dcl_jax.data.columns import Columns
from dcl_jax.data.provenance import Provenance
from dcl_jax.data.recordings import stack_history
from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.equations.result import Equations
from dcl_jax.models.equations.writing import write_equations
from dcl_jax.models.interface import Predictor
from dcl_jax.models.one_step.form import Form, push_history, step
from dcl_jax.models.one_step.model import ONE_STEP_NAME, OneStep
from dcl_jax.models.report import FitReport, make_report
from dcl_jax.runtime.checks import (
    AnyArray,
    as_named_columns,
    as_positive,
    as_vector,
    require_choice,
    require_x64,
)
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.functions import Jittable, jittable
from dcl_jax.search.box import Box
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.record import Bias
from dcl_jax.validation.region import Training

_step = jit(step)


class Model(Jittable):
    """A Model is the result of `fit`, `fit_dcldmd` or `load`. It is a JAX pytree.

    It identifies by an ensemble of members. A model that was fitted on single rows has only the
    one-step model, which is also the one that predicts the next state when the model is called.

    `delays` is the number of earlier samples that the one-step model reads. With delays, a state is
    stacked: the n measured outputs come first, and then the earlier outputs and inputs. `history`
    builds such a state. In shapes, a state has s entries and there are m inputs.

    A channel is one output or one input. The fit leaves out those that tell nothing new, such as
    constants and copies, and the members read only the rest, which `channels` records. `columns`,
    and all that a user gives or gets, still have every channel.
    """

    # This is the ensemble, or the one-step model where nothing could be cross-validated.
    default: Predictor
    # This holds the ranges of the training data, and the names of the channels that were kept.
    training: Training
    columns: Columns = eqx.field(static=True)
    delays: int = eqx.field(static=True, default=0)
    channels: Channels = Channels()
    # This records the sources, the date and the settings of `fit`. Other models have none.
    provenance: Provenance | None = eqx.field(static=True, default=None)

    def __call__(self, state: Any, control: Any = None, params: Any = None) -> Float[Array, " s"]:
        """Return the next state, as the one-step model predicts it."""
        form = self._one_step("Predicting the next state")
        outputs, inputs = self.channels
        state, control, params = self._checked(state, control, params)
        following = _step(form, self._kept_state(state), inputs.take(control), params)
        if self.channels.are_all:
            return following
        # The outputs that were left out follow from the kept ones.
        last = state[: len(self.columns.states)]
        measured = outputs.expand(following[: len(form.columns.states)], last)
        return push_history(state, control, measured, self.delays)

    @jittable
    def drift(self, state: Any, params: Any = None) -> Float[Array, " s"]:
        """Return f(z, θ), the next state from the state z under zero input."""
        return self(state, np.zeros(len(self.columns.controls)), params)

    @jittable
    def control_matrix(self, state: Any, params: Any = None) -> Float[Array, "s m"]:
        """Return g(z, θ) = ∂F/∂u at zero input, where F(z, u, θ) is the next state.

        With f the `drift`, a control-affine model is F = f + g u.
        """
        zero = jnp.zeros(len(self.columns.controls))
        return jax.jacfwd(lambda control: self(state, control, params))(zero)

    @jittable
    def history(self, states: Any, controls: Any = None) -> Float[AnyArray, " s"]:
        """Return the stacked state at the last of `states`.

        `controls` are the inputs between those samples.
        """
        n, m, _ = self.columns.sizes
        samples = as_named_columns(states, self.columns.states, "states")
        steps = len(samples) - 1
        controls = np.zeros((max(steps, 0), 0)) if controls is None else controls
        inputs = as_named_columns(controls, self.columns.controls, "controls")
        inputs = inputs if self.delays else np.zeros((max(steps, 0), m))
        if steps < self.delays or samples.shape[1] != n or inputs[:steps].shape != (steps, m):
            raise ValueError(
                f"history needs states of shape ({self.delays + 1}, {n}) and the controls between "
                f"them, of shape ({self.delays}, {m}), but got {samples.shape} and {inputs.shape}."
            )
        return stack_history(samples, inputs, self.delays)[-1]

    @property
    def report(self) -> FitReport:
        """The report gives the cross-validated accuracy, the members' weights, and cautions."""
        model = jax.device_get(self)
        channels, columns = model.channels, model.columns
        return make_report(model.training, model.one_step, model.ensemble, channels, columns)

    def equations(
        self, threshold: float = 0.0, *, params: Any = None, step: float | None = None
    ) -> Equations:
        """Return the state-space model's differential equations, in the columns' names and units.

        Args:
            threshold: the share of a rate's root mean square over the known ranges by which it may
                change when small terms are dropped and the rest refitted. 0.01 is a good start.
            params: values at which to give the coefficients, in place of formulas in the
                parameters.
            step: the seconds between two rows, if the model does not know them.
        """
        require_x64()
        if not 0 <= threshold < 1:
            raise ValueError(f"threshold must be a share below 1, as 0.01, but got {threshold}.")
        if params is not None:
            params = np.asarray(as_vector(params, self.columns.params, "params"))
        step = self.columns.step if step is None else float(as_positive(step, 1, "step")[0])
        return write_equations(self.ensemble, self.training.columns, float(threshold), params, step)

    @property
    def bounds(self) -> Box:
        """This is Π, the box of the training parameters, as (lower, upper)."""
        return self.training.bounds

    @property
    def ensemble(self) -> Ensemble | None:
        return self.default if isinstance(self.default, Ensemble) else None

    @property
    def members(self) -> dict[str, Predictor]:
        if self.ensemble is None:
            return {ONE_STEP_NAME: self.default}
        return dict(zip(self.ensemble.names, self.ensemble.members, strict=True))

    @property
    def one_step(self) -> Form | None:
        """These are the one-step model's arrays, or None if the fit left it out."""
        return (
            member.form if isinstance(member := self.members.get(ONE_STEP_NAME), OneStep) else None
        )

    @property
    def core(self) -> "Model":
        """This is the same model, for recordings that have only the channels that it keeps."""
        if self.channels.are_all:
            return self
        return Model(self.default, self.training, self.training.columns, self.delays)

    def predictor(self, loss: str = "auto") -> Predictor:
        """Return the predictor that a `loss` argument asks for.

        "auto" gives the default, "one_step" and "simulation" give the one-step model, and a
        member's name gives that member.
        """
        require_choice(loss, ("auto", "one_step", "simulation", *self.members), "loss")
        if loss == "auto":
            return self.default
        return self.members.get(loss) or OneStep(self._one_step(f"loss={loss!r}"))

    def _one_step(self, user: str) -> Form:
        """Return the one-step model's arrays, or raise an error. `user` names what needs them."""
        if self.one_step is None:
            raise ValueError(
                f"{user} needs the {ONE_STEP_NAME}, which this fit left out. Fit again with "
                '"one_step" among the predictors.'
            )
        return self.one_step

    def _dynamics(self, user: str) -> Any:
        """Return the model for the Kalman filter, or raise an error. `user` names what needs it."""
        if (dynamics := self.default.dynamics) is None:
            raise ValueError(
                f"{user} needs the state-space model or the {ONE_STEP_NAME}, and this fit has "
                "neither. Fit "
                'again with "state_space" or "one_step" among the predictors.'
            )
        return dynamics

    @property
    def _known(self) -> KnownRuns | None:
        """These are the known runs that the model keeps, or None if it keeps none."""
        return self.ensemble.known if self.ensemble else None

    @property
    def _unbounded_outputs(self) -> Bool[np.ndarray, " n"]:
        """This marks the outputs that may take any value without leaving what the model learned."""
        if self._simulator is None:
            return np.zeros(len(self.training.columns.states), bool)
        return np.asarray(self.default.dynamics.unbounded)

    @property
    def _simulator(self) -> int | None:
        """This is the index of the member that forecasts and tracks.

        It is None if that member is the one-step model, or if there is no such member.
        """
        at = None if self.ensemble is None else self.ensemble.simulator
        return None if at is None or list(self.members)[at] == ONE_STEP_NAME else at

    @property
    def _param_bias(self) -> Bias:
        """This is the cross-validated error in θ of the member that forecasts and tracks.

        The part that noise explains is taken off. Without such a member, it is the error of the
        windows that track, or else of the whole ensemble.
        """
        if self.ensemble is not None and self.ensemble.simulator is None:
            return self.ensemble.bias(self.ensemble.trackers or range(len(self.members)))
        if self.ensemble is None or (at := self._simulator) is None:
            variance = self._one_step("Tracking").errors.param_variance
            return Bias(variance**0.5, np.zeros(len(variance), bool))
        return self.ensemble.bias([at])

    def _checked(self, state: Any, control: Any, params: Any) -> tuple[AnyArray, ...]:
        """Check the user's state, control and parameters, and return them as vectors."""
        require_x64()
        columns, (n, m, _) = self.columns, self.columns.sizes
        name = "state (build it with model.history)" if self.delays else "state"
        return (
            as_vector(state, n + (n + m) * self.delays if self.delays else columns.states, name),
            as_vector(control, columns.controls, "control"),
            as_vector(params, columns.params, "params"),
        )

    def _kept_state(self, state: AnyArray) -> AnyArray:
        """Return a stacked state with only the channels that the members read."""
        return self.channels.take_history(state, self.columns, self.delays)
