import jax
import numpy as np
from cart import known_runs, record

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)

model = dcl.fit(known_runs())
masses = np.repeat([1.8, 1.2], 200)  # The load drops after 20 s.
run = record(masses, seed=99)

track = dcl.track(model, run)
print(f"after 20 s: {track.params[199, 0]:.3f}, and after 40 s: {track.params[-1, 0]:.3f}")

# In a real-time loop, the same one sample at a time:
tracker = dcl.Tracker(model)
state = tracker.start(run.states[0])
state, estimate = tracker.step(state, run.controls[0], run.states[1])

times = np.arange(1, 401) / 10
figure = dcl.plots.plot_track(model, track, times)
figure.axes[0].plot(times, masses, "k--", linewidth=1)
figure.savefig("changing_mass.png")
