"""The state-space model as a predictor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Run
from dcl_jax.data.tiles import Tile, cut_tiles
from dcl_jax.models.interface import Fit, Predictor, Recorded, Residuals, Settings, unexplained
from dcl_jax.models.joint_filter import Request, Setup, follow, with_params_held
from dcl_jax.models.kalman import GATE, OPEN, Belief, Correction
from dcl_jax.models.one_step.form import Box
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.passes import filter_tile
from dcl_jax.models.state_space.search import Found, search
from dcl_jax.runtime.checks import AnyArray

NAME = "state-space model"
# Deviance for each sample, above the worst known run's, that calls for a wider search.
_WORSE = 0.2
# A variance that holds θ in place, and still lets the gains show its slopes.
_HELD = 1e-16
# The largest innovation in this many is left out: spikes, and the rows that find the state.
_UNTYPICAL = 10


def least_rows(model: StateSpace) -> int:
    """A run's first rows only tell its state."""
    return model.size // len(model.noise) + 2


@dataclass(frozen=True, kw_only=True)
class FilteredFit(Fit):
    found: Found


class StateSpaceModel(Predictor):
    """Votes for the θ under which the filter's innovations are least.

    Attributes:
        deviances: for each sample: the usual one of the known runs, and the worst.
        worst_squares: the largest mean squared innovation of a known run, for each output.
    """

    dynamics: StateSpace
    deviances: Float[AnyArray, " 2"]
    worst_squares: Float[AnyArray, " n"]

    def _readable(self, query: Recorded) -> list[Run]:
        return [run for run in query.runs if len(run.inputs) >= least_rows(self.dynamics)]

    def ballots(self, queries: Sequence[Recorded], settings: Settings) -> list[Fit | None]:
        readable = {at: runs for at, query in enumerate(queries) if (runs := self._readable(query))}
        gate = np.array(GATE if settings.robust else OPEN)
        setup = Setup(self.dynamics, *jax.device_put((settings.box, gate)))
        noise = None if settings.noise is None else settings.noise**2
        found = search(
            setup, list(readable.values()), np.asarray(self.deviances)[1] + _WORSE, noise
        )
        cast = {at: each and self._ballot(each) for at, each in zip(readable, found, strict=True)}
        return [cast.get(at) for at in range(len(queries))]

    def _ballot(self, found: Found) -> Fit:
        innovations = np.asarray(found.last.correction.innovation)
        noisier = np.maximum(found.noise - np.asarray(self.dynamics.noise), 0)
        squares = typical_squares(innovations) / (np.asarray(self.worst_squares) + noisier)
        p = len(found.unit)
        return FilteredFit(
            found.unit,
            found.covariance,
            np.diag(found.covariance) * len(innovations),
            found.converged,
            found.passes * (1 + p),
            unexplained(float(np.sqrt(squares.mean()))),
            np.zeros(p, bool),
            found=found,
        )

    def misfit(self, query: Recorded, box: Box, unit: Float[np.ndarray, " p"]) -> Residuals | None:
        if not (runs := self._readable(query)):
            return None
        setup = Setup(self.dynamics, *jax.device_put((box, np.array(OPEN))))
        prior = Belief(unit, _HELD * np.eye(len(unit)))
        (followed,) = follow(setup, [Request(runs, prior, np.asarray(self.dynamics.noise))])
        return self._misfit(query, prior, followed.correction, unit)

    def misfit_behind(self, ballot: Any, query: Recorded, box: Box) -> Residuals:
        return self._misfit(query, ballot.found.prior, ballot.found.last.correction, ballot.unit)

    def _misfit(
        self, query: Recorded, prior: Belief, found: Correction, unit: Float[np.ndarray, " p"]
    ) -> Residuals:
        rows = query.rows_in_runs_of(least_rows(self.dynamics))
        return Residuals(*with_params_held(prior, found, unit), rows)

    def loss(self, query: Recorded) -> Callable[..., Float[Array, ""]] | None:
        """The likelihood of the innovations, as a mean square that is about 1 on the known runs."""
        runs, model = self._readable(query), self.dynamics
        samples = sum(run.outputs[1:].size for run in runs)

        def at(params: Any) -> Array:
            total = jnp.zeros(2)
            for run in runs:
                belief = model.start(run.outputs[0], model.noise)
                for tile in cut_tiles(run, model.memory):
                    belief, sums = _tile_sums(model, params, belief, tile)
                    total += sums
            squares, logs = total / samples
            loss = squares * jnp.exp(logs + 1 - self.deviances[0])
            return jnp.where(jnp.isnan(loss), jnp.inf, loss)

        return at if runs else None


def typical_squares(innovations: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, " n"]:
    squares = np.sort(innovations**2, axis=0)
    return np.asarray(squares[: len(squares) - len(squares) // _UNTYPICAL].mean(0))


@jax.jit
def _tile_sums(
    model: StateSpace, params: Float[AnyArray, " p"], belief: Belief, tile: Tile
) -> tuple[Belief, Float[Array, " 2"]]:
    """Of the squared innovations and their log variances. With no gate, both are smooth in θ."""
    belief, (_, _, found) = filter_tile(model, params, belief, tile, OPEN)
    both = jnp.stack([found.innovation**2 / found.variance, jnp.log(found.variance)])
    return belief, jnp.where(tile.present[None, :, None], both, 0).sum((1, 2))
