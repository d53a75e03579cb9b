from pathlib import Path

import jax
import numpy as np
import pandas as pd
from cart import known_runs, record

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)


def write(run, path):  # stands in for your logger
    table = {"t": np.arange(400) / 10, "x": run.states[:-1, 0], "u": run.controls[:, 0]}
    pd.DataFrame(table).to_csv(path, index=False)


Path("cart_logs").mkdir(exist_ok=True)
for number, run in enumerate(known_runs()):
    write(run, f"cart_logs/{run.params[0]}kg_{number}.csv")
write(record(1.37, seed=99), "cart_query.csv")

columns = dcl.Columns(states="x", controls="u", params="mass", time="t")
model = dcl.fit(dcl.read_logs("cart_logs", columns, param_pattern="{mass}kg_*"))
query = dcl.read_logs("cart_query.csv", model.columns, query=True)
estimate = dcl.identify(model, query)
print(estimate)
dcl.plots.plot_estimate(model, query, estimate).savefig("from_logs.png")
