"""The state-space model: a field whose weights vary with θ, its sensors, and its noise."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.wraps import Wraps
from dcl_jax.linalg import times, value_and_jacobian
from dcl_jax.models import kalman, polynomials
from dcl_jax.models.dynamics import Dynamics, Transition
from dcl_jax.models.kalman import Belief
from dcl_jax.models.polynomials import LOWEST, Axes
from dcl_jax.models.state_space.field import LINE, Field, Step
from dcl_jax.runtime.checks import AnyArray, namespace

# Keeps the warp finite where the user's bounds lie past its pole.
_LEAST_DENOMINATOR = 0.02
# The rows for which an error of linearisation lasts, while a run's state is still vague.
_PERSISTENCE = 10.0
# The known runs' states went about this many of the prior's deviations, which are twice their own.
_REACHED = 2.0
# The spread of each part of a quaternion is 1 over all attitudes.
_EVERY_WAY = 0.5


class Dependence(NamedTuple):
    """Polynomials in (t + warp) / (1 + warp · t), where t runs from -1 to 1 over Π.

    The right warp makes a weight that goes with 1 / (θ + constant), as for a mass, a line. On a
    logarithmic axis a Box-Cox power comes first, which does the same for θ, √θ or 1 / θ.
    """

    axes: Axes
    warps: Float[AnyArray, " p"]
    exponents: Int[AnyArray, "basis p"]
    powers: Float[AnyArray, " p"]

    def warped(self, params: Any) -> Any:
        xp, t = namespace(self, params), self.axes.position(params)
        rates = xp.where(self.powers == 0, 1, self.powers * self.axes.radius)
        raised = (
            2 * xp.expm1(rates * ((t * (self.powers != 0)).clip(LOWEST) + 1)) / xp.expm1(2 * rates)
            - 1
        )
        t = xp.where(self.powers == 0, t, raised)
        return (t + self.warps) / xp.maximum(1 + self.warps * t, _LEAST_DENOMINATOR)

    def basis(self, params: Any) -> Any:
        return polynomials.terms(self.warped(params), self.exponents)


class Drive(NamedTuple):
    factors: Float[Array, "*rows 3 terms"]
    # The variance that each state gains from inputs that came before the run.
    doubt: Float[Array, "*rows d"]


class StateSpace(Dynamics):
    """outputs = origin + sense · x + noise, where x follows the field and has process noise.

    Attributes:
        disturbance: the covariance of the process noise, which is held over each step.
        prior: where the states of the known runs lay.
        strengths: the usual size of each weighted term.
        bends: from the states' variances to the error of taking the field for linear across them.
    """

    field: Field
    dependence: Dependence
    weights: Float[AnyArray, "terms basis"]
    disturbance: Float[AnyArray, "d d"]
    prior: Belief
    origin: Float[AnyArray, " n"]
    input_origin: Float[AnyArray, " m"]
    input_spread: Float[AnyArray, " m"]
    wraps: Wraps = eqx.field(static=True)
    strengths: Float[AnyArray, " terms"] = eqx.field(default=None)
    bends: Float[AnyArray, "d d"] = eqx.field(default=None)

    def __post_init__(self) -> None:
        terms, variances = self.field.terms, np.diag(self.prior.covariance)
        of_states = np.pad(np.sqrt(variances), (1, 2 * len(self.field.angles)), constant_values=1)
        sizes = of_states[terms.factors] * np.append(1, self.input_spread)[terms.channels]
        last = np.where(terms.shapes == LINE, sizes[2], 1)
        self.strengths = np.abs(self.weights[:, 0]) * sizes[0] * sizes[1] * last
        reads = np.sum(self.field.reads, axis=0)[:, : self.size]
        others = np.maximum(reads.sum(1) - 1, 0)
        relative = reads / np.where(variances > 0, variances, np.inf)
        self.bends = self.field.feeds.T @ (relative * (self.strengths * others / 2)[:, None])

    @property
    def unbounded(self) -> Bool[AnyArray, " n"]:
        """Angles, positions that have no effect on the motion, and attitudes that turned every
        way: a quaternion's limits are then only those of its length and its sign."""
        factors, outputs = self.field.terms.factors, np.arange(len(self.noise))
        found = ~(factors[None] == 1 + outputs[:, None, None]).any((1, 2))
        for first in self.wraps.quaternions:
            own = (outputs - first) // 4 == 0
            found = found | (own & (self.spread[first : first + 4].min() > _EVERY_WAY))
        return found

    @property
    def spread(self) -> Float[AnyArray, " n"]:
        return jnp.sqrt(jnp.diag(self.prior.covariance)[: len(self.noise)])

    def beyond(self, state: Float[AnyArray, " d"]) -> Float[Array, ""]:
        spreads, n = jnp.sqrt(jnp.diag(self.prior.covariance)), len(self.noise)
        apart = jnp.abs(state - self.prior.mean) / jnp.where(
            spreads > 0, _REACHED * spreads, jnp.inf
        )
        return (jnp.max(apart[n:], initial=-1.0) - 1) / 2

    def weights_at(self, params: Float[AnyArray, " p"]) -> Float[Array, " terms"]:
        return times(self.weights, self.dependence.basis(params))

    def outputs(self, state: Float[AnyArray, " d"]) -> Float[Array, " n"]:
        return self.origin + times(self.sense, state)

    def errors(self, measured: Float[AnyArray, " n"], state: Float[AnyArray, " d"]) -> Array:
        return self.wraps.difference(measured, self.outputs(state))

    def start(self, measured: Float[AnyArray, " n"], noise: Float[AnyArray, " n"]) -> Belief:
        # The first states are the outputs' own. They may begin anywhere, and the rest as usual.
        offsets = measured - self.outputs(jnp.asarray(self.prior.mean))
        mean = self.prior.mean + jnp.pad(offsets, (0, self.size - len(measured)))
        return kalman.correct(self.prior._replace(mean=mean), 0 * noise, self.sense, noise)[0]

    def drive(self, inputs: Any, rows: Any, ages: Any, firsts: Any = 0) -> Drive:
        lags = self.field.terms.lags.max(0)
        # The error of taking those inputs for the first one persists for all of the lag.
        unseen = (lags[None, :] > ages[:, None]) * (lags * self.strengths**2)[None, :]
        factors = self.field.drive(inputs - self.input_origin[None, :], rows, firsts)
        return Drive(factors, unseen @ self.field.feeds)

    def process_noise(self, step: Step, drive: Drive, state: Belief) -> Float[Array, "d d"]:
        """The covariance that one step adds."""
        variances = jnp.minimum(jnp.diag(state.covariance), jnp.diag(self.prior.covariance))
        doubt = drive.doubt + _PERSISTENCE * times(self.bends, variances) ** 2
        pushes = self.disturbance + jnp.eye(len(doubt)) * doubt[None, :]
        return times(times(step.carried, pushes), step.carried.T)

    def transition(self, state: Belief, drive: Drive, params: Float[AnyArray, " p"]) -> Transition:
        weights, jacobian = value_and_jacobian(self.weights_at, params)
        step = self.field.step(state.mean, drive.factors, weights, jacobian)
        return Transition(*step[:3], self.process_noise(step, drive, state))
