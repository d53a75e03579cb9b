"""Reservoir sampling: one pass over the data finds its extent, and draws a bounded sample.

`fit` makes every choice on that sample, which is the union of two lotteries. Short pieces from
everywhere show the states that the machine visits, and a few long stretches show how it moves over
time. Each piece and each stretch draws a random ticket, and the lowest tickets win. So the samples
of chunks and of processes can be merged by holding the lotteries again.

A row is one transition, and a stretch is a whole run or a long part of one. A chunk is the rows
that are read at a time. The processes are those of a JAX job on several hosts, each of which reads
its own share of the data.

A recording is what the user passed: a `Trajectory`, which holds samples in order of time, or
`Transitions`, which are single steps in any order. A run is an unbroken part of a recording, though
within Transitions each run counts as a recording of its own.

A label is a known θ only in `label_counts`, `_summed_by_label` and _MOST_LABELS, and in the list of
labels that `survey` makes with them. Elsewhere it is a whole number that says which run, recording,
group or stretch a row belongs to.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.recordings import Rows, concatenate_rows, split_rows, too_short
from dcl_jax.data.stream import Source, chunks, labelled_chunks, require_one_step
from dcl_jax.runtime import processes
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.effort import Effort
from dcl_jax.search.box import Box
from dcl_jax.validation.region import Region, region_of

# This many rows are read at a time, which bounds the memory.
CHUNK_ROWS = 100_000
# The short pieces have SAMPLE_ROWS rows in all. The one-step model is a sum of kernel functions, by
# default at up to 2,048 points, so its tuning has about ten rows for each weight. A piece has up to
# _PIECE_ROWS rows, which still show how noise is correlated.
SAMPLE_ROWS, _PIECE_ROWS = 24_000, 200
# The sample holds at most _MOST_STRETCHES stretches, with STRETCH_ROWS rows in all. That bounds the
# time and the memory of cross-validation.
STRETCH_ROWS, _MOST_STRETCHES = 120_000, 120
# These are a stretch's most and fewest rows. The longest holds a dozen cycles even of an
# oscillation so slow that one cycle takes 500 rows, and the shortest is the least that shows any
# motion.
_LONGEST_STRETCH, _SHORTEST_STRETCH = 6000, 8
# With more distinct θ than this, the data is taken for single rows at scattered values, and its
# labels are not listed.
_MOST_LABELS = 1000
# Runs, recordings and rows get numbers, of which this many low bits count within one process. The
# bits above them hold the process's index, which keeps the processes apart.
_COUNTING_BITS = 44


class Labels(NamedTuple):
    """The numbers of the run, the recording and the group that each row belongs to.

    A recording is what the user passed. A gap or a spike cuts it into several unbroken runs.
    """

    runs: Int[AnyArray, " rows"]
    recordings: Int[AnyArray, " rows"]
    groups: Int[AnyArray, " rows"]


class Sample(NamedTuple):
    """Some rows of the data.

    Attributes:
        positions, tickets: each row's place in the data, and the lottery ticket of its short piece.
        stretches, stretch_tickets: the number of its stretch, or -1 if it is in none, and that
            stretch's ticket.
    """

    rows: Rows
    labels: Labels
    positions: Int[np.ndarray, " rows"]
    tickets: Float[np.ndarray, " rows"]
    stretches: Int[np.ndarray, " rows"]
    stretch_tickets: Float[np.ndarray, " rows"]

    @property
    def is_scattered(self) -> Bool[np.ndarray, " rows"]:
        """Mark the rows that won the lottery of short pieces."""
        won = np.zeros(self.rows.size, bool)
        won[np.argsort(self.tickets, kind="stable")[:SAMPLE_ROWS]] = True
        return won

    def take(self, index: Any) -> Rows:
        """Return these rows, with a run starting wherever they skip some of the data."""
        rows = self.rows.take(index)
        return rows._replace(starts=rows.starts | (np.diff(self.positions[index], prepend=-2) != 1))


class Survey(NamedTuple):
    """The sample, what all of the data covers, and the way back to that data.

    Attributes:
        holds_all_stretches: whether every stretch of the data is in the sample.
        label_counts: a row for each distinct θ, which holds θ and then its number of recordings. It
            is None if there are too many.
        delays: the number of past samples that are stacked onto each row's state.
    """

    sample: Sample
    region: Region
    total_rows: int
    holds_all_stretches: bool
    label_counts: Float[np.ndarray, "labels columns"] | None
    source: Source
    columns: Columns
    delays: int

    def named(self, given: Columns | None) -> "Survey":
        """Return the survey with the `given` names for its columns, in place of numbers.

        `given` also holds the time step, which each process may have measured from its own logs.
        So this is where the processes' steps are checked to agree.
        """
        columns = name_columns(given, self.sample.rows.sizes)
        require_one_step([float(step) for step in processes.gather(np.array(columns.step or 0.0))])
        return self._replace(columns=columns)

    def all_stretches(self) -> Iterator[Rows]:
        """Read this process's share of the data anew, and yield each stretch of it."""
        for rows in chunks(self.source, self.delays, CHUNK_ROWS):
            labels = cut_stretches(rows.starts)
            yield from split_rows(rows.take(labels >= 0), labels[labels >= 0])


def cut_stretches(starts: Bool[AnyArray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Return the index at which each row's stretch begins, or -1 if its run is too short.

    `starts` marks the rows that begin a run. Each run is cut into equal stretches of at most
    _LONGEST_STRETCH rows.
    """
    index = np.arange(len(starts))
    begins = np.asarray(starts) | (index == 0)
    first, run = np.flatnonzero(begins), np.cumsum(begins) - 1
    lengths = np.diff(first, append=len(starts))[run]
    # -(-a // b) is a / b rounded up.
    size = -(-lengths // -(-lengths // _LONGEST_STRETCH))
    return np.where(lengths >= _SHORTEST_STRETCH, index - (index - first[run]) % size, -1)


def _winning_stretches(sample: Sample) -> Bool[np.ndarray, " rows"]:
    """Mark the rows of the stretches that win their lottery.

    Every parameter value in every group gets one stretch before any gets a second.
    """
    inside = np.flatnonzero(sample.stretches >= 0)
    stretches = sample.stretches[inside]
    labels, first, sizes = np.unique(stretches, return_index=True, return_counts=True)
    tickets, params = sample.stretch_tickets[inside[first]], sample.rows.params[inside[first]]
    keys = np.column_stack([sample.labels.groups[inside[first]], params])
    cells = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    by_cell = np.lexsort((tickets, cells))
    places_in_cell = np.arange(len(labels)) - np.searchsorted(cells[by_cell], cells[by_cell])
    order = by_cell[np.argsort(places_in_cell + tickets[by_cell])][:_MOST_STRETCHES]
    return np.isin(sample.stretches, labels[order[np.cumsum(sizes[order]) <= STRETCH_ROWS]])


def _merge(samples: list[Sample]) -> Sample:
    """Join the samples, and keep only the rows that win one of the two lotteries."""
    rows = concatenate_rows([sample.rows for sample in samples])
    rest = jax.tree.map(lambda *parts: np.concatenate(parts), *(sample[1:] for sample in samples))
    merged = Sample(rows, *rest)
    in_stretch = _winning_stretches(merged)
    kept = in_stretch | merged.is_scattered
    merged = merged._replace(stretches=np.where(in_stretch, merged.stretches, -1))
    return jax.tree.map(lambda field: field[kept], merged)


def _cover(regions: list[Region], counts: list[int]) -> Region:
    """Return the smallest region that holds all of these. `counts` are their numbers of rows."""

    def hull(boxes: tuple[Box, ...]) -> Box:
        return Box(np.min([box.lower for box in boxes], 0), np.max([box.upper for box in boxes], 0))

    states, controls, params, changes = zip(*regions, strict=True)
    # A region's `change` is the root mean square of each output's change in one step, so the
    # regions' squares are averaged by their numbers of rows.
    change = np.sqrt(np.average(np.square(changes), axis=0, weights=counts))
    return Region(hull(states), hull(controls), hull(params), change)


def _summed_by_label(
    counts: list[Float[np.ndarray, "_ columns"]],
) -> Float[np.ndarray, "labels columns"]:
    """Join tables whose rows hold a θ and its number of recordings, and sum those of equal θ.

    The result is cut after one label more than _MOST_LABELS, which shows an overflow.
    """
    table = np.vstack(counts)
    labels, index = np.unique(table[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([labels, np.bincount(index.ravel(), table[:, -1])])[: _MOST_LABELS + 1]


def survey(source: Source, delays: int, effort: Effort) -> Survey:
    """Read the source once, and return its survey, which is the same on all processes.

    Data of up to SAMPLE_ROWS rows is its own sample.
    """
    rng = np.random.default_rng([effort.seed, jax.process_index()])
    (stretch_rng,) = rng.spawn(1)
    kept: list[Sample] = []
    regions, counts, label_counts = list[Region](), list[int](), list[np.ndarray]()
    last_key: Any = np.nan
    rows_in_stretches = 0
    # This process's numbers of recordings, runs and rows all begin at this offset.
    first_label = run = position = jax.process_index() << _COUNTING_BITS
    read = labelled_chunks(source, delays, CHUNK_ROWS)
    for rows, numbers in progress_bar(read, "Reading", effort.progress):
        given, groups = numbers.T
        runs, positions = run + np.cumsum(rows.starts), position + np.arange(rows.size)
        # `given` numbers the user's Trajectories, which get odd numbers here. It is -1 within
        # Transitions, where each run counts as a recording and gets an even number.
        recordings = np.where(given >= 0, 2 * (first_label + given) + 1, 2 * runs)
        pieces = np.cumsum(rows.starts | (positions % _PIECE_ROWS == 0))
        begins = cut_stretches(rows.starts)
        sample = Sample(
            rows=rows,
            labels=Labels(runs, recordings, groups),
            positions=positions,
            tickets=rng.random(pieces[-1] + 1)[pieces],
            stretches=np.where(begins >= 0, position + begins, -1),
            stretch_tickets=stretch_rng.random(rows.size)[begins],
        )
        kept = [_merge([*kept, sample])]
        # A recording counts once for each θ that it has, however gaps and chunks have cut it. The
        # process's offset is taken off its number, so that it stays exact as a float beside θ.
        keys = np.column_stack([recordings - 2 * first_label, rows.params])
        is_new = (np.diff(keys, axis=0, prepend=last_key) != 0).any(1)
        new_runs = np.column_stack([rows.params, is_new])[is_new]
        last_key = keys[-1:]
        label_counts = [_summed_by_label([*label_counts, new_runs])]
        regions.append(region_of(rows))
        counts.append(rows.size)
        rows_in_stretches += int(np.sum(begins >= 0))
        run, position = runs[-1], position + rows.size
    if not kept:
        raise too_short(delays)
    shares = processes.gather((kept[0], _cover(regions, counts), sum(counts), label_counts[0]))
    samples, regions, counts, label_counts = map(list, zip(*shares, strict=True))
    labels = _summed_by_label(label_counts)
    listed = labels if len(labels) <= _MOST_LABELS else None
    sample, region = _merge(samples), _cover(regions, counts)
    holds_all = bool(np.sum(sample.stretches >= 0) == processes.total(np.array(rows_in_stretches)))
    columns = name_columns(None, sample.rows.sizes)
    return Survey(sample, region, int(sum(counts)), holds_all, listed, source, columns, delays)
