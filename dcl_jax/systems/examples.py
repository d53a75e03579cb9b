"""The plants that the experiments use."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.checks import AnyArray
from dcl_jax.columns import Columns
from dcl_jax.systems.plant import Plant


def _duffing(
    z: Float[AnyArray, "2"], u: Float[AnyArray, "1"], params: Float[AnyArray, "3"]
) -> Float[Array, "2"]:
    position, velocity = z
    alpha, beta, delta = params
    force = (
        (2 + jnp.sin(position)) * u[0] - delta * velocity - beta * position - alpha * position**3
    )
    return jnp.stack([velocity, force])


def duffing() -> Plant:
    """The paper's controlled Duffing oscillator, with its ranges and its step of 0.1 s."""
    return Plant(
        _duffing,
        states=[(-3, 3)] * 2,
        controls=[(-2, 2)],
        params=[(-3, 3)] * 3,
        dt=0.1,
        columns=Columns(("x1", "x2"), ("u",), ("alpha", "beta", "delta")),
    )
