"""From the cross-validated errors to the interval of a new recording's estimate.

Two hypotheses compete. Either the recordings' own noise is all that there is, and each recording
knows its variance. Or the errors have a size that only cross-validation shows, to Student's
precision. Each is weighed by how well it explains the cross-validated errors.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.linalg import map_eigenvalues
from dcl_jax.runtime.numbers import SLACK, TINY, student_quantile
from dcl_jax.validation.record import CrossValidation, bias_variance

# Under the second hypothesis, the variance is anywhere within four decades.
_LOG_RANGE = np.log(1e4)


class Interval(NamedTuple):
    """An estimate and its uncertainty, in the unit cube of the searched Π.

    Attributes:
        vagueness: a covariance. Where it exceeds VAGUE², a parameter is not identifiable.
        bias: the share of each variance that is the models' error, and not the recording's noise.
        discord: the members' disagreement, in standard deviations of the usual one or of the error.
    """

    unit: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    half_width: Float[np.ndarray, " p"]
    vagueness: Float[np.ndarray, "p p"]
    bias: Float[np.ndarray, " p"]
    discord: float = 0.0

    def widened(self, factors: Any = 1.0, more: Any = 0.0) -> "Interval":
        """With its variances multiplied, and a further covariance added."""
        covariance = _within_box(_scaled(self.covariance, factors * np.ones(len(self.unit))) + more)
        growth = np.maximum(np.diag(covariance) / (np.diag(self.covariance) + TINY), 1)
        return self._replace(covariance=covariance, half_width=self.half_width * np.sqrt(growth))


def _within_box(covariance: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """Nothing is less known than Π itself."""
    return map_eigenvalues(lambda values: np.clip(values, 0, 1), covariance)


def _scaled(covariance: np.ndarray, factors: Any) -> np.ndarray:
    return covariance * np.sqrt(np.outer(factors, factors))


def _noise_share(ratios: Float[np.ndarray, " p"], freedom: int) -> Float[np.ndarray, " p"]:
    """The chance of the first hypothesis, given the squared errors over their noise, by Laplace."""
    odds = np.exp(-freedom / 2 * (ratios - 1 - np.log(ratios)))
    odds *= _LOG_RANGE * np.sqrt(freedom / (4 * np.pi))
    return odds / (1 + odds)


def _expected_error(
    known: CrossValidation,
    members: list[int],
    weights: Float[np.ndarray, "members p"],
    own: Float[np.ndarray, "p p"] | None = None,
) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
    """The covariance of a mean with these weights, and the deviations in its 95% interval.

    `own` is the covariance that the recording shows, by default that of a usual one. The
    cross-validated errors also chose the weights, which flatters them. They were made with values
    left out, which does the opposite, and measured coverage shows that the two about cancel.
    """
    errors = np.einsum("sp,srp->rp", weights, known.errors[members])
    usual, freedom = np.sum(weights * known.variances[members], axis=0) + TINY, known.runs + 1
    own = np.diag(usual) if own is None else own
    # A few runs may all have been lucky, so their expected noise counts as one more.
    seen = (errors.T @ errors + np.diag(usual)) / len(errors)
    squares = np.diag(seen)
    ratios = squares / np.maximum(usual, SLACK * squares)
    covariance = _scaled(own, np.minimum(ratios, 1))
    covariance += _scaled(seen, bias_variance(squares, usual, known.runs) / squares)

    # Student's t with the mean and the variance of the two hypotheses' precisions.
    share = _noise_share(ratios * known.runs / freedom, freedom)
    variances = np.diag(covariance)
    sharper = variances / (np.diag(own) + usual / known.runs + SLACK * variances)
    mean = share * sharper + 1 - share
    spread = (1 - share) * (share * (sharper - 1) ** 2 + 2 / freedom)
    return _scaled(covariance, 1 / mean), student_quantile(2 * mean**2 / (spread + SLACK))


def _disagreements(errors: Any, weights: Any) -> Float[np.ndarray, "recordings p"]:
    apart = errors - np.einsum("sp,srp->rp", weights, errors)
    return np.einsum("sp,srp->rp", weights, apart**2)


def usual_half_width(known: CrossValidation) -> Float[np.ndarray, " p"]:
    weights = np.asarray(known.weights)
    disagreement = np.median(_disagreements(known.errors, weights), axis=0)
    covariance, quantiles = _expected_error(known, list(range(len(weights))), weights)
    return quantiles * np.sqrt(np.maximum(np.diag(covariance), disagreement))


def _unknown(
    known: CrossValidation, found: dict[int, Any], weights: np.ndarray, spans: np.ndarray
) -> Bool[np.ndarray, " p"]:
    """Parameters that most members find too faint, unless several read them alike even so. That
    goes by the weights of cross-validation, since the worst members are the last to notice."""
    usual = known.weights[list(found)] / known.weights[list(found)].sum(0)
    units = np.array([each.unit for each in found.values()])
    spread = _disagreements(units[:, None], usual)[0] * spans**2
    agreed = (len(found) > 1) & (spread < known.half_width**2)
    blind = (np.sum(usual * [each.blind for each in found.values()], axis=0) > 0.5) & ~agreed
    credulous = [not each.knows_own_error for each in found.values()]
    failed = ~known.passed & (weights[credulous].sum(0) > 0.5)
    return (blind | failed) & (spans > 0)


def interval_of(
    known: CrossValidation,
    found: dict[int, Any],
    mean: Any,
    weights: Float[np.ndarray, "members p"],
    spans: Float[np.ndarray, " p"],
) -> Interval:
    """For the weighted `mean` of the members' estimates. It is never surer than they agree."""
    members, own = list(found), _scaled(mean.covariance, spans**2)
    apart = np.sqrt(weights) * (np.array([e.unit for e in found.values()]) - mean.unit) * spans
    covariance, quantiles = _expected_error(known, members, weights, own)
    variances, disagreement = np.diag(covariance) + TINY, np.sum(apart**2, axis=0)
    bias = np.clip(1 - np.diag(own) / variances, 1 / (known.runs + 1), 1)
    usual = np.maximum(_disagreements(known.errors[members], weights).mean(0), variances)
    covariance += _scaled(apart.T @ apart, np.maximum(1 - variances / (disagreement + TINY), 0))
    covariance = _scaled(covariance, 1 / np.where(spans > 0, spans, np.inf) ** 2)
    covariance = _within_box(covariance + np.diag(_unknown(known, found, weights, spans)))
    return Interval(
        mean.unit,
        covariance,
        quantiles * np.sqrt(np.diag(covariance)),
        _scaled(covariance, (quantiles / 2) ** 2),
        bias,
        float(np.sqrt(np.max(disagreement / usual))),
    )


def interval_alone(found: Any, bias: Any, spans: Any) -> Interval:
    """For one model's estimate, given the variance that its cross-validation added, if any."""
    covariance = found.covariance + np.diag(bias / np.where(spans > 0, spans, np.inf) ** 2)
    variances = np.diag(covariance)
    half_width = student_quantile(found.freedom) * np.sqrt(variances)
    share = 1 - found.noise_variance / (variances + TINY)
    return Interval(found.unit, covariance, half_width, found.covariance, share)
