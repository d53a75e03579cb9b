"""One pass over the data: its extent, and a bounded sample to make every choice on."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.recordings import Rows, concatenate_rows, too_short
from dcl_jax.data.stream import Source, chunks
from dcl_jax.model.form import Box, Region, region_of
from dcl_jax.runtime import processes
from dcl_jax.runtime.progress import progress_bar

SAMPLE_ROWS = 24_000
# Runs are sampled in pieces this long, so that held-out pieces can be treated as queries.
_PIECE_ROWS = 200
_CHUNK_ROWS = 100_000


class Sample(NamedTuple):
    rows: Rows
    runs: Int[np.ndarray, " rows"]
    # The position of each row in the data, and the lottery ticket of its piece.
    positions: Int[np.ndarray, " rows"]
    tickets: Float[np.ndarray, " rows"]


class Survey(NamedTuple):
    rows: Rows
    runs: Int[np.ndarray, " rows"]
    region: Region
    total_rows: int


def _merge(samples: list[Sample]) -> Sample:
    rows = concatenate_rows([sample.rows for sample in samples])
    merged = Sample(rows, *map(np.concatenate, zip(*(each[1:] for each in samples), strict=True)))
    kept = np.sort(np.argsort(merged.tickets, kind="stable")[:SAMPLE_ROWS])
    return jax.tree.map(lambda field: field[kept], merged)


def _cover(regions: list[Region], counts: list[int]) -> Region:
    def hull(boxes: tuple[Box, ...]) -> Box:
        return Box(np.min([box.lower for box in boxes], 0), np.max([box.upper for box in boxes], 0))

    states, controls, params, changes = zip(*regions, strict=True)
    change = np.sqrt(np.average(np.square(changes), axis=0, weights=counts))
    return Region(hull(states), hull(controls), hull(params), change)


def survey(source: Source, delays: int, seed: int, progress: bool | None) -> Survey:
    """Data of up to SAMPLE_ROWS rows is its own sample. All processes get the same survey."""
    rng = np.random.default_rng([seed, jax.process_index()])
    kept: list[Sample] = []
    regions, counts = [], []
    # Offsets keep one process's runs and rows apart from another's.
    run = position = jax.process_index() << 44
    for rows in progress_bar(chunks(source, delays, _CHUNK_ROWS), "Reading", progress):
        runs, positions = run + np.cumsum(rows.starts), position + np.arange(rows.size)
        pieces = np.cumsum(rows.starts | (positions % _PIECE_ROWS == 0))
        sample = Sample(rows, runs, positions, rng.random(pieces[-1] + 1)[pieces])
        kept = [_merge([*kept, sample])]
        regions.append(region_of(rows))
        counts.append(rows.size)
        run, position = runs[-1], position + rows.size
    if not kept:
        raise too_short(delays)
    shares = processes.gather((kept[0], _cover(regions, counts), sum(counts)))
    samples, regions, counts = map(list, zip(*shares, strict=True))
    sample = _merge(samples)
    starts = sample.rows.starts | (np.diff(sample.positions, prepend=-2) != 1)
    return Survey(
        sample.rows._replace(starts=starts), sample.runs, _cover(regions, counts), int(sum(counts))
    )
