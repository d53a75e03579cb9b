"""The regressor matrix of a NARX model, whose columns are means over spans of past rows.

With S the running sum of a channel, its mean over the rows a to b - 1 is (S[b] - S[a]) / (b - a).
So a span of any width costs one difference, and rows of the matrix are formed only when needed.

A channel is one output or one input. Each row of the matrix is one window, followed by the targets
that it predicts, and has `read` entries in all. An argument `turns` has an entry for each output:
its full turn if it is an angle that wraps, and otherwise 0.
"""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.runs import Runs
from dcl_jax.data.wraps import unwrap
from dcl_jax.linalg import zeros_like_output
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.runtime.checks import AnyArray, namespace

# A recording's windows are divided in time into BLOCKS equal blocks. This many windows of each
# block are formed at once, as a tile, which bounds the memory.
TILE = 32
# Runs are padded to one length in each octave, and to at least 1024 rows. Empty tiles are skipped,
# so one compiled length can serve many.
PADDING = 1, 1024


class Spans(NamedTuple):
    """The spans define the columns of the regressor matrix, each of which is a channel's mean.

    They are arrays, so that all layouts of a fit share their compiled code.

    Attributes:
        channels: the channel of each column. Channel -1 is all zeros.
        newer, older: the span, which runs from `newer` to `older` - 1 rows before the predicted
            row.
        references: the column whose mean is subtracted, or -1 for none.
        rates, phases: where the rate is not 0, the column is sin(rate · mean + phase).
    """

    channels: Int[AnyArray, " read"]
    newer: Int[AnyArray, " read"]
    older: Int[AnyArray, " read"]
    references: Int[AnyArray, " read"]
    rates: Float[AnyArray, " read"]
    phases: Float[AnyArray, " read"]


def window_columns(layout: Layout, turns: tuple[float, ...], m: int) -> int:
    """Return how many columns a window has with `m` inputs, without padding or targets."""
    return len(spans_of(layout, turns, m, 0).channels) - len(turns)


@cache
def spans_of(layout: Layout, turns: tuple[float, ...], m: int, columns: int) -> Spans:
    """Return the spans of a layout, for `m` inputs and an output for each of the `turns`.

    The columns are the output spans, the input spans, the sine and cosine of any angle, zeros up to
    `columns`, and then the targets. An angle's own level enters only through its sine and cosine.

    A target is an output's change since its newest span. If the layout reads no outputs, it is the
    output itself, or 0 for an angle.
    """
    n = len(turns)
    newest = layout.output_edges[:2]
    # Each entry holds one column's fields of Spans.
    entries: list[Any] = []
    for edges in pairwise(layout.output_edges):
        entries += [(j, *edges, j if turns[j] else -1, 0, 0) for j in range(n)]
    for edges in pairwise(layout.input_edges):
        entries += [(n + j, *edges, -1, 0, 0) for j in range(m)]
    angles = [j for j in range(n) if turns[j] and layout.ahead]
    for phase in 0, np.pi / 2:
        entries += [(j, *newest, -1, 2 * np.pi / turns[j], phase) for j in angles]
    entries += [(-1, 0, 1, -1, 0, 0)] * (columns - len(entries))
    for j in range(n):
        channel, reference = (j, j) if layout.ahead else (-1 if turns[j] else j, -1)
        entries.append((channel, 0, layout.stride, reference, 0, 0))
    table = np.array(entries, float).T
    return Spans(*table[:4].astype(int), *table[4:])


def is_target(query: Runs, layout: Layout) -> Any:
    """Return a mask of the query's rows, which are transitions, whose start a window predicts.

    They lie `layout.hop` rows apart, counted back from each run's end. No window crosses from one
    run into the next.
    """
    # `ages` is a row's place in its run, and `lengths` is that run's number of rows.
    return (query.ages >= layout.span - 1) & ((query.lengths - 1 - query.ages) % layout.hop == 0)


class Regressors(eqx.Module):
    """This holds the windows of some runs, as running sums from which any of them can be read.

    Attributes:
        sums: the running sums of each channel's departure from its `origin`, which keeps a large
            offset from costing digits. The last channel is all zeros.
        targets, count: indices of rows, of which the first `count` are those that are predicted.
    """

    sums: Float[AnyArray, "edges channels"]
    origin: Float[AnyArray, " channels"]
    targets: Int[AnyArray, " rows"]
    count: Any
    spans: Spans
    has_angles: bool = eqx.field(static=True)

    def read(self, rows: Int[AnyArray, " windows"]) -> Float[AnyArray, "windows read"]:
        """Return the rows of the regressor matrix that predict these rows of the runs."""
        xp, spans = namespace(self, rows), self.spans
        sums, origin = xp.asarray(self.sums), xp.asarray(self.origin)
        late, early = (
            sums[xp.maximum(rows[:, None] + 1 - edge[None], 0), spans.channels[None]]
            for edge in (spans.newer, spans.older)
        )
        means = (late - early) / (spans.older - spans.newer)[None] + origin[None, spans.channels]
        means -= xp.where(spans.references[None] < 0, 0, means[:, spans.references])
        if not self.has_angles:
            return means
        waves = xp.sin(means * spans.rates[None] + spans.phases[None])
        return xp.where(spans.rates[None] > 0, waves, means)

    def tile(
        self, first: Any, count: Any, skipped: Any
    ) -> tuple[Float[Array, "blocks tile read"], Float[Array, "blocks tile"]]:
        """Return a tile of windows from each block, and the square roots of their weights.

        A window's weight in its block's mean is one over the block's size. The blocks divide the
        `count` windows that begin at `first`. The tile begins `skipped` windows into each block,
        and places past the block's end have a weight of 0.
        """
        edges = first + jnp.arange(BLOCKS + 1) * count // BLOCKS
        sizes = jnp.maximum(jnp.diff(edges), 1)[:, None]
        within = skipped + jnp.arange(TILE)[None]
        rows = jnp.asarray(self.targets)[edges[:-1, None] + jnp.minimum(within, sizes - 1)]
        windows = jnp.reshape(self.read(rows.ravel()), (BLOCKS, TILE, -1))
        return windows, jnp.sqrt((within < sizes) / sizes.astype(float))

    def block_means(self, moments: Callable[[Array, Array], Array]) -> Array:
        """Return the sum of `moments` over all tiles, by a loop that reverse mode accepts.

        `moments` takes the two results of `tile`, so a sum of weighted squares is a block's mean.
        """

        def of_tile(skipped: Any) -> Array:
            return moments(*self.tile(0, self.count, skipped))

        def add(total: Array, skipped: Array) -> tuple[Array, None]:
            needed = skipped * BLOCKS < self.count
            return jax.lax.cond(needed, lambda: total + of_tile(skipped), lambda: total), None

        tiles = jnp.arange(0, -(-len(self.targets) // BLOCKS), TILE)
        return jax.lax.scan(add, zeros_like_output(of_tile, 0), tiles)[0]


def _regressors(
    signals: Float[AnyArray, "rows channels"],
    is_predicted: Bool[AnyArray, " rows"],
    spans: Spans,
    turns: tuple[float, ...],
) -> Regressors:
    """Return the windows of these signals, whose columns are the outputs and then the inputs."""
    xp = namespace(signals)
    spare = (0.0,) * (signals.shape[1] - len(turns))
    table = xp.hstack([unwrap(signals, turns + spare), xp.zeros((len(signals), 1))])
    sums = xp.cumsum(xp.vstack([table[:1], table]) - table[:1], axis=0)
    targets = namespace(is_predicted).argsort(~is_predicted, stable=True)
    return Regressors(sums, table[0], targets, is_predicted.sum(), spans, any(turns))


def regressors_of(runs: Runs, layout: Layout, turns: tuple[float, ...], columns: int) -> Regressors:
    """Return the windows of these runs in a layout, padded with zeros to `columns` columns."""
    runs = runs.in_standard_length(*PADDING)
    signals = namespace(runs).hstack([runs.previous, runs.rows.controls])
    spans = spans_of(layout, turns, runs.rows.sizes[1], columns)
    return _regressors(signals, is_target(runs, layout), spans, turns)


def newest_window(
    signals: Float[AnyArray, "rows channels"], spans: Spans, turns: tuple[float, ...]
) -> Float[AnyArray, " read"]:
    """Return the row of the regressor matrix that predicts the last of these rows."""
    windows = _regressors(signals, np.ones(len(signals), bool), spans, turns)
    return windows.read(windows.targets[-1:])[0]
