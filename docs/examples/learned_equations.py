import jax
import matplotlib.pyplot as plt
import numpy as np
import sympy
from cart import known_runs

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)

model = dcl.fit(known_runs())
equations = model.equations(threshold=0.01)
print(equations)

t, mass = sympy.symbols("t mass")
x, speed, u = (sympy.Function(name)(t) for name in ("x", "x_dot", "u"))
acceleration = equations.sympy()[1].rhs
spring = sympy.lambdify([x, mass], -mass * acceleration.subs({speed: 0, u: 0}))

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
positions = np.linspace(-1.5, 1.5, 31)
axes.plot(positions, 3 * positions + positions**3, "k", linewidth=1, label="truth")
axes.plot(positions, spring(positions, 1.5), ".", label="learned")
axes.set(xlabel="x [m]", ylabel="Spring force [N]")
axes.legend()
figure.savefig("learned_equations.png")
