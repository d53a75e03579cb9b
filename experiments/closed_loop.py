"""Models fitted in open loop, under feedback: a linear plant's spectrum, and a Duffing rollout."""

import jax
import numpy as np
from common import duffing, harness
from pydantic import PositiveInt

import dcl_jax as dcl

A, B, K = np.array([[0.9, 0.2], [-0.1, 0.95]]), np.array([[0.0], [0.2]]), np.array([[-0.8, -1.0]])


class Config(harness.Study):
    linear_samples: PositiveInt = 300
    duffing_samples: PositiveInt = 20_000
    steps: PositiveInt = 50


def feedback(z: jax.Array) -> jax.Array:
    return -2 * z[:1] - z[1:]


def study(config: Config) -> harness.Outcome:
    linear = dcl.systems.Plant(lambda z, u, _: A @ z + B @ u, [(-1, 1)] * 2, [(-1, 1)])
    model = dcl.fit_dcldmd(
        linear.transitions(config.linear_samples, config.seed), dcl.ExponentialDot(5.0), 1e-8
    )
    spectrum = np.asarray(dcl.closed_loop_spectrum(model, lambda z: K @ z).eigenvalues)
    true_values = np.linalg.eigvals(A + B @ K)

    model = dcl.fit(duffing.PLANT.transitions(config.duffing_samples, config.seed))
    start, params = np.array([2.0, -2.0]), np.array([1.0, -1.0, 0.0])
    predicted = dcl.rollout(model, start, params=params, feedback=feedback, steps=config.steps)
    _, path = jax.lax.scan(
        lambda z, _: (duffing.PLANT.step(z, feedback(z), params),) * 2, start, length=config.steps
    )
    true = np.vstack([start, path])
    numbers = {
        "eigenvalue_error": np.abs(spectrum[:, None] - true_values).min(axis=0).max(),
        "duffing_rollout_error": float(np.abs(predicted - true).max()),
    }
    harness.print_table([numbers])

    drawing, (left, right) = harness.figure(2)
    left.plot(spectrum.real, spectrum.imag, ".", label="model")
    left.plot(
        true_values.real, true_values.imag, "o", fillstyle="none", markersize=10, label="A + BK"
    )
    left.set(xlabel="Real part", ylabel="Imaginary part", title="Linear plant")
    times = 0.1 * np.arange(len(true))
    right.plot(times, true, label=["$x_1$", "$x_2$"])
    right.plot(times, predicted, "k.", markersize=3, label=["model", "_"])
    right.set(xlabel="Time [s]", title=r"Duffing under $\mu = -2x_1 - x_2$")
    for axes in (left, right):
        axes.legend()
    return numbers, {"closed_loop": drawing}


if __name__ == "__main__":
    harness.main(study, Config, "closed_loop.toml")
