import jax
import matplotlib.pyplot as plt
import numpy as np
from cart import known_runs, record

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)

# Each specimen has a spring of its own.
five = [
    record(mass, [cart, at], spring, group=f"cart {cart}")
    for cart, spring in enumerate([2.8, 2.9, 3.0, 3.1, 3.2])
    for at, mass in enumerate([1.0, 1.33, 1.67, 2.0])
]
queries = [record(1.45, at, spring) for at, spring in enumerate(np.linspace(2.75, 3.25, 8))]

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
for shift, label, runs in (-0.1, "one specimen", known_runs()), (0.1, "five, as groups", five):
    results = dcl.identify_batch(dcl.fit(runs, predictors=["windows"]), queries)
    mass, lower, upper = np.hstack([[one.params, one.lower, one.upper] for one in results])
    print(f"{label}: {np.sum((lower < 1.45) & (upper > 1.45))} of 8 intervals hold the truth")
    axes.errorbar(np.arange(1, 9) + shift, mass, [mass - lower, upper - mass], fmt="o", label=label)
axes.axhline(1.45, color="black", linewidth=1)
axes.set(xlabel="New specimen", ylabel="Mass [kg]")
axes.legend()
figure.savefig("new_specimens.png")
