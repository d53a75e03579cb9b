"""Runs as running sums, from which any span's mean is one difference."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.recordings import Run
from dcl_jax.data.wraps import unwrap
from dcl_jax.models.windows.layout import BLOCKS, Layout

# Rows of each block in one tile. Two sizes mean that no length of run compiles anything new.
_SHORT_TILE, _TALL_TILE = 16, 64


def window_columns(layout: Layout, turns: Sequence[float], m: int) -> int:
    angles = 2 * np.count_nonzero(turns) * bool(layout.ahead)
    outputs, inputs = len(layout.output_edges) - 1, len(layout.input_edges) - 1
    return int(outputs * len(turns) + inputs * m + angles)


class Regressors:
    """The windows of some runs. None crosses from one run into the next."""

    def __init__(self, runs: Sequence[Run], layout: Layout, turns: Sequence[float]) -> None:
        self.layout, self.turns = layout, np.array(turns)
        runs = [run for run in runs if len(run.inputs) >= layout.reach]
        offsets = np.cumsum([0] + [len(run.inputs) for run in runs])
        # The rows that can be predicted.
        self.targets = np.concatenate(
            [np.zeros(0, int)]
            + [
                np.arange(end - 1, begin + layout.reach - 2, -layout.hop)[::-1]
                for begin, end in pairwise(offsets)
            ]
        )
        if runs:
            table = np.vstack(
                [np.hstack([unwrap(run.outputs, turns)[:-1], run.inputs]) for run in runs]
            )
            # Summing departures from the first row keeps a large offset from costing digits.
            self._origin = table[0]
            sums = np.vstack([0 * self._origin, np.cumsum(table - self._origin, axis=0)])
            self._sums = np.ascontiguousarray(sums.T)

    def _means(self, targets: np.ndarray, edges: np.ndarray, channels: slice) -> np.ndarray:
        """(span, channel, row): with the rows last, every step runs along contiguous memory."""
        sums = self._sums[channels].take(targets + 1 - edges[:, None], axis=1).swapaxes(0, 1)
        means = (sums[:-1] - sums[1:]) * (1 / (edges[1:] - edges[:-1]))[:, None, None]
        return means + self._origin[channels, None]

    def read(self, targets: Int[np.ndarray, " rows"], columns: int) -> Float[np.ndarray, "rows _"]:
        """Each row's window, padded with zeros to `columns`, and then what it has to predict.

        A window is the output spans, the input spans, and the sine and cosine of any angle.
        """
        layout, n, wraps = self.layout, len(self.turns), self.turns > 0
        outputs = self._means(targets, layout.output_edges, np.s_[:n])
        parts = [outputs, self._means(targets, layout.input_edges, np.s_[n:])]
        (aim,) = self._means(targets, np.array([0, layout.stride]), np.s_[:n])
        if not layout.ahead:
            aim[wraps] = 0
        else:
            aim -= outputs[0]
            if wraps.any():
                phase = outputs[0, wraps] * (2 * np.pi / self.turns[wraps, None])
                parts += [np.sin(phase), np.cos(phase)]
                outputs -= outputs[:1] * wraps[:, None]
        parts = [part.reshape(-1, len(targets)) for part in parts]
        padding = np.zeros((columns - sum(map(len, parts)), len(targets)))
        return np.ascontiguousarray(np.concatenate([*parts, padding, aim]).T)

    def tiles(self, columns: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All windows as (block, row, column), a bounded tile at a time, with each row's share of
        its block. Padding has no share."""
        edges = np.arange(BLOCKS + 1) * len(self.targets) // BLOCKS
        sizes = np.diff(edges)[:, None]
        height = _SHORT_TILE if sizes.max() <= _SHORT_TILE else _TALL_TILE
        for first in range(0, sizes.max(), height):
            within = first + np.arange(height)
            targets = self.targets[edges[:-1, None] + np.minimum(within, sizes - 1)]
            tile = self.read(targets.ravel(), columns).reshape(BLOCKS, height, -1)
            yield tile, (within < sizes) / sizes
