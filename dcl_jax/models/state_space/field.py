"""The sparse vector field of the state-space model, and its Runge-Kutta step.

    dx/dt = links · x + Σ_k w_k · e_{row k} · a_k · b_k · shape_k(c_k)

Time is counted in rows. `links` is a fixed matrix that makes one state the derivative of another,
or adds it to that derivative. As in SINDy, the sum is over a few terms from a library. Term k has
the weight w_k and drives one state, whose unit vector is e_{row k}. It multiplies three
coordinates, a_k, b_k and c_k, of which the last may first pass through a nonlinear shape. A
coordinate is 1, a state, the sine or cosine of an angle, or an input of some rows ago.

In array shapes, d counts the states, m the inputs, and p the parameters.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import times
from dcl_jax.runtime.checks import AnyArray

# These are the shapes that a term's last factor may have: see `_shape`.
LINE, STEP, HINGE, BUMP, CLIP, DEAD_ZONE = SHAPES = range(6)
# This is the longest dead time, in rows.
MEMORY = 255
# Runge-Kutta's rule evaluates its four stages at the fractions _AHEAD of the step, and averages
# them with the weights _SHARES.
_AHEAD, _SHARES = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Library(NamedTuple):
    """The library terms in use, as arrays. The last factor is shape(gain · (coordinate - centre)).

    Attributes:
        rows: the state that each term drives.
        factors: indices into (1, states, sines, cosines). A factor that reads an input has 0.
        channels: 1 + the input that a factor reads, `lags` rows ago, or 0 if it reads none.
    """

    rows: Int[AnyArray, " terms"]
    factors: Int[AnyArray, "3 terms"]
    channels: Int[AnyArray, "3 terms"]
    lags: Int[AnyArray, "3 terms"]
    shapes: Int[AnyArray, " terms"]
    gains: Float[AnyArray, " terms"]
    centres: Float[AnyArray, " terms"]


class Step(NamedTuple):
    """One Runge-Kutta step, with its derivatives.

    Attributes:
        following: the state after the step.
        transition, by_params: its Jacobians by the state before the step, and by θ.
        states, jacobians: the state and the field's Jacobian at each of the four stages.
    """

    following: Float[Array, "*rows d"]
    transition: Float[Array, "*rows d d"]
    by_params: Float[Array, "*rows d p"]
    states: Float[Array, "*rows 4 d"]
    jacobians: Float[Array, "*rows 4 d d"]

    @property
    def carried(self) -> Float[Array, "*rows d d"]:
        """The change in the next state per unit of a push on dx/dt that is held over the step.

        It is (transition + I) / 2, by the trapezoidal rule.
        """
        identity = jnp.broadcast_to(jnp.eye(self.transition.shape[-1]), self.transition.shape)
        return (self.transition + identity) / 2

    def by_stages(self) -> Float[Array, "4 d d"]:
        """Return the derivative of one row's next state by the dx/dt of each stage."""
        identity = jnp.eye(len(self.following))
        derivatives = [_SHARES[3] * identity]
        for at in 2, 1, 0:
            through = _AHEAD[at + 1] * times(derivatives[0], self.jacobians[at + 1])
            derivatives.insert(0, _SHARES[at] * identity + through)
        return jnp.stack(derivatives)


class Field(eqx.Module):
    """The vector field, without its weights.

    `feeds` and `reads` follow from the terms. They are stored, since a loop over the rows would
    otherwise work them out in each row.

    Attributes:
        angles: the states whose sine and cosine are coordinates.
        rates: the radians in a unit of each of those states.
        feeds: a one-hot matrix of the state that each term drives.
        reads: for each factor, a one-hot matrix of the state, sine or cosine that it reads.
    """

    terms: Library
    links: Float[AnyArray, "d d"]
    rates: Float[AnyArray, " angles"]
    angles: tuple[int, ...] = eqx.field(static=True)
    feeds: Float[AnyArray, "terms d"] = eqx.field(default=None)
    reads: tuple[Float[AnyArray, "terms coordinates"], ...] = eqx.field(default=None)

    def __post_init__(self) -> None:
        self.feeds = np.eye(len(self.links))[self.terms.rows]
        coordinates = 1 + len(self.links) + 2 * len(self.angles)
        self.reads = tuple(np.eye(coordinates)[self.terms.factors, 1:])

    def drive(self, inputs: Float[AnyArray, "all m"], rows: Any, firsts: Any = 0) -> Array:
        """Return the input that each factor reads at some rows, as (row, factor, term).

        A factor that reads no input gets 1. `rows` holds indices into `inputs`, and `firsts` the
        index at which each row's run begins. A lag that reaches back before that reads the run's
        first input.
        """
        table = jnp.hstack([jnp.ones((len(inputs), 1)), inputs])
        lagged = rows[:, None, None] - self.terms.lags[None]
        return table[
            jnp.maximum(lagged, jnp.reshape(firsts, (-1, 1, 1))), self.terms.channels[None]
        ]

    def _coordinates(self, state: AnyArray) -> Array:
        phases = state[np.array(self.angles, int)] * self.rates
        return jnp.concatenate([jnp.ones(1), state, jnp.sin(phases), jnp.cos(phases)])

    def values(
        self, state: Float[AnyArray, " d"], drive: Float[AnyArray, "3 terms"]
    ) -> tuple[Float[Array, " terms"], ...]:
        """Return each term's value, then its derivative by each of its three coordinates.

        The argument `drive` is one row of the result of the method `drive`.
        """
        terms = self.terms
        a, b, c = self._coordinates(state).at[terms.factors].get(mode="promise_in_bounds") * drive
        shaped, rise = _shape(terms.shapes, terms.gains * (c - terms.centres))
        return a * b * shaped, b * shaped, a * shaped, a * b * rise * terms.gains

    def step(
        self,
        state: Float[AnyArray, " d"],
        drive: Float[AnyArray, "3 terms"],
        weights: Float[AnyArray, " terms"],
        weight_jacobian: Float[AnyArray, "terms p"],
    ) -> Step:
        """Advance one row by Runge-Kutta's fourth-order rule, with derivatives by the state and θ.

        `weight_jacobian` is the weights' derivative by θ. The derivatives are carried along by
        hand, since autodiff would be several times slower, to compile and to run.
        """
        size, p, angles = len(state), weight_jacobian.shape[1], np.array(self.angles, int)

        # `rate` is a stage's dx/dt, and `total` the result so far. In both, the first column is the
        # value, and the rest are its Jacobian by the state and θ.
        def stage(last: tuple[Array, Array], rule: Any) -> tuple[tuple[Array, Array], Any]:
            (rate, total), (ahead, share) = last, rule
            here = state + ahead * rate[:, 0]
            values, *by_factor = self.values(here, drive)
            # With the terms along the last axis, these are long vector operations.
            by_coordinate = sum(
                (weights * derivative)[None] * reads.T
                for derivative, reads in zip(by_factor, self.reads, strict=True)
            )
            by_term = (weights * values)[None], by_coordinate, values[None] * weight_jacobian.T
            sums = times(jnp.vstack(by_term), self.feeds).T
            velocity, by_state, by_sine, by_cosine, by_params = jnp.split(
                sums, np.cumsum([1, size, len(angles), len(angles)]), axis=1
            )
            jacobian = self.links + by_state
            if self.angles:
                sines, cosines = self._coordinates(here)[1 + size :].reshape(2, 1, -1)
                by_angle = (by_sine * cosines - by_cosine * sines) * self.rates[None]
                jacobian += times(by_angle, np.eye(size)[angles])
            tangent = jnp.hstack([jacobian, by_params]) + ahead * times(jacobian, rate[:, 1:])
            rate = jnp.hstack([velocity + times(self.links, here)[:, None], tangent])
            return (rate, total + share * rate), (here, jacobian)

        first = jnp.hstack([state[:, None], jnp.eye(size, size + p)])
        (_, end), stages = jax.lax.scan(stage, (0 * first, first), np.array([_AHEAD, _SHARES]).T)
        return Step(end[:, 0], end[:, 1 : 1 + size], end[:, 1 + size :], *stages)


def _shape(shapes: AnyArray, t: Array) -> tuple[Array, Array]:
    """Return each term's shape at t, and its derivative.

    In the order of SHAPES, they are t, tanh t, t·tanh t, exp(-t²), t clipped to ±1, and what that
    clipping takes off t. One exponential serves them all.
    """
    decay = jnp.exp(-jnp.where(shapes == BUMP, t * t, 2 * jnp.abs(t)))
    step = jnp.sign(t) * (1 - decay) / (1 + decay)
    rise, clipped, inside = 1 - step**2, t.clip(-1, 1), (jnp.abs(t) < 1).astype(t.dtype)

    def pick(line: Any, *curves: Array) -> Array:
        for shape, value in enumerate(curves, STEP):
            line = jnp.where(shapes == shape, value, line)
        return line

    return (
        pick(t, step, t * step, decay, clipped, t - clipped),
        pick(1.0, rise, step + t * rise, -2 * t * decay, inside, 1 - inside),
    )
