"""Small plants whose fits take a moment."""

import jax.numpy as jnp

from dcl_jax.systems import Plant


def two_inputs(z, u, params):
    return jnp.array(
        [
            0.6 * z[0] + 0.2 * jnp.sin(z[1]) + 0.1 * (1 + params[0]) * u[0],
            0.5 * z[1] + 0.2 * params[1] * z[0] + 0.1 * params[0] * z[1] + 0.2 * u[1],
        ]
    )


TWO_INPUTS = Plant(two_inputs, [(-1, 1)] * 2, [(-1, 1)] * 2, [(-1, 1)] * 2)
