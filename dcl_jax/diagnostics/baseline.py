"""The baseline of the residual tests, which describes an ordinary recording.

No model is exactly right, so its residuals are never quite white. `fit` therefore measures the
residuals, the motion and the input noise of the known runs, and `identify` compares a query with
those. The motion is a few features of the signals, such as each one's standard deviation.

A piece is a known run, or a part of a long one. `known.tests` pairs each piece that
cross-validation identified with the fold that left it out, and `known.untested` lists a sample of
the other pieces.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from dcl_jax.diagnostics.motion import usual_motion
from dcl_jax.diagnostics.residual_tests import LEAST_RESIDUALS, Statistics, input_noise, measure
from dcl_jax.models.candidates import Candidate
from dcl_jax.models.interface import Predictor
from dcl_jax.models.one_step.model import ONE_STEP_NAME
from dcl_jax.runtime.placement import on_host
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.record import (
    NEGLIGIBLE,
    Baseline,
    CrossValidation,
    ResidualTest,
    Scatter,
    standings,
)
from dcl_jax.validation.selection import Choice

# A query's residuals or inputs count as noisier than usual only beyond this many times the white
# noise of the noisiest known run.
_ROUGHER = 1.2


def _scatter(*groups: Sequence[np.ndarray]) -> Scatter:
    """Return the highest of the groups' means, and the pooled variance within the groups.

    A group here holds the statistics of the runs that were measured in one way. With the highest
    mean, a query is judged by the way that gave the largest statistics.
    """
    filled = [np.array(group) for group in groups if group]
    count = sum(map(len, filled))
    squares = sum(len(group) * group.var(0) for group in filled)
    mean = np.max([group.mean(0) for group in filled], axis=0)
    return Scatter(mean, np.asarray(squares / max(count - len(filled), 1)), np.array(float(count)))


def _tested(candidates: Sequence[Candidate], shares: np.ndarray) -> list[int]:
    """Return the indices of the members whose residuals are tested, in order of preference.

    The first is the best member that predicts. The state-space model, which `simulates`, is
    preferred if it has enough weight to be run on a query, since its residuals are the smallest and
    the whitest. Members that need ever fewer rows follow, for short queries, and then the one-step
    model (ONE_STEP_NAME). `shares` are the members' weights over the leading member's.
    """
    simulates = np.array([candidate.simulates for candidate in candidates]) & (shares >= NEGLIGIBLE)
    least_rows = [max(candidate.least_rows, LEAST_RESIDUALS) for candidate in candidates]
    tested: list[int] = []
    for member in np.argsort(-shares - simulates, kind="stable").tolist():
        reads_shorter = not tested or least_rows[member] < least_rows[tested[-1]] / 2
        if candidates[member].scores.predicts and reads_shorter:
            tested.append(member)
    one_step = [
        member for member, candidate in enumerate(candidates) if candidate.name == ONE_STEP_NAME
    ]
    return list(dict.fromkeys(tested + one_step))


@on_host()
def _statistics(
    known: KnownRuns, models: Iterable[tuple[Predictor | None, int]]
) -> list[Statistics]:
    """Return the statistics of each piece's residuals under its model, at the piece's true θ.

    `models` holds pairs of a model and a piece's index. Pieces that cannot be measured are skipped.
    """
    # Members take θ in the unit cube of Π, where each parameter runs from 0 to 1.
    truths = known.units
    measured = []
    for model, index in models:
        if model is not None and model.can_read(piece := known.piece(index)):
            residuals = model.residuals(piece, known.box, truths[index]).on_host()
            measured.append(measure(piece.rows, residuals))
    return [statistics for statistics in measured if statistics]


def take_baseline(
    known: KnownRuns,
    validation: CrossValidation,
    chosen: Sequence[tuple[Candidate, Choice]],
    members: Sequence[Predictor],
) -> Baseline:
    """Measure the baseline on the known runs, for the `chosen` candidates and their `members`.

    A left-out run's residuals come from the model that was fitted without its fold, which may have
    to interpolate farther in θ than for a query. Untested runs, such as those at the edges of Π,
    get theirs from the member that was fitted on all runs, which need not interpolate at all.
    """
    left_out, folds = known.tests.T
    predicts = [member.predicts for member in members]
    shares = standings(validation.weights[:, known.box.span > 0], predicts)
    tests = []
    for member in _tested([candidate for candidate, _ in chosen], shares):
        candidate, choice = chosen[member]
        models = {fold: candidate.fit(choice, fold) for fold in np.unique(folds).tolist()}
        # The runs that were left out by level (`between`) are kept apart from the others.
        ways = [
            _statistics(known, [(models[fold], piece) for piece, fold in known.tests[way].tolist()])
            for way in (known.left_out.between, ~known.left_out.between)
        ]
        untested = [(members[member], piece) for piece in known.untested.tolist()]
        ways.append(_statistics(known, untested))
        if len(measured := [statistics for way in ways for statistics in way]) > 1:
            usual = _scatter(*([statistics.logs for statistics in way] for way in ways))
            roughness = _ROUGHER * np.max([statistics.roughness for statistics in measured], axis=0)
            tests.append(ResidualTest(member, usual, roughness))
    pieces = np.union1d(left_out, known.untested)
    runs = [known.piece(piece).rows for piece in pieces]
    motion = usual_motion(runs, validation.error_scale(known.values[pieces]))
    noise = _ROUGHER * np.max([input_noise(rows) for rows in runs], axis=0)
    return Baseline(tuple(tests), motion, noise, np.array(np.median(known.lengths[left_out])))
