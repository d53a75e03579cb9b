"""Memory, devices and processes. A GPU and a container are stood in for by what they report."""

import re
from importlib import metadata
from unittest import mock

import jax
import numpy as np
import pytest
from plants import TWO_INPUTS

import dcl_jax as dcl
from dcl_jax.models.one_step.low_rank import tuning
from dcl_jax.runtime import devices, memory, processes

MB = 2**20


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": 90, "memory.current": 80, "memory.stat": "inactive_file"}),
        ("0::/job/step", {"job/memory.max": 90, "job/memory.current": 75, "memory.max": "max"}),
        (
            "3:cpu:/\n2:blkio,memory:/docker/1a",
            {
                "memory/memory.limit_in_bytes": 90,
                "memory/memory.usage_in_bytes": 80,
                "memory/memory.stat": "total_inactive_file",
            },
        ),
    ],
    ids=["container", "scheduler", "version 1"],
)
def test_a_control_groups_use_is_taken_from_its_limit(tmp_path, monkeypatch, own, files):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        text = f"anon 7\n{content} {5 * MB}" if name.endswith("stat") else content
        (tmp_path / name).write_text(f"{text * MB if isinstance(text, int) else text}\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    assert memory.free_on_host() == 15 * MB
    with pytest.raises(MemoryError):
        dcl.mesh([0, 0], [1, 1], 0.001)


def test_the_jax_that_miscompiles_long_sums_is_excluded():
    (jax_itself,) = (each for each in metadata.requires("dcl-jax") if re.match("jax[>!]", each))
    assert "!=0.10.2" in jax_itself and jax.__version__ != "0.10.2"


def test_given_centres_keep_to_the_budget(small_data, small_query):
    candidates = TWO_INPUTS.transitions(60_000)
    with mock.patch.object(tuning, "choose_centres", wraps=tuning.choose_centres) as choose:
        model = dcl.fit(small_data, centres=candidates, rank=128, memory_gb=0.06)
    factor_bytes = [8 * 128 * call.args[0].rank for call in choose.call_args_list]
    assert 0 < 2 * max(factor_bytes) < 0.06e9
    assert dcl.identify(model, small_query).params == pytest.approx(small_query.params, abs=0.01)


@pytest.fixture
def card(monkeypatch):
    """Of 64 MB, with 1 MB free. The work still runs on the CPU."""
    stats = {"bytes_limit": 64 * MB, "bytes_in_use": 63 * MB}
    device = mock.Mock(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(memory, "working_devices", lambda: [device])
    monkeypatch.setattr(devices, "on_cpu", lambda placed_like=None: False)


def test_a_card_limits_what_lies_on_it_and_not_a_mesh(card, small_data):
    assert len(dcl.mesh([0, 0], [1, 1], 0.002)) == 501**2
    with pytest.raises(MemoryError, match="Algorithm 1"):
        dcl.fit_dcldmd(small_data)


@pytest.fixture
def calls(monkeypatch):
    """The number of items in each program that `map_items` runs."""
    sizes, run_on_mesh = [], devices.run_on_mesh

    def run(function, mesh, shared, items):
        sizes.append(len(jax.tree.leaves(items)[0]))
        return run_on_mesh(function, mesh, shared, items)

    monkeypatch.setattr(devices, "run_on_mesh", run)
    return sizes


@pytest.mark.parametrize(("floats", "sizes"), [(1, [16, 16]), (MB // 16, [4] * 5), (MB, [1] * 20)])
def test_a_card_runs_as_many_items_in_step_as_one_block_holds(card, calls, floats, sizes):
    items = list(np.arange(20.0)[:, None])
    found = devices.map_items(jax.numpy.multiply, np.array([3.0]), items, floats)
    np.testing.assert_array_equal(found, 3 * np.array(items))
    assert calls == sizes


def test_queries_in_step_give_what_each_gives_alone(small_model, request, calls):
    queries = TWO_INPUTS.runs(3, 30)
    alone = [each.params for each in dcl.identify_batch(small_model, queries, loss="one_step")]
    assert not calls
    request.getfixturevalue("card")
    together = [each.params for each in dcl.identify_batch(small_model, queries, loss="one_step")]
    assert max(calls) == 3
    np.testing.assert_allclose(together, alone, atol=1e-6)


def test_a_card_gets_long_blocks_and_is_read_once(card):
    rows, length = np.arange(20_000.0), devices.rows_per_call(8)
    with mock.patch.object(jax, "device_get", wraps=jax.device_get) as fetch:
        found = devices.map_on_devices(jax.numpy.multiply, np.array(3.0), rows, length)
    np.testing.assert_array_equal(found, 3 * rows)
    assert (length, fetch.call_count) == (8192, 1)


@pytest.mark.parametrize(
    ("options", "environment", "cards", "timeouts"),
    [
        ({}, {}, [1], (300, 60)),
        ({"timeout": 10, "cards": [2, 3]}, {}, [2, 3], (10, 10)),
        ({}, {"CUDA_VISIBLE_DEVICES": "1"}, None, (300, 60)),
    ],
)
def test_processes_on_one_host_take_a_card_each(options, environment, cards, timeouts):
    with (
        mock.patch.dict("os.environ", environment, clear=True),
        mock.patch.object(jax.distributed, "initialize", autospec=True) as initialize,
    ):
        processes.connect("127.0.0.1:7000", 2, 1, **options)
    given = initialize.call_args.kwargs
    assert given["local_device_ids"] == cards
    assert (given["initialization_timeout"], given["heartbeat_timeout_seconds"]) == timeouts
