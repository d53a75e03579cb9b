"""What a one-step model knows about its own errors."""

import equinox as eqx
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray

# They give a standard deviation to about 15%.
DRAWS = 24


class Errors(eqx.Module):
    """Everything that intervals and warnings need to know about the model."""

    # Root mean square one-step error, and the part of it that is not sensor noise.
    one_step: Float[AnyArray, " n"]
    process: Float[AnyArray, " n"]
    # Plausible error functions, as coefficients on the kernel functions and on the trend's terms.
    kernel_draws: Float[AnyArray, "rank n draws"] | None
    trend_draws: Float[AnyArray, "terms n draws"]
    # Held-out squared errors grew by this factor times the draws' mean square.
    doubt: Float[AnyArray, " n"]
    # What its cross-validated estimates were off by, beyond what their residuals showed.
    param_variance: Float[AnyArray, " p"]
    has_effect: Bool[AnyArray, " p"]
    ridge: Float[AnyArray, " n"]
