"""What all layouts of one fit share, so that they share compiled code and one memory budget."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.wraps import find_turns
from dcl_jax.models import polynomials
from dcl_jax.models.polynomials import Axes
from dcl_jax.models.windows.features import CENTRES
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.regressors import window_columns
from dcl_jax.runtime.threads import usual_workers
from dcl_jax.validation.known import Known

# Each layout takes a dozen factorisations of this size at most.
_MOST_UNKNOWNS = 1400
# Up to this many outputs are also tried alone, since one may show θ and another only disturb.
_MOST_ALONE = 8
# Copies of the normal equations alive at once: in one solve, and in all threads.
_SOLVING, _COPIES = 5, 20
# Of the memory: for the blocks' Gram matrices, and as much for their sums over each run.
_KEPT_SHARE = 0.22


class Plan(NamedTuple):
    turns: tuple[float, ...]
    columns: int
    axes: Axes
    exponents: Int[np.ndarray, "terms p"]
    degrees: list[int]
    # Rows: the whitened outputs that each variant reads.
    channels: Float[np.ndarray, "choices n"]
    kept_floats: float
    # Whether there is room for the blocks of the layouts in hand, and for all layouts' sums.
    holds_blocks: bool
    holds_sums: bool
    workers: int

    @property
    def counts(self) -> list[int]:
        """Of the terms, up to each degree."""
        return [int(np.sum(self.exponents.sum(1) <= degree)) for degree in self.degrees]

    def design(self, values: Any) -> np.ndarray:
        return polynomials.terms(self.axes.position(values), self.exponents)


def make_plan(known: Known, layouts: list[Layout]) -> Plan:
    n, m, _ = known.columns.sizes
    turns = find_turns([run for piece in known.pieces for run in piece.samples])
    columns = max(window_columns(layout, turns, m) for layout in layouts)
    size = 1 + columns + CENTRES
    unknowns = min(_MOST_UNKNOWNS, int(np.sqrt(known.most_floats / _COPIES)))
    degrees = polynomials.choose_degrees(known.values, unknowns // size)
    exponents = polynomials.exponents_up_to(degrees[-1], np.asarray(known.box.span > 0))
    channels = np.vstack([np.full(n, 1 / n), np.eye(n)[: n * (1 < n <= _MOST_ALONE)]])
    kept, runs, floats = _KEPT_SHARE * known.most_floats, len(known.pieces), (size + n) ** 2
    in_hand = runs * (BLOCKS + 2) + _SOLVING * len(exponents) ** 2
    room = int((known.most_floats - 2 * kept) // (in_hand * floats))
    memory = kept, room > 0, len(layouts) * runs * floats <= kept
    workers = max(min(room, usual_workers()), 1)
    axes = polynomials.choose_axes(known.values)
    return Plan(turns, columns, axes, exponents, degrees, channels, *memory, workers)
