"""The vector field of the state-space model, with time counted in rows.

    dx/dt = links · x + Σ_k w_k · e_{row k} · a_k · b_k · shape_k(c_k)

Each library term is a product of three kernels of one coordinate each. A coordinate is 1, a state,
the sine or cosine of an angle, or an input of some rows ago.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import times
from dcl_jax.runtime.checks import AnyArray

LINE, STEP, HINGE, BUMP = SHAPES = range(4)
# The longest dead time, in rows.
MEMORY = 255
# How far each stage of Runge-Kutta's rule looks ahead, and its share of the step.
_AHEAD, _SHARES = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Library(NamedTuple):
    """The library terms in use, as arrays. The last factor is shape(gain · (coordinate - centre)).

    Attributes:
        factors: indices into (1, states, sines, cosines). An input's is 0.
        channels: 1 + the input that a factor reads, `lags` rows ago; 0 if it reads none.
    """

    rows: Int[AnyArray, " terms"]
    factors: Int[AnyArray, "3 terms"]
    channels: Int[AnyArray, "3 terms"]
    lags: Int[AnyArray, "3 terms"]
    shapes: Int[AnyArray, " terms"]
    gains: Float[AnyArray, " terms"]
    centres: Float[AnyArray, " terms"]


class Step(NamedTuple):
    """One step, and where each of its four stages lay."""

    following: Float[Array, "*rows d"]
    transition: Float[Array, "*rows d d"]
    by_params: Float[Array, "*rows d p"]
    states: Float[Array, "*rows 4 d"]
    jacobians: Float[Array, "*rows 4 d d"]

    @property
    def carried(self) -> Float[Array, "*rows d d"]:
        """What becomes of a push that is held over the step."""
        size = self.transition.shape[-1]
        return (
            self.transition
            + jnp.eye(size).reshape((1,) * (self.transition.ndim - 2) + (size, size))
        ) / 2

    def by_stages(self) -> Float[Array, "4 d d"]:
        """The derivative of one row's result by each stage's velocity."""
        identity = jnp.eye(len(self.following))
        found = [_SHARES[3] * identity]
        for at in 2, 1, 0:
            through = _AHEAD[at + 1] * times(found[0], self.jacobians[at + 1])
            found.insert(0, _SHARES[at] * identity + through)
        return jnp.stack(found)


class _Stage(NamedTuple):
    """A stage's dx/dt and the step's result so far, each with its Jacobian by the state and θ."""

    velocity: Float[AnyArray, " d"]
    tangent: Float[AnyArray, "d columns"]
    following: Float[AnyArray, " d"]
    derivative: Float[AnyArray, "d columns"]


class Field(eqx.Module):
    """`rates` are the radians in a unit of each state in `angles`."""

    terms: Library
    links: Float[AnyArray, "d d"]
    rates: Float[AnyArray, " angles"]
    angles: tuple[int, ...] = eqx.field(static=True)

    def drive(self, inputs: Float[AnyArray, "all m"], rows: Any, firsts: Any = 0) -> Array:
        """What each factor takes from the inputs at some rows, as (row, factor, term)."""
        table = jnp.hstack([jnp.ones((len(inputs), 1)), inputs])
        lagged = jnp.maximum(
            rows[:, None, None] - self.terms.lags[None], jnp.reshape(firsts, (-1, 1, 1))
        )
        return table[lagged, self.terms.channels[None]]

    def _coordinates(self, state: AnyArray) -> Array:
        phases = state[np.array(self.angles, int)] * self.rates
        return jnp.concatenate([jnp.ones(1), state, jnp.sin(phases), jnp.cos(phases)])

    def values(
        self, state: Float[AnyArray, " d"], drive: Float[AnyArray, "3 terms"]
    ) -> tuple[Float[Array, " terms"], ...]:
        """Each term, and its derivative by each of its three factors' coordinates."""
        terms = self.terms
        a, b, c = self._coordinates(state).at[terms.factors].get(mode="promise_in_bounds") * drive
        shaped, rise = _shape(terms.shapes, terms.gains * (c - terms.centres))
        return a * b * shaped, b * shaped, a * shaped, a * b * rise * terms.gains

    @property
    def feeds(self) -> Float[Array, "terms d"]:
        return jax.nn.one_hot(self.terms.rows, len(self.links), dtype=float)

    @property
    def wiring(self) -> Float[Array, "entries sums"]:
        """From the weighted `values` to the velocity and its derivatives, as one matrix."""
        coordinates = 1 + len(self.links) + 2 * len(self.angles)
        places = jnp.vstack(
            [0 * self.terms.rows, jnp.where(self.terms.factors, self.terms.factors, -1)]
        )
        reads = jax.nn.one_hot(places, coordinates, dtype=float)
        return (self.feeds[None, :, :, None] * reads[:, :, None, :]).reshape(places.size, -1)

    def step(
        self,
        state: Float[AnyArray, " d"],
        drive: Float[AnyArray, "3 terms"],
        weights: Float[AnyArray, " terms"],
        weight_jacobian: Float[AnyArray, "terms p"],
    ) -> Step:
        """Runge-Kutta's fourth-order rule, carrying the derivatives by the state and by θ along.

        Autodiff would be several times slower, to compile and to run.
        """
        size, p, angles = len(state), weight_jacobian.shape[1], np.array(self.angles, int)
        wiring, feeds = self.wiring, self.feeds

        def stage(last: _Stage, rule: Any) -> tuple[_Stage, Any]:
            ahead, share = rule
            here = state + ahead * last.velocity
            values = self.values(here, drive)
            sums = (jnp.concatenate([weights * each for each in values]) @ wiring).reshape(size, -1)
            velocity, jacobian = (
                sums[:, 0] + times(self.links, here),
                self.links + sums[:, 1 : 1 + size],
            )
            if self.angles:
                sines, cosines = (
                    self._coordinates(here)[1 + size :].reshape(2, -1) * self.rates[None]
                )
                by_sine, by_cosine = jnp.split(sums[:, 1 + size :], 2, axis=1)
                jacobian += times(
                    by_sine * cosines[None] - by_cosine * sines[None], np.eye(size)[angles]
                )
            direct = (
                jnp.hstack([jacobian, ((weight_jacobian.T * values[0][None]) @ feeds).T])
                if p
                else jacobian
            )
            tangent = direct + ahead * times(jacobian, last.tangent)
            totals = last.following + share * velocity, last.derivative + share * tangent
            return _Stage(velocity, tangent, *totals), (here, jacobian)

        unmoved = jnp.eye(size, size + p)
        first = _Stage(0 * state, 0 * unmoved, state, unmoved)
        end, stages = jax.lax.scan(stage, first, np.array([_AHEAD, _SHARES]).T)
        by_state, by_params = jnp.split(end.derivative, [size], axis=1)
        return Step(jnp.asarray(end.following), by_state, by_params, *stages)


def _shape(shapes: AnyArray, t: Array) -> tuple[Array, Array]:
    """t, tanh t, t·tanh t or exp(-t²), and its derivative, all from one exponential."""
    decay = jnp.exp(-jnp.where(shapes == BUMP, t * t, 2 * jnp.abs(t)))
    step = jnp.sign(t) * (1 - decay) / (1 + decay)
    rise = 1 - step**2

    def pick(line: Array | float, of_step: Array, hinge: Array, bump: Array) -> Array:
        bent = jnp.where(shapes == STEP, of_step, jnp.where(shapes == HINGE, hinge, bump))
        return jnp.where(shapes == LINE, line, bent)

    return pick(t, step, t * step, decay), pick(1.0, rise, step + t * rise, -2 * t * decay)
