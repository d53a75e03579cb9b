import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import harness
from common.config import load_config
from plants import TWO_INPUTS

ROOT = Path(__file__).parents[2]
SCRIPTS = dict.fromkeys(["demo", "paper_gaussian", "paper_exponential", "paper_tuned"], "paper")
SCRIPTS["how_accurate_on_more_rigs"] = "how_accurate_on_rigs"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_every_config_suits_its_script(path):
    script = importlib.import_module(SCRIPTS.get(path.stem, path.stem))
    config = load_config(path, script.Config)
    assert config.seed == 0
    assert set(getattr(config, "parts", [])) == set(getattr(script, "PARTS", []))


@pytest.mark.slow
def test_the_paper_script_writes_its_results(tmp_path):
    options = ["--set", "model.samples=1500", "--device", "cpu", "--output", tmp_path]
    subprocess.run([sys.executable, ROOT / "experiments/paper.py", *options], check=True)
    results, config = (
        json.loads((tmp_path / f"{name}.json").read_text()) for name in ("results", "config")
    )
    assert results["estimates"][0]["estimate"] == [1, -1, 0]
    assert (config["model"]["samples"], config["device"]) == (1500, "cpu")
    assert "jax" in config["versions"]
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 4


OWN_CODE = """
import jax
import jax.numpy as jnp
import dcl_jax as dcl

def lag():
    ranges = [(-1, 1)], [(-0.2, 0.2)], [(0.2, 0.8)]
    return dcl.systems.Plant(lambda z, u, pole: pole * z + u, *ranges)

def cubic(x, y):
    return (1 + x @ y) ** 3

def errors(model, query, params):
    predicted = jax.vmap(model, (0, 0, None))(query.states[:-1], query.controls, params)
    return predicted - query.states[1:]
"""


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Runs a script's main function on a config that lies outside the checkout."""

    def run(name, config):
        (tmp_path / "own.toml").write_text(config)
        monkeypatch.setattr(sys, "path", sys.path.copy())
        monkeypatch.setattr(sys, "argv", [name, f"{tmp_path}/own.toml", "--output", str(tmp_path)])
        script = importlib.import_module(name)
        harness.main(script.study, script.Config)
        return json.loads((tmp_path / "results.json").read_text())

    return run


def test_a_config_names_the_users_plant_kernel_and_loss(run_script, tmp_path):
    (tmp_path / "own_code.py").write_text(OWN_CODE)
    config = """plant = "own_code:lag"
loss = "own_code:errors"
model = {kernel = "own_code:cubic", samples = 60}
"""
    assert run_script("paper", config)["estimates"][0]["error"] < 1e-12
    rows = run_script("grid_vs_gradient", config + "queries = 2\nspacings = [0.1]")["methods"]
    errors = {row["method"]: row["median_error"] for row in rows}
    assert errors["Levenberg-Marquardt"] < 1e-4 < errors["mesh 0.1"] < 0.05
    with pytest.raises(SystemExit, match=r"own_code\.py has no 'absent'"):
        run_script("paper", 'plant = "own_code:absent"')


def test_a_config_names_the_users_logs(run_script, tmp_path):
    (tmp_path / "logs").mkdir()
    rng = np.random.default_rng(0)
    for at, label in enumerate(np.mgrid[-1:1:4j, -1:1:4j].reshape(2, -1).T):
        run = TWO_INPUTS.run(rng.uniform(-1, 1, 2), rng.uniform(-1, 1, (30, 2)), label)
        log = pd.DataFrame(np.c_[run.states[:-1], run.controls], columns=list("xyuv"))
        log.assign(a=label[0], b=label[1]).to_csv(tmp_path / f"logs/{at}.csv")
    config = """[logs]
folder = "logs"
states = ["x", "y"]
controls = ["u", "v"]
params = ["a", "b"]
"""
    assert run_script("paper", config)["estimates"][2]["error"] < 0.02


@pytest.mark.slow
def test_the_accelerators_check_passes_at_its_small_size(run_script):
    tasks = run_script("accelerator", 'size = "small"')["tasks"]
    assert len(tasks) == 7 and all(task["agrees"] for task in tasks)
