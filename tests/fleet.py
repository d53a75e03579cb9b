"""A fit from log files and some estimates, on however many devices and processes there are.

Usage: fleet.py FOLDER OUTPUT [COORDINATOR INDEX [die]]
"""

import gc
import json
import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
from plants import spring_runs

import dcl_jax as dcl
from dcl_jax.logs import reading
from dcl_jax.models.one_step.low_rank import tuning
from dcl_jax.runtime import processes
from dcl_jax.validation import survey

TIMEOUT = 10
COLUMNS = dcl.Columns(["a", "b"], ["u", "v"], ["gain", "coupling"], run="run")
SPRING_COLUMNS = dcl.Columns("x", "u", "mass")
# A small sample forces the second, sharded pass over all the rows.
SAMPLE_ROWS = 600


def estimates(model, folder):
    queries = dcl.read_logs(folder / "queries.npz", COLUMNS)
    found = dcl.identify_batch(model, queries, loss="one_step")
    return {
        "rows": model.report.rows,
        "params": [each.params.tolist() for each in found],
        "half_widths": [((each.upper - each.lower) / 2).tolist() for each in found],
        "losses": dcl.grid_search(
            model, queries[0], np.linspace([-1, -1], [1, 1], 7), loss="one_step"
        ).losses.tolist(),
    }


def fit_one_step(folder, *others):
    files = dcl.LogFiles(Path(folder, "logs"), COLUMNS)
    return dcl.fit(files, rank=200, predictors=["one_step", *others], screen=False)


def spring_estimates(folder, predictors):
    """One noisy sensor. The sample holds half of the runs."""
    survey.STRETCH_ROWS = 1000
    model = dcl.fit(dcl.LogFiles(folder / "spring", SPRING_COLUMNS), predictors=predictors)
    queries = spring_runs([1.15, 1.4, 1.85], seed=1)
    return [each.params[0] for each in dcl.identify_batch(model, queries)]


def main(folder, output, coordinator=None, index=0, die=None):
    jax.config.update("jax_enable_x64", True)
    gc.disable()  # Each collection would walk all of JAX's caches.
    survey.SAMPLE_ROWS = SAMPLE_ROWS
    if coordinator:
        processes.connect(coordinator, 2, int(index), TIMEOUT)
    if die:
        tuning.standardise = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    opened, read_tables = set(), reading.read_tables
    reading.read_tables = lambda log, *rest: opened.add(log.name) or read_tables(log, *rest)
    model = fit_one_step(folder) if coordinator else fit_one_step(folder, "windows")
    dcl.save(model, output)
    report = {"opened": sorted(opened), "devices": jax.device_count()}
    if not coordinator:
        query = dcl.read_logs(Path(folder, "queries.npz"), COLUMNS)[0]
        moved = jax.device_put(model, jax.devices()[-1])
        report["on_the_last"] = dcl.identify(moved, query, loss="one_step").params.tolist()
    else:
        report["masses"] = spring_estimates(Path(folder), ["summaries", "windows"])
        report["filtered_masses"] = spring_estimates(Path(folder), ["state_space"])
    print(json.dumps(report | ({} if int(index) else estimates(model, Path(folder)))))


if __name__ == "__main__":
    main(*sys.argv[1:])
