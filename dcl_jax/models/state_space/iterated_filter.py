"""The iterated extended Kalman filter, which finds a query's θ by carrying it among the states.

One pass from a wide prior finds θ, but linearises about poor guesses early on. So the pass is
repeated from a narrow prior at its result. That prior N(θ₀, P₀) is then divided out of the
posterior N(θ₁, P₁):

    Σ = (P₁⁻¹ - P₀⁻¹)⁻¹,    θ = θ₀ + Σ P₁⁻¹ (θ₁ - θ₀).

This makes a repeat a Gauss-Newton step on the innovations. Σ is the estimate's covariance.

θ is in the unit cube throughout, where each parameter's range in Π is scaled to run from 0 to 1.
The deviance is minus twice the innovations' log likelihood, and a sample is one output in one row.
In shapes, n counts the outputs and p the parameters.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import map_eigenvalues, select, solve_small, zeros_like_output
from dcl_jax.models.joint_filter import Dynamics, revised_noise, run_filter
from dcl_jax.models.kalman import HUGE, Belief, Correction
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.search.box import quasi_random
from dcl_jax.search.levenberg import Descent, LevenbergMarquardt
from dcl_jax.search.loss import Quadratic

# A first pass has the prior variance _WIDE if it starts from the centre of the unit cube, and
# _LOCAL if it is one of several starts.
_WIDE, _LOCAL = 0.08, 0.01
# A repeat's prior has this many times the last estimate's covariance, but is narrower than _LOCAL.
_LOOSER = 100.0
# An attempt, which is a first pass and its repeats, takes at most this many passes, and usually
# two. The rest allow for starting again with another noise level.
_MOST_PASSES = 6
# A step under _SETTLED standard errors, or under the share _TINY_STEP of Π, ends the attempt.
_SETTLED, _TINY_STEP = 4.0, 1e-5
# This is the least information on θ in any direction. It keeps the variance of a flat direction
# finite, and far wider than Π.
_FLAT = 0.01
# The second attempt tries _STARTS fixed quasi-random starts, which cover Π evenly. The descent to
# the nearest point of Π takes _SWEEPS sweeps over the parameters.
_STARTS, _SWEEPS = 8, 50
# A first guess needs only a run's opening. That is one part in _OPENING of the run, rounded up to a
# multiple of _OPENING_ROWS rows.
_OPENING, _OPENING_ROWS = 3, 128


class Problem(NamedTuple):
    """A query, and what the filter needs to read it.

    Attributes:
        box: the range Π that is searched.
        used: a mask of the rows to filter. It leaves out padding, and runs too short to tell θ.
        gate: the squared innovation, in variances, beyond which an innovation gets less weight.
    """

    dynamics: Dynamics
    box: Any
    query: Runs
    used: Bool[AnyArray, " rows"]
    gate: Any


class FilterPass(NamedTuple):
    """One pass of the filter from a prior on θ.

    Attributes:
        noise: the sensors' variances that it used.
        correction: each sample's innovation, with its variance and its gain.
        estimate: θ in the unit cube, with the prior divided out.
        deviance: the mean deviance per sample, or +inf if the filter diverged.
    """

    prior: Belief
    noise: Float[AnyArray, " n"]
    correction: Correction
    estimate: Belief
    deviance: Float[AnyArray, ""]


def _inverse(matrix: Float[AnyArray, "p p"]) -> Float[Array, "p p"]:
    return solve_small(matrix, jnp.eye(len(matrix)))[0]


def _nearest_in_cube(point: Array, metric: Array) -> Array:
    """Return the point of the unit cube nearest to `point` in a metric, by coordinate descent."""

    def relax(sweep: Array, nearest: Array) -> Array:
        at = sweep % len(point)
        moved = nearest[at] - metric[at] @ (nearest - point) / metric[at, at]
        return nearest.at[at].set(jnp.clip(moved, 0, 1))

    return jax.lax.fori_loop(0, _SWEEPS * len(point) * (len(point) > 1), relax, point.clip(0, 1))


@jit
def one_pass(problem: Problem, prior: Belief, noise: Float[AnyArray, " n"]) -> FilterPass:
    """Filter the query once from a prior on θ, and divide that prior out of the result.

    The covariance is widened where the innovations are larger than the filter expected.
    """
    p, used = len(prior.mean), problem.used[:, None]
    last, correction = run_filter(*problem[:4], prior, noise, problem.gate)
    information, log_determinant = solve_small(last.covariance[-p:, -p:], jnp.eye(p))
    gained = information - _inverse(prior.covariance)
    covariance = map_eigenvalues(lambda values: 1 / values.clip(_FLAT), gained)
    unit = prior.mean + covariance @ information @ (last.mean[-p:] - prior.mean)
    misfit = jnp.mean(correction.misfit, where=used)
    deviance = jnp.mean(correction.deviance, where=used)
    estimate = Belief(_nearest_in_cube(unit, _inverse(covariance)), covariance * misfit.clip(1))
    is_sound = jnp.isfinite(deviance + log_determinant + last.covariance.sum())
    return FilterPass(prior, noise, correction, estimate, jnp.where(is_sound, deviance, jnp.inf))


class _Request(NamedTuple):
    """The prior and the sensors' variances for the next pass.

    Attributes:
        is_first: whether the pass ignores `prior`, and takes one from the search's own starts.
        number: the pass's place in its attempt, from 1.
    """

    prior: Belief
    noise: Float[AnyArray, " n"]
    is_first: Any
    number: Any


def _evaluate(problem: Problem, least_noise: Any, is_central: Any, request: _Request) -> Quadratic:
    """Make the requested pass, and return the squared length of its step in θ as the loss.

    A pass counts as better if it leaves a shorter step (the natural monotonicity test), since its
    deviance also depends on its prior. The result's details are the Pass, the revised noise,
    whether that has changed much, and whether the pass read every row.

    `least_noise` is the floor of the sensors' variances, or None if they are given and stay fixed.
    `is_central` says whether a first pass starts from the centre of Π and reads only each run's
    opening. Otherwise it is made from each of the starts, and the least deviance wins.
    """
    query, p, is_first = problem.query, len(request.prior.mean), request.is_first
    opening = query.ages < _OPENING_ROWS * (1 + query.lengths // (_OPENING * _OPENING_ROWS))
    this_problem = problem._replace(used=problem.used & (opening | ~(is_first & is_central)))
    starts = jnp.where(is_central, 0.5, quasi_random(p, _STARTS))

    def try_start(at: Array, best: FilterPass) -> FilterPass:
        wide = Belief(starts[at], jnp.where(is_central, _WIDE, _LOCAL) * jnp.eye(p))
        tried = one_pass(this_problem, select(is_first, wide, request.prior), request.noise)
        return select((at == 0) | (tried.deviance < best.deviance), tried, best)

    blank = zeros_like_output(one_pass, this_problem, request.prior, request.noise)
    best = jax.lax.fori_loop(0, jnp.where(is_first & ~is_central, _STARTS, 1), try_start, blank)
    noise, step = best.noise, best.estimate.mean - best.prior.mean
    if least_noise is not None:
        noise = revised_noise(best.correction, this_problem.used, noise, least_noise)
    changed = jnp.abs(jnp.log(noise / best.noise)).max() > 1
    length = (jnp.abs(step).max() >= _TINY_STEP) * step @ _inverse(best.estimate.covariance) @ step
    # A first pass, or one under the wrong noise, must not end the attempt. So its loss is HUGE,
    # divided by the pass's number so that a later pass is better. The loss is NaN if the filter
    # diverged.
    length = jnp.where(is_first | changed, HUGE / request.number, length) + 0 * best.deviance
    is_whole = (this_problem.used == problem.used).all()
    return Quadratic(length, details=(best, noise, changed, is_whole))


def _propose(now: Descent) -> tuple[_Request, Bool[Array, ""]]:
    """Request a pass from a narrow prior at the best estimate, and say whether θ has settled.

    After a pass that was no better, the prior's mean falls back towards that of the best pass.
    """
    # `now.local` is what `_evaluate` returned for the best pass so far.
    best, noise, changed, _ = now.local.details
    passes = now.steps + 1
    unit, covariance = best.estimate
    unit = jnp.where(now.improved, unit, (unit + now.damping * best.prior.mean) / (1 + now.damping))
    doubt = _inverse(_inverse(_LOOSER * covariance) + jnp.eye(len(unit)) / _LOCAL)
    starts_again = changed & (passes < _MOST_PASSES - 2)
    return _Request(
        Belief(unit, doubt), noise, starts_again, passes + 1
    ), now.local.loss < _SETTLED**2


class Outcome(NamedTuple):
    """The best attempt's pass, whether that attempt converged, and its number of passes."""

    last: FilterPass
    converged: Any
    passes: Any


def search(problem: Problem, usual: Float[AnyArray, ""], noise: Any = None) -> Outcome:
    """Find θ from the centre of Π, and if need be again from several starts.

    The second attempt is made if the first does not converge, or leaves more deviance per sample
    than `usual`. `noise` holds the sensors' variances. Without it they are estimated, and are at
    least those of the known runs.
    """
    p, known_noise = len(problem.box.lower), problem.dynamics.noise
    least, noise = (known_noise, known_noise) if noise is None else (None, noise)
    first = _Request(Belief(jnp.zeros(p), jnp.eye(p)), noise, jnp.array(True), jnp.array(1))

    def attempt(state: tuple[Any, Outcome]) -> tuple[Any, Outcome]:
        attempts, best = state
        evaluate = partial(_evaluate, problem, least, attempts == 0)
        end = LevenbergMarquardt(evaluate, _propose, _MOST_PASSES - 1, damping=1.0).run(first)
        # An opening alone is no answer, and its deviance says nothing of the rest.
        last, *_, is_whole = end.local.details
        last = last._replace(deviance=jnp.where(is_whole, last.deviance, jnp.inf))
        is_better = (attempts == 0) | (last.deviance < best.last.deviance)
        return attempts + 1, select(is_better, Outcome(last, end.converged, end.steps + 1), best)

    def goes_on(state: tuple[Any, Outcome]) -> Any:
        attempts, best = state
        return (attempts < 2) & ~(best.converged & (best.last.deviance <= usual))

    blank = Outcome(zeros_like_output(one_pass, problem, first.prior, noise), False, 0)
    return jax.lax.while_loop(goes_on, attempt, (0, blank))[1]
