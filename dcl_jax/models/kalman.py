"""The extended Kalman filter's two updates, for training, identifying, tracking and forecasting.

The state has d entries, with the mean x and the covariance P. The n sensors are taken in one at a
time, so no matrix is ever inverted. For a sensor y = c·x + noise of variance r, the innovation
e = y - c·x has the variance s and the gain k:

    s = c P cᵀ + r,    k = P cᵀ / s,    x ← x + k e,    P ← (I - k c) P (I - k c)ᵀ + r k kᵀ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import times
from dcl_jax.runtime.checks import AnyArray, namespace

# An innovation whose e² / s exceeds this gate is believed only in part. By chance, about 1 in 1,000
# does.
GATE = 11.0
# This stands in for infinity, and its square is still finite. As a gate or a threshold it lets
# everything pass, and as a sensor's variance it makes the filter ignore that sensor.
HUGE = 1e100


class Belief(NamedTuple):
    """A belief is a Gaussian distribution of the state."""

    mean: Float[AnyArray, "*batch d"]
    covariance: Float[AnyArray, "*batch d d"]


class Correction(NamedTuple):
    """A correction records what each sensor brought, given the sensors before it.

    Attributes:
        variance: what the filter expected of the innovation's square.
        trust: 1, or less for an innovation beyond the gate. The gain includes it.
    """

    innovation: Float[AnyArray, "*batch"]
    variance: Float[AnyArray, "*batch"]
    trust: Float[AnyArray, "*batch"]
    gain: Float[AnyArray, "*batch d"]

    @property
    def misfit(self) -> Float[AnyArray, "*batch"]:
        """This is e² / s up to the gate, and grows only as its logarithm beyond."""
        squares = self.innovation**2 / self.variance * self.trust
        return squares * (1 - namespace(self).log(self.trust))

    @property
    def deviance(self) -> Float[AnyArray, "*batch"]:
        """This is minus twice the log likelihood, up to a constant."""
        return self.misfit + namespace(self).log(self.variance)


def predict(
    belief: Belief,
    following: Float[Array, " d"],
    transition: Float[Array, "d d"],
    disturbance: Float[Array, "d d"],
) -> Belief:
    """Return the belief one step on: its mean is `following`, and P ← A P Aᵀ + Q.

    A is the `transition` matrix, and Q is the covariance of the `disturbance`.
    """
    covariance = times(times(transition, belief.covariance), transition.T) + disturbance
    return Belief(following, (covariance + covariance.T) / 2)


def correct(
    belief: Belief,
    errors: Float[AnyArray, " n"],
    sense: Float[AnyArray, "n d"],
    noise: Float[AnyArray, " n"],
    gate: Float[AnyArray, ""] | float = GATE,
    constants: int = 0,
) -> tuple[Belief, Correction]:
    """Take in a measurement that exceeds its prediction by `errors`.

    `sense` holds each sensor's row c, and `noise` its variance r.

    An innovation beyond the gate is a spike, or else the filter has lost the state. In case it is a
    spike, the mean moves only a little. In case the state is lost, the covariance grows along the
    move that was refused, so that later rows can make that move. The last `constants` entries, such
    as θ, cannot get lost, and their covariance does not grow.
    """
    size = len(belief.mean)
    can_be_lost = jnp.arange(size) < size - constants

    def take(current: Belief, sensor: Any) -> tuple[Belief, Correction]:
        error, reads, sensor_noise = sensor
        innovation = error - times(reads, current.mean - belief.mean)
        shared = times(current.covariance, reads)
        variance = jnp.maximum(times(reads, shared), 0) + sensor_noise
        trust = gate / jnp.maximum(innovation**2 / variance, gate)
        gain, refused = trust * shared / variance, can_be_lost * shared / variance * innovation
        half = current.covariance - jnp.outer(gain, shared)
        believed_noise = sensor_noise + (1 / trust - 1) * variance
        covariance = half + jnp.outer(believed_noise * gain - times(half, reads), gain)
        covariance += (1 - trust) * jnp.outer(refused, refused)
        correction = Correction(innovation, variance, trust, gain)
        return Belief(current.mean + gain * innovation, covariance), correction

    return jax.lax.scan(take, belief, (errors, sense, noise), unroll=len(noise) <= 2)
