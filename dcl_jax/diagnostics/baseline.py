"""What the known runs show of an ordinary recording, for `identify` to compare a query with."""

from collections.abc import Iterable, Sequence

import numpy as np

from dcl_jax.diagnostics import residual_tests
from dcl_jax.diagnostics.residual_tests import Statistics
from dcl_jax.models.ensemble import standings
from dcl_jax.models.interface import Candidates, Choice, Predictor
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import NEGLIGIBLE, Baseline, CrossValidation, ResidualTest, Scatter

# Signals up to this many times as rough as the roughest known run's hold no extra noise.
_ROUGHER = 1.2


def _scatter(*groups: Sequence[np.ndarray]) -> Scatter:
    """The highest mean of the groups, and the variance within them."""
    filled = [np.array(each) for each in groups if each]
    count, squares = sum(map(len, filled)), sum(len(each) * each.var(0) for each in filled)
    mean = np.max([each.mean(0) for each in filled], axis=0)
    return Scatter(mean, np.asarray(squares / max(count - len(filled), 1)), np.array(float(count)))


def _examiners(
    known: Known, trial: CrossValidation, candidates: Candidates, seats: Sequence[Choice]
) -> list[int]:
    """The best that is always asked, then those that can read shorter queries.

    One that also simulates comes first, since its residuals are the smallest and the whitest.
    """
    standing = standings(trial, np.asarray(known.box.span > 0))
    simulates = np.array([seat.candidate in candidates.kept for seat in seats])
    order = np.argsort(-standing - (simulates & (standing >= NEGLIGIBLE)), kind="stable").tolist()
    least = {at: candidates.least_rows[seats[at].candidate] for at in order}
    chosen = order[:1]
    for at in order:
        if least[at] < least[chosen[-1]] / 2:
            chosen.append(at)
    return list(dict.fromkeys([*chosen, 0]))


def _symptoms(known: Known, read: Iterable[tuple[Predictor | None, int]]) -> list[Statistics]:
    """Of each piece by its reader, at its true θ."""
    found, truths = [], known.units
    for predictor, at in read:
        misfit = predictor and predictor.misfit(known.pieces[at], known.box, truths[at])
        found.append(misfit and residual_tests.measure(known.pieces[at].rows, misfit))
    return [each for each in found if each]


def take_baseline(
    known: Known,
    trial: CrossValidation,
    candidates: Candidates,
    seats: Sequence[Choice],
    predictors: Sequence[Predictor],
) -> Baseline:
    """Judged runs are read by their folds' predictors, across wider gaps than a query's. The runs
    at the edges of Π are read by the whole ones, across none."""
    (judged, folds), rest = known.tests.T, known.untested
    examiners = []
    for seat in _examiners(known, trial, candidates, seats):
        readers = {at: candidates.without_fold(seats[seat], at) for at in np.unique(folds).tolist()}
        left_out = _symptoms(known, ((readers[fold], at) for at, fold in known.tests.tolist()))
        kept_in = _symptoms(known, ((predictors[seat], at) for at in rest))
        if len(found := left_out + kept_in) > 1:
            usual = _scatter(*([each.logs for each in group] for group in (left_out, kept_in)))
            roughness = _ROUGHER * np.max([each.roughness for each in found], axis=0)
            swings = known.spans * np.sqrt(np.mean([each.swings**2 for each in found], axis=0))
            examiners.append(ResidualTest(seat, usual, roughness, swings))
    runs = [known.pieces[at].rows for at in np.union1d(judged, rest)]
    motion = _scatter([residual_tests.motion(rows) for rows in runs])
    noise = _ROUGHER * np.max([residual_tests.input_noise(rows) for rows in runs], axis=0)
    rows = np.median([known.pieces[at].rows.size for at in judged])
    return Baseline(tuple(examiners), motion, noise, np.array(rows))
