"""The one-step model: kernel ridge regression on top of an affine trend.

The model predicts the next measured state from the state z, the control u and the parameters θ,

    F(z, u, θ) = base(z, u, θ) + Σ_i k((z, θ), c_i) φ(u)·φ(u_i) w_i.

The base is an affine trend plus z, or plus the user's physics. Here k is a kernel, c_i are its
centres, w_i are the weights, and φ(u)·φ(v) is a polynomial in u·v. Each centre carries a control
u_i of its own, so a centre is spent on u or u² only where needed.

In the shapes, n counts the measured states, m the controls, p the parameters and `rank` the
centres. A row is one transition. A model with delays also reads that many earlier samples, which
are stacked into its state. So a state has s entries, which may be more than n.

The model also keeps a few draws, which are random but plausible functions for its own error, with
the same terms as F. An estimate's interval comes from how far each of them would move θ.

Both `low_rank/fit.py` and the paper's Algorithm 1 produce such a model.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dcl_jax.data.columns import Columns
from dcl_jax.kernels import Kernel, control_gram
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.functions import UserFunction
from dcl_jax.search.box import Box
from dcl_jax.validation.region import Region

# The number of plausible error functions. This many estimate a standard deviation to within about
# 15%.
DRAWS = 24


class Scaling(NamedTuple):
    """The affine map x ↦ (x - shift) · gain. A gain of zero ignores its coordinate."""

    shift: Float[AnyArray, " d"]
    gain: Float[AnyArray, " d"]

    def __call__(self, values: Float[AnyArray, "rows d"]) -> Float[AnyArray, "rows d"]:
        return (values - self.shift[None, :]) * self.gain[None, :]


class Basis(eqx.Module):
    """The basis functions k((z, θ), c_i) φ(u)·φ(u_i), one for each centre.

    Attributes:
        state_centres, control_centres, param_centres: the centres, which are stored already scaled.
        control_powers: the coefficients a_j in φ(u)·φ(v) = Σ_j a_j (u·v)^j.
        mixing: a matrix that turns a stacked history into differences, which unlike its samples are
            not nearly collinear. It is None where the state is read as it is.
    """

    kernel: Kernel
    state_scaling: Scaling
    control_scaling: Scaling
    param_scaling: Scaling
    state_centres: Float[AnyArray, "rank s"]
    control_centres: Float[AnyArray, "rank m"]
    param_centres: Float[AnyArray, "rank p"]
    control_powers: Float[AnyArray, " powers"]
    mixing: Float[AnyArray, "s s"] | None = None

    @property
    def rank(self) -> int:
        return len(self.state_centres)

    @property
    def factors(self) -> tuple[Kernel, Kernel] | None:
        """The kernel's factors on the state and on θ, or None if it is not such a product."""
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
        """Return the kernel matrix between two sets of the centres, each given by an index."""
        points = jnp.hstack([self.state_centres, self.param_centres])
        controls = jnp.asarray(self.control_centres)
        by_controls = control_gram(controls[first], controls[second], self.control_powers)
        return self.kernel.gram(points[first], points[second]) * by_controls

    def with_centres(self, index: Any) -> "Basis":
        """Return the basis that has only the centres at `index`."""
        return dataclasses.replace(
            self,
            state_centres=self.state_centres[index],
            control_centres=self.control_centres[index],
            param_centres=self.param_centres[index],
        )

    def query_part(
        self, states: Float[AnyArray, "rows s"], controls: Float[AnyArray, "rows m"]
    ) -> Float[Array, "rows rank"]:
        """Return the factor in z and u, which every θ shares. The kernel must factor."""
        assert self.factors is not None
        part = self.factors[0].gram(self.scale_states(states), self.state_centres)
        return part * self._control_part(controls)

    def param_part(self, params: Float[AnyArray, "count p"]) -> Float[Array, "count rank"]:
        """Return the factor in θ, which all rows of a query share. The kernel must factor."""
        assert self.factors is not None
        return self.factors[1].gram(self.param_scaling(params), self.param_centres)

    def weighted_sum(
        self,
        states: Float[AnyArray, "rows s"],
        controls: Float[AnyArray, "rows m"],
        params: Float[AnyArray, " p"],
        weights: Float[AnyArray, "rank k"],
    ) -> Float[Array, "rows k"]:
        """Return the sum of the basis functions under each column of weights, at one θ."""
        if self.factors and len(states) > 1:
            return self.query_part(states, controls) @ (self.param_part(params[None]).T * weights)
        return self(states, controls, jnp.tile(params, (len(states), 1))) @ weights


class Base(eqx.Module):
    """The prediction that the kernel corrects: an affine trend plus z or the user's physics.

    Attributes:
        trend: the coefficients of `terms`.
        scaling: the map that standardises the mixed state and the control for the trend.
        mixing: the matrix that turns a stacked history into differences, if there are delays.
        physics: the user's approximate prediction, which takes the place of z.
        carries_state: whether z is added where there is no physics. Algorithm 1 does not add it.
    """

    trend: Float[AnyArray, "terms n"]
    scaling: Scaling
    mixing: Float[AnyArray, "s s"] | None = None
    physics: UserFunction | None = None
    carries_state: bool = eqx.field(static=True, default=True)

    def terms(
        self, states: Float[AnyArray, "rows s"], controls: Float[AnyArray, "rows m"]
    ) -> Float[Array, "rows terms"]:
        """Return the trend's regressors: a constant 1, then the standardised state and control."""
        mixed = states if self.mixing is None else states @ self.mixing
        return jnp.hstack([jnp.ones((len(states), 1)), self.scaling(jnp.hstack([mixed, controls]))])

    def __call__(
        self,
        states: Float[AnyArray, "rows s"],
        controls: Float[AnyArray, "rows m"],
        params: Float[AnyArray, "#rows p"],
    ) -> Float[Array, "rows n"]:
        """Return the base's prediction. `params` has one row for each state, or one for all."""
        trend = self.terms(states, controls) @ self.trend
        if self.physics is not None:
            params = jnp.broadcast_to(params, (len(states), params.shape[1]))
            return trend + jax.vmap(self.physics)(states, controls, params).reshape(trend.shape)
        return trend + states[:, : trend.shape[1]] if self.carries_state else trend


class Errors(eqx.Module):
    """The sizes and shapes of a model's errors, as its intervals and warnings need them.

    Attributes:
        one_step: each measured state's root mean square one-step error.
        process: the part of that error which is not sensor noise, also as a root mean square.
        kernel_draws, trend_draws: plausible error functions, as coefficients on the kernel
            functions and on the trend's terms. Algorithm 1 has no kernel draws.
        doubt: the factor from the draws' mean square at a row to the extra squared error that is
            expected there, as where training data was scarce. It is measured on held-out rows, and
            is 0 for Algorithm 1.
        param_variance: the squared error in θ that a query's own residuals do not show. The
            low-rank fit measures it by cross-validation, and Algorithm 1 infers it from its
            training error.
        has_effect: whether each parameter measurably changes the prediction.
        ridge: the ridge with which each measured state was fitted.
    """

    one_step: Float[AnyArray, " n"]
    process: Float[AnyArray, " n"]
    kernel_draws: Float[AnyArray, "rank n draws"] | None
    trend_draws: Float[AnyArray, "terms n draws"]
    doubt: Float[AnyArray, " n"]
    param_variance: Float[AnyArray, " p"]
    has_effect: Bool[AnyArray, " p"]
    ridge: Float[AnyArray, " n"]


class Operator(eqx.Module):
    """The further results of Algorithm 1, from which its modes and its drift in θ are computed.

    Attributes:
        domain_kernel: the kernel of the operator's domain, which the paper calls k_d.
        successors: the next state of each training sample.
        param_weights: the weights that predict the next θ, which Algorithm 1 treats as a state.
        ridge, pseudoinverse: how the Gram matrices were inverted.
    """

    domain_kernel: Kernel
    successors: Float[AnyArray, "rank n"]
    param_weights: Float[AnyArray, "rank p"]
    ridge: Float[AnyArray, ""]
    pseudoinverse: bool = eqx.field(static=True)


class Form(eqx.Module):
    """A fitted one-step model, with its training region and what it knows of its errors.

    With q delays, the state at time t is the stacked history

        (z_t, ..., z_{t-q}, u_{t-1}, ..., u_{t-q}).

    `region` holds the ranges that the training data covered, and `columns` holds the signals'
    names. Only a model from Algorithm 1 has an `operator`.
    """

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

    @property
    def measured_size(self) -> int:
        """The number of measured entries in a stacked state. The rest are past controls.

        These entries are noisy, so a simulation fit or a filter treats them as free unknowns.
        """
        return self.weights.shape[1] * (self.delays + 1)


def predict(
    model: Form,
    states: Float[AnyArray, "rows s"],
    controls: Float[AnyArray, "rows m"],
    params: Float[AnyArray, " p"],
) -> Float[Array, "rows n"]:
    """Return F(z, u, θ), the next measured state, for several rows at one θ."""
    correction = model.basis.weighted_sum(states, controls, params, model.weights)
    return model.base(states, controls, params[None]) + correction


def draw_errors(
    model: Form,
    states: Float[AnyArray, "rows s"],
    controls: Float[AnyArray, "rows m"],
    params: Float[AnyArray, " p"],
    most: int | None = None,
) -> Float[Array, "rows n draws"]:
    """Return plausible errors of the one-step prediction, for all draws or for the first `most`.

    Each draw is one smooth function of z, u and θ, so it errs alike on rows that are alike.
    """
    errors = model.errors
    values = jnp.tensordot(model.base.terms(states, controls), errors.trend_draws[..., :most], 1)
    if errors.kernel_draws is None:
        return values
    weights = errors.kernel_draws[..., :most].reshape(model.basis.rank, -1)
    kernel_values = model.basis.weighted_sum(states, controls, params, weights)
    return values + kernel_values.reshape(values.shape)


def push_history(
    state: Float[AnyArray, " s"],
    control: Float[AnyArray, " m"],
    measured: Float[AnyArray, " n"],
    delays: int,
) -> Float[Array, " s"]:
    """Return the stacked state one step later, given the control and the newest measurement."""
    n, m = len(measured), len(control)
    controls = jnp.concatenate([control, state[n * (delays + 1) :]])[: m * delays]
    return jnp.concatenate([measured, state[: n * delays], controls])


def step(
    model: Form,
    state: Float[AnyArray, " s"],
    control: Float[AnyArray, " m"],
    params: Float[AnyArray, " p"],
) -> Float[Array, " s"]:
    """Simulate one step, and return the next stacked state."""
    measured = predict(model, state[None], control[None], params)[0]
    return push_history(state, control, measured, model.delays)
