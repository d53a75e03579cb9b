"""Detection of dead sensors, which tell nothing in a recording.

`identify`, `track` and `forecast` look for them in a query. A sensor is dead if it is blank (NaN),
if it is stuck at one value while the machine moves, or if it shows only faint white noise while
another output moves. The known runs show what is usual for each. In shapes, n counts the outputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.recordings import Trajectory
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.validation.known import KnownRuns

BLANK = "is blank"
# A sensor is stuck once it has held one value this many times as long as in any known run.
_LONGER = 3
# To set a sensor aside for the whole recording, it must be stuck for _STUCK_ROWS rows or for a
# whole run, and for the share _STUCK_SHARE of all rows.
_STUCK_ROWS, _STUCK_SHARE = 20, 0.1
# A run, or a hold of one value, shows too little if it has fewer rows than this.
_LEAST_ROWS = 8
# These are shares of an output's least standard deviation in any known run. The output moves if its
# own is above _MOVING, and is silent if it is below _SILENT.
_MOVING, _SILENT = 0.3, 0.1
# A signal counts as white if its steps have over this many times its own variance. For white noise
# that ratio is 2.
_WHITE = 1.5


class Usual(NamedTuple):
    """How each output behaved in the known runs.

    Attributes:
        patience: the number of repeats of one value that show it stuck. That is infinite if it held
            one value for half of some known run.
        spread: its least standard deviation in any run.
        is_white: whether it looked like white noise there too.
    """

    patience: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]
    is_white: Bool[np.ndarray, " n"]


def _repeats(samples: Float[np.ndarray, "rows n"]) -> Int[np.ndarray, "rows n"]:
    """Return for how many steps each reading has stood unchanged."""
    rows = np.arange(len(samples))[:, None]
    is_new = np.diff(samples, axis=0, prepend=np.nan) != 0
    return rows - np.maximum.accumulate(rows * is_new)


def _is_white(runs: Sequence[np.ndarray]) -> Bool[np.ndarray, " n"]:
    """Mark the signals that change from row to row about as much as white noise does."""
    steps = sum(np.nansum(np.diff(run, axis=0) ** 2, axis=0) for run in runs)
    return np.asarray(steps > _WHITE * sum(len(run) * _spread(run) ** 2 for run in runs))


def _spread(samples: Float[AnyArray, "rows n"]) -> Float[np.ndarray, " n"]:
    """Return each column's standard deviation without its blanks, or 0 if all of it is blank."""
    return np.ma.masked_invalid(samples).std(0).filled(0)


def usual_of(known: KnownRuns) -> Usual:
    """Measure how each output behaved in the known runs that a model keeps."""
    outputs, starts = jax.device_get((known.runs.outputs, known.runs.rows.starts))
    runs = [run for run in np.split(outputs, np.flatnonzero(starts)[1:]) if len(run) >= _LEAST_ROWS]
    holds = np.array([_repeats(run).max(0) for run in runs])
    holds_still = (2 * holds >= np.array([len(run) for run in runs])[:, None]).any(0)
    patience = np.where(holds_still, np.inf, _LONGER * (holds.max(0) + 1))
    return Usual(patience, np.min([run.std(0) for run in runs], axis=0), _is_white(runs))


def _blank(signals: Sequence[np.ndarray]) -> Bool[np.ndarray, " k"]:
    """Mark the channels whose blanks would cost more than half of the transitions."""
    gaps = [np.isnan(run[1:] + run[:-1] if len(run) > 1 else run) for run in signals]
    return np.asarray(np.vstack(gaps).mean(0) > 0.5)


def _how_stuck(runs: Sequence[Trajectory], output: int, usual: Usual | None) -> str:
    """Return a phrase that says how this output is stuck, or "" if it is not.

    A machine at rest holds its readings too, so something else must move meanwhile. `output` is the
    output's index. Without `usual`, as for a model that keeps no runs, it must be stuck for a whole
    run.
    """
    stuck_rows = 0
    for run in runs:
        repeats = _repeats(np.asarray(run.states[:, output : output + 1]))[:, 0]
        end, count = int(repeats.argmax()), int(repeats.max())
        patience = usual.patience[output] if usual else len(run.controls)
        if count < max(patience, min(_STUCK_ROWS, len(run.controls)), _LEAST_ROWS):
            continue
        spreads = np.delete(_spread(run.states[end - count : end + 1]), output)
        # A sensor that hardly repeats itself in the known runs has noise, which shows at rest too.
        is_noisy = usual is None or patience <= 2 * _LONGER
        least = 0 if usual is None or is_noisy else _MOVING * np.delete(usual.spread, output)
        # If such a sensor holds for a whole run, it is enough that an input moves.
        is_driven = is_noisy and count == len(run.controls) and _spread(run.controls).any()
        if (spreads > least).any() or is_driven:
            stuck_rows += count
            text = f"is stuck at {float(run.states[end, output]):.6g}"
    rows = sum(len(run.controls) for run in runs)
    if stuck_rows < _STUCK_SHARE * rows:
        return ""
    return f"{text} for {stuck_rows:,} of {rows:,} rows" if stuck_rows < rows else text


def _without_padding(run: Trajectory) -> Trajectory:
    """Return the run without the rows at its ends in which every output is NaN.

    Runs of unequal length are often padded in that way.
    """
    read = np.flatnonzero(~np.isnan(run.states).all(1))
    if len(read) < 2 or np.ptp(read) == len(run.controls):
        return run
    return Trajectory(run.states[read[0] : read[-1] + 1], run.controls[read[0] : read[-1]])


def find_dead(runs: Sequence[Trajectory], known: KnownRuns | None) -> dict[int, str]:
    """Return what is wrong with each dead channel, by its index among the outputs and then inputs.

    Each text is a phrase such as "is blank". `known` holds the known runs, if the model has kept
    any. An input may well hold still, so it counts only if it is blank.
    """
    runs = list(map(_without_padding, runs))
    outputs = [np.asarray(run.states) for run in runs]
    inputs = [np.asarray(run.controls) for run in runs]
    is_blank = np.append(_blank(outputs), _blank(inputs))
    dead = dict.fromkeys(np.flatnonzero(is_blank).tolist(), BLANK)
    holds = np.max([_repeats(samples).max(0) for samples in outputs], axis=0)
    is_white = _is_white(outputs) & (len(holds) > 1) & (sum(map(len, outputs)) > _STUCK_ROWS)
    if not (is_white | (holds >= _LEAST_ROWS)).any():
        return dead
    usual = usual_of(known) if known else None
    for output in np.flatnonzero(holds >= _LEAST_ROWS).tolist():
        if output not in dead and (text := _how_stuck(runs, output, usual)):
            dead[output] = text
    if usual:
        spreads = np.max([_spread(samples) for samples in outputs], axis=0)
        is_silent = is_white & ~usual.is_white & (spreads < _SILENT * usual.spread)
        if (~is_white & (spreads > _MOVING * usual.spread)).any():
            dead = dict.fromkeys(np.flatnonzero(is_silent).tolist(), "shows only noise") | dead
    return dict(sorted(dead.items()))
