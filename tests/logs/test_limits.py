"""Files that are refused, and the worker process that reads binary ones."""

import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import psutil
import pytest
from logbook import LOG, TEXT, assert_reads_as_the_log, read, written

import dcl_jax as dcl
from dcl_jax.logs.formats import isolation

# Only ends a test that would otherwise hang.
PATIENCE = 60


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("log.nc", b"CDF\x01" + bytes(range(99)), "a binary file .* pass the DataFrame"),
        ("log.feather", b"ARROW1" + bytes(range(99)), "a binary file"),
        ("log.pkl", b"\x80\x04" + bytes(range(99)), "a binary file"),
        ("log.csv", np.random.default_rng(0).bytes(9999), "a binary file"),
        ("log.json", b'{"a":' * 40 + b"[1,2]" + b"}" * 40, "limit of 32 levels"),
        ("log.json", b"[" * 10**6, "limit of 32 levels"),
        ("log.json", b'{"x": [1, 2], "x": [3, 4]}', "'x' twice"),
    ],
    ids=range(7),
)
def test_a_refusal_names_the_format_or_the_limit(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, content, name))


def test_a_huge_array_is_refused_by_its_header(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.create_dataset("x", (10**11,), float, chunks=(1000,))
    with (tmp_path / "log.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        np.lib.format.write_array_header_1_0(file, header)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="the limit is 134,217,728"):
            read(path, "@1", (), None)


def test_hdf5_opens_no_other_file(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other, h5py.File(tmp_path / "a.h5", "w") as file:
        other["x"], file["t"], file["x"] = LOG.x, LOG.t, h5py.ExternalLink("other.h5", "x")
    with pytest.raises(ValueError, match="kept in another file"):
        read(tmp_path / "a.h5", controls=())


@pytest.mark.parametrize(
    ("name", "reader", "library", "extra"),
    [
        ("a.xlsx", "excel", "python_calamine", "logs"),
        ("a.mf4", "mdf", "asammdf", "mdf"),
        ("a.bag", "ros", "rosbags.highlevel", "ros"),
    ],
)
def test_a_refusal_names_the_missing_extra(tmp_path, monkeypatch, name, reader, library, extra):
    # Only this process lacks the library, so it has to do the reading.
    monkeypatch.setattr(isolation, "_pools", {os.getpid(): None})
    monkeypatch.delitem(sys.modules, f"dcl_jax.logs.formats.{reader}", raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=rf'pip install "dcl-jax\[{extra}\]"'):
        read(written(tmp_path, bytes(99), name))


@pytest.fixture
def parquet(tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet")
    return tmp_path / "log.parquet"


def test_the_worker_is_stopped_at_its_cap_on_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "MOST_MEMORY", 2**20)
    with pytest.raises(ValueError, match="more memory than the limit"):
        read(written(tmp_path, LOG.to_json(orient="records", lines=True) * 50_000, "log.jsonl"))


@pytest.mark.parametrize("executable", ["", "/nowhere/python", "/bin/true"])
def test_a_worker_that_cannot_start_costs_no_file(parquet, monkeypatch, executable):
    monkeypatch.setattr(isolation, "_pools", {})
    monkeypatch.setattr(sys, "executable", executable)
    assert_reads_as_the_log(parquet)


def test_the_worker_ends_with_its_parent():
    code = "from dcl_jax.logs.formats import isolation; import os, time;"
    code += "pool = isolation._started_pool(); print(pool.submit(os.getpid).result(), flush=True);"
    code += "pool.submit(time.sleep, 999).result()"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.send_signal(signal.SIGTERM)
    for _ in range(10 * PATIENCE):
        if not psutil.wait_procs([worker], 0.1)[1] or worker.status() == psutil.STATUS_ZOMBIE:
            return
    worker.kill()
    pytest.fail("The worker outlived its parent.")


def test_reading_in_threads_leaves_warnings_alone(tmp_path, parquet):
    logs, columns = [parquet, written(tmp_path, TEXT)] * 12, dcl.Columns("x", "u", time="t")
    dcl.read_logs(logs[:2], columns)
    before = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(6) as pool:
        for (run,) in pool.map(dcl.read_logs, logs, [columns] * len(logs)):
            np.testing.assert_array_equal(run.states[:, 0], LOG.x)
    assert (warnings.filters, warnings.showwarning) == before
