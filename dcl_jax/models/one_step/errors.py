"""What a one-step model knows about its own errors."""

import equinox as eqx
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray

# The number of plausible error functions. They give a standard deviation to about 15%.
DRAWS = 24


class Errors(eqx.Module):
    """The sizes and shapes of a model's errors, as its intervals and warnings need them.

    Attributes:
        one_step: each measured state's root mean square one-step error.
        process: the part of that error which is not sensor noise.
        kernel_draws, trend_draws: plausible error functions, as coefficients on the kernel
            functions and on the trend's terms. Algorithm 1 has no kernel draws.
        doubt: the factor that turns the draws' mean square at a row into the extra squared error
            there, as measured on held-out rows.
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
