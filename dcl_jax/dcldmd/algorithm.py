"""Algorithm 1 of the paper."""

from typing import Any

import jax
import numpy as np

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.recordings import alike, checked_recordings, to_rows
from dcl_jax.dcldmd.errors import training_errors
from dcl_jax.dcldmd.operator import DENSE_COPIES, FACTOR_COPIES, Samples, require_memory
from dcl_jax.kernels import Gaussian, as_kernel
from dcl_jax.models.model import Model, as_model
from dcl_jax.models.one_step.form import Base, Basis, Form, Operator, Scaling
from dcl_jax.runtime.checks import as_real, require_x64
from dcl_jax.validation.region import region_of


def fit_dcldmd(
    data: Any,
    kernel: Any = None,
    ridge: float = 1e-6,
    *,
    domain_kernel: Any = None,
    pseudoinverse: bool = False,
    direct: bool = False,
    columns: Columns | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit the paper's model, with every sample as a centre: M³ time and M² memory.

        weights = (G_β + εI)⁻¹ Iᵀ (G_d + εI)⁻¹ X

    Args:
        data: Transitions, a Trajectory, or a list of them.
        kernel: the kernel of G_β: `Gaussian`, `ExponentialDot` or a JAX function k(x, y) of two
            augmented points. By default the paper's `Gaussian(20.0)`.
        ridge: ε.
        domain_kernel: the kernel of G_d and I, when it is not `kernel`.
        pseudoinverse: use Moore-Penrose pseudoinverses in place of the ridge.
        direct: regress on the successors Y, rather than on their projection Iᵀ G_d⁻¹ X.
        columns: names for reports and warnings.
        progress: show progress bars. By default, on a terminal only.
    """
    require_x64()
    if as_real(ridge, "ridge").ndim or ridge < 0:
        raise ValueError(f"ridge must be one number, zero or positive, but got {ridge}.")
    recordings = alike(checked_recordings(data), columns)
    rows = to_rows(recordings)
    n, m, p = rows.sizes
    columns = name_columns(columns or recordings[0].columns, rows.sizes)
    kernel = as_kernel(Gaussian(20.0) if kernel is None else kernel, n + p)
    samples = Samples(
        kernel,
        kernel if domain_kernel is None else as_kernel(domain_kernel, n + p),
        np.hstack([rows.states, rows.params]),
        rows.controls,
        np.hstack([rows.next_states, rows.params]),
        float(ridge),
        pseudoinverse,
    )
    require_memory(
        rows.size,
        DENSE_COPIES if pseudoinverse else FACTOR_COPIES,
        "Algorithm 1",
        "Use fewer rows, or dcl.fit, whose memory does not grow with them.",
    )
    weights = _solve_weights(samples, direct, progress)

    def unscaled(size: int) -> Scaling:
        return Scaling(np.zeros(size), np.ones(size))

    centres = rows.states, rows.controls, rows.params
    basis = Basis(kernel, unscaled(n), unscaled(m), unscaled(p), *centres, np.ones(2))
    inputs = np.hstack([rows.states, rows.controls])
    spread = inputs.std(0)
    base = Base(
        np.zeros((1 + n + m, n)),
        Scaling(inputs.mean(0), 1 / np.where(spread > 0, spread, np.inf)),
        carries_state=False,
    )
    operator = Operator(
        samples.domain_kernel,
        rows.next_states,
        weights[:, n:],
        np.array(float(ridge)),
        pseudoinverse,
    )
    errors = training_errors(basis, weights[:, :n], rows, ridge)
    return as_model(
        Form(basis, weights[:, :n], base, region_of(rows), errors, columns, operator=operator)
    )


def _solve_weights(samples: Samples, direct: bool, progress: bool | None) -> np.ndarray:
    targets = samples.successors
    if not direct:
        # The first factor is dropped before the second is built, which halves the peak memory.
        targets = samples.interaction_transposed(samples.domain_solver(progress)(samples.points))
    weights = jax.device_get(samples.range_solver(progress)(targets))
    if not np.isfinite(weights).all():
        raise np.linalg.LinAlgError(
            "The kernel overflowed at the successors, so the weights are not finite. Use a "
            "wider kernel, or remove rows whose next state lies far outside the rest."
        )
    return weights
