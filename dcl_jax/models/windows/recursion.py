"""Free-run simulation of a NARX model, by which the windows forecast.

The window that predicts the next row is fed its own predictions:

    y[k + 1] = y[k] + W(θ) · features(predicted outputs up to k, inputs).

Such a recursion can go unstable, so its outputs are held near their range in the known runs.

There are n outputs, m inputs and p parameters, and the `channels` are the outputs and then the
inputs. A case is one forecast to be made, and `span` is the number of rows that a window covers.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.data.wraps import unwrap
from dcl_jax.models.polynomials import Axes, terms
from dcl_jax.models.windows.features import Features
from dcl_jax.models.windows.layout import Layout
from dcl_jax.models.windows.regressors import Spans, newest_window, spans_of
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import padded_length

# A forecast may leave an output's trained range by this many widths of that range. Beyond that it
# has gone unstable, and is held at the limit.
_HELD = 1.0
# A forecast's steps are padded to one length in each octave, and to at least 64.
FORECAST_PADDING = 1, 64


class Recursion(eqx.Module):
    """This forecaster has a few variants, such as a linear one (ARX) and a nonlinear one (NARX).

    Attributes:
        layout, features: which past rows a window reads, and the map from it to the regressors.
        axes, exponents: the definition of the polynomial terms in θ, in which W(θ) is linear.
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
        weights: the map from the regressors to the standardised change of the outputs, for each
            polynomial term.
        ranges: the least and the most that each output read in the known runs.
        errors: the root mean square errors on left-out runs, at each step ahead.
    """

    layout: Layout = eqx.field(static=True)
    turns: tuple[float, ...] = eqx.field(static=True)
    features: Features
    axes: Axes
    exponents: Int[AnyArray, "terms p"]
    weights: Float[AnyArray, "variants regressors terms n"]
    ranges: Float[AnyArray, "2 n"]
    errors: Float[AnyArray, "variants steps n"]

    def signals(
        self, outputs: Float[AnyArray, "past n"], inputs: Float[AnyArray, "all m"]
    ) -> tuple[Float[np.ndarray, "span channels"], Float[np.ndarray, "steps m"]]:
        """Return the latest rows of outputs and inputs, and the input beside each row to come.

        `outputs` cover the past, and `inputs` both the past and the future. If the past is shorter
        than a window, the machine is taken to have rested before it. The last input is held for one
        more row, since a window may read the input beside the row that it predicts.
        """
        now = len(outputs) - 1
        inputs = np.vstack([inputs, inputs[-1:]])
        rows = np.maximum(np.arange(now + 1 - self.layout.span, now + 1), 0)
        # Angles are unwrapped backwards in time, so that the newest keeps its logged value.
        latest = np.hstack([unwrap(outputs[rows[::-1]], self.turns)[::-1], inputs[rows]])
        return latest, inputs[now + 1 :]

    def simulate(
        self,
        latest: Float[AnyArray, "cases span channels"],
        inputs: Float[AnyArray, "cases steps m"],
        params: Float[AnyArray, "cases p"],
    ) -> Float[np.ndarray, "variants cases steps n"]:
        """Return each variant's forecast of each case, from what `signals` gave and from its θ."""
        spans = spans_of(self.layout, self.turns, inputs.shape[2], self.features.columns)
        margins = np.where(self.turns, np.inf, _HELD * np.ptp(self.ranges, axis=0))
        basis = terms(self.axes.position(np.asarray(params)), np.asarray(self.exponents))
        steps = inputs.shape[1]
        spare = padded_length(steps, *FORECAST_PADDING) - steps
        inputs = np.pad(inputs, ((0, 0), (0, spare), (0, 0)), "edge")
        return np.asarray(_simulate(self, spans, margins, (latest, inputs, basis)))[:, :, :steps]


@jit
def _simulate(
    recursion: Recursion, spans: Spans, margins: Float[AnyArray, " n"], cases: tuple[Any, Any, Any]
) -> Float[Array, "variants cases steps n"]:
    """Run the recursion for every variant and every case.

    `spans` defines the window's columns, and `margins` says how far each output may leave its
    range. `cases` holds the cases' latest rows, their inputs and their polynomial terms.
    """
    features, turns, ranges = recursion.features, recursion.turns, recursion.ranges
    n, gains = len(turns), features.target_gain

    def run(weights: Array, latest: Array, inputs: Array, basis: Array) -> Array:
        at_params = basis @ weights
        now = latest[-1, :n]
        limits = jnp.minimum(ranges[0], now) - margins, jnp.maximum(ranges[1], now) + margins

        def advance(rows: Array, control: Array) -> tuple[Array, Array]:
            # The new row's outputs are placeholders. They enter only the last n features, which are
            # the targets and are dropped.
            rows = jnp.vstack([rows[1:], jnp.concatenate([rows[-1, :n], control])])
            scaled = features(newest_window(rows, spans, turns))[:-n] @ at_params
            change = features.shift[-n:] + scaled / jnp.where(gains > 0, gains, jnp.inf)
            following = jnp.clip(rows[-1, :n] + change, *limits)
            return rows.at[-1, :n].set(following), following

        return jax.lax.scan(advance, latest, inputs)[1]

    return jax.vmap(lambda weights: jax.vmap(partial(run, weights))(*cases))(recursion.weights)
