import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)

plant = dcl.systems.duffing()
data, fresh = plant.transitions(600), plant.transitions(300, seed=1)


def error(kernel):
    model = dcl.fit_dcldmd(data, kernel)  # Algorithm 1 is a pure function of the kernel.
    predicted = jax.vmap(model)(fresh.states, fresh.controls, fresh.params)
    return jnp.sqrt(jnp.mean((predicted - fresh.next_states) ** 2))


error_and_gradient = jax.jit(jax.value_and_grad(error))
tuned = dcl.tune_kernel(data, dcl.Gaussian(20.0))  # This descends such a gradient for you.
before, gradient = error_and_gradient(dcl.Gaussian(jnp.full(5, 20.0)))
after, _ = error_and_gradient(tuned)
print("the gradient by the five widths:", *(f"{slope:.1e}" for slope in gradient.width))
print("the tuned widths:", *(f"{width:.3g}" for width in tuned.width))
print(f"the error on fresh rows falls by a factor of {before / after:.0f}, to {after:.3f}")

widths = jnp.geomspace(5, 5000, 20)
errors = [error_and_gradient(dcl.Gaussian(jnp.full(5, width)))[0] for width in widths]
figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
axes.loglog(widths, errors, label="one width for all coordinates")
axes.plot(20, before, "o", label="the paper's width")
axes.axhline(after, color="black", label="tuned, one width for each")
axes.set(xlabel="Width", ylabel="One-step error")
axes.legend()
figure.savefig("tuned_kernel.png")
