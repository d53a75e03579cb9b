"""Example plants with known equations, which stand in for a machine in demos and benchmarks.

Each function of dynamics takes the state z, the input u and the parameters. A `Plant` adds the
(low, high) ranges in which they are sampled, the step `dt` in seconds, and their names.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.data.columns import Columns
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.systems.plant import Plant

# This is the acceleration of gravity, in m/s².
_GRAVITY = 9.81


def _duffing(
    z: Float[AnyArray, "2"], u: Float[AnyArray, "1"], params: Float[AnyArray, "3"]
) -> Float[Array, "2"]:
    """Return dz/dt for ẍ = (2 + sin x) u - δ ẋ - β x - α x³."""
    position, velocity = z
    alpha, beta, delta = params
    force = (
        (2 + jnp.sin(position)) * u[0] - delta * velocity - beta * position - alpha * position**3
    )
    return jnp.stack([velocity, force])


def duffing() -> Plant:
    """Return the paper's controlled Duffing oscillator, with its ranges and its step of 0.1 s."""
    return Plant(
        _duffing,
        states=[(-3, 3)] * 2,
        controls=[(-2, 2)],
        params=[(-3, 3)] * 3,
        dt=0.1,
        columns=Columns(("x1", "x2"), ("u",), ("alpha", "beta", "delta")),
    )


def _pendulum(
    z: Float[AnyArray, "2"], u: Float[AnyArray, "1"], params: Float[AnyArray, "2"]
) -> Float[Array, "2"]:
    """Return dz/dt for a point mass of 1 kg on a rod, with viscous damping and a torque u."""
    angle, rate = z
    length, damping = params
    return jnp.stack(
        [rate, -_GRAVITY / length * jnp.sin(angle) - damping * rate + u[0] / length**2]
    )


def pendulum() -> Plant:
    """Return a driven 1 kg pendulum of unknown length and damping. Only its angle is measured."""
    return Plant(
        _pendulum,
        states=[(-2.5, 2.5), (-8, 8)],
        controls=[(-3, 3)],
        params=[(0.5, 1.5), (0.1, 1.0)],
        dt=0.05,
        measured=[0],
        columns=Columns(("angle",), ("torque",), ("length", "damping")),
    )


def _quadrotor(
    z: Float[AnyArray, "6"], u: Float[AnyArray, "2"], params: Float[AnyArray, "2"]
) -> Float[Array, "6"]:
    """Return dz/dt for a rigid body in a vertical plane, with a thrust at each end of its arm."""
    # These are in kg, kg·m² and m. `arm` is the distance from the body's centre to each rotor.
    body_mass, body_inertia, arm = 1.0, 0.04, 0.25
    _, _, pitch, vx, vy, rate = z
    payload, offset = params
    mass = body_mass + payload
    # The payload moves the centre of mass along the arm; positions are those of the body's centre.
    centre = payload * offset / mass
    inertia = body_inertia + body_mass * centre**2 + payload * (offset - centre) ** 2
    # `spin` is the angular acceleration. `along` and `across` are the acceleration of the body's
    # centre without gravity, along the arm and at right angles to it.
    spin = (u[1] * (arm - centre) - u[0] * (arm + centre)) / inertia
    along, across = centre * rate**2, (u[0] + u[1]) / mass - centre * spin
    sin, cos = jnp.sin(pitch), jnp.cos(pitch)
    return jnp.stack(
        [vx, vy, rate, along * cos - across * sin, along * sin + across * cos - _GRAVITY, spin]
    )


def quadrotor() -> Plant:
    """Return a planar quadrotor of 1 kg with two thrusts, and a payload offset along its arm."""
    return Plant(
        _quadrotor,
        states=[(-3, 3), (-3, 3), (-1, 1), (-3, 3), (-3, 3), (-4, 4)],
        controls=[(3, 10)] * 2,
        params=[(0.1, 0.6), (-0.1, 0.1)],
        dt=0.02,
        columns=Columns(
            ("x", "y", "pitch", "vx", "vy", "rate"), ("left", "right"), ("payload", "offset")
        ),
    )
