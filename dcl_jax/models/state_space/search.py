"""θ for a recording, from the filter that carries θ among its states.

One pass from a wide prior finds θ, but linearises about poor guesses early on. So the pass is
repeated from a narrow prior at its result. With that prior divided out again, a repeat is a
Gauss-Newton step on the innovations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Run
from dcl_jax.data.tiles import TILE_ROWS
from dcl_jax.linalg import map_eigenvalues
from dcl_jax.models.joint_filter import Followed, Request, Setup, follow, revised_noise
from dcl_jax.models.kalman import Belief
from dcl_jax.search.starts import quasi_random

# Variances in the unit cube: of a first pass from the centre, and from one of several starts.
_WIDE, _LOCAL = 0.08, 0.01
# A repeat's prior has this many times the variance that the recording leaves.
_LOOSER = 100.0
# Two are usual. The rest allow for starting again with another noise level.
_MOST_PASSES = 6
# A step under this many standard errors, or this share of Π, leaves nothing for another pass.
_SETTLED, _TINY_STEP = 4.0, 1e-5
# The least information in any direction. It keeps a flat one finite, and far wider than Π.
_FLAT = 0.01
# Starts of the wider search, and sweeps of the descent to the nearest point of Π.
_STARTS, _SWEEPS = 8, 50
# A first guess needs about one part in this many of a run.
_OPENING = 3


class Found(NamedTuple):
    """θ in the unit cube, and the last pass with the sensors' variances and prior that it used."""

    unit: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    noise: Float[np.ndarray, " n"]
    prior: Belief
    last: Followed
    converged: bool
    passes: int

    @property
    def deviance(self) -> float:
        """For each sample."""
        return float(self.last.correction.deviance.mean())


def _nearest_in_cube(point: np.ndarray, metric: np.ndarray) -> np.ndarray:
    nearest = np.clip(point, 0, 1)
    for at in np.tile(np.arange(len(point)), 0 if (nearest == point).all() else _SWEEPS):
        nearest[at] = np.clip(nearest[at] - metric[at] @ (nearest - point) / metric[at, at], 0, 1)
    return nearest


def _without_prior(prior: Belief, followed: Followed) -> Belief:
    p = len(prior.mean)
    mean, covariance = followed.last.mean[-p:], followed.last.covariance[-p:, -p:]
    gained = np.linalg.inv(covariance) - np.linalg.inv(prior.covariance)
    information = map_eigenvalues(lambda values: np.maximum(values, _FLAT), gained)
    own = map_eigenvalues(lambda values: 1 / np.maximum(values, _FLAT), gained)
    unit = prior.mean + own @ np.linalg.solve(covariance, mean - prior.mean)
    misfit = max(followed.correction.misfit.mean(), 1)
    return Belief(_nearest_in_cube(unit, information), own * misfit)


class _Descent:
    """One recording's passes. `requests` is empty once it has ended."""

    def __init__(
        self, runs: Sequence[Run], starts: list[Request], least_noise: np.ndarray | None
    ) -> None:
        self._runs = runs
        self.requests, self._starts, self._least_noise = starts, starts, least_noise
        self._passes, self._is_first = 0, True
        self.found: Found | None = None

    def take(self, results: list[Followed]) -> None:
        self._passes += 1
        is_first, passes = self._is_first, self._passes
        sums = [each.correction.deviance.sum() + 0 * each.last.covariance.sum() for each in results]
        best = int(np.argmin(np.nan_to_num(sums, nan=np.inf)))
        request, followed, self.requests = self.requests[best], results[best], []
        p = len(request.prior.mean)
        if not (
            np.isfinite(sums[best])
            and np.linalg.eigvalsh(followed.last.covariance[-p:, -p:])[0] > 0
        ):
            return
        unit, covariance = map(np.asarray, _without_prior(request.prior, followed))
        step, noise = unit - request.prior.mean, request.noise
        settled = (
            step @ np.linalg.solve(covariance, step) < _SETTLED**2
            or np.abs(step).max() < _TINY_STEP
        )
        if self._least_noise is not None:
            noise = revised_noise(followed.correction, noise, self._least_noise)
        misjudged = np.abs(np.log(noise / request.noise)).max() > 1
        converged = bool(settled and not (is_first or misjudged))
        # An opening alone is no answer, and its deviance says nothing of the rest.
        if len(followed.correction.innovation) == sum(len(run.inputs) for run in self._runs):
            self.found = Found(
                unit, covariance, request.noise, request.prior, followed, converged, passes
            )
        if converged or passes == _MOST_PASSES:
            return
        self._is_first = misjudged and passes < _MOST_PASSES - 2
        if self._is_first:
            self.requests = [each._replace(noise=noise) for each in self._starts]
        else:
            doubt = np.linalg.inv(np.linalg.inv(_LOOSER * covariance) + np.eye(p) / _LOCAL)
            self.requests = [Request(self._runs, Belief(unit, doubt), noise)]


def _opening(run: Run) -> Run:
    rows = TILE_ROWS * (1 + len(run.inputs) // (_OPENING * TILE_ROWS))
    return Run(run.outputs[: rows + 1], run.inputs[:rows])


def _descend(setup: Setup, descents: list[_Descent]) -> None:
    while active := [each for each in descents if each.requests]:
        results = iter(follow(setup, [request for each in active for request in each.requests]))
        for each in active:
            with np.errstate(all="ignore"):
                each.take([next(results) for _ in each.requests])


def search(
    setup: Setup, recordings: Sequence[Sequence[Run]], usual: float, noise: np.ndarray | None = None
) -> list[Found | None]:
    """From the centre of Π, and from several starts where that leaves more deviance than `usual`.

    Without `noise`, the sensors are as noisy as in the known runs, or noisier. None where the
    filter diverges.
    """
    p, known_noise = len(setup.box.lower), np.asarray(setup.dynamics.noise)

    def begin(runs: Sequence[Run], starts: np.ndarray, variance: float) -> _Descent:
        first = known_noise if noise is None else noise
        read = runs if len(starts) > 1 else list(map(_opening, runs))
        requests = [Request(read, Belief(start, variance * np.eye(p)), first) for start in starts]
        return _Descent(runs, requests, known_noise if noise is None else None)

    central = [begin(runs, np.full((1, p), 0.5), _WIDE) for runs in recordings]
    _descend(setup, central)
    spread = {
        at: begin(recordings[at], quasi_random(p, _STARTS), _LOCAL)
        for at, each in enumerate(central)
        if not (each.found and each.found.converged and each.found.deviance <= usual)
    }
    _descend(setup, list(spread.values()))
    return [
        min(
            (each.found for each in (own, spread.get(at)) if each and each.found),
            key=lambda found: found.deviance,
            default=None,
        )
        for at, own in enumerate(central)
    ]
