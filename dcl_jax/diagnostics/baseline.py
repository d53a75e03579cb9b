"""What the known runs show of an ordinary recording, for `identify` to compare a query with."""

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
    """The highest mean of the groups, and the variance within them."""
    filled = [np.array(each) for each in groups if each]
    count, squares = sum(map(len, filled)), sum(len(each) * each.var(0) for each in filled)
    mean = np.max([each.mean(0) for each in filled], axis=0)
    return Scatter(mean, np.asarray(squares / max(count - len(filled), 1)), np.array(float(count)))


def _tested(candidates: Sequence[Candidate], shares: np.ndarray) -> list[int]:
    """The best member that is always asked, then those that can read shorter queries.

    One that also simulates comes first, since its residuals are the smallest and the whitest.
    """
    simulates = np.array([each.simulates for each in candidates]) & (shares >= NEGLIGIBLE)
    least = [max(each.least_rows, residual_tests.LEAST_RESIDUALS) for each in candidates]
    chosen: list[int] = []
    for at in np.argsort(-shares - simulates, kind="stable").tolist():
        if not candidates[at].predicts:
            continue
        if not chosen or least[at] < least[chosen[-1]] / 2:
            chosen.append(at)
    return list(
        dict.fromkeys([*chosen, *(at for at, c in enumerate(candidates) if c.name == NAME)])
    )


@on_host()
def _statistics(known: Known, read: Iterable[tuple[Predictor | None, int]]) -> list[Statistics]:
    """Of each piece by its model, at its true θ."""
    found, truths = [], known.units
    for model, at in read:
        if model is not None and model.can_read(piece := known.piece(at)):
            residuals = model.residuals(piece, known.box, truths[at]).on_host()
            found.append(residual_tests.measure(piece.rows, residuals))
    return [each for each in found if each]


def take_baseline(
    known: Known,
    validation: CrossValidation,
    chosen: Sequence[tuple[Candidate, Choice]],
    members: Sequence[Predictor],
) -> Baseline:
    """Left-out runs are read by their folds' models, across wider gaps than a query's. The runs
    at the edges of Π are read by the whole ones, across none."""
    (left_out, folds), rest, tests = known.tests.T, known.untested, []
    predicts = [member.predicts for member in members]
    shares = standings(validation.weights[:, known.box.span > 0], predicts)
    for member in _tested([candidate for candidate, _ in chosen], shares):
        candidate, choice = chosen[member]
        models = {at: candidate.fit(choice, at) for at in np.unique(folds).tolist()}
        ways = [
            _statistics(known, ((models[fold], at) for at, fold in known.tests[own].tolist()))
            for own in (known.left_out.between, ~known.left_out.between)
        ]
        ways.append(_statistics(known, ((members[member], at) for at in rest)))
        if len(found := [each for way in ways for each in way]) > 1:
            usual = _scatter(*([each.logs for each in way] for way in ways))
            roughness = _ROUGHER * np.max([each.roughness for each in found], axis=0)
            tests.append(ResidualTest(member, usual, roughness))
    read = np.union1d(left_out, rest)
    runs = [known.piece(at).rows for at in read]
    motion = usual_motion(runs, validation.own_scale(known.values[read]))
    noise = _ROUGHER * np.max([residual_tests.input_noise(rows) for rows in runs], axis=0)
    rows = np.median(known.lengths[left_out])
    return Baseline(tuple(tests), motion, noise, np.array(rows))
