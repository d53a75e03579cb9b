"""All layouts of one fit follow one plan, so that they share compiled code and a memory budget."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.wraps import find_turns
from dcl_jax.models import polynomials
from dcl_jax.models.polynomials import Axes
from dcl_jax.models.windows.features import CENTRES, COMPONENTS
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.regressors import window_columns
from dcl_jax.validation.known import Known

# _DEGREE is the highest degree in θ. It is lowered, though not below 1, until the normal equations
# have at most _MOST_UNKNOWNS unknowns.
_DEGREE, _MOST_UNKNOWNS = 3, 1400
# Up to this many outputs are also tried alone, since one may show θ and another only disturb.
_MOST_ALONE = 8
# At one time, memory holds _NORMAL_COPIES copies of the normal equations, and _GRAM_COPIES of each
# run's Gram matrix.
_NORMAL_COPIES, _GRAM_COPIES = 8, 2 * BLOCKS + 4


class Plan(NamedTuple):
    """A plan holds the sizes and the polynomial terms that the windows of all layouts share.

    Attributes:
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
        columns, centres: the sizes that every layout's window and bumps are padded to.
        counts: the number of polynomial terms up to the first, second and third degree.
        channels: the weights of the whitened outputs, with a row for each choice that a variant can
            make. The first row reads all outputs, and any other reads one alone.
    """

    turns: tuple[float, ...]
    columns: int
    centres: int
    axes: Axes
    exponents: Int[np.ndarray, "terms p"]
    counts: Int[np.ndarray, " degrees"]
    channels: Float[np.ndarray, "choices n"]

    def design(self, values: Any) -> np.ndarray:
        """Return the polynomial terms at these values of θ, which form the design matrix."""
        return polynomials.terms(self.axes.position(values), self.exponents)


def make_plan(known: Known, layouts: list[Layout], most_floats: float) -> Plan:
    """Return the plan for these layouts, within a memory of `most_floats` numbers.

    A small memory lowers the number of bumps and the degree.
    """
    (n, m, _), turns = known.sizes, find_turns(known.runs.samples)
    columns = max(COMPONENTS, *(window_columns(layout, turns, m) for layout in layouts))
    affordable = int(np.sqrt(most_floats / (_GRAM_COPIES * len(known.lengths))))
    centres = int(np.clip(affordable - 1 - columns - n, COMPONENTS, CENTRES))
    unknowns = min(_MOST_UNKNOWNS, int(np.sqrt(most_floats / _NORMAL_COPIES)))
    degree = polynomials.choose_degree(known.values, _DEGREE, unknowns // (1 + columns + centres))
    exponents = polynomials.exponents_up_to(degree, np.asarray(known.box.span > 0))
    counts = np.sum(exponents.sum(1) <= np.arange(1, _DEGREE + 1)[:, None], axis=1)
    channels = np.vstack([np.full(n, 1 / n), np.eye(n)[: n * (1 < n <= _MOST_ALONE)]])
    axes = polynomials.choose_axes(known.values)
    return Plan(turns, columns, centres, axes, exponents, counts, channels)
