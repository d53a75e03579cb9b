import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)


def van_der_pol(z, u, damping):  # your plant
    return jnp.array([z[1], damping[0] * (1 - z[0] ** 2) * z[1] - z[0] + u[0]])


class Cauchy(dcl.Kernel):  # your kernel
    width: float

    def __call__(self, x, y):
        return 1 / (1 + jnp.sum((x - y) ** 2) / self.width)


def position_errors(model, query, params):  # your loss, as residuals
    return dcl.rollout(model, query.states[0], query.controls, params)[:, 0] - query.states[:, 0]


plant = dcl.systems.Plant(van_der_pol, [(-3, 3)] * 2, [(-1, 1)], [(0, 1)], dt=0.1)
model = dcl.fit_dcldmd(plant.transitions(1500), Cauchy(40.0), 1e-8, direct=True)
query = plant.run([1, 0], 0.5 * jnp.sin(0.2 * jnp.arange(60)), params=0.37)

nodes = dcl.mesh(0, 1, 0.1)
grid = dcl.grid_search(model, query, nodes, loss=position_errors)
refined = dcl.refine(model, query, 0.9, loss=position_errors)
print(f"grid: {grid.params[0]:.4f}, gradient: {refined.params[0]:.4f}")

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
axes.semilogy(nodes, grid.losses, "s", label="grid")
axes.semilogy(refined.path, refined.losses, ".-", label="Levenberg-Marquardt")
axes.set(xlabel="Damping", ylabel="Loss")
axes.legend()
figure.savefig("own_problem.png")
