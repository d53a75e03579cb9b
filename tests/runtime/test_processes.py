import json
import os
import signal
import socket
import subprocess
import sys

import fleet
import jax
import numpy as np
import pytest
from plants import KNOWN_MASSES, TWO_INPUTS, spring_runs

import dcl_jax as dcl
from dcl_jax.validation import survey


def write_runs(path, runs):
    tables = [
        np.column_stack(
            [
                run.states,
                np.vstack([run.controls, [0, 0]]),
                np.tile([*run.params, index], (len(run.states), 1)),
            ]
        )
        for index, run in enumerate(runs)
    ]
    np.savez(path, **dict(zip(fleet.COLUMNS.names, np.vstack(tables).T, strict=True)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Counts that divide evenly among neither two processes nor four devices."""
    folder = tmp_path_factory.mktemp("fleet")
    (folder / "logs").mkdir()
    for index in range(3):
        write_runs(folder / f"logs/{index}.npz", TWO_INPUTS.runs(111 + index, 15, index))
    write_runs(folder / "queries.npz", TWO_INPUTS.runs(5, 15, 9))
    (folder / "spring").mkdir()
    for index, run in enumerate(spring_runs(KNOWN_MASSES, steps=200)):
        inputs = np.append(run.controls, 0)
        np.savez(folder / f"spring/{index}.npz", x=run.states[:, 0], u=inputs, mass=run.params[0])
    return folder


@pytest.fixture(scope="module")
def single(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(survey, "SAMPLE_ROWS", fleet.SAMPLE_ROWS)
        return fleet.estimates(fleet.fit_one_step(folder), folder)


def run_together(*commands, devices=1):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    options = {
        "env": environment,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
    }
    jobs = [
        subprocess.Popen([sys.executable, *map(str, command)], **options) for command in commands
    ]
    try:
        return [(*job.communicate(timeout=240), job.returncode) for job in jobs]
    finally:
        for job in jobs:
            job.kill()


def report(outcome):
    out, err, code = outcome
    assert code == 0, err
    return json.loads(out.splitlines()[-1])


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def assert_agree(found, single):
    assert found["rows"] == single["rows"] == 336 * 15
    differences = np.abs(np.subtract(found["params"], single["params"]))
    np.testing.assert_array_less(differences, np.add(found["half_widths"], single["half_widths"]))
    assert differences.max() < 1e-3
    np.testing.assert_allclose(found["losses"], single["losses"], rtol=1e-2)


def test_four_devices_agree_with_one(folder, single, tmp_path):
    found = report(run_together([fleet.__file__, folder, tmp_path / "m.npz"], devices=4)[0])
    assert found["devices"] == 4
    assert found["on_the_last"] == pytest.approx(found["params"][0], abs=1e-6)
    assert_agree(found, single)


@pytest.mark.slow
def test_two_processes_agree_with_one(folder, single, tmp_path):
    address = loopback()
    commands = [
        [fleet.__file__, folder, tmp_path / f"{index}.npz", address, index] for index in range(2)
    ]
    first, second = map(report, run_together(*commands))
    assert (first["opened"], second["opened"]) == (["0.npz", "2.npz"], ["1.npz"])
    assert [path.name for path in tmp_path.iterdir()] == ["0.npz"]
    assert_agree(first, single)
    assert first["masses"] == second["masses"] == pytest.approx([1.15, 1.4, 1.85], abs=0.03)
    assert first["filtered_masses"] == second["filtered_masses"]
    assert first["filtered_masses"] == pytest.approx([1.15, 1.4, 1.85], abs=0.01)


def test_a_killed_process_ends_the_other_and_leaves_no_model(folder, tmp_path):
    address = loopback()
    options = "--state a,b --control u,v --param gain,coupling --run run"
    options += " --predictors one_step --no-screen"
    options += f" --coordinator {address} --processes 2 --timeout {fleet.TIMEOUT}"
    survivor = ["-m", "dcl_jax", "fit", folder / "logs", "-o", tmp_path / "m.npz", *options.split()]
    (_, err, code), (_, _, killed) = run_together(
        survivor, [fleet.__file__, folder, tmp_path / "other.npz", address, 1, "die"]
    )
    assert killed == -9
    assert code != 0
    assert "Traceback" not in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_callers_own_mesh_changes_nothing(kind, small_model, small_query):
    nodes = dcl.mesh([-1, -1], [1, 1], 0.25)
    expected = dcl.grid_search(small_model, small_query, nodes)
    with jax.set_mesh(jax.make_mesh((1,), ("mine",), (kind,))):
        found = dcl.grid_search(small_model, small_query, nodes)
    np.testing.assert_allclose(found.losses, expected.losses)


def test_sigterm_ends_a_process_that_has_joined_a_job():
    program = (
        "import os, signal, sys, time; from dcl_jax.runtime import processes; "
        "processes.connect(sys.argv[1], 1, 0); os.kill(os.getpid(), signal.SIGTERM); time.sleep(20)"
    )
    ((_, _, code),) = run_together(["-c", program, loopback()])
    assert code == -signal.SIGTERM
