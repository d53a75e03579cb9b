"""Known runs that disagree with their label, or with the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.levels import at_levels
from dcl_jax.diagnostics.reading import Identifier
from dcl_jax.models.checks import search_box
from dcl_jax.models.interface import Settings, estimate_each
from dcl_jax.models.model import Model
from dcl_jax.models.windows.screening import Screened, screen
from dcl_jax.runtime import processes
from dcl_jax.runtime.numbers import SLACK, TINY, as_normal
from dcl_jax.validation.known import Known

# Among fewer, no run can be called the odd one.
_LEAST_RUNS = 6
# At most this share of the runs is suspected. The variants are chosen on the rest.
_SUSPECTED, _VARIANTS = 0.2, 8
# A standard normal deviate that one of 15 runs exceeds once in 300 fits.
_OUTLYING = 3.7
# Residuals this many times the usual ones are named. A run that also moves this many times as
# much as any other is in other units, and would set every scale of the fit.
_FAR = 3.0
# A label is borne out within this many half-widths of the estimate, or within this share of Π.
_HALF_WIDTHS, _SLIGHT = 1.5, 0.02
# An ensemble has to be this many times sharper than the first windows to show them anything new.
_SHARPER = 1.5


class Outliers(NamedTuple):
    """`estimates` are in the user's units, and `sizes` are of the residuals, over the usual."""

    pieces: Int[np.ndarray, " runs"]
    mislabelled: Bool[np.ndarray, " runs"]
    estimates: Float[np.ndarray, "runs p"]
    sizes: Float[np.ndarray, " runs"]
    is_huge: Bool[np.ndarray, " runs"]

    @property
    def is_harmful(self) -> Bool[np.ndarray, " runs"]:
        return self.mislabelled | self.is_huge

    def among(self, kept: Bool[np.ndarray, " runs"]) -> "Outliers":
        return Outliers(*(each[kept] for each in self))


class _Opinion(NamedTuple):
    """Of the best variants. `errors` are 0 unless a run is nearer to another run's value."""

    estimates: Float[np.ndarray, "runs p"]
    errors: Float[np.ndarray, "runs p"]
    squares: Float[np.ndarray, "runs p"]
    logs: Float[np.ndarray, " runs"]


def _opinion(found: Screened, labels: Float[np.ndarray, "runs p"]) -> _Opinion:
    others = ~np.eye(len(labels), dtype=bool)[:, :, None]
    # No window can place a run beyond the others' values.
    low = np.where(others, labels, np.inf).min(1)
    high = np.where(others, labels, -np.inf).max(1)
    errors = np.clip(found.estimates, low, high) - np.clip(labels, low, high)
    squares = np.nan_to_num(errors**2 + np.minimum(found.variances, 1), nan=1)
    trusted = np.sort(squares, axis=1)[:, : len(labels) - int(_SUSPECTED * len(labels))]
    best = np.argsort(trusted.mean(1), axis=0)[:_VARIANTS, None, :]
    estimates, errors, squares = (
        np.median(np.take_along_axis(each, best, 0), axis=0)
        for each in (found.estimates, errors, squares)
    )
    levels = at_levels(labels)
    gaps = np.abs(levels[:, None] - levels[None])
    nearest = np.where(gaps > 0, gaps, np.inf).min(1)
    logs = np.log(found.losses[best.ravel()]) / 2
    logs = np.median(logs - np.median(logs, axis=1, keepdims=True), axis=0)
    return _Opinion(estimates, errors * (np.abs(errors) > nearest / 2), squares, logs)


def _agreed(local: Outliers | None, known: Known) -> Outliers:
    none = np.zeros(0, bool)
    nothing = Outliers(np.zeros(0, int), none, known.truths[:0], np.zeros(0), none)
    return processes.from_first(local or nothing)


def before_fit(known: Known, memory: dict[str, Any]) -> tuple[Outliers, Float[np.ndarray, " p"]]:
    """The suspects, and the usual squared error of the windows that screened the runs."""
    pieces, usual = known.long_enough, np.ones(len(known.spans))
    identify = partial(screen, known, memory, pieces)
    if first := len(pieces) >= _LEAST_RUNS and identify(np.zeros(len(pieces), bool)):
        usual = np.median(_opinion(first, known.units[pieces]).squares, axis=0)
    found = _find(known, pieces, first, identify) if first else None
    return _agreed(found, known), processes.from_first(usual)


def _apart_from_siblings(
    errors: Float[np.ndarray, "runs p"], labels: Float[np.ndarray, "runs p"]
) -> Float[np.ndarray, "runs p"]:
    """Runs at one value were left out together, so an error that they share is the model's."""
    labels = at_levels(labels)
    siblings = (labels[:, None] == labels).all(2) & ~np.eye(len(labels), dtype=bool)
    shared = [np.median(errors[own], axis=0) if own.any() else 0 * errors[0] for own in siblings]
    return np.where(np.abs(errors - shared) < np.abs(errors), errors - shared, errors)


def after_fit(known: Known, model: Model, usual: Float[np.ndarray, " p"]) -> Outliers:
    """The ensemble may be far sharper than the first windows, and show a smaller slip."""
    if model.ensemble is None:
        return _agreed(None, known)
    validation = jax.device_get(model.ensemble.validation)
    tested, rest = known.tests[:, 0], known.untested
    slips = _apart_from_siblings(validation.estimates - known.truths, known.truths) / known.spans
    if not (_SHARPER**2 * np.median(slips**2, axis=0) < usual)[known.box.span > 0].any():
        return _agreed(None, known)
    # A direct regression would only repeat the labels of the runs that it learned.
    members = model.ensemble.members
    leader = members[np.argmax(validation.weights.sum(1) * [each.predicts for each in members])]
    answers = estimate_each(leader, [known.pieces[at] for at in rest], Settings(known.box))
    found = dict(zip(tested.tolist(), validation.estimates, strict=True))
    found |= {at: known.box.at(each.unit) for at, each in zip(rest, answers, strict=True) if each}
    pieces = np.array(list(found))
    labels = known.units[pieces]
    errors = (np.array(list(found.values())) - known.values[pieces]) / known.spans
    own, is_tested = _apart_from_siblings(errors, labels), np.isin(pieces, tested)
    # The shared errors still show how far a sound run may be off. A run that was not left out
    # looks better than it is.
    variances = errors**2 - own**2 + np.outer(~is_tested, np.median(errors[is_tested] ** 2, axis=0))
    screened = Screened((labels + own)[None], variances[None], np.ones((1, len(pieces))))
    return _agreed(_find(known, pieces, screened, lambda _: screened), known)


def confirmed(known: Known, suspects: Outliers, model: Model) -> Outliers:
    """Without those whose label the model bears out. Quick windows have heavy tails, and on some
    machines only the whole ensemble can tell a hard run from a wrong one."""
    box = search_box(model, None)
    identifier, estimates = Identifier(model, Settings(box)), np.array(suspects.estimates)
    stands = np.ones(len(estimates), bool)
    for at in np.flatnonzero(suspects.mislabelled & ~suspects.is_huge).tolist():
        piece = suspects.pieces[at]
        if reading := identifier.read([known.pieces[piece]])[0]:
            estimates[at] = box.at(reading.interval.unit)
            apart = np.abs(np.clip(known.values[piece], *box) - estimates[at])
            allowed = np.maximum(_HALF_WIDTHS * reading.interval.half_width, _SLIGHT) * box.span
            stands[at] = (apart > allowed).any()
    return _agreed(suspects._replace(estimates=estimates).among(stands), known)


def _find(
    known: Known,
    pieces: Int[np.ndarray, " runs"],
    screened: Screened,
    identify: Callable[..., Screened | None],
) -> Outliers | None:
    """A wrong run spoils the windows that identify the others. So the likeliest are barred from
    them, and only then compared with the rest."""
    labels, count = known.units[pieces], len(pieces)
    if count < _LEAST_RUNS:
        return None
    first = _opinion(screened, labels)
    off = np.max(first.errors**2 / (np.median(first.squares, axis=0) + TINY), axis=1)
    off = np.maximum(off / _FAR**2, np.exp(2 * first.logs) / _FAR**2)
    barred = (off > 1) & (np.argsort(np.argsort(-off)) < _SUSPECTED * count)
    if not (barred.any() and (found := identify(barred))):
        return None
    second, rest = _opinion(found, labels), int(np.sum(~barred))
    ratios = np.abs(second.errors) / np.sqrt(second.squares[~barred].mean(0) + TINY)
    mislabelled = barred & (as_normal(ratios.max(1), rest) > _OUTLYING)
    logs = second.logs - second.logs[~barred].mean()
    unlike = barred & (logs > np.log(_FAR))
    unlike &= as_normal(logs / (logs[~barred].std(ddof=1) + SLACK), rest - 1) > _OUTLYING
    spreads = np.array([np.hstack(known.pieces[at].rows[1:3]).std(0) for at in pieces])
    is_huge = unlike & (spreads > _FAR * spreads[~barred].max(0)).any(1)
    estimates = known.box.lower + second.estimates * known.box.span
    sizes = np.where(unlike, np.exp(logs), 1)
    return Outliers(pieces, mislabelled, estimates, sizes, is_huge).among(mislabelled | unlike)
