"""This peer is jax-sysid's neural state-space model, with θ as a constant input.

jax-sysid needs an older JAX than dcl-jax does. So this file is run by another interpreter to fit
the network, and imported by ours to identify with it.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

INTERPRETER = "SYSID_PYTHON"
_STATES, _WIDTH, _ADAM_EPOCHS, _LBFGS_EPOCHS = 6, 24, 1000, 3000
# The network gives the change of the state, at this scale.
_RATE = 0.1


def _next_state(x: Any, u: Any, weights: Any) -> Any:
    linear, inner, bias, outer, _ = weights
    both = jnp.concatenate([x, u])
    return x + _RATE * (linear @ both + outer @ jnp.tanh(inner @ both + bias))


def _output(x: Any, u: Any, weights: Any) -> Any:
    return weights[-1] @ x


def _fit(folder: Path, seed: int) -> None:
    from jax_sysid.models import Model

    jax.config.update("jax_enable_x64", True)
    runs, rng = np.load(folder / "runs.npz"), np.random.default_rng(seed)
    n, m = runs["outputs"].shape[2], runs["inputs"].shape[2]
    shapes = (
        (_STATES, _STATES + m),
        (_WIDTH, _STATES + m),
        (_WIDTH,),
        (_STATES, _WIDTH),
        (n, _STATES),
    )
    sizes = 0.1, 0.5, 0.5, 0.02, 0.3
    weights = [size * rng.normal(size=shape) for size, shape in zip(sizes, shapes, strict=True)]
    weights[0] -= 0.5 * np.eye(*shapes[0])
    model = Model(_STATES, n, m, state_fcn=_next_state, output_fcn=_output)
    model.init(params=weights)
    model.loss(rho_x0=1e-4, rho_th=1e-5)
    model.optimization(
        adam_eta=3e-3, adam_epochs=_ADAM_EPOCHS, lbfgs_epochs=_LBFGS_EPOCHS, iprint=-1
    )
    model.fit(list(runs["outputs"]), list(runs["inputs"]))
    np.savez(folder / "weights.npz", *map(np.asarray, model.params))


def sysid(runs: list, seed: int) -> Callable[[Any], np.ndarray]:
    """θ and the first state minimise the simulation error, from the best of a scan over θ."""
    from dcl_jax.data.wraps import find_wraps

    wraps, rows = find_wraps([run.states for run in runs]), min(len(run.controls) for run in runs)
    outputs = np.array([wraps.continuous(run.states)[:rows] for run in runs])
    inputs = np.array([np.hstack([r.controls[:rows], np.tile(r.params, (rows, 1))]) for r in runs])
    (y_mean, y_std), (u_mean, u_std) = ((x.mean((0, 1)), x.std((0, 1))) for x in (outputs, inputs))
    with tempfile.TemporaryDirectory() as folder:
        scaled = {"outputs": (outputs - y_mean) / y_std, "inputs": (inputs - u_mean) / u_std}
        np.savez(Path(folder) / "runs.npz", **scaled)
        command = [os.environ[INTERPRETER], __file__, folder, str(seed)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        weights = list(np.load(Path(folder) / "weights.npz").values())
    low, high = np.quantile([run.params for run in runs], [0, 1], axis=0)

    @jax.jit
    def residuals(unknowns: Any, y: Any, u: Any) -> Any:
        u = (jnp.hstack([u, jnp.tile(unknowns[_STATES:], (len(u), 1))]) - u_mean) / u_std

        def step(x: Any, now: Any) -> tuple[Any, Any]:
            return jnp.clip(_next_state(x, now, weights), -1e3, 1e3), _output(x, now, weights)

        return (jax.lax.scan(step, unknowns[:_STATES], u)[1] - (y - y_mean) / y_std).ravel()

    jacobian = jax.jit(jax.jacfwd(residuals))

    def estimate(query: Any) -> np.ndarray:
        data = wraps.continuous(query.states)[:-1], query.controls
        starts = [np.append(np.zeros(_STATES), at) for at in np.linspace(low, high, 41)]
        start = min(starts, key=lambda point: np.sum(residuals(point, *data) ** 2))
        bounds = np.append(np.full(_STATES, -20), low), np.append(np.full(_STATES, 20), high)
        return least_squares(residuals, start, jacobian, bounds, max_nfev=50, args=data).x[_STATES:]

    return estimate


if __name__ == "__main__":
    _fit(Path(sys.argv[1]), int(sys.argv[2]))
