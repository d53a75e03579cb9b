"""The model that users hold: the one-step model, and the ensemble if there is one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.data.recordings import stack_history
from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.interface import Predictor
from dcl_jax.models.one_step.form import Form, step
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.models.report import FitReport, make_report
from dcl_jax.runtime.checks import AnyArray, as_columns, as_vector, require_choice, require_x64
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.functions import jittable
from dcl_jax.validation.record import Bias

_step = jit(step)


class Model(Form):
    """A fitted model, from `fit`, `fit_dcldmd` or `load`. It is a JAX pytree.

    Calling it predicts the next state, by the one-step model. A model that was fitted on runs also
    holds an ensemble, which identifies.

    With delays, a state is the stacked history that `history` builds, and the measured
    states are its first entries.
    """

    ensemble: Ensemble | None = None

    def __call__(self, state: Any, control: Any = None, params: Any = None) -> Float[Array, " s"]:
        """The next state."""
        return _step(
            self._one_step("Predicting the next state"), *self._checked(state, control, params)
        )

    @jittable
    def drift(self, state: Any, params: Any = None) -> Float[Array, " s"]:
        """f(z, θ): the next state under zero input."""
        return self(state, np.zeros(len(self.columns.controls)), params)

    @jittable
    def control_matrix(self, state: Any, params: Any = None) -> Float[Array, "s m"]:
        """g(z, θ) = ∂F/∂u at zero input, so that a control-affine model is f + g u."""
        zero = jnp.zeros(len(self.columns.controls))
        return jax.jacfwd(lambda control: self(state, control, params))(zero)

    @jittable
    def history(self, states: Any, controls: Any = None) -> Float[AnyArray, " s"]:
        """The stacked state at the last of `states`, which the controls up to it led to."""
        n, m, _ = self.columns.sizes
        samples = as_columns(states, "states")
        steps = len(samples) - 1
        inputs = (
            np.zeros((max(steps, 0), 0)) if controls is None else as_columns(controls, "controls")
        )
        inputs = inputs if self.delays else np.zeros((max(steps, 0), m))
        if steps < self.delays or samples.shape[1] != n or inputs[:steps].shape != (steps, m):
            raise ValueError(
                f"history needs states of shape ({self.delays + 1}, {n}) and the controls between "
                f"them, of shape ({self.delays}, {m}), but got {samples.shape} and {inputs.shape}."
            )
        return stack_history(samples, inputs, self.delays)[-1]

    @property
    def report(self) -> FitReport:
        """Cross-validated accuracy, held-out errors, rank, widths and cautions."""
        return make_report(*jax.device_get((self.form, self.ensemble)))

    @property
    def form(self) -> Form:
        """The one-step model alone, which is quicker to pass to a jitted function."""
        return Form(*(getattr(self, field.name) for field in dataclasses.fields(Form)))

    @property
    def members(self) -> dict[str, Predictor]:
        others = self.ensemble and zip(self.ensemble.names, self.ensemble.members, strict=True)
        return dict(others or {NAME: OneStep(self.form)})

    def predictor(self, loss: str = "auto") -> Predictor:
        """What a `loss` argument asks for."""
        require_choice(loss, ("auto", "one_step", *self.members), "loss")
        if loss == "auto" and self.ensemble is not None:
            return self.ensemble
        return self.members.get(loss) or OneStep(self._one_step(f"loss={loss!r}"))

    def _one_step(self, user: str) -> Form:
        if NAME not in self.members:
            raise ValueError(
                f"{user} needs the {NAME}, which this fit left out. Fit again with "
                '"one_step" among the predictors.'
            )
        return self.form

    def _dynamics(self, user: str) -> Any:
        if (dynamics := self.predictor().dynamics) is None:
            raise ValueError(
                f"{user} needs the state-space model or the {NAME}, and this fit has neither. Fit "
                'again with "state_space" or "one_step" among the predictors.'
            )
        return dynamics

    @property
    def _unbounded_outputs(self) -> Bool[np.ndarray, " n"]:
        if self._simulator is None:
            return np.zeros(len(self.columns.states), bool)
        return np.asarray(self.predictor().dynamics.unbounded)

    @property
    def _simulator(self) -> int | None:
        """The member that forecasts and tracks, unless that is the one-step model."""
        at = None if self.ensemble is None else self.ensemble.simulator
        return None if at is None or list(self.members)[at] == NAME else at

    @property
    def _param_bias(self) -> Bias:
        """Of the member that simulates, or else of the windows that track."""
        if self.ensemble is not None and self.ensemble.simulator is None:
            return self.ensemble.bias(self.ensemble.trackers or range(len(self.members)))
        if self.ensemble is None or (at := self._simulator) is None:
            return Bias(self.errors.param_variance**0.5, np.zeros(len(self.columns.params), bool))
        return self.ensemble.bias([at])

    def _checked(self, state: Any, control: Any, params: Any) -> tuple[AnyArray, ...]:
        require_x64()
        _, m, p = self.columns.sizes
        name = "state (build it with model.history)" if self.delays else "state"
        return (
            as_vector(state, self.basis.state_centres.shape[1], name),
            as_vector(control, m, "control"),
            as_vector(params, p, "params"),
        )


def as_model(form: Form, ensemble: Ensemble | None = None) -> Model:
    fields = {field.name: getattr(form, field.name) for field in dataclasses.fields(Form)}
    return jax.device_put(Model(**fields, ensemble=ensemble))
