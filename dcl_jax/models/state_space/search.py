"""θ for a recording, by the iterated extended Kalman filter that carries θ among its states.

One pass from a wide prior finds θ, but linearises about poor guesses early on. So the pass is
repeated from a narrow prior at its result. With that prior divided out again, a repeat is a
Gauss-Newton step on the innovations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import map_eigenvalues, select, solve_small, zeros_like_output
from dcl_jax.models.dynamics import Dynamics
from dcl_jax.models.joint_filter import revised_noise, run_filter
from dcl_jax.models.kalman import OPEN, Belief, Correction
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.search.levenberg import Descent, LevenbergMarquardt
from dcl_jax.search.loss import Quadratic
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
# A first guess needs about one part in this many of a run, rounded up to so many rows.
_OPENING, _OPENING_ROWS = 3, 128


class Problem(NamedTuple):
    """`used` are the rows of the runs that are long enough to read."""

    dynamics: Dynamics
    box: Any
    query: Runs
    used: Bool[AnyArray, " rows"]
    gate: Any


class Pass(NamedTuple):
    """One pass from a prior on θ. `estimate` is θ in the unit cube, with that prior divided out.

    Attributes:
        noise: the sensors' variances that it used.
        deviance: for each sample; +inf if the filter diverged.
    """

    prior: Belief
    noise: Float[AnyArray, " n"]
    correction: Correction
    estimate: Belief
    deviance: Float[AnyArray, ""]


def _inverse(matrix: Float[AnyArray, "p p"]) -> Float[Array, "p p"]:
    return solve_small(matrix, jnp.eye(len(matrix)))[0]


def _nearest_in_cube(point: Array, metric: Array) -> Array:
    def relax(sweep: Array, nearest: Array) -> Array:
        at = sweep % len(point)
        moved = nearest[at] - metric[at] @ (nearest - point) / metric[at, at]
        return nearest.at[at].set(jnp.clip(moved, 0, 1))

    return jax.lax.fori_loop(0, _SWEEPS * len(point) * (len(point) > 1), relax, point.clip(0, 1))


@jit
def one_pass(problem: Problem, prior: Belief, noise: Float[AnyArray, " n"]) -> Pass:
    p, used = len(prior.mean), problem.used[:, None]
    last, found = run_filter(*problem[:4], prior, noise, problem.gate)
    information, log_determinant = solve_small(last.covariance[-p:, -p:], jnp.eye(p))
    gained = information - _inverse(prior.covariance)
    own = map_eigenvalues(lambda values: 1 / values.clip(_FLAT), gained)
    unit = prior.mean + own @ information @ (last.mean[-p:] - prior.mean)
    misfit, deviance = (jnp.mean(each, where=used) for each in (found.misfit, found.deviance))
    estimate = Belief(_nearest_in_cube(unit, _inverse(own)), own * misfit.clip(1))
    is_sound = jnp.isfinite(deviance + log_determinant + last.covariance.sum())
    return Pass(prior, noise, found, estimate, jnp.where(is_sound, deviance, jnp.inf))


class _Request(NamedTuple):
    """A first pass takes its prior from the search's own starts."""

    prior: Belief
    noise: Float[AnyArray, " n"]
    is_first: Any
    number: Any


def _evaluate(problem: Problem, least_noise: Any, is_central: Any, request: _Request) -> Quadratic:
    """A pass counts as better if it leaves a shorter step (the natural monotonicity test), since
    its deviance also depends on its prior. Its details are the Pass, the revised noise, whether
    that has changed much, and whether it read every row."""
    query, p, is_first = problem.query, len(request.prior.mean), request.is_first
    opening = query.ages < _OPENING_ROWS * (1 + query.lengths // (_OPENING * _OPENING_ROWS))
    own = problem._replace(used=problem.used & (opening | ~(is_first & is_central)))
    starts = jnp.where(is_central, 0.5, quasi_random(p, _STARTS))

    def try_start(at: Array, best: Pass) -> Pass:
        wide = Belief(starts[at], jnp.where(is_central, _WIDE, _LOCAL) * jnp.eye(p))
        tried = one_pass(own, select(is_first, wide, request.prior), request.noise)
        return select((at == 0) | (tried.deviance < best.deviance), tried, best)

    blank = zeros_like_output(one_pass, own, request.prior, request.noise)
    best = jax.lax.fori_loop(0, jnp.where(is_first & ~is_central, _STARTS, 1), try_start, blank)
    noise, step = best.noise, best.estimate.mean - best.prior.mean
    if least_noise is not None:
        noise = revised_noise(best.correction, own.used, noise, least_noise)
    changed = jnp.abs(jnp.log(noise / best.noise)).max() > 1
    length = (jnp.abs(step).max() >= _TINY_STEP) * step @ _inverse(best.estimate.covariance) @ step
    length = jnp.where(is_first | changed, OPEN / request.number, length) + 0 * best.deviance
    return Quadratic(length, details=(best, noise, changed, (own.used == problem.used).all()))


def _propose(now: Descent) -> tuple[_Request, Bool[Array, ""]]:
    (best, noise, changed, _), passes = now.local.details, now.steps + 1
    unit, covariance = best.estimate
    unit = jnp.where(now.improved, unit, (unit + now.damping * best.prior.mean) / (1 + now.damping))
    doubt = _inverse(_inverse(_LOOSER * covariance) + jnp.eye(len(unit)) / _LOCAL)
    request = _Request(
        Belief(unit, doubt), noise, changed & (passes < _MOST_PASSES - 2), passes + 1
    )
    return request, now.local.loss < _SETTLED**2


class Found(NamedTuple):
    last: Pass
    converged: Any
    passes: Any


def search(problem: Problem, usual: Float[AnyArray, ""], noise: Any = None) -> Found:
    """From the centre of Π, and from several starts where that leaves more deviance than `usual`.

    Without `noise`, the sensors are as noisy as in the known runs, or noisier.
    """
    p, known_noise = len(problem.box.lower), problem.dynamics.noise
    least, noise = (known_noise, known_noise) if noise is None else (None, noise)
    first = _Request(Belief(jnp.zeros(p), jnp.eye(p)), noise, jnp.array(True), jnp.array(1))

    def attempt(state: tuple[Any, Found]) -> tuple[Any, Found]:
        attempts, best = state
        evaluate = partial(_evaluate, problem, least, attempts == 0)
        end = LevenbergMarquardt(evaluate, _propose, _MOST_PASSES - 1, damping=1.0).run(first)
        # An opening alone is no answer, and its deviance says nothing of the rest.
        last, *_, is_whole = end.local.details
        last = last._replace(deviance=jnp.where(is_whole, last.deviance, jnp.inf))
        is_better = (attempts == 0) | (last.deviance < best.last.deviance)
        return attempts + 1, select(is_better, Found(last, end.converged, end.steps + 1), best)

    def goes_on(state: tuple[Any, Found]) -> Any:
        return (state[0] < 2) & ~(state[1].converged & (state[1].last.deviance <= usual))

    blank = Found(zeros_like_output(one_pass, problem, first.prior, noise), False, 0)
    return jax.lax.while_loop(goes_on, attempt, (0, blank))[1]
