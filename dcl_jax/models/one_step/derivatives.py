"""The one-step model's value and Jacobians at many points, for the cost of one kernel assembly.

The simulation fit and the Kalman filter need them at every step. Let x be the scaled state and θ
side by side, c_i the kernel's centres, and w_i their weights times the factor in the control. For
the Gaussian and the exponential dot-product kernel, ∂k(x, c)/∂x = k(x, c) (a x + b c), where a and
b follow from the kernel's widths. So

    ∂/∂x Σ_i k(x, c_i) w_i = a x Σ_i k(x, c_i) w_i + b Σ_i k(x, c_i) c_i w_i,

and the derivatives are further columns of the one matrix product that gives the value. Autodiff
would pass over the centres once for each derivative, so it serves only other kernels and the base,
which is the affine trend or physics that the kernel corrects.

In the shapes, n, m and p count the outputs, the controls and the parameters. A state has s entries,
since delayed samples may be stacked onto the outputs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import value_and_jacobian
from dcl_jax.models.one_step.form import Form, predict
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_blocks


class Linearisation(NamedTuple):
    """The predicted next measured states, and their Jacobians by the stacked state and by θ."""

    value: Float[Array, "rows n"]
    by_state: Float[Array, "rows n s"]
    by_params: Float[Array, "rows n p"]


def _by_autodiff(
    function: Callable[..., Array], states: AnyArray, controls: AnyArray, params: AnyArray
) -> Linearisation:
    """Linearise `function(states, controls, params)` at each row, by forward differentiation."""

    def of_row(state: AnyArray, u: AnyArray) -> tuple[Array, ...]:
        return value_and_jacobian(lambda z, p: function(z[None], u[None], p)[0], state, params)

    return Linearisation(*jax.vmap(of_row)(states, controls))


def linearise(
    model: Form,
    states: Float[AnyArray, "rows s"],
    controls: Float[AnyArray, "rows m"],
    params: Float[AnyArray, " p"],
) -> Linearisation:
    """Linearise the model at each row for one θ, in blocks of rows that bound the memory."""
    rows = states, controls
    return map_blocks(
        lambda block: _linearise_block(model, block[0], block[1], params), rows, model.basis.rank
    )


def _linearise_block(
    model: Form,
    states: Float[AnyArray, "rows s"],
    controls: Float[AnyArray, "rows m"],
    params: Float[AnyArray, " p"],
) -> Linearisation:
    """Linearise one block of rows, by the module's formula if the kernel allows it."""
    basis, n, size = model.basis, model.weights.shape[1], states.shape[1]
    if basis.kernel.log_gradient is None:
        return _by_autodiff(partial(predict, model), states, controls, params)
    base = _by_autodiff(lambda z, u, p: model.base(z, u, p[None]), states, controls, params)
    params = jnp.tile(params, (len(states), 1))
    # Multiplied by the weights, the first row gives Σ k w, and the others give Σ k c w.
    moments = jnp.vstack([jnp.ones(basis.rank), basis.state_centres.T, basis.param_centres.T])
    columns = (model.weights.T[:, None, :] * moments[None, :, :]).reshape(-1, basis.rank)
    sums = (basis(states, controls, params) @ columns.T).reshape(len(states), n, -1)
    points = jnp.hstack([basis.scale_states(states), basis.param_scaling(params)])
    a, b = basis.kernel.log_gradient
    jacobian = a * points[:, None, :] * sums[:, :, :1] + b * sums[:, :, 1:]
    # The chain rule undoes the scaling, and the `mixing` of a history into differences.
    by_state = jacobian[:, :, :size] * basis.state_scaling.gain[None, None, :]
    return Linearisation(
        base.value + sums[:, :, 0],
        base.by_state + (by_state if basis.mixing is None else by_state @ basis.mixing.T),
        base.by_params + jacobian[:, :, size:] * basis.param_scaling.gain[None, None, :],
    )
