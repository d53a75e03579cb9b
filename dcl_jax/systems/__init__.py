"""Example plants, and sampling from them or from a plant of your own."""

from dcl_jax.systems.examples import duffing, pendulum, quadrotor
from dcl_jax.systems.plant import Plant

__all__ = ["Plant", "duffing", "pendulum", "quadrotor"]
