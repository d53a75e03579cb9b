"""The one model that every fit returns.

    F(z, u, θ) = base(z, u, θ) + Σ_i k((z, θ), c_i) φ(u)·φ(u_i) w_i

Each centre carries a control u_i of its own, so a centre is spent on u or u² only where needed.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.columns import Columns, coordinate_names
from dcl_jax.data.recordings import Rows, stack_history
from dcl_jax.kernels import Gaussian, Kernel, control_gram
from dcl_jax.models.one_step.errors import Errors
from dcl_jax.models.report import FitReport, parameter_notes, simulator_notes, trial_fields
from dcl_jax.runtime.checks import AnyArray, as_columns, as_vector, is_traced, require_x64
from dcl_jax.runtime.functions import Jittable, UserFunction, jittable
from dcl_jax.validation.record import Panel, bias_variance


class Box(NamedTuple):
    lower: Float[AnyArray, " d"]
    upper: Float[AnyArray, " d"]

    @property
    def span(self) -> Float[AnyArray, " d"]:
        return self.upper - self.lower

    def at(self, unit: Float[AnyArray, " d"]) -> Any:
        """The point with these coordinates in the unit cube, exact on the faces."""
        where: Any = np.where if isinstance(unit, np.ndarray) and not is_traced(self) else jnp.where
        return where(unit < 0.5, self.lower + unit * self.span, self.upper - (1 - unit) * self.span)

    def unit(self, point: Float[AnyArray, " d"]) -> Float[Array, " d"]:
        return jnp.clip((point - self.lower) / jnp.where(self.span > 0, self.span, 1.0), 0, 1)


class Region(NamedTuple):
    """What the training data covered. `params` is the default Π."""

    states: Box
    controls: Box
    params: Box
    # Root mean square of one step's change in each measured state.
    change: Float[AnyArray, " n"]


def region_of(rows: Rows) -> Region:
    states, controls, params = (
        Box(values.min(0), values.max(0)) for values in (rows.states, rows.controls, rows.params)
    )
    change = rows.next_states - rows.states[:, : rows.sizes[0]]
    return Region(states, controls, params, np.sqrt(np.mean(change**2, axis=0)))


class Scaling(NamedTuple):
    """x ↦ (x - shift) · gain. A gain of zero ignores its coordinate."""

    shift: Float[AnyArray, " d"]
    gain: Float[AnyArray, " d"]

    def __call__(self, values: Float[AnyArray, "rows d"]) -> Float[AnyArray, "rows d"]:
        return (values - self.shift[None, :]) * self.gain[None, :]


class Basis(eqx.Module):
    """The functions k((z, θ), c_i) φ(u)·φ(u_i). Centres are stored already scaled."""

    kernel: Kernel
    state_scaling: Scaling
    control_scaling: Scaling
    param_scaling: Scaling
    state_centres: Float[AnyArray, "rank s"]
    control_centres: Float[AnyArray, "rank m"]
    param_centres: Float[AnyArray, "rank p"]
    control_powers: Float[AnyArray, " powers"]
    # Turns a stacked history into differences, which unlike its samples are not nearly collinear.
    mixing: Float[AnyArray, "s s"] | None = None

    @property
    def rank(self) -> int:
        return len(self.state_centres)

    def scale_states(self, states: Float[AnyArray, "rows s"]) -> Float[AnyArray, "rows s"]:
        return self.state_scaling(states if self.mixing is None else states @ self.mixing)

    def _control_part(self, controls: Float[AnyArray, "rows m"]) -> Float[Array, "rows rank"]:
        scaled = self.control_scaling(controls)
        return control_gram(scaled, self.control_centres, self.control_powers)

    def __call__(
        self,
        states: Float[AnyArray, "rows s"],
        controls: Float[AnyArray, "rows m"],
        params: Float[AnyArray, "rows p"],
    ) -> Float[Array, "rows rank"]:
        points = jnp.hstack([self.scale_states(states), self.param_scaling(params)])
        centres = jnp.hstack([self.state_centres, self.param_centres])
        return self.kernel.gram(points, centres) * self._control_part(controls)

    def query_part(
        self, states: Float[AnyArray, "rows s"], controls: Float[AnyArray, "rows m"]
    ) -> Float[Array, "rows rank"]:
        """The factor that all candidates share. Only for a kernel that factors."""
        part = self.kernel.gram(self.scale_states(states), self.state_centres)
        return part * self._control_part(controls)

    def param_part(self, params: Float[AnyArray, "count p"]) -> Float[Array, "count rank"]:
        """The factor that all rows of a query share. Only for a kernel that factors."""
        return self.kernel.gram(self.param_scaling(params), self.param_centres)


class Base(eqx.Module):
    """What the kernel corrects: an affine trend, on top of z or of the user's physics."""

    trend: Float[AnyArray, "terms n"]
    # Standardises the mixed state and the control for the trend.
    scaling: Scaling
    mixing: Float[AnyArray, "s s"] | None = None
    physics: UserFunction | None = None
    carries_state: bool = eqx.field(static=True, default=True)

    def terms(
        self, states: Float[AnyArray, "rows s"], controls: Float[AnyArray, "rows m"]
    ) -> Float[Array, "rows terms"]:
        mixed = states if self.mixing is None else states @ self.mixing
        return jnp.hstack([jnp.ones((len(states), 1)), self.scaling(jnp.hstack([mixed, controls]))])

    def __call__(
        self,
        states: Float[AnyArray, "rows s"],
        controls: Float[AnyArray, "rows m"],
        params: Float[AnyArray, "rows p"],
    ) -> Float[Array, "rows n"]:
        trend = self.terms(states, controls) @ self.trend
        if self.physics is not None:
            return trend + jax.vmap(self.physics)(states, controls, params).reshape(trend.shape)
        return trend + states[:, : trend.shape[1]] if self.carries_state else trend


class Operator(eqx.Module):
    """What Algorithm 1 keeps beyond the state's prediction, for drift and modes on request."""

    domain_kernel: Kernel
    successors: Float[AnyArray, "rank n"]
    param_weights: Float[AnyArray, "rank p"]
    ridge: Float[AnyArray, ""]
    pseudoinverse: bool = eqx.field(static=True)


class Model(Jittable):
    """A fitted one-step predictor, from `fit`, `fit_dcldmd` or `load`. It is a JAX pytree.

    One fitted on runs also holds the panel of predictors that vote in `identify`.

    With delays, a state is the stacked history that `history` builds, and the measured
    states are its first entries.
    """

    basis: Basis
    weights: Float[AnyArray, "rank n"]
    base: Base
    region: Region
    errors: Errors
    columns: Columns = eqx.field(static=True)
    delays: int = eqx.field(static=True, default=0)
    operator: Operator | None = None
    panel: Panel | None = None

    def __call__(self, state: Any, control: Any = None, params: Any = None) -> Float[Array, " s"]:
        """The next state."""
        return _step(self.without_panel, *self._checked(state, control, params))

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
    def without_panel(self) -> "Model":
        """The one-step model alone, which is quicker to pass to a jitted function."""
        return self if self.panel is None else dataclasses.replace(self, panel=None)

    @property
    def bounds(self) -> Box:
        """Π, the box of the training parameters, as (lower, upper)."""
        return self.region.params

    @property
    def _param_bias(self) -> Float[AnyArray, " p"]:
        """What the estimates of the model that simulates were off by on trial, beyond noise."""
        if self.panel is None or (seat := self.panel.simulator) is None:
            return self.errors.param_variance**0.5
        trial = jax.device_get(self.panel.trial)
        squares, noise = np.mean(trial.errors[seat] ** 2, 0), trial.variances[seat]
        return np.sqrt(bias_variance(squares, noise, trial.runs))

    @property
    def report(self) -> FitReport:
        """Accuracy on trial, held-out errors, rank, widths and cautions, to print or to read."""
        return _report(jax.device_get(self))

    def _checked(self, state: Any, control: Any, params: Any) -> tuple[AnyArray, ...]:
        require_x64()
        _, m, p = self.columns.sizes
        name = "state (build it with model.history)" if self.delays else "state"
        return (
            as_vector(state, self.basis.state_centres.shape[1], name),
            as_vector(control, m, "control"),
            as_vector(params, p, "params"),
        )


def _report(model: Model) -> FitReport:
    basis, errors, columns, region = model.basis, model.errors, model.columns, model.region

    def named(names: Sequence[str], values: Any) -> dict[str, Any]:
        return dict(zip(names, values.tolist(), strict=True))

    trial = None if model.panel is None else model.panel.trial
    widths = {}
    if isinstance(basis.kernel, Gaussian):
        gains = np.concatenate([basis.state_scaling.gain, basis.param_scaling.gain])
        with np.errstate(divide="ignore"):
            widths = named(
                coordinate_names(columns, model.delays), np.sqrt(basis.kernel.width) / gains
            )
    bounds = named(columns.states, np.column_stack(region.states)[: len(columns.states)])
    bounds |= named(columns.params, np.column_stack(region.params))
    return FitReport(
        int(errors.rows),
        int(model.weights.any(axis=1).sum()),
        len(basis.control_powers) - 1 if columns.controls else 0,
        errors.hold_out,
        named(columns.states, errors.one_step),
        named(columns.states, region.change),
        named(columns.states, errors.ridge),
        widths,
        {name: tuple(ends) for name, ends in bounds.items()},
        parameter_notes(tuple(columns.params), errors, trial)
        + ([] if model.panel is None else simulator_notes(model.panel)),
        **({} if model.panel is None else trial_fields(tuple(columns.params), model.panel)),
    )


def predict(
    model: Model,
    states: Float[AnyArray, "rows s"],
    controls: Float[AnyArray, "rows m"],
    params: Float[AnyArray, " p"],
) -> Float[Array, "rows n"]:
    """The next measured states of several rows at one θ."""
    basis, repeated = model.basis, jnp.broadcast_to(params, (len(states), len(params)))
    if basis.kernel.factors and len(states) > 1:
        scaled = basis.param_part(params[None]).T * model.weights
        correction = basis.query_part(states, controls) @ scaled
    else:
        correction = basis(states, controls, repeated) @ model.weights
    return model.base(states, controls, repeated) + correction


def draw_errors(
    model: Model,
    states: Float[AnyArray, "rows s"],
    controls: Float[AnyArray, "rows m"],
    params: Float[AnyArray, " p"],
    most: int | None = None,
) -> Float[Array, "rows n draws"]:
    """Plausible errors of the one-step prediction. Each draw is one smooth function."""
    errors, basis = model.errors, model.basis
    values = jnp.tensordot(model.base.terms(states, controls), errors.trend_draws[..., :most], 1)
    if errors.kernel_draws is None:
        return values
    scaled = basis.param_part(params[None]).T[:, :, None] * errors.kernel_draws[..., :most]
    return values + jnp.tensordot(basis.query_part(states, controls), scaled, 1)


def push_history(
    state: Float[AnyArray, " s"],
    control: Float[AnyArray, " m"],
    measured: Float[AnyArray, " n"],
    delays: int,
) -> Float[Array, " s"]:
    """The stacked state one step on, given its newest measurement."""
    n, m = len(measured), len(control)
    controls = jnp.concatenate([control, state[n * (delays + 1) :]])[: m * delays]
    return jnp.concatenate([measured, state[: n * delays], controls])


def step(
    model: Model,
    state: Float[AnyArray, " s"],
    control: Float[AnyArray, " m"],
    params: Float[AnyArray, " p"],
) -> Float[Array, " s"]:
    measured = predict(model, state[None], control[None], params)[0]
    return push_history(state, control, measured, model.delays)


_step = jax.jit(step)
