import jax
import matplotlib.pyplot as plt
from cart import known_runs, record

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)

model = dcl.fit(known_runs())
query = record(1.37, seed=99)

nodes = dcl.mesh(*model.bounds, 0.1)
grid = dcl.grid_search(model, query, nodes)
refined = dcl.refine(model, query, start=1.9)
print(f"grid of {len(nodes)} nodes: {grid.params[0]:.4f}")
print(f"gradient, {len(refined.path) - 1} steps: {refined.params[0]:.4f}")

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
axes.semilogy(nodes[:, 0], grid.losses, "s", label="grid")
axes.semilogy(refined.path[:, 0], refined.losses, ".-", label="Levenberg-Marquardt")
axes.axvline(1.37, color="black", linewidth=1, label="truth")
axes.set(xlabel="Mass [kg]", ylabel="Loss")
axes.legend()
figure.savefig("grid_and_gradient.png")
