"""Algorithm 1 of the paper: discrete control Liouville dynamic mode decomposition (DCLDMD).

The augmented state x = (z, θ) is the machine's state z with its parameters appended. The model
predicts the next x under the control u, as a sum of the kernel k over all M samples,

    F(x, u) = Σ_j k(x, x_j) (1 + u·u_j) W_j,    W = (G_β + εI)⁻¹ Iᵀ (G_d + εI)⁻¹ X.

The rows of X are the samples x_j, whose controls were u_j, and ε is the ridge. The method
represents a step as an operator between two spaces of functions. G_d is the Gram matrix of the
kernel k_d of its domain, and G_β is that of the functions in the sum, which span its range. The I
in Iᵀ is not the identity: it holds k_d(x_i, y_j) between the samples and their successors y_j.

In the code, z has n entries, u has m, θ has p and x has d = n + p. `size` is M.

The paper takes a singular value decomposition of the matrix that multiplies X. Its factors multiply
back to this product, so predicting needs no decomposition, and `modes` computes one on request.
"""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.recordings import Rows, alike, checked_recordings, to_rows
from dcl_jax.dcldmd.errors import training_errors, training_of
from dcl_jax.dcldmd.grams import (
    DENSE_COPIES,
    FACTOR_COPIES,
    Samples,
    augmented_samples,
    require_memory,
)
from dcl_jax.dcldmd.inverse import Regulariser
from dcl_jax.dcldmd.width_check import unsuitable_width
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.form import Base, Basis, Form, Operator, Scaling
from dcl_jax.models.one_step.model import OneStep
from dcl_jax.runtime.checks import as_real, is_traced, namespace, require_x64
from dcl_jax.runtime.devices import on_device


def algorithm_1(samples: Samples, regulariser: Regulariser, direct: bool) -> Float[Array, "size d"]:
    """Return the weights W, as a pure function of the samples, the kernels and the ridge.

    If `direct`, the successors themselves take the place of Iᵀ G_d⁻¹ X, which approximates them.
    """
    targets = samples.successors
    if not direct:
        # The identity function is expanded in the kernels of the domain: δ = G_d⁻¹ X.
        expansion = regulariser.inverse(samples.domain, "G_d")(samples.points)
        # The operator evaluates that expansion at the successors: Iᵀ δ.
        targets = samples.interaction.T @ expansion
    # The result is projected onto the kernels of the range, which carry the controls: G_β⁻¹ Iᵀ δ.
    return regulariser.inverse(samples.range, "G_β")(targets)


def fit_dcldmd(
    data: Any,
    kernel: Any = None,
    ridge: Any = 1e-6,
    *,
    domain_kernel: Any = None,
    pseudoinverse: bool = False,
    direct: bool = False,
    columns: Columns | None = None,
    progress: bool | None = None,
) -> Model:
    """Fit the paper's model, with every sample as a centre. M samples take M³ time and M² memory.

    It works under `jit` and `vmap`, and under `grad` by the kernel's parameters, the ridge and the
    data. Under these, values cannot be checked, so a failed fit raises nothing and predicts NaN.

    Args:
        data: Transitions, a Trajectory, or a list of them.
        kernel: the kernel of G_β: a `Kernel`, or a JAX function k(x, y) of two augmented points.
            By default the paper's `Gaussian(20.0)`.
        ridge: ε, which is added to the diagonals of G_d and G_β.
        domain_kernel: the kernel of G_d and I, when it is not `kernel`.
        pseudoinverse: use Moore-Penrose pseudoinverses in place of the ridge. Derivatives are then
            exact only if both matrices have full rank.
        direct: regress on the successors Y, rather than on their projection Iᵀ G_d⁻¹ X.
        columns: names for reports and warnings.
        progress: show progress bars. By default, on a terminal only.
    """
    require_x64()
    ridge = as_real(ridge, "ridge")
    if ridge.ndim or not (is_traced(ridge) or ridge >= 0):
        raise ValueError(f"ridge must be one number, zero or positive, but got {ridge}.")
    recordings = alike(checked_recordings(data), columns)
    rows = to_rows(recordings)  # Each row is one transition.
    columns = name_columns(columns or recordings[0].columns, rows.sizes)
    cure = "Use fewer rows, or dcl.fit, whose memory does not grow with them."
    require_memory(rows.size, DENSE_COPIES if pseudoinverse else FACTOR_COPIES, "Algorithm 1", cure)

    samples = augmented_samples(rows, kernel, domain_kernel)
    regulariser = Regulariser(ridge, bool(pseudoinverse), progress)
    weights = algorithm_1(samples, regulariser, direct)

    if not is_traced(weights):
        if not np.isfinite(weights).all():
            raise np.linalg.LinAlgError(
                "The kernel overflowed at the successors, so the weights are not finite. Use a "
                "wider kernel, or remove rows whose next state lies far outside the rest."
            )
        if doubt := unsuitable_width(samples, float(ridge), [*columns.states, *columns.params]):
            warnings.warn(doubt, stacklevel=2)
    return _as_one_step_model(rows, columns, samples, regulariser, weights)


def _as_one_step_model(
    rows: Rows,
    columns: Columns,
    samples: Samples,
    regulariser: Regulariser,
    weights: Float[Array, "size d"],
) -> Model:
    """Return the paper's model in the form of the one-step model, which `identify` can use.

    That form is an affine trend plus a sum of kernels on scaled coordinates. Here the trend is
    zero, nothing is scaled, and every sample is the centre of a kernel.
    """
    n, m, p = rows.sizes
    xp = namespace(rows)
    state, control, param = (Scaling(np.zeros(size), np.ones(size)) for size in (n, m, p))
    centres = rows.states, rows.controls, rows.params
    # The two ones are the coefficients of the factor 1 + u·u_j.
    basis = Basis(samples.kernel, state, control, param, *centres, np.ones(2))
    # The trend's terms are standardised although it is zero, because `training_errors` combines the
    # same terms at random to imitate the model's error.
    inputs = xp.hstack([rows.states, rows.controls])
    gains = 1 / xp.sqrt(xp.where(inputs.var(0) > 0, inputs.var(0), np.inf))
    base = Base(np.zeros((1 + n + m, n)), Scaling(inputs.mean(0), gains), carries_state=False)
    ridge, pseudoinverse, _ = regulariser
    # The first n columns of W predict z. The others predict θ, and the operator keeps them, along
    # with what else `modes` needs.
    operator = Operator(
        samples.domain_kernel, rows.next_states, weights[:, n:], ridge, pseudoinverse
    )
    errors = training_errors(basis, weights[:, :n], rows, ridge)
    training = training_of(rows, columns)
    form = Form(basis, weights[:, :n], base, training.region, errors, columns, operator=operator)
    return on_device(Model(OneStep(form), training, columns))
