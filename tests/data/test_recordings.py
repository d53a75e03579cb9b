import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcl_jax as dcl
from dcl_jax.data.recordings import to_rows
from dcl_jax.data.stream import as_source
from dcl_jax.runtime.effort import Effort
from dcl_jax.validation import survey

Z = np.arange(10.0).reshape(5, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dcl.Transitions(Z, np.ones(4), Z), "controls has shape"),
        (lambda: dcl.Transitions(Z, None, Z[:, 0]), "next_states has shape"),
        (lambda: dcl.Transitions(Z[:0], None, Z[:0]), "empty"),
        (lambda: dcl.Transitions(Z, None, np.where(Z == 7, np.nan, Z)), r"NaN.*\(3, 1\)"),
        (lambda: dcl.Trajectory(Z, np.ones(3)), "4 or 5 rows"),
        (lambda: dcl.Trajectory(Z[:1], None), "at least two"),
        (lambda: dcl.Trajectory(Z * 1j, None), "complex"),
        (lambda: dcl.Trajectory(Z, None, Z[2:]), "one parameter vector"),
        (lambda: to_rows([]), "empty"),
        (lambda: to_rows([dcl.Trajectory(Z, None, 1), dcl.Trajectory(Z, None)]), "disagree"),
        (lambda: to_rows(dcl.Transitions(Z, None, Z), delays=1), "as a Trajectory"),
        (lambda: to_rows(dcl.Trajectory(Z, None), delays=4), "at least 6 samples"),
    ],
)
def test_bad_data_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@given(st.lists(st.integers(5, 9), min_size=1, max_size=3), st.integers(0, 3))
def test_history_stays_within_its_run(lengths, delays):
    clocks = [100.0 * run + np.arange(length) for run, length in enumerate(lengths)]
    rows = to_rows([dcl.Trajectory(clock, -clock) for clock in clocks], delays)
    now = np.concatenate([clock[delays:-1] for clock in clocks])[:, None]
    lags = np.arange(delays + 1)
    np.testing.assert_array_equal(rows.states, np.hstack([now - lags, lags[1:] - now]))
    np.testing.assert_array_equal(rows.controls, -now)
    np.testing.assert_array_equal(rows.next_states, now + 1)
    assert rows.starts.sum() == len(lengths)


def test_wrong_shapes_for_a_model_are_named(small_model):
    with pytest.raises(ValueError, match=r"params must have shape \(2,\)"):
        small_model([0, 0], [0, 0], [0])
    with pytest.raises(ValueError, match="fitted on 2 and 2"):
        dcl.refine(small_model, dcl.Trajectory(Z, None), [0, 0])


def test_import_leaves_x64_off_and_fitting_then_refuses():
    program = "import dcl_jax as dcl; dcl.fit_dcldmd(dcl.Trajectory([0.0, 1.0], None))"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'jax.config.update("jax_enable_x64", True)' in result.stderr


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, np.ma.asarray, jnp.asarray])
def test_a_recording_keeps_its_samples_when_the_buffer_is_filled_again(wrap):
    buffer, label = Z.copy(), np.ones(1)
    table = pd.DataFrame(buffer, copy=False) if wrap is pd.DataFrame else wrap(buffer)
    run, steps = dcl.Trajectory(table, table, label), dcl.Transitions(table, table, table, table)
    buffer[:], label[:] = -1, -1
    for kept in run.states, *jax.tree.leaves(steps):
        np.testing.assert_array_equal(kept, Z)
    assert (run.controls.tolist(), run.params.tolist()) == (Z[:-1].tolist(), [1])


def test_a_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "states.npy", Z)
    mapped = np.load(tmp_path / "states.npy", mmap_mode="r")
    assert np.shares_memory(dcl.Trajectory(mapped, None).states, mapped)
    assert np.shares_memory(dcl.Transitions(mapped[:-1], None, mapped[1:]).next_states, mapped)


def test_a_run_counts_once_for_its_label_however_it_is_cut(monkeypatch):
    monkeypatch.setattr(survey, "CHUNK_ROWS", 7)
    signal = np.sin(np.arange(30.0))
    broken = np.where(np.arange(30) == 12, np.nan, signal)
    runs = [dcl.Trajectory(x, None, label) for x, label in [(signal, 2), (broken, 2), (signal, -1)]]
    with pytest.warns(match="NaN"):
        seen = survey.survey(as_source(runs), 0, Effort())
    assert seen.label_counts.tolist() == [[-1, 1], [2, 2]]
