"""Fits and identifies from binary logs by the installed command. `.ci/installs` runs it."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import log_writers
from plants import KNOWN_MASSES, spring_runs


def write(run, path, file):
    signals = {"x": run.states[:-1, 0] / 10, "u": run.controls[:, 0] / 10}
    table = pd.DataFrame({"time": np.arange(len(run.controls)) / 10} | signals)
    log_writers.WRITERS[file](table, path)
    return log_writers.names_in(table, file)


def command(*words):
    return subprocess.check_output([Path(sys.executable).with_name("dcl-jax"), *words])


for file in ("log.wav", "log.h5", "log.mf4"):
    with tempfile.TemporaryDirectory() as name:
        known, query, model = Path(name, "known"), Path(name, file), Path(name, "model.npz")
        known.mkdir()
        for at, run in enumerate(spring_runs(KNOWN_MASSES)):
            write(run, known / f"{run.params[0]}kg_{at}_{file}", file)
        time, x, u = write(spring_runs([1.37], seed=1)[0], query, file)
        options = f"--state {x} --control {u} --time {time} --param mass --predictors windows"
        command("fit", known, "-o", model, "--param-pattern", "{mass}kg_*", *options.split())
        mass = json.loads(command("identify", model, query, "--json"))["params"]["mass"]
        print(f"{file}: {mass:.4f} for 1.37")
        assert abs(mass - 1.37) < 0.02
