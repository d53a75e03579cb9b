"""Training data as a stream of bounded chunks, which can be read more than once.

`fit` reads its data through a `Source`, so the data need not fit in memory. A row of a chunk is one
transition from a state to the next, and `delays` is the number of past samples that are stacked
into that state. In a fit on several processes, each process reads its own part of the data.
"""

import abc
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from dcl_jax.data.columns import Columns, same_step
from dcl_jax.data.groups import group_number
from dcl_jax.data.recordings import (
    TRANSPOSED,
    Recording,
    Rows,
    Trajectory,
    alike,
    checked_recordings,
    concatenate_rows,
    count_rows,
    looks_transposed,
    recording_rows,
    without_gaps,
)


class Source(abc.ABC):
    """Recordings that are produced on demand rather than held in memory."""

    columns: Columns | None = None

    @abc.abstractmethod
    def recordings(self) -> Iterator[Recording]:
        """Yield this process's share of the data. Each call starts from the beginning."""

    def named(self) -> Iterator[tuple[str, Recording]]:
        """Yield the recordings with the names that the user knows. A run's parts share a name."""
        for number, recording in enumerate(self.recordings(), 1):
            yield f"Run {number}", recording


def require_one_step(steps: Sequence[float | None]) -> None:
    """Raise an error if the time steps differ. None stands for a step that is not known."""
    given = [step for step in steps if step]
    if given and not same_step(min(given), max(given)):
        raise ValueError(
            f"The recordings have time steps from {min(given):g} to {max(given):g} s. Average "
            "them all down to one step."
        )


class _InMemory(Source):
    """The source for recordings that the user passed directly. It checks that they agree."""

    def __init__(self, data: Any, columns: Columns | None) -> None:
        # `alike` puts the columns of all recordings in one order.
        recordings = alike(checked_recordings(data), columns)
        given = {f"data[{at}]": recording for at, recording in enumerate(recordings)}
        self._named = [(name, part) for name in given for part in without_gaps(given[name], name)]
        if looks_transposed([run.states for run in recordings if isinstance(run, Trajectory)]):
            warnings.warn(TRANSPOSED, stacklevel=4)
        lacking = [name for name, recording in given.items() if recording.group is None]
        if 0 < len(lacking) < len(given):
            raise ValueError(
                f"{lacking[0]} has no group, and other runs have one. Give every run its group, "
                "or none."
            )
        named = {recording.columns for recording in recordings if recording.columns}
        if len({(naming.states, naming.controls, naming.params) for naming in named}) > 1:
            raise ValueError("The recordings name their columns differently. Read them all alike.")
        require_one_step([naming.step for naming in named])
        self.columns = recordings[0].columns

    def recordings(self) -> Iterator[Recording]:
        return (recording for _, recording in self._named)

    def named(self) -> Iterator[tuple[str, Recording]]:
        return iter(self._named)


def as_source(data: Any, columns: Columns | None = None) -> Source:
    return data if isinstance(data, Source) else _InMemory(data, columns)


def chunks(source: Source, delays: int, length: int) -> Iterator[Rows]:
    """Yield all rows in order, `length` at a time. Only the last chunk may be shorter."""
    return (rows for rows, _ in labelled_chunks(source, delays, length))


def labelled_chunks(
    source: Source, delays: int, length: int
) -> Iterator[tuple[Rows, Int[np.ndarray, "rows 2"]]]:
    """Yield the `chunks`, each with the number of every row's recording and of its group.

    Cross-validation uses the two numbers to leave related rows out together. Recordings are
    numbered within this process, and the pieces that were cut from one Trajectory, as at its gaps,
    share a number. Rows of Transitions have the number -1, since each run in them stands alone.
    """
    # The pieces of a recording share an `_origin`. `firsts` maps it to the first piece's index.
    parts, labels, firsts = list[Rows](), list[np.ndarray](), dict[Any, int]()
    room = length
    for at, recording in enumerate(source.recordings()):
        begin = 0
        count = count_rows(recording, delays)
        number = -1
        if isinstance(recording, Trajectory):
            number = firsts.setdefault(recording._origin.key, at) if recording._origin else at
        while begin < count:
            end = min(begin + room, count)
            # Reading one row early shows whether the cut fell inside a run.
            lead = min(begin, 1)
            parts.append(recording_rows(recording, delays, begin - lead, end).take(np.s_[lead:]))
            labels.append(np.tile([number, group_number(recording.group)], (end - begin, 1)))
            room, begin = room - (end - begin), end
            if not room:
                yield concatenate_rows(parts), np.vstack(labels)
                parts, labels, room = [], [], length
    if parts:
        yield concatenate_rows(parts), np.vstack(labels)
