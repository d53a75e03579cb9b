"""The known runs that cross-validation used, kept in the model.

Forecasters are compared on them, a designed input starts from theirs, and they are fitted again
without a dead sensor. Each would cost a fit seconds, so all wait until they are asked for.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.channels import Channels
from dcl_jax.data.columns import Columns
from dcl_jax.data.query import as_query
from dcl_jax.data.recordings import Rows, concatenate_rows, split_rows
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.box import Box
from dcl_jax.validation.known import Known
from dcl_jax.validation.survey import Labels

# This bounds the size of the model. Longer runs are cut, but not below so many rows.
_MOST_VALUES, _SHORTEST_CUT = 2**20, 64
# Fewer show no motion.
_LEAST_ROWS = 8
# These bound the time that is spent on examples.
_EXAMPLES, _EXAMPLE_ROWS = 8, 1000
# The default memory of a fit.
_MOST_FLOATS = 2.5e8


class Examples(NamedTuple):
    outputs: Float[np.ndarray, "runs samples n"]
    inputs: Float[np.ndarray, "runs rows m"]
    params: Float[np.ndarray, "runs p"]


class KeptRuns(eqx.Module):
    """The pieces of a `Known`, end to end.

    Attributes:
        firsts: the outputs before each row that `starts` a run.
        sizes: the rows of each piece.
    """

    outputs: Float[AnyArray, "rows n"]
    inputs: Float[AnyArray, "rows m"]
    starts: Bool[AnyArray, " rows"]
    firsts: Float[AnyArray, "runs n"]
    sizes: Int[AnyArray, " pieces"]
    params: Float[AnyArray, "pieces p"]
    labels: Int[AnyArray, "3 pieces"]
    held_out: Bool[AnyArray, "folds pieces"]
    tests: Int[AnyArray, "recordings 2"]
    kinds: tuple[str, ...] = eqx.field(static=True)

    def rows(self, channels: Channels) -> Rows:
        own = jax.device_get(self)
        previous = np.roll(own.outputs, 1, axis=0)
        previous[own.starts] = own.firsts
        before, after = map(channels.outputs.take, (previous, own.outputs))
        params = np.repeat(own.params, own.sizes, axis=0)
        return Rows(before, channels.inputs.take(own.inputs), after, params, own.starts)

    def known(self, columns: Columns, box: Box, channels: Channels) -> Known:
        """With the same folds, on some of the channels, and without delays."""
        own, rows = jax.device_get(self), self.rows(channels)
        parts = split_rows(rows, np.repeat(np.arange(len(own.sizes)), own.sizes))
        pieces = [as_query(part, robust=False) for part in parts]
        folds = Labels(*own.labels), self.kinds, own.held_out, own.tests
        data = channels.columns(columns), None, 0, rows.size
        return Known(pieces, *folds, jax.device_get(box), *data, _MOST_FLOATS, 0, False)

    def examples(self, columns: Columns, box: Box) -> Examples:
        """The beginnings of a few runs, spread over the values."""
        known = self.known(columns, box, Channels())
        order = known.long_enough[np.lexsort(known.values[known.long_enough].T)]
        kept = np.unique(order[np.linspace(0, len(order) - 1, _EXAMPLES).round().astype(int)])
        runs = [
            each.stretch(int(each.lengths.argmax()), min(known.shortest_test, _EXAMPLE_ROWS))
            for each in map(known.pieces.__getitem__, kept)
        ]
        outputs = np.stack([run.samples[0] for run in runs])
        return Examples(outputs, np.stack([run.rows.controls for run in runs]), known.values[kept])


def keep_runs(known: Known) -> KeptRuns | None:
    """None if the runs are too short."""
    if known.shortest_test < _LEAST_ROWS:
        return None
    sizes = np.array([piece.rows.size for piece in known.pieces])
    limits = np.arange(_SHORTEST_CUT, max(sizes.max(), _SHORTEST_CUT) + 1)
    totals = np.minimum(sizes, limits[:, None]).sum(1) * sum(known.columns.sizes[:2])
    sizes = np.minimum(sizes, limits[max(int(np.sum(totals <= _MOST_VALUES)) - 1, 0)])
    rows = concatenate_rows(
        [
            piece.rows._replace(states=piece.previous, next_states=piece.outputs).take(np.s_[:size])
            for piece, size in zip(known.pieces, sizes, strict=True)
        ]
    )
    signals = rows.next_states, rows.controls, rows.starts, rows.states[rows.starts]
    folds = np.array(known.labels), known.held_out, known.tests, known.kinds
    return KeptRuns(*signals, sizes, known.values, *folds)
