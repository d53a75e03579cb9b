"""The regressor matrix of a layout. From running sums, any span's mean is one difference."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.data.query import Query
from dcl_jax.data.wraps import unwrap
from dcl_jax.linalg import zeros_like_output
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.runtime.checks import AnyArray, namespace

# Windows of each block that are formed at once, which bounds the memory.
_TILE = 32
# Empty tiles are skipped, so one compiled length can serve many.
_PADDING = 1, 1024


class Spans(NamedTuple):
    """Each column is a channel's mean from `older` to `newer` rows before the predicted one.

    Channel -1 is all zeros. As arrays, all layouts of a fit share their compiled code.

    Attributes:
        references: the column whose mean is subtracted, or -1.
        rates, phases: where the rate is not 0, the column is sin(rate · mean + phase).
    """

    channels: Int[AnyArray, " read"]
    newer: Int[AnyArray, " read"]
    older: Int[AnyArray, " read"]
    references: Int[AnyArray, " read"]
    rates: Float[AnyArray, " read"]
    phases: Float[AnyArray, " read"]


def window_columns(layout: Layout, turns: tuple[float, ...], m: int) -> int:
    return len(spans_of(layout, turns, m, 0).channels) - len(turns)


@cache
def spans_of(layout: Layout, turns: tuple[float, ...], m: int, columns: int) -> Spans:
    """The output spans, the input spans, the sine and cosine of any angle, zeros up to `columns`,
    and then what has to be predicted. An angle's own level enters through its sine and cosine."""
    n, newest = len(turns), layout.output_edges[:2]
    own: list[Any] = [
        (j, *e, j if turns[j] else -1, 0, 0)
        for e in pairwise(layout.output_edges)
        for j in range(n)
    ]
    own += [(n + j, *edges, -1, 0, 0) for edges in pairwise(layout.input_edges) for j in range(m)]
    angles = np.flatnonzero(turns)[: n * layout.ahead]
    own += [(j, *newest, -1, 2 * np.pi / turns[j], at) for at in (0, np.pi / 2) for j in angles]
    own += [(-1, 0, 1, -1, 0, 0)] * (columns - len(own))
    for j in range(n):
        channel, reference = (j, j) if layout.ahead else (-1 if turns[j] else j, -1)
        own.append((channel, 0, layout.stride, reference, 0, 0))
    table = np.array(own, float).T
    return Spans(*table[:4].astype(int), *table[4:])


def is_target(query: Query, layout: Layout) -> Any:
    """The rows whose first sample a window predicts. None crosses from one run into the next."""
    return (query.ages >= layout.span - 1) & ((query.lengths - 1 - query.ages) % layout.hop == 0)


class Regressors(eqx.Module):
    """The windows of a query. The first `count` of `targets` are the rows that they predict."""

    signals: Float[AnyArray, "rows channels"]
    targets: Int[AnyArray, " rows"]
    count: Any
    spans: Spans
    turns: tuple[float, ...] = eqx.field(static=True)

    def reader(self) -> Callable[[Any], Float[AnyArray, "windows read"]]:
        """From predicted rows to their rows of the regressor matrix."""
        xp = namespace(self)
        spans, spare = self.spans, (0.0,) * (self.signals.shape[1] - len(self.turns))
        table = xp.pad(unwrap(self.signals, self.turns + spare), ((0, 0), (0, 1)))
        # Summing departures from the first row keeps a large offset from costing digits.
        sums = xp.cumsum(xp.pad(table - table[:1], ((1, 0), (0, 0))), axis=0)

        def read(rows: Any) -> Any:
            late, early = (
                sums[xp.maximum(rows[:, None] + 1 - edge[None], 0), spans.channels[None]]
                for edge in (spans.newer, spans.older)
            )
            means = (late - early) / (spans.older - spans.newer)[None] + table[:1, spans.channels]
            means -= xp.where(spans.references[None] < 0, 0, means[:, spans.references])
            if not any(self.turns):
                return means
            waves = xp.sin(means * spans.rates[None] + spans.phases[None])
            return xp.where(spans.rates[None] > 0, waves, means)

        return read

    def block_means(self, moments: Callable[[Array, Array], Array]) -> Array:
        """The sum over tiles of `moments(windows, roots)`. Both have the axes (block, window), and
        the squared roots are each window's share of its block."""
        read, edges = self.reader(), jnp.arange(BLOCKS + 1) * self.count // BLOCKS
        sizes = jnp.maximum(jnp.diff(edges), 1)[:, None]

        def of_tile(first: Any) -> Array:
            within = first + jnp.arange(_TILE)[None, :]
            rows = jnp.asarray(self.targets)[edges[:-1, None] + jnp.minimum(within, sizes - 1)]
            windows = jnp.reshape(read(rows.ravel()), (BLOCKS, _TILE, -1))
            return moments(windows, jnp.sqrt((within < sizes) / sizes.astype(float)))

        def add(total: Array, first: Array) -> tuple[Array, None]:
            needed = first < sizes.max()
            return jax.lax.cond(needed, lambda: total + of_tile(first), lambda: total), None

        firsts = jnp.arange(0, -(-len(self.targets) // BLOCKS), _TILE)
        return jax.lax.scan(add, zeros_like_output(of_tile, 0), firsts)[0]


def regressors_of(
    query: Query, layout: Layout, turns: tuple[float, ...], columns: int
) -> Regressors:
    query, xp = query.in_steps(*_PADDING), namespace(query)
    chosen, inputs = is_target(query, layout), query.rows.controls
    targets = namespace(chosen).argsort(~chosen, stable=True)
    spans = spans_of(layout, turns, inputs.shape[1], columns)
    return Regressors(xp.hstack([query.previous, inputs]), targets, chosen.sum(), spans, turns)


def newest_window(
    signals: Float[AnyArray, "rows channels"], spans: Spans, turns: tuple[float, ...]
) -> Float[AnyArray, " read"]:
    """The row of the regressor matrix that predicts the last of these rows."""
    last = np.array([len(signals) - 1])
    return Regressors(signals, np.arange(len(signals)), 1, spans, turns).reader()(last)[0]
