"""How strange a recording is beside the known runs, and how much that widens its interval.

Each statistic becomes a surprise: the standard normal deviate that is exceeded as rarely.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics import residual_tests
from dcl_jax.diagnostics.motion import shift_of
from dcl_jax.models.interface import Residuals
from dcl_jax.runtime.numbers import TINY, as_normal
from dcl_jax.search.box import Box
from dcl_jax.validation.intervals import Interval
from dcl_jax.validation.record import STATISTICS, Baseline, CrossValidation, ResidualTest, Scatter

# Over five statistics, an ordinary recording passes the first once in 10, the second once in 50.
UNEASY, ALARMING = 2.05, 2.65
# The least deviations of the logarithms. Runs of one session are more alike than a query need be:
# in their residuals' size, and in the part of a pattern that is beyond chance.
_SIZE_SPREAD, _PATTERN_SPREAD = 0.1, 0.4
# A new kind of motion is worth a warning where it multiplies the variance by this.
_NOVEL = 6.0
# Keeps the degrees of freedom finite where all of the variance is the least one.
_LEAST_SHARE = 1e-3


class Finding(NamedTuple):
    """
    Attributes:
        surprises: by statistic.
        excess: the most that a statistic exceeds its usual value, as a factor.
        motion: each feature over its usual value. `novel` is the index of an alarming one.
        factors: for the variance of each parameter.
    """

    surprises: dict[str, float]
    excess: float
    motion: Float[np.ndarray, " features"]
    novel: int | None
    factors: Float[np.ndarray, " p"]

    @property
    def worst(self) -> str:
        return max(self.surprises, key=self.surprises.__getitem__)

    @property
    def is_strange(self) -> bool:
        return self.surprises[self.worst] > ALARMING

    @property
    def is_tested(self) -> bool:
        return STATISTICS[0] in self.surprises


def _surprises(
    departures: np.ndarray, usual: Scatter, seen: Any, least: Any, most_freedom: Any = np.inf
) -> np.ndarray:
    """Only the part of the variance that exceeds the least one is uncertain, by Satterthwaite."""
    variance, count = np.maximum(seen, least), float(usual.runs)
    freedom = max(count - 1, 1) / np.maximum(1 - least / variance, _LEAST_SHARE) ** 2
    freedom = np.minimum(freedom, most_freedom)
    return np.asarray(as_normal(departures / np.sqrt(variance * (1 + 1 / count)), freedom))


def _of_residuals(
    test: ResidualTest, found: residual_tests.Statistics, longer: float
) -> tuple[np.ndarray, np.ndarray]:
    """The surprises, and the logarithms of the statistics over their usual values."""
    usual, is_pattern = test.statistics, np.arange(len(STATISTICS)) > 0
    # A pattern within chance is no fault, however faint those of the known runs were.
    mean = np.where(is_pattern, np.maximum(usual.mean, 0), usual.mean)
    # The part of a pattern that is the model's own error grows with the rows.
    real = 1 - np.exp(-mean * is_pattern)
    growth = 1 + real * max(longer - 1, 0)
    real = 1 - (1 - real) / growth
    least = found.chance + np.where(is_pattern, _PATTERN_SPREAD * real, _SIZE_SPREAD) ** 2
    seen = usual.variance * np.where(is_pattern, 1, max(1 / longer, 1) ** 0.5)
    departures = found.logs - mean - np.log(growth)
    return _surprises(departures, usual, seen, least), departures


def _widening(surprise: float) -> float:
    """A fault that shows by this many deviations may have moved θ by as many."""
    return 1 + max(surprise, UNEASY) ** 2 - UNEASY**2


def _swung(
    test: ResidualTest, found: residual_tests.Statistics, longer: float, spans: np.ndarray
) -> Float[np.ndarray, " p"]:
    """A variance that holds θ's swings, beyond the usual ones. A slight offset or change may
    move θ far, and yet be lost among the patterns of a rough model."""
    usual = test.swings**2 * max(1 / longer, 1) / np.where(spans > 0, spans, 1) ** 2
    return np.asarray(np.maximum(found.swings**2 - UNEASY**2 * usual, 0).max(0) / 2)


def check(
    baseline: Baseline,
    rows: Rows,
    interval: Interval,
    known: CrossValidation,
    tested: tuple[ResidualTest, Residuals] | None,
    box: Box,
) -> Finding:
    """`box` is the searched Π."""
    longer, usual, spans = (
        rows.size / float(baseline.rows),
        baseline.motion.scatter,
        np.asarray(box.span),
    )
    surprises = {"discord": interval.discord}
    excess, factor = 1.0, np.ones(len(spans))
    found = tested and residual_tests.measure(rows, tested[1], np.asarray(tested[0].roughness))
    if tested and found:
        own, departures = _of_residuals(tested[0], found, longer)
        surprises |= dict(zip(STATISTICS, own.tolist(), strict=True))
        excess, worst = float(np.exp(departures.max())), own.argmax()
        # Past its uneasy value, a statistic's square deviation is at least the model's error's.
        beyond = np.exp(departures[worst] * (1 - UNEASY / max(own[worst], UNEASY)))
        swung = _swung(tested[0], found, longer, spans) / (np.diag(interval.covariance) + TINY)
        factor = np.maximum(max(_widening(own[worst]), beyond), 1 + swung)

    params = box.at(interval.unit)
    variances = np.diag(interval.covariance) * (spans / known.sizes(params)) ** 2
    departures, seen, least = shift_of(
        baseline.motion, rows, known.own_scale(params), variances, longer
    )

    def by_motion(own: np.ndarray) -> np.ndarray:
        # The largest of several two-sided surprises is larger by chance.
        novelty = float(np.sqrt(max(np.max(own**2) - 2 * np.log(len(own)), 0)))
        # Another kind of motion changes the model's error, and leaves the noise as it is.
        return 1 + interval.bias * (_widening(novelty) - 1)

    # How much an output moves depends on θ, and was seen at only a few values. So it may be θ that
    # is new, and not the drive: reason enough to widen, but not to blame the recording.
    freedom = np.where(np.arange(len(departures)) < rows.sizes[0], known.values + 1, np.inf)
    plain, sure = (_surprises(departures, usual, seen, least, each) for each in (np.inf, freedom))
    novel = int(np.argmax(sure**2)) if by_motion(sure).max() > _NOVEL else None
    factors = np.maximum(factor, by_motion(plain))
    return Finding(surprises, excess, np.exp(departures), novel, factors)
