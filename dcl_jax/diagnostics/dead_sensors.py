"""Sensors that tell nothing in a recording: blank, stuck, or left with only their noise."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.recordings import Trajectory
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.validation.known import Known

BLANK = "is blank"
# A sensor is stuck once it has held one value this many times as long as in any known run.
_LONGER = 3
# To set it aside for the whole recording, that must be so many rows, and this share of them.
_STUCK_ROWS, _STUCK_SHARE = 20, 0.1
# A shorter recording shows too little.
_LEAST_ROWS = 8
# As shares of the least spread in a known run: an output that moves, and one that is silent.
_MOVING, _SILENT = 0.3, 0.1
# The variance of a signal's steps over its own is 2 for white noise.
_WHITE = 1.5


class Usual(NamedTuple):
    """For each output, of the known runs.

    Attributes:
        patience: the repeats of one value that show it stuck. Infinite if it may hold still.
        spread: the least in any run.
    """

    patience: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]
    is_white: Bool[np.ndarray, " n"]


def _repeats(samples: Float[np.ndarray, "rows n"]) -> Int[np.ndarray, "rows n"]:
    """For how many steps each reading has stood."""
    rows = np.arange(len(samples))[:, None]
    is_new = np.diff(samples, axis=0, prepend=np.nan) != 0
    return rows - np.maximum.accumulate(rows * is_new)


def _is_white(runs: Sequence[np.ndarray]) -> Bool[np.ndarray, " n"]:
    steps = sum(np.nansum(np.diff(run, axis=0) ** 2, axis=0) for run in runs)
    return np.asarray(steps > _WHITE * sum(len(run) * _spread(run) ** 2 for run in runs))


def _spread(samples: Float[AnyArray, "rows n"]) -> Float[np.ndarray, " n"]:
    return np.ma.masked_invalid(samples).std(0).filled(0)


def usual_of(kept: Known) -> Usual:
    outputs, starts = jax.device_get((kept.runs.outputs, kept.runs.rows.starts))
    runs = [run for run in np.split(outputs, np.flatnonzero(starts)[1:]) if len(run) >= _LEAST_ROWS]
    holds = np.array([_repeats(run).max(0) for run in runs])
    holds_still = (2 * holds >= np.array([len(run) for run in runs])[:, None]).any(0)
    patience = np.where(holds_still, np.inf, _LONGER * (holds.max(0) + 1))
    return Usual(patience, np.min([run.std(0) for run in runs], axis=0), _is_white(runs))


def _blank(signals: Sequence[np.ndarray]) -> Bool[np.ndarray, " k"]:
    """Those that would cost more than half of the transitions."""
    gaps = np.vstack(
        [np.isnan(run[1:] + run[:-1]) if len(run) > 1 else np.isnan(run) for run in signals]
    )
    return np.asarray(gaps.mean(0) > 0.5)


def _stuck_at(runs: Sequence[Trajectory], at: int, usual: Usual | None) -> str:
    """A machine at rest holds its readings too, so something else must move meanwhile."""
    rows, stuck, value = sum(len(run.controls) for run in runs), 0, 0.0
    for run in runs:
        repeats = _repeats(np.asarray(run.states[:, at : at + 1]))[:, 0]
        end, count = int(repeats.argmax()), int(repeats.max())
        patience = usual.patience[at] if usual else len(run.controls)
        if count < max(patience, min(_STUCK_ROWS, len(run.controls)), _LEAST_ROWS):
            continue
        spreads = np.delete(_spread(run.states[end - count : end + 1]), at)
        # A sensor that never repeats itself has noise, which shows at rest too.
        is_noisy = usual is None or patience <= 2 * _LONGER
        least = 0 if usual is None or is_noisy else _MOVING * np.delete(usual.spread, at)
        is_driven = is_noisy and count == len(run.controls) and _spread(run.controls).any()
        if (spreads > least).any() or is_driven:
            stuck, value = stuck + count, float(run.states[end, at])
    if stuck < _STUCK_SHARE * rows:
        return ""
    return f"is stuck at {value:.6g}" + f" for {stuck:,} of {rows:,} rows" * (stuck < rows)


def _without_padding(run: Trajectory) -> Trajectory:
    """Runs of unequal length are often padded with NaN at an end, in all outputs at once."""
    read = np.flatnonzero(~np.isnan(run.states).all(1))
    if len(read) < 2 or np.ptp(read) == len(run.controls):
        return run
    return Trajectory(run.states[read[0] : read[-1] + 1], run.controls[read[0] : read[-1]])


def find_dead(runs: Sequence[Trajectory], kept: Known | None) -> dict[int, str]:
    """What is wrong with each, by its place among the outputs and then the inputs. An input may
    well hold still, so it counts only if it is blank."""
    runs = list(map(_without_padding, runs))
    outputs, inputs = (
        [np.asarray(getattr(r, role)) for r in runs] for role in ("states", "controls")
    )
    is_blank = np.append(_blank(outputs), _blank(inputs))
    found = dict.fromkeys(np.flatnonzero(is_blank).tolist(), BLANK)
    holds = np.max([_repeats(each).max(0) for each in outputs], axis=0)
    is_white = _is_white(outputs) & (len(holds) > 1) & (sum(map(len, outputs)) > _STUCK_ROWS)
    if not (is_white | (holds >= _LEAST_ROWS)).any():
        return found
    usual = usual_of(kept) if kept else None
    for at in np.flatnonzero(holds >= _LEAST_ROWS).tolist():
        if at not in found and (text := _stuck_at(runs, at, usual)):
            found[at] = text
    if usual:
        spreads = np.max([_spread(each) for each in outputs], axis=0)
        is_silent = is_white & ~usual.is_white & (spreads < _SILENT * usual.spread)
        if (~is_white & (spreads > _MOVING * usual.spread)).any():
            found = dict.fromkeys(np.flatnonzero(is_silent).tolist(), "shows only noise") | found
    return dict(sorted(found.items()))
