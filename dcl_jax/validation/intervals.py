"""From the cross-validated errors to the interval of a new recording's estimate.

Two hypotheses compete. Either the recordings' own noise is all that there is, and each recording
knows its variance. Or the errors have a size that only cross-validation shows, to Student's
precision. Each is weighed by how well it explains the cross-validated errors.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.linalg import map_eigenvalues
from dcl_jax.runtime.numbers import (
    SLACK,
    TINY,
    as_normal,
    quantile_ratio,
    student_freedom,
    student_quantile,
)
from dcl_jax.search.box import Box
from dcl_jax.validation.record import CrossValidation, bias_variance

# Under the second hypothesis, the variance is anywhere within four decades.
_LOG_RANGE = np.log(1e4)


class Interval(NamedTuple):
    """An estimate and its uncertainty, in the unit cube of the searched Π.

    Attributes:
        vagueness: a covariance. Where it exceeds VAGUE², a parameter is not identifiable.
        bias: the share of each variance that is the models' error, and not the recording's noise.
        freedom: Student's degrees of freedom. `half_width` is that of the 95% interval.
        sizes: the estimate itself where its errors are ratios, and otherwise infinite.
        discord: the members' disagreement beside the usual one or the error, as a normal deviate.
    """

    unit: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    half_width: Float[np.ndarray, " p"]
    vagueness: Float[np.ndarray, "p p"]
    bias: Float[np.ndarray, " p"]
    freedom: Any
    sizes: Any = np.inf
    discord: float = 0.0

    def ends(self, level: float) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        half_width = self.half_width * quantile_ratio(level, self.freedom)
        ratios = np.clip(half_width / self.sizes, SLACK, _LOG_RANGE**2)
        # An interval that is as wide as Π stays so in ratios.
        below = np.where(half_width < 1, -np.expm1(-ratios) / ratios, 1)
        above = np.expm1(ratios) / ratios
        return np.maximum(self.unit - half_width * below, 0), np.minimum(
            self.unit + half_width * above, 1
        )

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


def _samples(
    known: CrossValidation, errors: Float[np.ndarray, "recordings p"], ways: Sequence[bool]
) -> Iterator[tuple[Float[np.ndarray, "_ p"], Float[np.ndarray, " p"]]]:
    """The errors of each way of leaving out, and their degrees of freedom."""
    between, clusters = map(np.asarray, known.left_out)
    for kept in filter(np.any, (between == way for way in ways)):
        count = len(np.unique(clusters[kept]))
        if between[kept].any() or not known.groups:
            # The expected noise counts as one more.
            yield errors[kept], _freedom(errors[kept], clusters[kept], count + 1)
            continue
        # Weights that a few groups chose suit those groups, so each is judged by the others'.
        nested = known.own_scale(known.estimates) - known.own_scale(known.truths)
        chosen = np.einsum("sp,srp->rp", known.weights, known.errors)
        honest, flattered = (np.mean(each[kept] ** 2, axis=0) + TINY for each in (nested, chosen))
        # Whatever a new group adds to a known one's error is shared, even if it varies with θ.
        added = 1 - np.mean(nested[between] ** 2, axis=0) / honest if between.any() else 0.0
        freedom = _freedom(nested[kept], clusters[kept], max(count - 1, 1), added)
        yield errors[kept] * np.sqrt(np.maximum(honest / flattered, 1)), freedom


def _expected_error(
    known: CrossValidation,
    members: list[int],
    weights: Float[np.ndarray, "members p"],
    own: Float[np.ndarray, "p p"] | None = None,
    ways: Sequence[bool] = (True, False),
) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
    """The covariance of a mean with these weights, and its degrees of freedom, from the way of
    leaving out that gives the wider interval. `ways` are values of `LeftOut.between`.

    `own` is the covariance that the recording shows, by default that of a usual one.
    """
    errors = np.einsum("sp,srp->rp", weights, known.errors[members])
    usual = np.sum(weights * known.variances[members], axis=0) + TINY
    found = [
        _from_errors(sample, min(known.runs, len(sample)), freedom, usual, own)
        for sample, freedom in _samples(known, errors, ways)
    ]
    variances = np.array([np.diag(covariance) for covariance, _ in found])
    freedoms = np.array([freedom for _, freedom in found])
    wider = np.argmax(variances * student_quantile(freedoms) ** 2, axis=0), np.arange(len(usual))
    return _scaled(found[0][0], variances[wider] / variances[0]), freedoms[wider]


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
    covariance = _scaled(own, np.minimum(ratios, 1))
    covariance += _scaled(seen, bias_variance(squares, usual, runs) / squares)

    # Student's t with the mean and the variance of the two hypotheses' precisions.
    share = _noise_share(ratios * runs / freedom, freedom)
    variances = np.diag(covariance)
    sharper = variances / (np.diag(own) + usual / runs + SLACK * variances)
    mean = share * sharper + 1 - share
    spread = (1 - share) * (share * (sharper - 1) ** 2 + 2 / independent)
    return _scaled(covariance, 1 / mean), 2 * mean**2 / (spread + SLACK)


def _disagreements(errors: Any, weights: Any) -> Float[np.ndarray, "recordings p"]:
    apart = errors - np.einsum("sp,srp->rp", weights, errors)
    return np.einsum("sp,srp->rp", weights, apart**2)


def _with_disagreement(variances: Any, freedom: Any, disagreement: Any) -> Float[np.ndarray, " p"]:
    """The degrees of freedom once the variance is raised to the members' disagreement. That is seen
    and not estimated, so Student's allowance shrinks as it takes over."""
    quantiles = student_quantile(freedom) * np.sqrt(
        np.minimum(variances / (disagreement + TINY), 1)
    )
    return np.where(disagreement > variances, student_freedom(quantiles), freedom)


def usual_half_width(
    known: CrossValidation, ways: Sequence[bool] = (True, False)
) -> Float[np.ndarray, " p"]:
    weights = np.asarray(known.weights)
    disagreement = np.median(_disagreements(known.errors, weights), axis=0)
    covariance, freedom = _expected_error(known, list(range(len(weights))), weights, ways=ways)
    variances = np.diag(covariance)
    freedom = _with_disagreement(variances, freedom, disagreement)
    return student_quantile(freedom) * np.sqrt(np.maximum(variances, disagreement))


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


def _local_ranges(known: CrossValidation, box: Box, spans: Float[np.ndarray, " p"]) -> np.ndarray:
    """From shares of Π to shares of its range of ratios, where errors are ratios."""
    decades = np.log(known.sizes(box.upper) / known.sizes(box.lower))
    return np.where(decades > 0, spans / (decades + SLACK), 1)


def interval_of(
    known: CrossValidation,
    found: dict[int, Any],
    mean: Any,
    weights: Float[np.ndarray, "members p"],
    box: Box,
) -> Interval:
    """For the weighted `mean` of the members' estimates. It is never surer than they agree."""
    members, size = list(found), known.sizes(box.at(mean.unit))
    spans, values = box.span / size, box.at(np.array([each.unit for each in found.values()]))
    own = _scaled(mean.covariance, spans**2)
    apart = np.sqrt(weights) * (known.own_scale(values) - known.own_scale(box.at(mean.unit)))
    covariance, freedom = _expected_error(known, members, weights, own)
    variances, disagreement = np.diag(covariance) + TINY, np.sum(apart**2, axis=0)
    bias = np.clip(1 - np.diag(own) / variances, 1 / (known.runs + 1), 1)
    usual = known.left_out.mean(_disagreements(known.errors[members], weights)[None])[0]
    # The members may differ more at other values than at the few that were left out.
    discord = as_normal(np.sqrt(disagreement / np.maximum(usual, variances)), known.values + 1)
    freedom = _with_disagreement(variances, freedom, disagreement)
    quantiles = student_quantile(freedom)
    covariance += _scaled(apart.T @ apart, np.maximum(1 - variances / (disagreement + TINY), 0))
    covariance = _scaled(covariance, 1 / np.where(spans > 0, spans, np.inf) ** 2)
    unknown = np.diag(_unknown(known, found, weights, spans))
    vague = _within_box(_scaled(covariance, _local_ranges(known, box, spans) ** 2) + unknown)
    covariance = _within_box(covariance + unknown)
    return Interval(
        mean.unit,
        covariance,
        quantiles * np.sqrt(np.diag(covariance)),
        _scaled(vague, (quantiles / 2) ** 2),
        bias,
        freedom,
        np.where(known.in_ratios, 1 / (spans + TINY), np.inf),
        float(discord.max()),
    )


def interval_alone(found: Any, bias: Any, spans: Any) -> Interval:
    """For one model's estimate, given the variance that its cross-validation added, if any."""
    covariance = found.covariance + np.diag(bias / np.where(spans > 0, spans, np.inf) ** 2)
    variances = np.diag(covariance)
    half_width = student_quantile(found.freedom) * np.sqrt(variances)
    share = 1 - found.noise_variance / (variances + TINY)
    return Interval(found.unit, covariance, half_width, found.covariance, share, found.freedom)
