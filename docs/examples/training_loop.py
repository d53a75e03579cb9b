import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from cart import known_runs, record

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)

estimate = dcl.estimator(dcl.fit(known_runs()))
run = record(1.6, seed=99)
logged = run.states / 1.08  # A new sensor reads low. The mass is known, and the gain is not.


@jax.jit
@jax.value_and_grad
def loss(gain):
    return jnp.sum((estimate(gain * logged, run.controls) - run.params) ** 2)


optimizer, gains = optax.adam(0.01, b1=0.5), [jnp.ones(())]
state = optimizer.init(gains[0])
for _ in range(40):
    value, gradient = loss(gains[-1])
    update, state = optimizer.update(gradient, state)
    gains.append(optax.apply_updates(gains[-1], update))
print(f"gain: {gains[-1]:.3f}")

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
axes.plot(gains, ".-", label="learned")
axes.axhline(1.08, color="black", linewidth=1, label="truth")
axes.set(xlabel="Step", ylabel="Gain")
axes.legend()
figure.savefig("training_loop.png")
