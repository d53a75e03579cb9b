"""The beginnings of a few known runs, kept in the model.

Forecasters are compared on them, and a designed input starts from theirs. Either costs a fit
seconds of compiling, so both wait until they are asked for.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.checks import AnyArray
from dcl_jax.validation.known import Known

# These bound the size of the model.
_RUNS, _ROWS = 8, 1000
# Fewer show no motion.
_LEAST_ROWS = 8


class Examples(NamedTuple):
    outputs: Float[AnyArray, "runs samples n"]
    inputs: Float[AnyArray, "runs rows m"]
    params: Float[AnyArray, "runs p"]


def take_examples(known: Known) -> Examples | None:
    """Spread over the values. None if the runs are too short."""
    if (rows := min(known.shortest_test, _ROWS)) < _LEAST_ROWS:
        return None
    order = known.long_enough[np.lexsort(known.values[known.long_enough].T)]
    kept = np.unique(order[np.linspace(0, len(order) - 1, _RUNS).round().astype(int)])
    runs = [
        each.stretch(int(each.lengths.argmax()), rows)
        for each in map(known.pieces.__getitem__, kept)
    ]
    outputs = np.stack([run.samples[0] for run in runs])
    return Examples(outputs, np.stack([run.rows.controls for run in runs]), known.values[kept])
