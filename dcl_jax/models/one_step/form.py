"""The one-step model: kernel ridge regression on a trend.

    F(z, u, θ) = base(z, u, θ) + Σ_i k((z, θ), c_i) φ(u)·φ(u_i) w_i

Each centre carries a control u_i of its own, so a centre is spent on u or u² only where needed.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.data.columns import Columns
from dcl_jax.kernels import Kernel, control_gram
from dcl_jax.models.one_step.errors import Errors
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.functions import UserFunction
from dcl_jax.search.box import Box
from dcl_jax.validation.region import Region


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

    @property
    def factors(self) -> tuple[Kernel, Kernel] | None:
        """The kernel's factors on the state and on θ, if it has such."""
        return self.kernel.split(self.state_centres.shape[1])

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

    def between_centres(self, first: Any, second: Any) -> Float[Array, "_ _"]:
        """The kernel between two choices of its own centres, each given as an index."""
        points = jnp.hstack([self.state_centres, self.param_centres])
        controls = jnp.asarray(self.control_centres)
        by_controls = control_gram(controls[first], controls[second], self.control_powers)
        return self.kernel.gram(points[first], points[second]) * by_controls

    def with_centres(self, index: Any) -> "Basis":
        return dataclasses.replace(
            self,
            state_centres=self.state_centres[index],
            control_centres=self.control_centres[index],
            param_centres=self.param_centres[index],
        )

    def query_part(
        self, states: Float[AnyArray, "rows s"], controls: Float[AnyArray, "rows m"]
    ) -> Float[Array, "rows rank"]:
        """The factor that all candidates share. Only for a kernel that factors."""
        assert self.factors is not None
        part = self.factors[0].gram(self.scale_states(states), self.state_centres)
        return part * self._control_part(controls)

    def param_part(self, params: Float[AnyArray, "count p"]) -> Float[Array, "count rank"]:
        """The factor that all rows of a query share. Only for a kernel that factors."""
        assert self.factors is not None
        return self.factors[1].gram(self.param_scaling(params), self.param_centres)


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


class Form(eqx.Module):
    """With delays, a state is a stacked history whose first entries are the measured states."""

    basis: Basis
    weights: Float[AnyArray, "rank n"]
    base: Base
    region: Region
    errors: Errors
    columns: Columns = eqx.field(static=True)
    delays: int = eqx.field(static=True, default=0)
    operator: Operator | None = None

    @property
    def bounds(self) -> Box:
        """Π, the box of the training parameters, as (lower, upper)."""
        return self.region.params


def predict(
    model: Form,
    states: Float[AnyArray, "rows s"],
    controls: Float[AnyArray, "rows m"],
    params: Float[AnyArray, " p"],
) -> Float[Array, "rows n"]:
    """The next measured states of several rows at one θ."""
    basis, repeated = model.basis, jnp.broadcast_to(params, (len(states), len(params)))
    if basis.factors and len(states) > 1:
        scaled = basis.param_part(params[None]).T * model.weights
        correction = basis.query_part(states, controls) @ scaled
    else:
        correction = basis(states, controls, repeated) @ model.weights
    return model.base(states, controls, repeated) + correction


def draw_errors(
    model: Form,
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
    if not basis.factors:
        repeated = jnp.broadcast_to(params, (len(states), len(params)))
        features = basis(states, controls, repeated)
        return values + jnp.tensordot(features, errors.kernel_draws[..., :most], 1)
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
    model: Form,
    state: Float[AnyArray, " s"],
    control: Float[AnyArray, " m"],
    params: Float[AnyArray, " p"],
) -> Float[Array, " s"]:
    measured = predict(model, state[None], control[None], params)[0]
    return push_history(state, control, measured, model.delays)
