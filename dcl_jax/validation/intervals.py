"""The interval of a recording's estimate, from its expected error and the members' disagreement."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.linalg import map_eigenvalues
from dcl_jax.runtime.numbers import (
    SLACK,
    TINY,
    as_normal,
    quantile_ratio,
    student_quantile,
)
from dcl_jax.search.box import Box
from dcl_jax.validation.expected_error import disagreements, expected_error, scaled
from dcl_jax.validation.record import CrossValidation

# Keeps the exponential of a half-width in ln θ finite.
_MOST_LOG = 85.0
# The degrees of freedom of the members' disagreement. They are too alike to count one each.
_DISAGREEMENT_FREEDOM = 4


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
        ratios = np.clip(half_width / self.sizes, SLACK, _MOST_LOG)
        # An interval that is as wide as Π stays so in ratios.
        below = np.where(half_width < 1, -np.expm1(-ratios) / ratios, 1)
        above = np.expm1(ratios) / ratios
        return np.maximum(self.unit - half_width * below, 0), np.minimum(
            self.unit + half_width * above, 1
        )

    def widened(self, factors: Any = 1.0, more: Any = 0.0) -> "Interval":
        """With its variances multiplied, and a further covariance added."""
        covariance = _within_box(scaled(self.covariance, factors * np.ones(len(self.unit))) + more)
        growth = np.maximum(np.diag(covariance) / (np.diag(self.covariance) + TINY), 1)
        return self._replace(covariance=covariance, half_width=self.half_width * np.sqrt(growth))


def _within_box(covariance: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """Nothing is less known than Π itself."""
    return map_eigenvalues(lambda values: np.clip(values, 0, 1), covariance)


def _half_width(
    variances: Float[np.ndarray, " p"], freedom: Any, disagreement: Float[np.ndarray, " p"]
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
    """Of the wider of two intervals, the expected error's and the disagreement's, and its degrees
    of freedom."""
    own = student_quantile(freedom) * np.sqrt(variances)
    other = student_quantile(_DISAGREEMENT_FREEDOM) * np.sqrt(disagreement)
    return np.maximum(own, other), np.where(other > own, _DISAGREEMENT_FREEDOM, freedom)


def usual_half_width(
    known: CrossValidation, ways: Sequence[bool] = (True, False)
) -> Float[np.ndarray, " p"]:
    weights = np.asarray(known.weights)
    disagreement = np.median(disagreements(known.errors, weights), axis=0) - known.disagreement
    covariance, freedom = expected_error(known, list(range(len(weights))), weights, ways=ways)
    return _half_width(np.diag(covariance), freedom, np.maximum(disagreement, 0))[0]


def _unknown(
    known: CrossValidation, found: dict[int, Any], weights: np.ndarray, spans: np.ndarray
) -> Bool[np.ndarray, " p"]:
    """Parameters that most members find too faint, unless several read them alike even so. That
    goes by the weights of cross-validation, since the worst members are the last to notice."""
    usual = known.weights[list(found)] / known.weights[list(found)].sum(0)
    units = np.array([each.unit for each in found.values()])
    spread = disagreements(units[:, None], usual)[0] * spans**2
    agreed = (len(found) > 1) & (spread < known.half_width**2)
    blind = (np.sum(usual * [each.blind for each in found.values()], axis=0) > 0.5) & ~agreed
    credulous = [not each.knows_own_error for each in found.values()]
    failed = ~known.passed & (weights[credulous].sum(0) > 0.5)
    return (blind | failed) & (spans > 0)


def _local_ranges(known: CrossValidation, box: Box, spans: Float[np.ndarray, " p"]) -> np.ndarray:
    """From shares of Π to shares of its range of ratios, where errors are ratios."""
    return np.where(known.in_ratios & (spans > 0), spans / (known.own_spans(box) + SLACK), 1)


def interval_of(
    known: CrossValidation,
    found: dict[int, Any],
    mean: Any,
    weights: Float[np.ndarray, "members p"],
    box: Box,
) -> Interval:
    """For the weighted `mean` of the members' estimates. It widens where they agree less than
    they did in cross-validation."""
    members, size = list(found), known.sizes(box.at(mean.unit))
    spans, values = box.span / size, box.at(np.array([each.unit for each in found.values()]))
    own = scaled(mean.covariance, spans**2)
    apart = np.sqrt(weights) * (known.own_scale(values) - known.own_scale(box.at(mean.unit)))
    disagreement = np.sum(apart**2, axis=0)
    covariance, freedom = expected_error(known, members, weights, own, disagreement)
    variances = np.diag(covariance) + TINY
    bias = np.clip(1 - np.diag(own) / variances, 1 / (known.runs + 1), 1)
    usual = known.left_out.mean(disagreements(known.errors[members], weights)[None])[0]
    # The members may differ more at other values than at the few that were left out.
    discord = as_normal(np.sqrt(disagreement / np.maximum(usual, variances)), known.values + 1)
    beyond = np.maximum(disagreement - known.disagreement, 0)
    half_width, freedom = _half_width(variances, freedom, beyond)
    quantiles = half_width / np.sqrt(np.maximum(variances, beyond))
    covariance += scaled(apart.T @ apart, np.maximum(beyond - variances, 0) / (disagreement + TINY))
    covariance = scaled(covariance, 1 / np.where(spans > 0, spans, np.inf) ** 2)
    unknown = np.diag(_unknown(known, found, weights, spans))
    vague = _within_box(scaled(covariance, _local_ranges(known, box, spans) ** 2) + unknown)
    covariance = _within_box(covariance + unknown)
    return Interval(
        mean.unit,
        covariance,
        quantiles * np.sqrt(np.diag(covariance)),
        scaled(vague, (quantiles / 2) ** 2),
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
