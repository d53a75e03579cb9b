"""The nonlinear state-space model in the form that the extended Kalman filter reads.

    dx/dt = field(x, inputs; w(θ)) + process noise,    outputs = origin + sense · x + sensor noise

Each weight in w is a polynomial in a warped θ, so one set of equations holds over all of Π.

The field is a weighted sum of a few library terms, each a product of up to three factors. In
shapes, d counts the states, n the outputs, m the inputs, p the parameters, and `basis` the
polynomials in θ. The first n states belong to the outputs, and the rest are hidden.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.wraps import Wraps
from dcl_jax.linalg import times, value_and_jacobian
from dcl_jax.models import kalman, polynomials
from dcl_jax.models.joint_filter import Dynamics, Transition
from dcl_jax.models.kalman import Belief
from dcl_jax.models.polynomials import LOWEST, Axes
from dcl_jax.models.state_space.field import LINE, Field, Step
from dcl_jax.runtime.checks import AnyArray, namespace

# This floor on the warp's denominator keeps it finite where the user's bounds lie past its pole.
_LEAST_DENOMINATOR = 0.02
# An error of linearisation is taken to last this many rows, while a run's state is still vague.
_PERSISTENCE = 10.0
# The known runs' states reached about this many of the prior's standard deviations, which are twice
# their own.
_REACHED = 2.0
# A quaternion has turned every way if each of its parts has a `spread` above this. Over all
# attitudes, that spread is 1.
_EVERY_WAY = 0.5


class Dependence(NamedTuple):
    """The basis in which the weights depend on θ: polynomials in (t + warp) / (1 + warp · t).

    t runs from -1 to 1 over the recorded values. Each parameter has its own t and warp. A weight
    that goes with 1 / (θ + constant), as for a mass, is linear under the right warp. For labels
    such as 1, 3, 10, 30, t follows ln θ, and training fits a Box-Cox power of θ instead of a warp.
    That makes a weight linear if it goes with θ, √θ or 1 / θ.

    Attributes:
        axes: the map from θ to t.
        warps, powers: each parameter's warp and Box-Cox power, or 0 where it has none.
        exponents: the degree of each basis polynomial in each parameter.
    """

    axes: Axes
    warps: Float[AnyArray, " p"]
    exponents: Int[AnyArray, "basis p"]
    powers: Float[AnyArray, " p"]

    @property
    def is_linear(self) -> Bool[AnyArray, " basis"]:
        """Which of the basis polynomials are constant or linear in the warped θ."""
        return self.exponents.sum(1) <= 1

    def warped(self, params: Any) -> Any:
        """Return θ's warped position, which also runs from -1 to 1 over the recorded values."""
        xp, t = namespace(self, params), self.axes.position(params)
        rates = xp.where(self.powers == 0, 1, self.powers * self.axes.radius)
        # LOWEST keeps t bounded as θ nears 0. `raised` is θ to the power, on the scale of t.
        above_least = (t * (self.powers != 0)).clip(LOWEST) + 1
        raised = 2 * xp.expm1(rates * above_least) / xp.expm1(2 * rates) - 1
        t = xp.where(self.powers == 0, t, raised)
        return (t + self.warps) / xp.maximum(1 + self.warps * t, _LEAST_DENOMINATOR)

    def basis(self, params: Any) -> Any:
        return polynomials.terms(self.warped(params), self.exponents)


class Drive(NamedTuple):
    """What a step needs of the inputs. `factors` holds the input that each factor reads."""

    factors: Float[Array, "*rows 3 terms"]
    # This variance is added to each state's dx/dt while a delayed input reaches back before the
    # run, where it is unknown.
    doubt: Float[Array, "*rows d"]


class StateSpace(Dynamics):
    """A field with its weights, its sensors and its noise.

    The outputs are origin + sense · x + noise, where x follows the field and has process noise.

    Attributes:
        weights: the coefficients of each term's weight, in the basis of `dependence`.
        disturbance: the covariance of the process noise, which is held over each step.
        prior: the mean of the known runs' states, with twice their standard deviations.
        input_origin: the value that is taken off each input before the field reads it.
        input_spread: each input's standard deviation in the known runs.
        wraps: which outputs are angles that wrap, or quaternions that flip sign.
        strengths: the usual size of each weighted term.
        bends: the matrix from the states' variances to the error in dx/dt that comes from
            linearising products of states.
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
        further_factors = np.maximum(reads.sum(1) - 1, 0)
        relative = reads / np.where(variances > 0, variances, np.inf)
        by_term = relative * (self.strengths * further_factors / 2)[:, None]
        self.bends = self.field.feeds.T @ by_term

    @property
    def unbounded(self) -> Bool[AnyArray, " n"]:
        """Which outputs may take any value without leaving what the model has learned.

        They are those whose state no term reads directly, such as angles and positions that have no
        effect on the motion. So are attitudes that turned every way, since a quaternion's limits
        are then only those of its length and its sign.
        """
        factors, outputs = self.field.terms.factors, np.arange(len(self.noise))
        is_unbounded = ~(factors[None] == 1 + outputs[:, None, None]).any((1, 2))
        for first in self.wraps.quaternions:
            in_quaternion = (outputs - first) // 4 == 0
            has_turned = self.spread[first : first + 4].min() > _EVERY_WAY
            is_unbounded = is_unbounded | (in_quaternion & has_turned)
        return is_unbounded

    @property
    def spread(self) -> Float[AnyArray, " n"]:
        return jnp.sqrt(jnp.diag(self.prior.covariance)[: len(self.noise)])

    def beyond(self, state: Float[AnyArray, " d"]) -> Float[Array, ""]:
        """Return how far any hidden state lies outside its known range, in widths of that range."""
        spreads = jnp.sqrt(jnp.diag(self.prior.covariance))
        reach = jnp.where(spreads > 0, _REACHED * spreads, jnp.inf)
        apart = jnp.abs(state - self.prior.mean) / reach
        return (jnp.max(apart[len(self.noise) :], initial=-1.0) - 1) / 2

    def weights_at(self, params: Float[AnyArray, " p"]) -> Float[Array, " terms"]:
        return times(self.weights, self.dependence.basis(params))

    def outputs(self, state: Float[AnyArray, " d"]) -> Float[Array, " n"]:
        return self.origin + times(self.sense, state)

    def errors(self, measured: Float[AnyArray, " n"], state: Float[AnyArray, " d"]) -> Array:
        """Return the measurement less the state's outputs, allowing for wraps and flips of sign."""
        return self.wraps.difference(measured, self.outputs(state))

    def start(self, measured: Float[AnyArray, " n"], noise: Float[AnyArray, " n"]) -> Belief:
        """Return the belief about the state after a run's first measurement."""
        # The first states are the outputs' own, and may begin anywhere. The rest begin at the
        # prior's mean.
        offsets = measured - self.outputs(jnp.asarray(self.prior.mean))
        mean = self.prior.mean + jnp.pad(offsets, (0, self.size - len(measured)))
        return kalman.correct(self.prior._replace(mean=mean), 0 * noise, self.sense, noise)[0]

    def drive(self, inputs: Any, rows: Any, ages: Any, firsts: Any = 0) -> Drive:
        """Return what the steps need of the inputs, at the indices `rows` into `inputs`.

        `ages` holds each row's place in its run, and `firsts` the index at which that run begins.
        """
        lags = self.field.terms.lags.max(0)
        # Inputs before a run are taken to equal its first. That error persists for all of the lag.
        unseen = (lags[None, :] > ages[:, None]) * (lags * self.strengths**2)[None, :]
        factors = self.field.drive(inputs - self.input_origin[None, :], rows, firsts)
        return Drive(factors, unseen @ self.field.feeds)

    def process_noise(self, step: Step, drive: Drive, state: Belief) -> Float[Array, "d d"]:
        """Return the covariance that one step adds to the state.

        It comes from the disturbance, the unknown inputs before the run, and the linearisation.
        """
        variances = jnp.minimum(jnp.diag(state.covariance), jnp.diag(self.prior.covariance))
        doubt = drive.doubt + _PERSISTENCE * times(self.bends, variances) ** 2
        pushes = self.disturbance + jnp.eye(len(doubt)) * doubt[None, :]
        # `carried` turns a push on dx/dt, held over the step, into a change of the next state.
        return times(times(step.carried, pushes), step.carried.T)

    def transition(self, state: Belief, drive: Drive, params: Float[AnyArray, " p"]) -> Transition:
        weights, jacobian = value_and_jacobian(self.weights_at, params)
        step = self.field.step(state.mean, drive.factors, weights, jacobian)
        return Transition(*step[:3], self.process_noise(step, drive, state))
