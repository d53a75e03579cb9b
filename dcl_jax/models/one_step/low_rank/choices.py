"""What the user fixed about the low-rank fit, and the limits that follow from the memory budget.

That fit makes the one-step model, by ridge regression on kernel functions at a number of centres,
which is its rank. A pivoted Cholesky factorisation picks the centres among candidate rows, where a
row is one transition. `delays` is the number of past samples that the model also reads. A fit
leaves out the channels, or outputs and inputs, that tell nothing new, and `Channels` says which it
keeps.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcl_jax.data.channels import Channels, OnChannels, OnKeptChannels
from dcl_jax.data.columns import Columns, coordinate_names, name_columns
from dcl_jax.data.recordings import Rows, concatenate_rows, require_same_sizes, too_short
from dcl_jax.data.stream import as_source, chunks
from dcl_jax.runtime.checks import as_positive, require_count
from dcl_jax.runtime.effort import Effort
from dcl_jax.runtime.memory import FLOAT_BYTES, block_bytes

# The number of rows that are candidates for the centres. A few for each centre let the pivots
# choose well.
POOL_ROWS = 5000
# The most centres, unless the user gives a rank. The fit's time goes with the square of the rank,
# and beyond this one rounding limits the error anyway.
_DEFAULT_RANK = 2048
# A memory budget that allows fewer centres than this is taken for a mistake, unless the user gives
# a rank.
_LEAST_RANK = 64
# The number of rank × rank matrices that are held at once: one for each fold, and the
# factorisations' copies.
_SQUARE_COPIES = 16
# The number of floats that a block of pivots holds for each candidate, beside two copies of the
# Cholesky factor.
_FLOATS_PER_CANDIDATE = 1024
# The least and the most rows in a block of the normal equations. Fewer leave the matrix product
# slow, and more gain nothing.
_BLOCK_ROWS = 64, 8192


@dataclass(frozen=True)
class Choices:
    """The arguments of `fit` that shape the one-step model. Each is None if it was left open."""

    physics: Callable[..., Any] | None = None
    kernel: Any = None
    widths: Any = None
    ridge: Any = None
    rank: int | None = None
    centres: Any = None
    control_degree: int | None = None

    def __post_init__(self) -> None:
        if self.control_degree is not None:
            require_count(self.control_degree, "control_degree")
        if self.ridge is not None:
            as_positive(self.ridge, 1, "ridge")
        if self.kernel is not None and self.widths is not None:
            raise ValueError("A kernel brings its own widths. Give kernel or widths, but not both.")

    @property
    def are_given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def check(self, columns: Columns, channels: Channels, delays: int, effort: Effort) -> None:
        """Refuse a mistaken choice at once, before the other kinds of model are fitted."""
        limits(effort.most_floats, self.rank)
        self.widths_by_name(columns, delays)
        if self.kernel is not None and channels.outputs.kept is not None:
            idle = [columns.states[index] for index in channels.outputs.dropped]
            raise ValueError(
                f"The outputs {idle} tell nothing new, so the model leaves them out, but your "
                "kernel would read them. Drop those columns from the data."
            )

    def widths_by_name(self, columns: Columns, delays: int) -> dict[str, float]:
        """Return the kernel widths that the user fixed, by the name of their coordinate."""
        names = coordinate_names(columns, delays)
        if self.widths is not None and not isinstance(self.widths, Mapping):
            return dict(zip(names, as_positive(self.widths, names, "widths"), strict=True))
        # A coordinate may also go by the numbered name that it would have in unnamed data.
        numbered = coordinate_names(name_columns(None, columns.sizes), delays)
        aliases = {a: b for a, b in zip(numbered, names, strict=True) if a not in names}
        by_name: Mapping[str, float] = self.widths or {}
        given = {aliases.get(name, name): width for name, width in by_name.items()}
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"widths names {unknown}, but the coordinates are {names}.")
        as_positive(list(given.values()), len(given), "widths")
        return given

    def on_channels(self, channels: Channels, columns: Columns, delays: int) -> "Choices":
        """Return the choices for the kept `channels`. The user made them for all `columns`."""
        kept = coordinate_names(channels.columns(columns), delays)
        given = self.widths_by_name(columns, delays)
        return dataclasses.replace(
            self,
            physics=self.physics and OnKeptChannels(self.physics, channels, columns, delays),
            widths={name: given[name] for name in kept if name in given} or None,
            centres=self.centres and OnChannels(as_source(self.centres, columns), channels),
        )

    def given_centres(self, columns: Columns, delays: int, effort: Effort) -> Rows:
        """Return the user's candidates for centres, or a random sample that fits the memory."""
        floats = 2 * limits(effort.most_floats, self.rank)[0] + _FLOATS_PER_CANDIDATE
        most = max(int(effort.most_floats // floats), POOL_ROWS)
        rng = np.random.default_rng(effort.seed)
        # This is reservoir sampling: each row draws a random ticket, and the lowest tickets stay.
        kept, tickets = list[Rows](), np.zeros(0)
        for chunk in chunks(as_source(self.centres, columns), delays, most):
            tickets = np.append(tickets, rng.random(chunk.size))
            won = np.sort(np.argsort(tickets)[:most])
            kept, tickets = [concatenate_rows([*kept, chunk]).take(won)], tickets[won]
        if not kept:
            raise too_short(delays)
        require_same_sizes(columns.sizes, kept[0].sizes)
        return kept[0]


def limits(floats: float, rank: int | None) -> tuple[int, int]:
    """Return the largest rank, and the rows in a block, that a memory of `floats` allows."""
    affordable = int(min(math.sqrt(floats / _SQUARE_COPIES), floats / (2 * POOL_ROWS)))
    if rank is not None:
        require_count(rank, "rank")
    if affordable < (rank or _LEAST_RANK):
        raise ValueError(
            f"memory_gb={floats * FLOAT_BYTES / 1e9:g} allows a rank of only {affordable}. Raise "
            "memory_gb, or lower rank."
        )
    most_rank = rank or min(affordable, _DEFAULT_RANK)
    block_floats = min(floats / _SQUARE_COPIES, block_bytes() / FLOAT_BYTES)
    return most_rank, int(np.clip(block_floats // max(most_rank, _DEFAULT_RANK), *_BLOCK_ROWS))
