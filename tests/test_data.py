import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcl_jax as dcl
from dcl_jax.data.recordings import to_rows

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
