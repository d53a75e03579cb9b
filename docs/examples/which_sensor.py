import jax
import numpy as np
from cart import known_runs
from scipy.signal import lfilter

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)

rng, runs = np.random.default_rng(0), []
columns = dcl.Columns(["laser", "cheap", "room"], "u", "mass")
for run in known_runs():
    laser = run.states[:, 0]
    cheap = rng.normal(laser, 0.2)
    room = lfilter([1], [1, -0.9], rng.normal(size=len(laser)))  # unrelated to the cart
    outputs = np.column_stack([laser, cheap, room])
    runs.append(dcl.Trajectory(outputs, run.controls, run.params, columns=columns))

worth = dcl.sensor_worth(dcl.fit(runs, predictors=["windows"]))
print(worth)
dcl.plots.plot_sensor_worth(worth).savefig("which_sensor.png")
