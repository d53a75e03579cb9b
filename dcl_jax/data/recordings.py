"""The recordings that users pass, and their conversion to the rows of a regression.

A `Trajectory` is one unbroken run, and `Transitions` are single steps in any order. Both become
`Rows`, where row k holds a state z[k], its input u[k], the next state z[k+1] and the parameters θ.
With `delays`, that many past samples are stacked into the state, as `stack_history` defines.

In the shapes, n counts the measured states, m the controls and p the parameters. A stacked state
has s = n + delays · (n + m) entries.

On the way, columns are put in order by their names, runs are split at missing samples, and a table
that looks transposed is pointed out.
"""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.groups import Origin, as_group
from dcl_jax.data.provenance import LogFile
from dcl_jax.runtime.checks import AnyArray, as_columns, as_real, is_traced, namespace
from dcl_jax.runtime.labels import Labels, by_name, column_labels, entry_labels, positions_of

TRANSPOSE = "Time runs down the rows: transpose an array whose samples run along its columns."
TRANSPOSED = f"The states have more columns than rows, and look transposed. {TRANSPOSE}"
# A table looks transposed if the mean squared difference down its rows is this many times that
# across its columns, since neighbours in time are closer than neighbouring channels.
_SMOOTHER = 4.0
# A table needs this many columns to show whether it is smooth across them.
_LEAST_COLUMNS = 5
# A vector of params that has an entry for each row of its run is read as one changing parameter, if
# the run has more steps than this. In a shorter run it is read as that many constant parameters.
_MOST_PARAMS = 32


class _Labels(NamedTuple):
    """The column names that came with DataFrames and Series, or None for plain arrays."""

    states: Labels = None
    controls: Labels = None
    params: Labels = None


def _as_named(columns: Columns | None, *tables: Any) -> tuple[Sequence[Any], _Labels]:
    """Return the three `tables` of states, controls and params, and their own column names.

    If `columns` is given, the tables are put in its order, and their own names are dropped.
    """
    labels = [*map(column_labels, tables[:2]), entry_labels(tables[2]) or column_labels(tables[2])]
    if columns is None:
        return tables, _Labels(*labels)
    names = columns.states, columns.controls, columns.params
    return list(map(by_name, tables, labels, names, _Labels._fields)), _Labels()


def _one_per_row(value: Any, rows: int, name: str) -> AnyArray:
    """Return `value` as a table that must have `rows` rows. None becomes a table of no columns."""
    array = np.zeros((rows, 0)) if value is None else as_columns(value, name)
    if len(array) != rows:
        raise ValueError(
            f"{name} has shape {array.shape}, but states has {rows} rows. Give one row per "
            "transition, and transpose an array whose samples run along its columns."
        )
    return array


class Transitions(eqx.Module):
    """Single steps in any order: row k's control takes `states[k]` to `next_states[k]`.

    `columns` and `group` are as in a Trajectory.
    """

    states: Float[AnyArray, "rows n"]
    controls: Float[AnyArray, "rows m"]
    next_states: Float[AnyArray, "rows n"]
    params: Float[AnyArray, "rows p"] | None
    columns: Columns | None = eqx.field(static=True)
    group: Any = eqx.field(static=True, default=None)
    _labels: _Labels = eqx.field(static=True, default=_Labels(), init=False, repr=False)

    def __init__(
        self,
        states: Any,
        controls: Any,
        next_states: Any,
        params: Any = None,
        *,
        columns: Columns | None = None,
        group: Any = None,
    ) -> None:
        self.columns, self.group = columns, as_group(group)
        (states, controls, params), self._labels = _as_named(columns, states, controls, params)
        if names := column_labels(states):
            next_states = by_name(next_states, column_labels(next_states), names, "next_states")
        self.states = as_columns(states, "states")
        if self.states.size == 0:
            raise ValueError(
                f"states is empty, with shape {self.states.shape}. Give at least one row and "
                "one column."
            )
        rows = len(self.states)
        self.controls = _one_per_row(controls, rows, "controls")
        self.next_states = as_columns(next_states, "next_states")
        if self.next_states.shape != self.states.shape:
            raise ValueError(
                f"next_states has shape {self.next_states.shape}, but states has shape "
                f"{self.states.shape}. Give one successor per row of states."
            )
        self.params = None if params is None else _one_per_row(params, rows, "params")


def _run_params(values: AnyArray, steps: int) -> AnyArray:
    """Return a run's params as one vector, or as a table with a row for each step."""
    by_row = values.ndim > 0 and len(values) in (steps, steps + 1)
    if values.ndim <= 1 and not (by_row and steps > _MOST_PARAMS):
        return values.reshape(-1)
    if values.ndim > 2 or not by_row:
        raise ValueError(
            f"params has shape {values.shape}, but states has {steps + 1} rows. Give one parameter "
            f"vector, of shape (p,), or one for each row, of shape ({steps + 1}, p)."
        )
    return values.reshape(len(values), -1)[:steps]


def _which_is_transposed(states: tuple[int, ...], controls: tuple[int, ...]) -> str:
    """Return a sentence that says which of these shapes looks transposed, or an empty string."""
    time_axes = {"states looks": (1, 0), "controls looks": (0, 1), "Both look": (1, 1)}
    for subject, (state_axis, control_axis) in time_axes.items():
        samples = states[state_axis]
        if samples == max(states) and samples - controls[control_axis] in (0, 1):
            return f" {subject} transposed."
    return ""


class Trajectory(eqx.Module):
    """One unbroken run. Row k's control acts from k to k+1.

    `controls` has T or T+1 rows for T+1 states; a last row that drives nothing is dropped.
    `params` is one vector. If the parameters change slowly, give a row of them for each step.
    NaN in the states or the controls marks a missing sample, at which the run is split.
    `columns` names the columns, and the log readers fill it in. DataFrames go by their own names.
    `group` says which specimen, day or operator a known run belongs to, by any name or number. A
    fit then leaves whole groups out, and its intervals hold for a new one.
    """

    states: Float[AnyArray, "samples n"]
    controls: Float[AnyArray, "steps m"]
    params: Float[AnyArray, "*steps p"] | None
    columns: Columns | None = eqx.field(static=True)
    group: Any = eqx.field(static=True, default=None)
    # `_log` is the file that the run was read from. Pieces of one recording share an `_origin`.
    _log: LogFile | None = eqx.field(static=True, default=None, init=False, repr=False)
    _origin: Origin | None = eqx.field(static=True, default=None, init=False, repr=False)
    _labels: _Labels = eqx.field(static=True, default=_Labels(), init=False, repr=False)

    def __init__(
        self,
        states: Any,
        controls: Any,
        params: Any = None,
        *,
        columns: Columns | None = None,
        group: Any = None,
    ) -> None:
        (states, controls, params), self._labels = _as_named(columns, states, controls, params)
        self.states = as_columns(states, "states", gaps=True)
        steps = len(self.states) - 1
        if steps < 1 or self.states.size == 0:
            raise ValueError(
                f"states has shape {self.states.shape}, but a trajectory needs at least two "
                f"rows and one column. {TRANSPOSE}"
            )
        controls = np.zeros((steps, 0)) if controls is None else controls
        inputs = as_columns(controls, "controls", gaps=True)
        if len(inputs) not in (steps, steps + 1):
            raise ValueError(
                f"controls has shape {inputs.shape}, but states has {steps + 1} rows. Give "
                f"{steps} or {steps + 1} rows of controls, with time running down the rows."
                + _which_is_transposed(self.states.shape, inputs.shape)
            )
        self.controls = inputs[:steps]
        self.params = None if params is None else _run_params(as_real(params, "params"), steps)
        self.columns, self.group = columns, as_group(group)


Recording = Transitions | Trajectory


_AnyRecording = TypeVar("_AnyRecording", bound=Recording)


def with_fields(recording: _AnyRecording, **fields: Any) -> _AnyRecording:
    """Return a copy with these fields replaced. The new fields are not checked."""
    copy = object.__new__(type(recording))
    vars(copy).update(vars(recording) | fields)
    return copy


def take_columns(recording: Recording, **kept: Sequence[int] | None) -> Recording:
    """Return the recording with only some columns.

    `kept` gives their indices for any of `states`, `controls` and `params`. None keeps them all.
    """
    if isinstance(recording, Transitions):
        kept["next_states"] = kept.get("states")
    taken = {
        role: getattr(recording, role)[..., np.array(indices, int)]
        for role, indices in kept.items()
        if indices is not None and list(indices) != list(range(getattr(recording, role).shape[-1]))
    }
    return with_fields(recording, **taken) if taken else recording


def in_order_of(columns: Columns, recording: Recording) -> Recording:
    """Put the recording's columns in the order of `columns`, by its own or its tables' names."""
    kept = {}
    for role, labels in recording._labels._asdict().items():
        wanted, given = getattr(columns, role), getattr(recording.columns, role, ())
        labels = given if given and set(given) == set(wanted) else labels
        if getattr(recording, role) is not None:
            kept[role] = positions_of(labels, wanted, role, columns.names)
    names = {role: getattr(columns, role) for role in kept if kept[role] is not None}
    if not names:
        return recording
    reordered = recording.columns and dataclasses.replace(recording.columns, **names)
    return with_fields(take_columns(recording, **kept), columns=reordered, _labels=_Labels())


def alike(recordings: Sequence[Recording], given: Columns | None) -> list[Recording]:
    """Put the known runs' columns in one order, that of `given` or else that of the first run."""
    first = recordings[0]
    if (columns := given or first.columns) is None and any(first._labels):
        p = 0 if first.params is None else first.params.shape[-1]
        columns = name_columns(None, (first.states.shape[1], first.controls.shape[1], p))
        for role, labels in first._labels._asdict().items():
            labels_by_run = [getattr(run._labels, role) or labels for run in recordings]
            # Names that a run does not share with the first, such as "test1" and "test2", say
            # nothing of the order, so the columns then go by position.
            if labels and all(set(labels) & set(run_labels) for run_labels in labels_by_run):
                with suppress(ValueError):  # They do so too if a name is used twice.
                    columns = dataclasses.replace(columns, **{role: labels})
    if columns is None:
        return list(recordings)
    ordered = [in_order_of(columns, run) for run in recordings]
    is_named_anew = given is None and first.columns is None
    return [with_fields(ordered[0], columns=columns), *ordered[1:]] if is_named_anew else ordered


def of_one_recording(pieces: list[Trajectory], origin: Origin | None = None) -> list[Trajectory]:
    """Mark new pieces in place as one recording's, so that cross-validation keeps them together."""
    origin = origin or (Origin() if len(pieces) > 1 else None)
    for piece in pieces:
        object.__setattr__(piece, "_origin", origin)
    return pieces


def cut_run(run: Trajectory, steps: Iterable[slice], params: Any = None) -> list[Trajectory]:
    """Cut a run into a piece for each slice of steps. `params` may give each piece new values."""
    pieces = []
    for at, span in enumerate(steps):
        label = run.params if run.params is None or run.params.ndim < 2 else run.params[span]
        label = label if params is None else params[at]
        signals = run.states[span.start : span.stop + 1], run.controls[span]
        pieces.append(Trajectory(*signals, label, columns=run.columns, group=run.group))
    return of_one_recording(pieces, run._origin)


class Rows(NamedTuple):
    """Transitions as plain arrays for the models, with any delays stacked into the state."""

    states: Float[AnyArray, "*rows s"]
    controls: Float[AnyArray, "*rows m"]
    next_states: Float[AnyArray, "*rows n"]
    params: Float[AnyArray, "*rows p"]
    # This is true where a row does not continue the one before it.
    starts: Bool[AnyArray, "*rows"]

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of measured states, controls and parameters."""
        return self.next_states.shape[-1], self.controls.shape[-1], self.params.shape[-1]

    def take(self, index: Any) -> "Rows":
        return Rows(*(field[index] for field in self))


def split_rows(rows: Rows, labels: Int[np.ndarray, " rows"]) -> list[Rows]:
    """Cut wherever the number in `labels` changes. Each part's first row then starts a run."""
    edges = [*np.flatnonzero(np.diff(labels, prepend=labels[:1] - 1)), rows.size]
    parts = [rows.take(slice(begin, end)) for begin, end in pairwise(edges)]
    return [part._replace(starts=part.starts | (np.arange(part.size) == 0)) for part in parts]


def stack_history(
    states: Float[AnyArray, "samples n"], controls: Float[AnyArray, "steps m"], delays: int
) -> Float[AnyArray, "rows s"]:
    """Return the delay embedding, for d `delays`.

    Row k is (z[k+d], ..., z[k], u[k+d-1], ..., u[k]), with the newest sample first.
    """
    rows = len(states) - delays
    past_states = [states[lag : lag + rows] for lag in range(delays, -1, -1)]
    past_controls = [controls[lag : lag + rows] for lag in range(delays - 1, -1, -1)]
    return namespace(states, controls).concatenate(past_states + past_controls, axis=1)


def count_rows(recording: Recording, delays: int) -> int:
    """Count the transitions that have `delays` samples of history before them."""
    if isinstance(recording, Trajectory):
        return max(len(recording.controls) - delays, 0)
    if delays:
        raise ValueError(
            f"delays={delays} needs each row's history, which Transitions do not hold. Pass "
            "each run as a Trajectory."
        )
    return len(recording.states)


def recording_rows(recording: Recording, delays: int, begin: int, end: int) -> Rows:
    """Return one recording's rows from `begin` up to `end`. No more is read of a memory map."""
    xp = namespace(recording)

    def read(name: str, first: int, last: int) -> AnyArray:
        part = getattr(recording, name)[first:last]
        return as_real(xp.asarray(part), f"{name} (from row {first})" if first else name)

    params = xp.zeros((end - begin, 0))
    if isinstance(recording, Transitions):
        states, next_states = read("states", begin, end), read("next_states", begin, end)
        if recording.params is not None:
            params = read("params", begin, end)
        breaks = (states[1:] != next_states[:-1]).any(1) | (params[1:] != params[:-1]).any(1)
        starts = xp.concatenate([xp.ones(1, bool), breaks])
        return Rows(states, read("controls", begin, end), next_states, params, starts)
    samples = read("states", begin, end + delays + 1)
    controls = read("controls", begin, end + delays)
    if recording.params is not None and np.ndim(recording.params) == 2:
        params = read("params", begin + delays, end + delays)
    elif recording.params is not None:
        params = xp.tile(recording.params, (end - begin, 1))
    history = stack_history(samples, controls, delays)[:-1]
    starts = np.arange(end - begin) == 0
    return Rows(history, controls[delays:], samples[delays + 1 :], params, starts)


def looks_transposed(tables: Sequence[AnyArray]) -> bool:
    """Return whether all tables are wider than long, and change more smoothly across than down."""
    if not tables or any(table.shape[1] < max(len(table) + 1, _LEAST_COLUMNS) for table in tables):
        return False
    down, across = (
        np.mean([np.mean(np.diff(table, axis=axis) ** 2) for table in tables]) for axis in (0, 1)
    )
    return bool(down > _SMOOTHER * across)


def whole_stretches(
    states: Float[np.ndarray, "samples n"], controls: Float[np.ndarray, "steps m"]
) -> list[slice]:
    """Return a slice for each unbroken series of steps with no NaN in an input or either state."""
    present = ~np.isnan(states).any(1)
    sound = present[:-1] & present[1:] & ~np.isnan(controls).any(1)
    edges = np.flatnonzero(np.diff(sound, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def without_gaps(recording: Recording, name: str = "A run") -> list[Recording]:
    """Split a run at its missing samples, and warn if it has any.

    A memory map is too large to search, so it is left whole and checked as it is read.
    """
    states, controls = recording.states, recording.controls
    if isinstance(recording, Transitions):
        return [recording]
    unread = any(isinstance(array, np.memmap) or is_traced(array) for array in (states, controls))
    if unread or not (missing := np.isnan(states).sum() + np.isnan(controls).sum()):
        return [recording]
    parts = cut_run(recording, whole_stretches(np.asarray(states), np.asarray(controls)))
    if not parts:
        raise ValueError(
            f"{name} has {missing} NaN value(s), and no two successive samples without one. Leave "
            "out an empty column, and bring a slower sensor to the others' rate."
        )
    warnings.warn(
        f"{name} has {missing} NaN value(s); it is used as {len(parts)} run(s).", stacklevel=3
    )
    return [*parts]


def as_recordings(data: Any) -> list[Recording]:
    """Return the user's data as a list of recordings, with runs split at missing samples."""
    return [part for recording in checked_recordings(data) for part in without_gaps(recording)]


def checked_recordings(data: Any) -> list[Recording]:
    """Return the user's data as a list, or raise an error unless it is one or more recordings."""
    recordings = list(data) if isinstance(data, list | tuple) else [data]
    for recording in recordings:
        if not isinstance(recording, Recording):
            message = (
                "Expected a Trajectory, Transitions or a list of them, but got "
                f"{type(recording).__name__}. Wrap arrays in dcl.Trajectory(states, controls), "
                "and read files or DataFrames with dcl.read_logs."
            )
            # A bare array is probably laid out as time-series libraries do it.
            if getattr(recording, "ndim", 0) in (2, 3) and not hasattr(recording, "iloc"):
                message += (
                    " For X of shape (cases, channels, time) and its y, pass the one list "
                    "[dcl.Trajectory(x.T, None, value) for x, value in zip(X, y)]."
                )
            raise TypeError(message)
    if not recordings:
        raise ValueError("The list of recordings is empty. Give at least one.")
    return recordings


def require_same_sizes(first: tuple[int, int, int], other: tuple[int, int, int]) -> None:
    if first != other:
        hint = f" {TRANSPOSE}" if first[0] != other[0] else ""
        raise ValueError(
            f"The recordings disagree: one has {first} states, controls and parameters, and "
            f"another {other}. Give every recording the same columns, and its params.{hint}"
        )


def concatenate_rows(parts: Sequence[Rows]) -> Rows:
    for part in parts:
        require_same_sizes(parts[0].sizes, part.sizes)
    return jax.tree.map(lambda *fields: namespace(fields).concatenate(fields), *parts)


def too_short(delays: int) -> ValueError:
    return ValueError(
        f"No run is long enough for delays={delays}: one needs at least {delays + 2} samples. "
        "Record for longer, or use fewer delays."
    )


def to_rows(data: Any, delays: int = 0) -> Rows:
    """Return all rows of the data, in memory. No history crosses from one run into the next."""
    counted = [(recording, count_rows(recording, delays)) for recording in as_recordings(data)]
    parts = [recording_rows(recording, delays, 0, count) for recording, count in counted if count]
    if not parts:
        raise too_short(delays)
    return concatenate_rows(parts)


def with_delays(rows: Rows, delays: int) -> Rows:
    """Stack `delays` past samples into the states of rows that have none. The params are lost."""
    if not delays:
        return rows
    runs = split_rows(rows, np.cumsum(rows.starts))
    samples = [(np.vstack([run.states[:1], run.next_states]), run.controls) for run in runs]
    return to_rows([Trajectory(*run) for run in samples], delays)
