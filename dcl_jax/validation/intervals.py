"""From the errors on trial to the error to expect of a new recording.

Two accounts compete. Either the recordings' own noise is all that there is, and each recording
knows its variance. Or the errors have a size that only the trial shows, to Student's precision.
Each account is weighed by how well it explains the trial.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.numbers import SLACK, TINY, student_quantile
from dcl_jax.validation.record import CrossValidation, bias_variance

# Under the second account, the variance is anywhere within four decades.
_LOG_RANGE = np.log(1e4)


def _noise_share(ratios: Float[np.ndarray, " p"], freedom: int) -> Float[np.ndarray, " p"]:
    """The chance of the first account, given the squared errors over their noise, by Laplace."""
    odds = np.exp(-freedom / 2 * (ratios - 1 - np.log(ratios)))
    odds *= _LOG_RANGE * np.sqrt(freedom / (4 * np.pi))
    return odds / (1 + odds)


def _scaled(covariance: np.ndarray, factors: Any) -> np.ndarray:
    return covariance * np.sqrt(np.outer(factors, factors))


def expected_error(
    trial: CrossValidation,
    seats: list[int],
    weights: Float[np.ndarray, "seats p"],
    own: Float[np.ndarray, "p p"] | None = None,
) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
    """The covariance of a vote with these weights, and the deviations in its 95% interval.

    `own` is the covariance that the recording shows, by default that of a usual one. The trial's
    errors also chose the weights, which flatters them. They were made with values left out, which
    does the opposite, and measured coverage shows that the two about cancel.
    """
    errors = np.einsum("sp,srp->rp", weights, trial.errors[seats])
    usual, freedom = np.sum(weights * trial.variances[seats], axis=0) + TINY, trial.runs + 1
    own = np.diag(usual) if own is None else own
    # A few runs may all have been lucky, so their expected noise counts as one more.
    seen = (errors.T @ errors + np.diag(usual)) / len(errors)
    squares = np.diag(seen)
    ratios = squares / np.maximum(usual, SLACK * squares)
    covariance = _scaled(own, np.minimum(ratios, 1))
    covariance += _scaled(seen, bias_variance(squares, usual, trial.runs) / squares)

    # Student's t with the mean and the variance of the two accounts' precisions.
    share = _noise_share(ratios * trial.runs / freedom, freedom)
    sharper = np.diag(covariance) / (
        np.diag(own) + usual / trial.runs + SLACK * np.diag(covariance)
    )
    mean = share * sharper + 1 - share
    spread = (1 - share) * (share * (sharper - 1) ** 2 + 2 / freedom)
    return _scaled(covariance, 1 / mean), student_quantile(2 * mean**2 / (spread + SLACK))
