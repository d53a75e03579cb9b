"""The baseline of the residual tests, which describes an ordinary recording.

No model is exactly right, so its residuals are never quite white. `fit` therefore measures the
residuals, the motion and the input noise of the known runs, and `identify` compares a query with
those.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from dcl_jax.diagnostics import residual_tests
from dcl_jax.diagnostics.motion import usual_motion
from dcl_jax.diagnostics.residual_tests import Statistics
from dcl_jax.models.candidates import Candidate
from dcl_jax.models.interface import Predictor
from dcl_jax.models.one_step.model import NAME
from dcl_jax.runtime.placement import on_host
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import (
    NEGLIGIBLE,
    Baseline,
    CrossValidation,
    ResidualTest,
    Scatter,
    standings,
)
from dcl_jax.validation.selection import Choice

# Signals up to this many times as rough as the roughest known run's hold no extra noise.
_ROUGHER = 1.2


def _scatter(*groups: Sequence[np.ndarray]) -> Scatter:
    """Return the highest of the groups' means, and the pooled variance within the groups."""
    filled = [np.array(group) for group in groups if group]
    count, squares = sum(map(len, filled)), sum(len(group) * group.var(0) for group in filled)
    mean = np.max([group.mean(0) for group in filled], axis=0)
    return Scatter(mean, np.asarray(squares / max(count - len(filled), 1)), np.array(float(count)))


def _tested(candidates: Sequence[Candidate], shares: np.ndarray) -> list[int]:
    """Return the indices of the members whose residuals are tested, in order of preference.

    The first is the best member that predicts. One that also simulates is preferred if it is always
    asked, since its residuals are the smallest and the whitest. Those that can read ever shorter
    queries follow, and then the one-step model. `shares` are the members' `standings`.
    """
    simulates = np.array([candidate.simulates for candidate in candidates]) & (shares >= NEGLIGIBLE)
    least_rows = [
        max(candidate.least_rows, residual_tests.LEAST_RESIDUALS) for candidate in candidates
    ]
    chosen: list[int] = []
    for at in np.argsort(-shares - simulates, kind="stable").tolist():
        if not candidates[at].scores.predicts:
            continue
        if not chosen or least_rows[at] < least_rows[chosen[-1]] / 2:
            chosen.append(at)
    return list(
        dict.fromkeys(
            [*chosen, *(at for at, candidate in enumerate(candidates) if candidate.name == NAME)]
        )
    )


@on_host()
def _statistics(known: Known, read: Iterable[tuple[Predictor | None, int]]) -> list[Statistics]:
    """Return the statistics of each piece's residuals under its model, at the piece's true θ.

    `read` holds pairs of a model and a piece's index. Pieces that cannot be measured are skipped.
    """
    measured, truths = [], known.units
    for model, at in read:
        if model is not None and model.can_read(piece := known.piece(at)):
            residuals = model.residuals(piece, known.box, truths[at]).on_host()
            measured.append(residual_tests.measure(piece.rows, residuals))
    return [statistics for statistics in measured if statistics]


def take_baseline(
    known: Known,
    validation: CrossValidation,
    chosen: Sequence[tuple[Candidate, Choice]],
    members: Sequence[Predictor],
) -> Baseline:
    """Measure the baseline on the known runs, for the `chosen` candidates and their `members`.

    Left-out runs are read by their folds' models, across wider gaps than a query's. The runs at the
    edges of Π are read by the members that were fitted on all runs, across no gap.
    """
    (left_out, folds), untested, tests = known.tests.T, known.untested, []
    predicts = [member.predicts for member in members]
    shares = standings(validation.weights[:, known.box.span > 0], predicts)
    for member in _tested([candidate for candidate, _ in chosen], shares):
        candidate, choice = chosen[member]
        models = {at: candidate.fit(choice, at) for at in np.unique(folds).tolist()}
        ways = [
            _statistics(
                known, ((models[fold], at) for at, fold in known.tests[is_this_way].tolist())
            )
            for is_this_way in (known.left_out.between, ~known.left_out.between)
        ]
        ways.append(_statistics(known, ((members[member], at) for at in untested)))
        if len(measured := [statistics for way in ways for statistics in way]) > 1:
            usual = _scatter(*([statistics.logs for statistics in way] for way in ways))
            roughness = _ROUGHER * np.max([statistics.roughness for statistics in measured], axis=0)
            tests.append(ResidualTest(member, usual, roughness))
    read = np.union1d(left_out, untested)
    runs = [known.piece(at).rows for at in read]
    motion = usual_motion(runs, validation.own_scale(known.values[read]))
    noise = _ROUGHER * np.max([residual_tests.input_noise(rows) for rows in runs], axis=0)
    rows = np.median(known.lengths[left_out])
    return Baseline(tuple(tests), motion, noise, np.array(rows))
