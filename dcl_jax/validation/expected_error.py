"""From the cross-validated errors to the error of a new recording's estimate.

Two hypotheses compete. Either the recordings' own noise is all that there is, and each recording
knows its variance. Or the errors have a size that only cross-validation shows, to Student's
precision. Each is weighed by how well it explains the cross-validated errors.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.runtime.numbers import SLACK, TINY, student_quantile
from dcl_jax.validation.record import CrossValidation, bias_variance

# Under the second hypothesis, the variance is anywhere within four decades.
_LOG_RANGE = np.log(1e4)
# This share of the squared error is common to all members, and does not show in their disagreement.
_COMMON = 0.15


def scaled(covariance: np.ndarray, factors: Any) -> np.ndarray:
    return covariance * np.sqrt(np.outer(factors, factors))


def _noise_share(ratios: Float[np.ndarray, " p"], freedom: int) -> Float[np.ndarray, " p"]:
    """The chance of the first hypothesis, given the squared errors over their noise, by Laplace."""
    odds = np.exp(-freedom / 2 * (ratios - 1 - np.log(ratios)))
    odds *= _LOG_RANGE * np.sqrt(freedom / (4 * np.pi))
    return odds / (1 + odds)


def _freedom(
    errors: Float[np.ndarray, "recordings p"],
    clusters: Int[np.ndarray, " recordings"],
    own: int,
    least_shared: Any = 0.0,
) -> Float[np.ndarray, " p"]:
    """Of the mean squared error, by Satterthwaite: the clusters' `own` where their runs share
    their errors, and the runs' number where they do not."""
    inside = np.unique(clusters)[:, None] == clusters
    counts = inside.sum(1, keepdims=True)
    shared = np.sum((inside @ errors) ** 2 / counts, axis=0) / (np.sum(errors**2, axis=0) + TINY)
    shared, spare = np.maximum(shared, least_shared), max(len(clusters) - len(counts), 1)
    return np.minimum(1 / (shared**2 / own + (1 - shared) ** 2 / spare), len(clusters) + 1)


def _sample(
    known: CrossValidation, errors: Float[np.ndarray, "recordings p"], way: bool
) -> tuple[Float[np.ndarray, "_ p"], Float[np.ndarray, " p"]]:
    """The errors of one way of leaving out, and their degrees of freedom."""
    between, clusters = map(np.asarray, known.left_out)
    count = len(np.unique(clusters[kept := between == way]))
    if way or not known.groups:
        # The expected noise counts as one more.
        return errors[kept], _freedom(errors[kept], clusters[kept], count + 1)
    # Weights that a few groups chose suit those groups, so each is judged by the others'.
    nested = known.own_scale(known.estimates) - known.own_scale(known.truths)
    chosen = np.einsum("sp,srp->rp", known.weights, known.errors)
    honest, flattered = (np.mean(each[kept] ** 2, axis=0) + TINY for each in (nested, chosen))
    # Whatever a new group adds to a known one's error is shared, even if it varies with θ.
    added = 1 - np.mean(nested[between] ** 2, axis=0) / honest if between.any() else 0.0
    freedom = _freedom(nested[kept], clusters[kept], max(count - 1, 1), added)
    return errors[kept] * np.sqrt(np.maximum(honest / flattered, 1)), freedom


def expected_error(
    known: CrossValidation,
    members: list[int],
    weights: Float[np.ndarray, "members p"],
    own: Float[np.ndarray, "p p"] | None = None,
    apart: Float[np.ndarray, " p"] | None = None,
    ways: Sequence[bool] = (True, False),
) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
    """The covariance of a mean with these weights, and its degrees of freedom, from the way of
    leaving out that gives the wider interval. `ways` are values of `LeftOut.between`.

    `own` is the covariance that the recording shows, and `apart` the members' disagreement on it.
    By default they are those of a usual one.
    """
    errors = np.einsum("sp,srp->rp", weights, known.errors[members])
    usual, found = np.sum(weights * known.variances[members], axis=0) + TINY, []
    for way in (way for way in ways if way in known.left_out.between):
        sample, freedom = _sample(known, errors, way)
        covariance, freedom = _from_errors(
            sample, min(known.runs, len(sample)), freedom, usual, own
        )
        # All the members may mistake a new group alike, and there their agreement is no comfort.
        if way and own is not None and apart is not None:
            seen = disagreements(known.errors[members], weights)[known.left_out.between]
            covariance = _by_agreement(covariance, own, apart, seen.mean(0))
        found.append((covariance, freedom))
    variances = np.array([np.diag(covariance) for covariance, _ in found])
    freedoms = np.array([freedom for _, freedom in found])
    wider = np.argmax(variances * student_quantile(freedoms) ** 2, axis=0), np.arange(len(usual))
    return scaled(found[0][0], variances[wider] / variances[0]), freedoms[wider]


def _by_agreement(
    covariance: Float[np.ndarray, "p p"],
    own: Float[np.ndarray, "p p"],
    apart: Float[np.ndarray, " p"],
    usual: Float[np.ndarray, " p"],
) -> Float[np.ndarray, "p p"]:
    """Members that agree better than across a left-out level also interpolate better. So the
    model's part of the variance falls with their disagreement, as a conformal score would."""
    variances = np.diag(covariance) + TINY
    kept = np.minimum((apart + _COMMON * variances) / (usual + _COMMON * variances), 1)
    bias = np.clip(1 - np.diag(own) / variances, 0, 1)
    return scaled(covariance, 1 - bias * (1 - kept))


def _from_errors(
    errors: Float[np.ndarray, "recordings p"],
    runs: int,
    independent: Float[np.ndarray, " p"],
    usual: Float[np.ndarray, " p"],
    own: Float[np.ndarray, "p p"] | None,
) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
    own, freedom = np.diag(usual) if own is None else own, runs + 1
    # A few runs may all have been lucky, so their expected noise counts as one more.
    seen = (errors.T @ errors + np.diag(usual)) / len(errors)
    squares = np.diag(seen)
    ratios = squares / np.maximum(usual, SLACK * squares)
    covariance = scaled(own, np.minimum(ratios, 1))
    covariance += scaled(seen, bias_variance(squares, usual, runs) / squares)

    # Student's t with the mean and the variance of the two hypotheses' precisions.
    share = _noise_share(ratios * runs / freedom, freedom)
    variances = np.diag(covariance)
    sharper = variances / (np.diag(own) + usual / runs + SLACK * variances)
    mean = share * sharper + 1 - share
    spread = (1 - share) * (share * (sharper - 1) ** 2 + 2 / independent)
    return scaled(covariance, 1 / mean), 2 * mean**2 / (spread + SLACK)


def disagreements(errors: Any, weights: Any) -> Float[np.ndarray, "recordings p"]:
    apart = errors - np.einsum("sp,srp->rp", weights, errors)
    return np.einsum("sp,srp->rp", weights, apart**2)
