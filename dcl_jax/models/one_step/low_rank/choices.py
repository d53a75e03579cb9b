"""What the user fixed about the low-rank fit, and the limits that follow from the memory budget."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from dcl_jax.data.channels import Channels, OnChannels, OnKeptChannels
from dcl_jax.data.columns import Columns, coordinate_names, name_columns
from dcl_jax.data.recordings import Rows, concatenate_rows, require_same_sizes, too_short
from dcl_jax.data.stream import as_source, chunks
from dcl_jax.runtime.checks import as_positive, require_count
from dcl_jax.runtime.memory import FLOAT_BYTES, block_bytes

# Candidates for the centres. A few for each centre let the pivots choose well.
POOL_ROWS = 5000
# The fit's time goes with its square, and beyond it rounding limits the error anyway.
_DEFAULT_RANK = 2048
# A budget that allows no more than a toy is a slip.
_LEAST_RANK = 64
# Matrices of rank² entries alive at once: one per fold, and the factorisations' copies.
_SQUARE_COPIES = 16
# What a block of pivots holds for each candidate, beside two copies of the factor.
_FLOATS_PER_CANDIDATE = 1024
# A block of the normal equations' rows: fewer leave the product slow, and more gain nothing.
_BLOCK_ROWS = 64, 8192


@dataclass(frozen=True)
class Choices:
    """`widths` and `centres` are as the user gave them, until `laid_out` for the data's columns.

    `are_given` says whether the user set any of them.
    """

    physics: Callable[..., Any] | None
    widths: Any
    ridge: float | None
    centres: Any
    control_degree: int | None
    most_floats: float
    most_rank: int
    block_rows: int
    seed: int
    progress: bool | None
    are_given: bool

    @classmethod
    def checked(
        cls,
        physics: Callable[..., Any] | None,
        widths: Any,
        ridge: Any,
        rank: int | None,
        centres: Any,
        control_degree: int | None,
        memory_gb: float,
        seed: int,
        progress: bool | None,
    ) -> "Choices":
        require_count(seed, "seed", 0)
        if control_degree is not None:
            require_count(control_degree, "control_degree")
        limits = _floats_in(memory_gb), *budget(memory_gb, rank)
        ridge = None if ridge is None else float(as_positive(ridge, 1, "ridge")[0])
        own = physics, widths, ridge, centres, control_degree
        return cls(*own, *limits, seed, progress, any(each is not None for each in (*own, rank)))

    def laid_out(self, columns: Columns, delays: int) -> "Choices":
        """With the centres as rows, and one width per coordinate: NaN where it is to be learned."""
        n, m, _ = columns.sizes
        centres = None if self.centres is None else self._affordable_centres(columns, delays)
        require_same_sizes(columns.sizes, columns.sizes if centres is None else centres.sizes)
        first = n + (n + m) * delays
        names, widths = coordinate_names(columns, delays), self.widths
        if isinstance(widths, Mapping):
            numbered = coordinate_names(name_columns(None, columns.sizes), delays)
            aliases = {a: b for a, b in zip(numbered, names, strict=True) if a not in names}
            widths = {aliases.get(name, name): width for name, width in widths.items()}
        widths = _fixed_widths(widths, names, (first, first + m))
        return dataclasses.replace(self, widths=widths, centres=centres)

    def on_channels(self, channels: Channels, columns: Columns, delays: int) -> "Choices":
        """For a fit on some of the `columns`. The user's choices are for all of them."""
        n, m, _ = columns.sizes
        first, kept = n + (n + m) * delays, coordinate_names(channels.columns(columns), delays)
        laid_out = dataclasses.replace(self, centres=None).laid_out(columns, delays).widths
        given = zip(
            coordinate_names(columns, delays),
            np.delete(laid_out, np.s_[first : first + m]),
            strict=True,
        )
        widths = {name: width for name, width in given if name in kept and np.isfinite(width)}
        physics = self.physics and OnKeptChannels(self.physics, channels, columns, delays)
        centres = self.centres and OnChannels(as_source(self.centres, columns), channels)
        return dataclasses.replace(self, widths=widths, physics=physics, centres=centres)

    def _affordable_centres(self, columns: Columns, delays: int) -> Rows:
        """All of the user's candidates, or as many as the budget holds, drawn evenly."""
        most = int(self.most_floats // (2 * self.most_rank + _FLOATS_PER_CANDIDATE))
        most, rng = max(most, POOL_ROWS), np.random.default_rng(self.seed)
        kept, tickets = list[Rows](), np.zeros(0)
        for chunk in chunks(as_source(self.centres, columns), delays, most):
            tickets = np.append(tickets, rng.random(chunk.size))
            won = np.sort(np.argsort(tickets)[:most])
            kept, tickets = [concatenate_rows([*kept, chunk]).take(won)], tickets[won]
        if not kept:
            raise too_short(delays)
        return kept[0]


def _floats_in(memory_gb: float) -> float:
    return float(as_positive(memory_gb, 1, "memory_gb")[0]) * 1e9 / FLOAT_BYTES


def budget(memory_gb: float, rank: int | None) -> tuple[int, int]:
    """The largest rank, and the rows in one block, that the budget allows."""
    floats = _floats_in(memory_gb)
    affordable = int(min(math.sqrt(floats / _SQUARE_COPIES), floats / (2 * POOL_ROWS)))
    if rank is not None:
        require_count(rank, "rank")
    if affordable < (rank or _LEAST_RANK):
        raise ValueError(
            f"memory_gb={memory_gb:g} allows a rank of only {affordable}. Raise memory_gb, "
            "or lower rank."
        )
    most_rank = rank or min(affordable, _DEFAULT_RANK)
    block_floats = min(floats / _SQUARE_COPIES, block_bytes() / FLOAT_BYTES)
    return most_rank, int(np.clip(block_floats // max(most_rank, _DEFAULT_RANK), *_BLOCK_ROWS))


def _fixed_widths(
    widths: Any, names: list[str], controls: tuple[int, int]
) -> Float[np.ndarray, " d"]:
    """The user's widths laid out as (state, control, parameters), with NaN for the rest."""
    if widths is None or isinstance(widths, Mapping):
        given = dict(widths or {})
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"widths names {unknown}, but the coordinates are {names}.")
        as_positive(list(given.values()), len(given), "widths")
        values = np.array([given.get(name, np.nan) for name in names], float)
    else:
        values = as_positive(widths, names, "widths")
    return np.insert(values, controls[0], np.full(controls[1] - controls[0], np.nan))
