"""Kernel tuning by gradient through Algorithm 1. This goes beyond the paper, which fixes a width.

Algorithm 1 is fitted on one sample of the rows, and scored by its one-step error on another. Adam
descends the logarithm of that error. The gradient vanishes where a kernel is far too wide or too
narrow, so the descent starts from the best of a coarse scan over decades.

A row is one transition, and a kernel's coordinates are the states followed by θ. A built-in
kernel's width is in squared units, as in exp(-‖x - y‖² / width), so it compares with a variance.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows, Transitions, alike, checked_recordings, to_rows
from dcl_jax.dcldmd.algorithm import fit_dcldmd
from dcl_jax.dcldmd.grams import PAPERS_WIDTH
from dcl_jax.kernels import Gaussian, Separable, WithWidth
from dcl_jax.runtime.checks import require_count, require_x64
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.display import progress_bar

# The scan multiplies all of the kernel's positive parameters by each of these factors.
_SCAN = 10.0 ** np.arange(-6, 7)
# Adam's first learning rate, in the parameters' logarithms. It falls to zero along a cosine.
_LEARNING_RATE = 0.3
# The least number of rows to tune on. Fewer leave too few on either side of the split.
_LEAST_ROWS = 10
# At most this share of the rows is fitted on, so that the rest can be left out.
_FITTED_SHARE = 0.75


def _with_widths(kernel: Any, choose: Callable[..., Any], variances: np.ndarray, n: int) -> Any:
    """Return the kernel with new widths in each of its built-in parts.

    A part gets `choose(its widths, its coordinates' variances)`. The first `n` coordinates are the
    states, and the rest are θ. A `Separable` kernel has one factor for each of these two sets.
    """

    def replaced(part: Any) -> Any:
        if isinstance(part, Separable):
            state = _with_widths(part.state, choose, variances[:n], n)
            return Separable(state, _with_widths(part.params, choose, variances[n:], n), n)
        if isinstance(part, WithWidth):
            return part.with_width(choose(part.width, variances))
        return part

    return jax.tree.map(replaced, kernel, is_leaf=lambda x: isinstance(x, WithWidth | Separable))


def _parameters(kernel: Any) -> tuple[Float[Array, " count"], Callable[[Any], Any]]:
    """Return a kernel's float fields as a vector, and a function from that to the kernel."""
    values, rest = eqx.partition(kernel, eqx.is_inexact_array_like)
    vector, unravel = ravel_pytree(values)
    if not vector.size:
        raise ValueError(
            "This kernel has no parameters to tune. Subclass dcl.Kernel, and give it fields that "
            "hold floats, such as 2.0 rather than 2."
        )
    return vector, lambda vector: eqx.combine(unravel(vector), rest)


def _log_error(kernel: Any, training: Rows, left_out: Rows, **options: Any) -> Float[Array, ""]:
    """Fit on `training`, and return the logarithm of the mean squared one-step error on `left_out`.

    Each state's error counts in units of its spread, so that its own unit does not matter.
    `options` go to `fit_dcldmd`.
    """
    # The first four fields are the states, the controls, the next states and θ.
    model = fit_dcldmd(Transitions(*training[:4]), kernel, progress=False, **options)
    form = model._one_step("tune_kernel")
    predicted = form.basis(left_out.states, left_out.controls, left_out.params) @ form.weights
    variances = training.next_states.var(0)
    squares = jnp.mean((predicted - left_out.next_states) ** 2, axis=0)
    return jnp.log(jnp.sum(squares / np.where(variances > 0, variances, np.inf)))


def tune_kernel(
    data: Any,
    kernel: Any = None,
    ridge: float = 1e-6,
    *,
    direct: bool = False,
    per_coordinate: bool = True,
    samples: int = 1000,
    steps: int = 40,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """Return the kernel whose parameters minimise Algorithm 1's one-step error on left-out rows.

    Every field of the kernel that holds floats is tuned, a subclass's too, and positive ones stay
    positive. On the left-out rows the result is never worse than the kernel that was given.

    Args:
        data, kernel, ridge, direct: the arguments that you will give to `fit_dcldmd`.
        per_coordinate: give each coordinate its own width, where a built-in kernel has one for all.
        samples: the most rows to fit on. Up to as many more are left out and predicted.
        steps: the number of Adam's steps. Each costs one fit on that sample.
        seed: the seed for the choice of rows.
        progress: show a progress bar. By default, on a terminal only.
    """
    import optax  # It is slow to import, and few functions need it.

    require_x64()
    require_count(samples, "samples", _LEAST_ROWS)
    require_count(steps, "steps")
    rows = to_rows(alike(checked_recordings(data), None))
    require_count(rows.size, "To tune a kernel, the number of transitions", _LEAST_ROWS)
    order = np.random.default_rng(seed).permutation(rows.size)
    size = min(samples, int(_FITTED_SHARE * rows.size))
    training, left_out = rows.take(order[:size]), rows.take(order[size:][:samples])

    # The scan starts from the given widths, and from widths in proportion to the data's variances.
    n = rows.sizes[0]
    variances = np.hstack([rows.states, rows.params]).var(0)
    variances = np.where(variances > 0, variances, 1.0)
    kernel = Gaussian(PAPERS_WIDTH) if kernel is None else kernel
    if per_coordinate:
        kernel = _with_widths(kernel, _one_for_each, variances, n)
    given, kernel_at = _parameters(kernel)
    standardised = _parameters(_with_widths(kernel, _like_the_variances, variances, n))[0]

    # Positive parameters are tuned as logarithms, and any others as they are.
    is_positive = given > 0

    # `point` is the vector that Adam moves.
    def kernel_of(point: Array) -> Any:
        return kernel_at(jnp.where(is_positive, jnp.exp(point * is_positive), point))

    @jit
    @jax.value_and_grad
    def error_and_gradient(point: Array) -> Array:
        return _log_error(kernel_of(point), training, left_out, ridge=ridge, direct=direct)

    starts = [
        jnp.where(is_positive, jnp.log(factor * values), values)
        for values in (given, standardised)
        for factor in _SCAN
    ]
    tried = [(float(error_and_gradient(start)[0]), start) for start in starts]
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))
    point = _best(tried)
    memory = optimiser.init(point)
    for _ in progress_bar(range(steps), "Tuning the kernel", progress):
        error, gradient = error_and_gradient(point)
        tried.append((float(error), point))
        if np.isfinite(gradient).all():
            change, memory = optimiser.update(gradient, memory)
            point = point + change
        else:  # The factorisation failed, so go halfway back.
            point = (point + _best(tried)) / 2
    return kernel_of(_best(tried))


def _one_for_each(width: Any, variances: np.ndarray) -> Any:
    """Return one width for each coordinate, by repeating a single width."""
    return np.full(len(variances), width) if np.size(width) == 1 else width


def _like_the_variances(width: Any, variances: np.ndarray) -> Any:
    """Return the coordinates' variances as widths, or their mean where the kernel has one width."""
    return variances if np.size(width) == len(variances) else np.full_like(width, variances.mean())


def _best(tried: list[tuple[float, Array]]) -> Array:
    """Return the point with the least error among the (error, point) pairs. Raise if all failed."""
    errors = np.array([error for error, _ in tried])
    if not (errors < np.inf).any():
        raise np.linalg.LinAlgError(
            "Algorithm 1 failed at every scale of this kernel. Raise the ridge, or check that the "
            "kernel is positive definite."
        )
    return tried[np.nanargmin(errors)][1]
