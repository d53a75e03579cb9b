"""Every script runs to its end at a tiny size, with stand-ins for what a plain checkout lacks."""

import dataclasses
import json
import runpy
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from common import harness, kept_fits, measured_sets, step_peers
from common.simulated_rigs import RIGS
from scipy.io import savemat
from scipy.signal import lfilter

import dcl_jax as dcl

SCRIPTS = sorted((Path(__file__).parents[2] / "experiments").glob("*.py"))
SPRING = dataclasses.replace(RIGS["fast_spring"], steps=120, levels=4, repeats=2)
# Like the measured beam, this spring has no input.
RINGING = dataclasses.replace(SPRING, drive=None, start=[[1, 0], [0.1, 0.1]])
FIT = dcl.fit

# These overrides of each script's own config make it tiny.
TINY = {
    "accelerator": "size=small",
    "are_faults_caught": """rigs=["fast_spring"] spoiled_queries.sets=["dropbear"]
        spoiled_queries.queries=1 spoiled_queries.measured_queries=1
        wrong_labels.slips=1 wrong_labels.queries=2""",
    "do_designed_inputs_help": """iterations=2 predictors=["one_step"]
        rigs.names=["fast_spring"] rigs.seeds=1 rigs.steps=20 rigs.queries=2
        duffing.samples=200 duffing.trials=2""",
    "do_intervals_hold": 'rigs=["fast_spring"] sets=["dropbear"] queries=2',
    "does_tuning_help": 'plants=["dcl_jax.systems:pendulum"] samples=60 test_samples=20',
    "grid_vs_gradient": "model.samples=200 queries=1 spacings=[2.0]",
    "how_accurate_on_duffing": """samples=200 queries=2 sindy_degrees=[[2,1]]
        kernel_ridge_rows=200 mlp_time_factor=0.5""",
    "how_accurate_on_measured_sets": 'sets=["dropbear"] turns=1 peers=["arx","spectra_ridge"]',
    "how_accurate_on_rigs": 'rigs=["fast_spring"] seeds=1 queries=2 peers=["arx","spectra_trees"]',
    "how_does_it_scale": "rows=[200] centres=[32] candidates=[8] query_steps=[50] queries=2",
    "how_fast_are_logs_read": 'rows=200 repeats=1 files=["log.csv","log.npy"]',
    "how_fast_on_a_rig": """fit_and_query.steps=[120] fit_and_query.peers=["arx"]
        fit_and_query.queries=2 fit_and_query.batch=2 sensor_worth.rigs=["fast_spring"]""",
    "how_warm_is_the_battery": "folder=. delays=0 left_out=[0.0]",
    "how_well_does_it_forecast": """spring.seeds=1 spring.queries=2 spring.past=60 spring.ahead=30
        closed_loop.linear_samples=60 closed_loop.duffing_samples=200 closed_loop.steps=5""",
    "how_well_does_it_track": """spring.seeds=1 spring.trials=2
        beam.seeds=1 beam.runs=2 beam.lengths=[60] beam.settling=20
        one_step.duffing_samples=200 one_step.quadrotor_samples=200 one_step.steps=10
        one_step.trials=2 one_step.timed_steps=3""",
    "paper": "model.samples=200 spacing=2.0 modes=2 time_plain_search=true",
    "what_limits_the_one_step_model": """training_size.sizes=[200] training_size.queries=2
        other_plants.plants=["pendulum"] other_plants.transitions=300 other_plants.queries=2
        noise.samples=200 noise.queries=2 noise.levels=[0.05] noise.long_steps=[50]
        integration_error.samples=200 integration_error.queries=2 integration_error.steps=[0.1]
        integration_error.solvers=["euler"]""",
    "what_to_record": """queries=2 plans.seeds=1 plans.rigs=["fast_spring"]
        plans.tried=[{values=4,runs=2}] one_sweep.seeds=1
        gentler_inputs.seeds=1 gentler_inputs.rigs=["fast_spring"]""",
}
# The other scripts take more than 3 s even so, since they compile a fit or a search.
QUICK = {"how_fast_are_logs_read"}


def quick_fit(data, delays=0, *, predictors=None, rank=None, **options):
    """Fit only the windows, or a small one-step model where that one is needed."""
    if isinstance(data, dcl.Transitions) or delays or predictors:
        return FIT(data, delays, predictors=["one_step"], rank=32, **options)
    return FIT(data, predictors=["windows"], **options)


def ringing_set(name, folder):
    return [dataclasses.replace(run, group=at % 2) for at, run in enumerate(RINGING.known(0))]


def write_drive_cycles(folder):
    """Write 10 Hz logs of a cell whose resistance falls as it warms, named as the real ones are."""
    rng = np.random.default_rng(0)
    for name, degrees in {"n20": -20, "n10": -10, "0": 0, "10": 10, "25": 25}.items():
        for cycle in 1, 2:
            amps = np.repeat(rng.normal(size=120), 10)
            volts = 4 + (0.1 - 0.002 * degrees) * lfilter([0.1], [1, -0.9], amps)
            volts += rng.normal(0, 1e-3, len(amps))
            log = {"Time": np.arange(len(amps)) / 10, "Voltage": volts, "Current": amps}
            savemat(folder / f"{name}degC_Cycle_{cycle}_Pan18650PF.mat", {"meas": log})


@pytest.fixture(scope="module")
def shared_folder(tmp_path_factory):
    """All scripts run in this folder, and so share the fits that are kept in it."""
    folder = tmp_path_factory.mktemp("studies")
    write_drive_cycles(folder)
    return folder


@pytest.fixture
def stand_ins(shared_folder, monkeypatch):
    monkeypatch.chdir(shared_folder)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setitem(RIGS, "fast_spring", SPRING)
    monkeypatch.setattr(dcl, "fit", quick_fit)
    monkeypatch.setattr(measured_sets, "read_set", ringing_set)
    monkeypatch.setitem(sys.modules, "pysindy", SimpleNamespace(__spec__="a stand-in"))
    monkeypatch.setattr(step_peers, "sindy", lambda data, *_: step_peers.kernel_ridge(data, 100))
    # Nothing is measured here, so all work stays in one process and shares its compiled code.
    monkeypatch.setattr(harness, "in_fresh_process", lambda function, *args: function(*args))
    monkeypatch.setattr(harness, "matmul_rate", lambda *_: 1e10)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    with warnings.catch_warnings(action="ignore"):
        yield


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.stem, marks=() if path.stem in QUICK else pytest.mark.slow)
        for path in SCRIPTS
    ],
)
def test_a_script_writes_the_results_of_all_its_parts(script, stand_ins, tmp_path, monkeypatch):
    overrides = [f"--set={override}" for override in TINY[script.stem].split()]
    monkeypatch.setattr(sys, "argv", [script.name, *overrides, "--output", str(tmp_path)])
    parts = runpy.run_path(str(script), run_name="__main__").get("PARTS", [""])
    for part in parts:
        assert json.loads((tmp_path / part / "results.json").read_text())


def test_every_script_has_a_tiny_size():
    assert set(TINY) == {script.stem for script in SCRIPTS}


def test_a_fit_is_shared_only_where_data_seed_and_options_agree(tmp_path, monkeypatch):
    fits = []
    monkeypatch.setattr(dcl, "fit", lambda *_, **__: fits.append(None))
    monkeypatch.setattr(dcl, "save", lambda _, path: path.touch())
    monkeypatch.setattr(dcl, "load", lambda path: path)
    config = kept_fits.Keeping(kept=str(tmp_path))

    def runs(last_state=2.0, label=1.0, **options):
        return [dcl.Trajectory([0.0, 1.0, last_state], None, label, **options)]

    assert kept_fits.model(config, runs()) == kept_fits.model(config, runs())
    assert len(fits) == 1
    kept_fits.model(config, runs(), seed=1)
    kept_fits.model(config, runs(last_state=3.0))
    kept_fits.model(config, runs(label=2.0))
    kept_fits.model(config, runs(group="a"))
    kept_fits.model(config, runs(columns=dcl.Columns("x", (), "mass")))
    kept_fits.model(config.model_copy(update={"predictors": ["windows"]}), runs())
    kept_fits.model(config.model_copy(update={"exhaustive": True}), runs())
    assert len(fits) == 8


def test_only_the_listed_parts_are_run(tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text('parts = ["first", "second"]')
    parts = dict.fromkeys(["first", "second"], lambda config: ({"seed": config.seed}, {}))
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["study", "study.toml", '--set=parts=["second"]'])
    harness.main(parts, harness.InParts)
    assert [path.name for path in (tmp_path / "results/study").iterdir()] == ["second"]
    monkeypatch.setattr(sys, "argv", ["study", "study.toml", '--set=parts=["third"]'])
    with pytest.raises(SystemExit, match=r"the parts are \['first', 'second'\]"):
        harness.main(parts, harness.InParts)
