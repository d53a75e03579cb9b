"""What the known runs show of an ordinary recording, for `identify` to compare a query with."""

from collections.abc import Sequence

import numpy as np

from dcl_jax.estimation import symptoms
from dcl_jax.estimation.vote import standings
from dcl_jax.model.panel import NEGLIGIBLE, Baseline, Examiner, Scatter, Trial
from dcl_jax.predictors.interface import Entrants, Predictor, Recorded, Seat
from dcl_jax.predictors.known import Known

MOST_UNJUDGED = 12
# Signals up to this many times as rough as the roughest known run's hold no extra noise.
_ROUGHER = 1.2


def _scatter(samples: Sequence[np.ndarray]) -> Scatter:
    count = len(samples)
    variance = np.var(samples, axis=0) * count / max(count - 1, 1)
    return Scatter(np.mean(samples, axis=0), variance, np.array(float(count)))


def _examiners(known: Known, trial: Trial, entrants: Entrants, seats: Sequence[Seat]) -> list[int]:
    """The best that is always asked, then those that can read shorter queries.

    One that also simulates comes first, since its residuals are the smallest and the whitest.
    """
    standing = standings(trial, np.asarray(known.box.span > 0))
    simulates = np.array([seat.candidate in entrants.kept for seat in seats])
    order = np.argsort(-standing - (simulates & (standing >= NEGLIGIBLE)), kind="stable").tolist()
    least = {at: entrants.least_rows[seats[at].candidate] for at in order}
    chosen = order[:1]
    for at in order:
        if least[at] < least[chosen[-1]] / 2:
            chosen.append(at)
    return list(dict.fromkeys([*chosen, 0]))


def _symptoms(
    predictor: Predictor | None, piece: Recorded, known: Known
) -> symptoms.Symptoms | None:
    truth = (np.asarray(piece.rows.params[0]) - known.box.lower) / known.spans
    misfit = None if predictor is None else predictor.misfit(piece, known.box, truth)
    return misfit and symptoms.measure(piece.rows, misfit)


def take_baseline(
    known: Known,
    trial: Trial,
    entrants: Entrants,
    seats: Sequence[Seat],
    predictors: Sequence[Predictor],
) -> Baseline:
    """Judged runs are read by their folds' predictors, across wider gaps than a query's. The runs
    at the edges of Π are read by the whole ones, across none."""
    judged, folds = known.trials.T
    sizes = np.array([piece.rows.size for piece in known.pieces])
    rest = np.setdiff1d(np.flatnonzero(sizes >= sizes[judged].min()), judged)
    rest = rest[:: max(-(-len(rest) // MOST_UNJUDGED), 1)]
    examiners = []
    for seat in _examiners(known, trial, entrants, seats):
        readers = {at: entrants.without_fold(seats[seat], at) for at in np.unique(folds).tolist()}
        pairs = [(readers[fold], at) for at, fold in known.trials.tolist()]
        pairs += [(predictors[seat], at) for at in rest]
        found = [own for each, at in pairs if (own := _symptoms(each, known.pieces[at], known))]
        if len(found) > 1:
            roughness = _ROUGHER * np.max([each.roughness for each in found], axis=0)
            examiners.append(Examiner(seat, _scatter([each.logs for each in found]), roughness))
    runs = [known.pieces[at].rows for at in np.union1d(judged, rest)]
    motion = _scatter([symptoms.motion(rows) for rows in runs])
    noise = _ROUGHER * np.max([symptoms.input_noise(rows) for rows in runs], axis=0)
    return Baseline(tuple(examiners), motion, noise, np.array(np.median(sizes[judged])))
