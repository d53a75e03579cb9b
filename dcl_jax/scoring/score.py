"""Hold-out validation: identify runs whose parameters are known, and compare with the truth.

An error is the estimate less the truth. The coverage is the share of the intervals that hold the
truth, and should be near their level. Runs that the model was fitted on flatter it, so they are
recognised and marked, either by their hash or by samples that they share with the known runs.

`dcl.score` and the command `dcl-jax score` both end up here. A recording whose parameters change is
cut into pieces in which they are steady. A stretch is a part of a piece that has no missing sample.
"""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from dcl_jax.data.provenance import short_names
from dcl_jax.data.recordings import (
    Recording,
    Trajectory,
    checked_recordings,
    concatenate_rows,
    cut_run,
    in_order_of,
    to_rows,
    whole_stretches,
    with_fields,
)
from dcl_jax.data.sweeps import steady_pieces
from dcl_jax.estimation.estimate import Estimate
from dcl_jax.estimation.identify import identify_batch
from dcl_jax.estimation.provenance import run_hash
from dcl_jax.logs.reading import LogFiles
from dcl_jax.models.checks import require_model, require_params
from dcl_jax.models.model import Model
from dcl_jax.runtime.display import Shown, Table, counted, rounded, with_interval
from dcl_jax.runtime.numbers import USUAL_LEVEL
from dcl_jax.storage.writing import frame_as_csv, save_text
from dcl_jax.validation.folds import overlaps


def estimates_table(sources: Sequence[str], estimates: Sequence[Estimate]) -> pd.DataFrame:
    """Return a table with a row for each query and parameter. `sources` names the queries."""
    rows = []
    for source, estimate in zip(sources, estimates, strict=True):
        figures = zip(estimate.names, estimate.params, estimate.lower, estimate.upper, strict=True)
        rows += [(source, *row, list(estimate.codes)) for row in figures]
    columns = ["source", "parameter", "estimate", "lower", "upper", "codes"]
    return pd.DataFrame(rows, columns=columns)


@dataclass(frozen=True, repr=False)
class Score(Shown):
    """A score shows how well a model identified runs with known parameters. It prints as tables.

    Attributes:
        table: a DataFrame with a row for each run and parameter. Its columns are `source`,
            `parameter`, `truth`, `estimate`, `error` (the estimate less the truth), `lower`,
            `upper`, `covered` (whether the interval holds the truth), `codes` (of the warnings),
            and `known` (whether the model was fitted on that run).
        estimates: what `identify` gave for each run.
        notes: remarks on runs that the model was fitted on, that lie outside its range, or that
            were too short.
        level: the share of the intervals that should hold the truth.
    """

    table: pd.DataFrame
    estimates: list[Estimate]
    notes: list[str]
    level: float = USUAL_LEVEL

    @property
    def summary(self) -> pd.DataFrame:
        """This DataFrame sums up the table, with a row for each parameter.

        `runs` counts the scored runs. `median_error` and `worst_error` are the median and the
        largest absolute error, and `bias` is the mean error. `coverage` is the share of the runs
        whose interval holds the truth, and `warned` is the share that have a warning.
        """
        table = self.table.assign(size=self.table.error.abs(), warned=self.table.codes.map(bool))
        return table.groupby("parameter", sort=False).agg(
            runs=("error", "size"),
            median_error=("size", "median"),
            worst_error=("size", "max"),
            bias=("error", "mean"),
            coverage=("covered", "mean"),
            warned=("warned", "mean"),
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the summary, the table, the notes and the level as plain values for JSON."""
        return {
            "summary": self.summary.to_dict("index"),
            "table": self.table.to_dict("records"),
            "notes": self.notes,
            "level": self.level,
        }

    def to_csv(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the table. A file that dcl-jax did not write is replaced only with `overwrite`."""
        save_text(path, frame_as_csv(self.table), overwrite)

    def to_json(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the summary, the table and the notes, with `overwrite` as in `to_csv`."""
        save_text(path, json.dumps(self.as_dict(), indent=1, allow_nan=False), overwrite)

    def plot(self, *, ax: Any = None) -> Any:
        """Return a Matplotlib figure of the estimates and their errors against the truth."""
        from dcl_jax.plots import plot_score

        return plot_score(self, ax=ax)

    def summary_rows(self) -> Table:
        """Return the summary as rows of text under a header, for printing and for the report."""
        held = f"held by the {100 * self.level:g}% interval"
        rows = [["parameter", "median error", "worst error", "bias", held, "warned"]]
        for row in self.summary.itertuples():
            errors = map(rounded, (row.median_error, row.worst_error, row.bias))
            counts = (round(share * row.runs) for share in (row.coverage, row.warned))
            rows.append([str(row.Index), *errors, *(f"{count} of {row.runs}" for count in counts)])
        return rows

    def run_rows(self) -> Table:
        """Return the table as rows of text under a header, for printing and for the report."""
        rows = [["run", "parameter", "truth", "estimate", "error", "interval", "held", "warnings"]]
        for row in self.table.itertuples():
            estimate, interval = with_interval(row.estimate, row.lower, row.upper)
            figures = f"{row.truth:.6g}", estimate, rounded(row.error), interval
            source = f"{row.source} (known)" if row.known else row.source
            held = "yes" if row.covered else "no"
            rows.append([source, row.parameter, *figures, held, ", ".join(row.codes)])
        return rows

    def _blocks(self) -> list[str | Table]:
        return [self.run_rows(), self.summary_rows(), *(f"Note: {note}" for note in self.notes)]


class _Run(NamedTuple):
    """A run to be scored. It lies at one value of the parameters, and is identified as one query.

    Attributes:
        source: the name under which it is listed.
        truth: its true parameters.
        pieces: the parts of its recording that lie at this value, between any gaps.
        is_known: whether its hash shows that the fit read it.
    """

    source: str
    truth: np.ndarray
    pieces: list[Recording]
    is_known: bool

    def stretches(self, model: Model) -> list[Recording]:
        """Return the run's stretches, with only the outputs and inputs that the model reads."""
        return [part for piece in self.pieces for part in _unbroken(model.channels.take(piece))]


def _unbroken(recording: Recording) -> list[Recording]:
    """Return the stretches between a recording's gaps. A channel that is all blank makes no gap."""
    if not isinstance(recording, Trajectory):
        return [recording]
    states, controls = (
        np.where(np.isnan(values).all(0), 0.0, values)
        for values in (recording.states, recording.controls)
    )
    filled = with_fields(recording, states=states, controls=controls)
    return [*cut_run(filled, whole_stretches(states, controls))]


def _labelled_runs(model: Model, data: Any) -> Iterator[_Run]:
    """Yield the runs to score, each with its true parameters and a name.

    A run whose parameters change is cut into steady pieces, as in the fit. Pieces of one recording
    that have the same value form one run. Where a source gives several runs, they are numbered.
    """
    if isinstance(data, LogFiles):
        # A log that is read as a query may have a blank sensor. Its runs still have parameters.
        data = list(data.read(range(len(data)), query=True))
    recordings = checked_recordings(data)
    # `_log` tells the file that a recording was read from, and `part` its sheet or group there.
    logs = [getattr(recording, "_log", None) for recording in recordings]
    paths = [log.path for log in logs if log]
    names = dict(zip(paths, short_names(paths), strict=True))
    spans = np.asarray(model.bounds.span)
    # The fit noted a hash of each run that it read.
    hashes = {digest for file in getattr(model.provenance, "sources", ()) for digest in file.runs}
    runs: dict[tuple, _Run] = {}
    for index, (given, log) in enumerate(zip(recordings, logs, strict=True)):
        recording = in_order_of(model.columns, given)
        source = names[log.path] + log.part if log else f"runs[{index}]"
        if recording.params is None or recording.params.shape[-1] != len(spans):
            raise ValueError(
                f"{source} does not hold the true {', '.join(model.columns.params)}. Give each run "
                "its params, and read logs without query=True."
            )
        is_known = any(run_hash(part) in hashes for part in _unbroken(recording))
        # Recordings that were cut from one original share an `_origin`.
        origin = getattr(recording, "_origin", None)
        for piece in steady_pieces(recording, np.where(spans > 0, spans, 1.0)):
            labels = np.atleast_2d(np.asarray(piece.params))
            if np.ptp(labels, axis=0).any():
                raise ValueError(f"{source} has rows at several values. Pass one run for each.")
            key = origin.key if origin else index, *labels[0].tolist()
            runs.setdefault(key, _Run(source, labels[0], [], is_known)).pieces.append(piece)
    counts = Counter(run.source for run in runs.values())
    seen = Counter[str]()
    for run in runs.values():
        seen[run.source] += 1
        number = f", run {seen[run.source]}" if counts[run.source] > 1 else ""
        yield run._replace(source=run.source + number)


def _shares_samples(model: Model, runs: list[_Run]) -> np.ndarray:
    """Return whether each run holds samples of the known runs that the model keeps.

    Unlike a hash, this recognises a known run however it was cut.
    """
    if (known := jax.device_get(model._known)) is None:
        return np.zeros(len(runs), bool)
    parts = [known.runs.rows, *(to_rows(run.stretches(model)) for run in runs)]
    owners = np.repeat(np.arange(len(parts)), [rows.size for rows in parts])
    # Owner 0 is all of the known runs, so row 0 tells which of the others share samples with them.
    return overlaps(concatenate_rows(parts), owners)[[0]].toarray()[0, 1:] > 0


def score(model: Model, runs: Any, *, level: float = USUAL_LEVEL, **options: Any) -> Score:
    """Identify each run as `identify` does, and compare the estimate with its true parameters.

    Args:
        runs: a list of Trajectory objects with their params, or `LogFiles`. The pieces of one
            recording between its gaps count as one run. A run whose parameters change is cut into
            steady pieces.
        level, options: the keyword arguments of `identify`.
    """
    require_model(model)
    names = require_params(model)
    labelled = list(_labelled_runs(model, runs))
    # `delays` counts the past samples that the model stacks into a state, before its first
    # prediction.
    least = model.default.least_rows + model.delays
    scored = [
        run for run in labelled if any(len(part.controls) >= least for part in run.stretches(model))
    ]
    notes = []
    if len(scored) < len(labelled):
        notes.append(
            f"{counted(len(labelled) - len(scored), 'run')} had fewer than the {least} steps that "
            "the model needs, and could not be scored."
        )
    if not scored:
        raise ValueError(f"{notes[0]} Record for longer.")
    estimates = identify_batch(model, [run.pieces for run in scored], level=level, **options)
    is_known = _shares_samples(model, scored) | [run.is_known for run in scored]
    if is_known.any():
        notes.append(
            f"{is_known.sum()} of {counted(len(scored), 'run')} were among the known runs of the "
            "fit, so their errors are too small. Score runs that the model has not seen."
        )
    lower, upper = model.bounds
    if outside := sum(((run.truth < lower) | (run.truth > upper)).any() for run in scored):
        notes.append(
            f"{outside} of {counted(len(scored), 'run')} lie outside the range of the known runs, "
            "where the model's accuracy does not hold."
        )
    table = estimates_table([run.source for run in scored], estimates)
    table.insert(2, "truth", np.concatenate([run.truth for run in scored]))
    table.insert(4, "error", table.estimate - table.truth)
    table.insert(7, "covered", table.truth.between(table.lower, table.upper))
    return Score(table.assign(known=np.repeat(is_known, len(names))), estimates, notes, level)
