"""Stepwise sparse regression, which chooses the library terms and their coefficients in θ.

The state-space model's dx/dt is a weighted sum of terms. Each weight is a polynomial in a warped θ,
which is a learned monotone map of θ, and `basis` in shapes counts its coefficients. Near the
present weights, the deviance (minus twice the log likelihood) is a quadratic in them. The choice
lowers

    Σ_runs (wᵀ gram w - 2 wᵀ rhs) + Σ penalties of the coefficients in use,

where w holds the terms' weights at the run's θ. Terms and coefficients enter or leave one at a
time, for as long as that pays. This reads only the runs' Gram matrices, so it needs no pass of the
filter.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from dcl_jax.data.levels import at_levels, count_levels
from dcl_jax.linalg import solve_scaled
from dcl_jax.models import polynomials
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.structure import Equations, padded
from dcl_jax.models.state_space.terms import Term
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import TINY

# A coefficient in θ must take _COEFFICIENT_PENALTY off the deviance, and _DEGREE_PENALTY more for
# each degree. For a linear one, that is three standard errors.
_COEFFICIENT_PENALTY, _DEGREE_PENALTY = 6.0, 3.0
# A column that the others reproduce to within this share of its square adds only rounding error.
_DEPENDENT = 1e-10
# This is the largest warp. Its pole lies about a twentieth of Π beyond the edge.
_MOST_WARP = 0.9
# This is the largest Box-Cox power of θ, of either sign. It lies a little past the reciprocal.
_MOST_POWER = 1.5
# A term's support in a run is its diagonal entry in the run's Gram matrix. A term with more than
# this share of its support in one run would learn that run, and not the machine.
_ONE_RUN = 0.7
# A walk is a sequence of single changes. Beyond this many terms, a second walk from the empty model
# costs more than a pass over the data.
_FEW_TERMS = 16
# In one round, at most _SWAPS terms are removed on trial, to see if others do better. Each costs a
# walk of _SWAP_CHANGES changes, besides those that bring in one term's coefficients. A longer walk
# would only heap up poor substitutes.
_SWAPS, _SWAP_CHANGES = 8, 6
# Among few runs, _ONE_RUN is relaxed to this number divided by the number of runs.
_EVEN_SHARES = 3
# These shares count as rounding error: _ROUNDED_GAIN of what the best term explains, _JITTER of the
# normal equations' diagonal, and _ROUNDED_PENALTY of the least penalty.
_ROUNDED_GAIN, _JITTER, _ROUNDED_PENALTY = 1e-11, 1e-13, 1e-3
# All of the candidates at once are far from independent, so their fit needs this larger ridge, as a
# share of the diagonal.
_RIDGE = 1e-8
# This is the Levenberg-Marquardt damping at a step length of 1/2, relative to the Gram matrix's
# diagonal.
_DAMPING = 1e-4
# A warp is bracketed on _WARP_NODES nodes, and then found to within _WARP_PRECISION. Several
# parameters are fitted in turn, up to _WARP_TURNS times each.
_WARP_NODES, _WARP_PRECISION, _WARP_TURNS = 7, 1e-6, 3

# This mask marks the coefficients in use. Its first column is each term's constant part in θ.
Active = Bool[np.ndarray, "terms basis"]


class Evidence(NamedTuple):
    """Each run's normal equations for the terms' weights.

    Near the present weights, a run's deviance is wᵀ gram w - 2 wᵀ rhs, plus a constant. At first w
    is a change in the weights, and after `after_step` it is the weights themselves. `values` holds
    each run's θ.
    """

    terms: tuple[Term, ...]
    grams: Float[np.ndarray, "runs terms terms"]
    rhs: Float[np.ndarray, "runs terms"]
    values: Float[np.ndarray, "runs p"]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.grams.sum() + self.rhs.sum()))

    def of_runs(self, kept: AnyArray) -> "Evidence":
        return Evidence(self.terms, self.grams[kept], self.rhs[kept], self.values[kept])

    def of_terms(self, kept: np.ndarray) -> "Evidence":
        terms = tuple(self.terms[at] for at in kept)
        return Evidence(terms, self.grams[:, kept][:, :, kept], self.rhs[:, kept], self.values)

    def determined(self, dependence: Dependence) -> Bool[np.ndarray, " basis"]:
        """Return which polynomials in θ the runs' levels can tell apart from the earlier ones."""
        return polynomials.determined(dependence.basis(at_levels(self.values)))

    def after_step(self, present: Equations, length: float) -> "Evidence":
        """Turn the normal equations of a change in the weights into those of the new weights.

        The change is scaled by √length, and so its squared size by `length`. A step shorter than 1
        is also damped, so that a direction that the runs barely show cannot spoil the rest.
        """
        grams = self.grams * (1 + _DAMPING * (1 / length - 1) ** 2 * np.eye(len(self.terms)))
        held = np.einsum("rab,rb->ra", grams[:, :, : len(present.terms)], present.at(self.values))
        return self._replace(grams=grams, rhs=held + length**0.5 * self.rhs)

    def equations(self, design: Float[np.ndarray, "runs basis"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal equations of the coefficients in θ, summed over the runs.

        `design` holds the basis at each run's θ. Each term's coefficients lie together.
        """
        size, count = len(self.terms), design.shape[1]
        products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
        blocks = products.T @ self.grams.reshape(len(design), -1)
        by_term = blocks.reshape(count, count, size, size).transpose(2, 0, 3, 1)
        matrix = by_term.reshape(size * count, size * count)
        return matrix, (self.rhs.T @ design).ravel()


def _penalties(terms: Sequence[Term], dependence: Dependence) -> Float[np.ndarray, "terms basis"]:
    """Return each coefficient's penalty. The constant one bears that of the term itself."""
    by_degree = _COEFFICIENT_PENALTY + _DEGREE_PENALTY * dependence.exponents.sum(1)
    penalties = np.tile(by_degree, (len(terms), 1))
    penalties[:, 0] = [term.penalty for term in terms]
    return penalties


def penalty(equations: Equations, factors: Float[np.ndarray, " terms"]) -> float:
    """Return the complexity penalty of the equations, with each term's multiplied by its factor."""
    penalties = _penalties(equations.terms, equations.dependence) * (equations.weights != 0)
    return float(factors @ penalties.sum(1))


def _block_gains(blocks: np.ndarray, rhs: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return rhsᵀ block⁻¹ rhs for each term, over its used coefficients.

    Eliminating in all blocks at once is several times quicker than a solve for each.
    """
    blocks, rhs, gains = blocks.transpose(1, 2, 0).copy(), rhs.T.copy(), np.zeros(len(rhs))
    spare = _DEPENDENT * np.abs(np.einsum("iia->ia", blocks)) + TINY
    for at in np.flatnonzero(used.any(0)):
        inverse = 1 / np.where(used[:, at], blocks[at, at] + spare[at], np.inf)
        gains += rhs[at] ** 2 * inverse
        factors = blocks[at, at + 1 :] * inverse
        rhs[at + 1 :] -= factors * rhs[at]
        blocks[at + 1 :, at + 1 :] -= factors[:, None] * blocks[at, at + 1 :]
    return gains


class _Appraisal(NamedTuple):
    """A choice of coefficients, and its cost: the penalties less the deviance that it explains."""

    active: Active
    cost: float
    # This is the choice after the single change that lowers the cost most, or None if none does.
    better: Active | None


class _Stepwise:
    """Stepwise regression on one set of normal equations, with at most `most` terms.

    A term enters with its constant part in θ, and maybe its linear ones. `allowed` marks the
    coefficients that may be used at all. `equations` are those in use, and `factors` multiply each
    term's penalties.
    """

    def __init__(
        self, evidence: Evidence, equations: Equations, factors: np.ndarray, most: int
    ) -> None:
        dependence = equations.dependence
        design = dependence.basis(evidence.values)
        matrix, rhs = evidence.equations(design)
        shape = len(evidence.terms), design.shape[1]
        self._most = most
        scales = (np.diag(matrix) + TINY) ** -0.5
        self._matrix, self._rhs = matrix * np.outer(scales, scales), rhs * scales
        self._blocks = np.einsum("aiaj->aij", self._matrix.reshape(*shape, *shape))
        support = np.einsum("raa->ra", evidence.grams)
        broad = support.max(0) <= max(_ONE_RUN, _EVEN_SHARES / len(support)) * support.sum(0)
        # Simple terms and those in use are exempt, since the runs' sensitivities differ by orders
        # of magnitude where nothing disturbs them.
        broad |= [term.is_simple or term in equations.terms for term in evidence.terms]
        self.allowed = broad[:, None] & evidence.determined(dependence)[None, :]
        self._linear = self.allowed & dependence.is_linear
        # Exact data explains so much that rounding would swamp the usual penalties.
        factors = np.maximum(factors, _ROUNDED_GAIN * np.max(self._rhs**2))
        self._penalties = factors[:, None] * _penalties(evidence.terms, dependence)

    def appraise(self, active: Active, barred: int | None = None) -> _Appraisal:
        """Return the cost of a choice, and its best single change. The term `barred` may not enter.

        A change adds or drops one coefficient, or one whole term.
        """
        index, shape = np.flatnonzero(active), active.shape
        inverse = np.zeros((0, 0))
        if len(index):
            active_matrix = self._matrix[np.ix_(index, index)] + _JITTER * np.eye(len(index))
            factor, failed = lapack.dpotrf(active_matrix, lower=True)
            if failed:
                return _Appraisal(active, np.inf, None)
            inverse = lapack.dtrtri(factor, lower=True)[0]
        projected, fitted = self._matrix[index].T @ inverse.T, inverse @ self._rhs[index]
        # `rest` and `blocks` are the normal equations with the active coefficients eliminated. So
        # `room` is the share of each column's square that the active ones do not reproduce.
        rest = (self._rhs - projected @ fitted).reshape(shape)
        by_term = projected.reshape(*shape, -1)
        blocks = self._blocks - by_term @ by_term.swapaxes(1, 2)
        room, present = np.einsum("aii->ai", blocks), active[:, 0]
        can_enter = ~present & (room[:, 0] > _DEPENDENT) & (present.sum() < self._most)
        can_enter &= np.arange(shape[0]) != barred
        may_add = self.allowed & ~active & (room > _DEPENDENT) & present[:, None]
        may_add[:, 0] = can_enter & self.allowed[:, 0]

        columns = np.zeros((active.size, len(index)))
        columns[index] = inverse.T
        weights, columns = (columns @ fitted).reshape(shape), columns.reshape(*shape, -1)
        covariances = columns @ columns.swapaxes(1, 2)
        # This is the deviance that dropping each active coefficient would lose.
        dropped = weights**2 / (np.einsum("aii->ai", covariances) + TINY)
        gains = np.where(may_add, rest**2 / np.maximum(room, _DEPENDENT) - self._penalties, -np.inf)
        gains[:, 1:] = np.where(active, self._penalties - dropped, gains)[:, 1:]
        entering = self._linear & (room > _DEPENDENT) & may_add[:, :1]
        # A term in use can only leave, and any other can only enter, so one solve serves both.
        blocks[present], rest[present] = covariances[present], weights[present]
        whole = np.where(present, -1, 1) * _block_gains(blocks, rest, entering | active)
        whole += np.sum(self._penalties * active - self._penalties * entering, axis=1)

        cost = np.sum(self._penalties * active) - fitted @ fitted
        better = active.copy()
        if whole.max() > gains.max():
            better[whole.argmax()] = entering[whole.argmax()]
        else:
            better.flat[gains.argmax()] ^= True
        pays = max(whole.max(), gains.max()) > _ROUNDED_PENALTY * self._penalties.min()
        return _Appraisal(active, cost, better if pays else None)

    def walk(self, active: Active, barred: int | None = None) -> _Appraisal:
        """Make the best single change while it pays. With a barred term, make only a few."""
        here = self.appraise(active, barred)
        for _ in itertools.count() if barred is None else range(_SWAP_CHANGES + active.shape[1]):
            then = here if here.better is None else self.appraise(here.better, barred)
            if not then.cost < here.cost:
                break
            here = then
        return here

    def swap(self, best: _Appraisal, rng: np.random.Generator) -> _Appraisal:
        """Bar a few of the terms in turn, and keep any cheaper choice that takes a term's place.

        A like but better term gains too little beside its twin to enter, so the twin must leave.
        """
        for term in rng.permutation(np.flatnonzero(best.active[:, 0]))[:_SWAPS].tolist():
            tried = self.walk(best.active & (np.arange(len(best.active)) != term)[:, None], term)
            best = tried if tried.cost < best.cost else best
        return best


def _fit_warps(evidence: Evidence, dependence: Dependence) -> Dependence:
    """Return the warps or powers under which weights that are linear in the warped θ fit best.

    A parameter on a logarithmic axis gets a Box-Cox power, and any other gets a warp. Either is
    called its bend. A parameter with only two levels shows no bend, and keeps the one that it has.
    """
    from scipy.optimize import minimize_scalar  # Slow to import, and only a fit needs it.

    is_free = count_levels(evidence.values) > 2
    by_power = dependence.axes.logarithmic
    bends = np.where(is_free, 0, dependence.warps + dependence.powers)

    def bent() -> Dependence:
        return dependence._replace(warps=bends * ~by_power, powers=bends * by_power)

    def cost(bend: float, at: int) -> float:
        bends[at] = bend
        matrix, rhs = evidence.equations(bent().basis(evidence.values)[:, dependence.is_linear])
        return -float(rhs @ solve_scaled(matrix, rhs))

    if not evidence.terms:
        return bent()
    free = np.flatnonzero(is_free).tolist()
    for at in free * min(len(free), _WARP_TURNS):
        nodes = np.linspace(-1, 1, _WARP_NODES) * (_MOST_POWER if by_power[at] else _MOST_WARP)
        best = int(np.argmin([cost(node, at) for node in nodes]))
        ends = nodes[max(best - 1, 0)], nodes[min(best + 1, len(nodes) - 1)]
        least = minimize_scalar(cost, bounds=ends, args=(at,), options={"xatol": _WARP_PRECISION})
        bends[at] = least.x
    return bent()


def attainable(evidence: Evidence, dependence: Dependence) -> float:
    """Return the deviance that all of the terms at once would gain, each with a line in θ.

    The evidence must be that of a change in the weights.
    """
    design = dependence.basis(evidence.values)[:, dependence.is_linear]
    matrix, rhs = evidence.equations(design)
    return float(rhs @ solve_scaled(matrix + _RIDGE * np.diag(np.diag(matrix)), rhs))


def refit(evidence: Evidence, active: Active, dependence: Dependence) -> Equations:
    """Fit the active coefficients by least squares, and drop the terms that have none."""
    kept = np.flatnonzero(active.any(1))
    kept_evidence, used = evidence.of_terms(kept), active[kept].ravel()
    matrix, rhs = kept_evidence.equations(dependence.basis(kept_evidence.values))
    weights = np.zeros(active[kept].shape)
    weights.flat[used] = solve_scaled(matrix[np.ix_(used, used)], rhs[used])
    return Equations(kept_evidence.terms, weights, dependence)


def select(
    evidence: Evidence,
    equations: Equations,
    factors: np.ndarray,
    most: int,
    rng: np.random.Generator,
) -> Equations:
    """Fit the warps, choose at most `most` terms by stepwise regression, and fit their weights.

    The evidence's first terms must be those of `equations`, which are in use. `factors` multiply
    each term's penalties.
    """
    count = len(equations.terms)
    dependence = _fit_warps(evidence.of_terms(np.arange(count)), equations.dependence)
    stepwise = _Stepwise(evidence, equations._replace(dependence=dependence), factors, most)
    in_use = padded(equations.weights != 0, *stepwise.allowed.shape)
    active = in_use & stepwise.allowed
    best = stepwise.walk(active)
    if count <= _FEW_TERMS or not np.isfinite(best.cost):
        best = min(best, stepwise.walk(np.zeros_like(active)), key=lambda appraisal: appraisal.cost)
    return refit(evidence, stepwise.swap(best, rng).active, dependence)
