"""Neither the zero nor the unit of a channel changes which channels are kept, or the estimate."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import dcl_jax as dcl
from dcl_jax.data.recordings import to_rows
from dcl_jax.data.redundancy import find_channels

NAMES = dcl.Columns(["before", "after", "copy", "spare"], ["valve", "unused"], "clogging")
KEPT = [(0, 1), (0,)]


def filter_rig(rng, clogging, rows=150):
    """Pressures before and after a filter. Only their small difference tells how clogged it is."""
    valve = np.repeat(rng.normal(size=rows), 3)[:rows]
    before = 40 * lfilter([0, 0.2], [1, -0.8], valve)
    drop = 0.15 * clogging * lfilter([0, 0.5], [1, -0.5], valve)
    pressures = np.c_[before, before - drop] + 0.005 * rng.normal(size=(rows, 2))
    return np.c_[pressures, 3 * pressures[:, 0] + 1, np.full(rows, 2.5), valve, np.zeros(rows)]


RNG, VALUES = np.random.default_rng(0), np.repeat(np.linspace(1, 2, 5), 2)
KNOWN, QUERY = [filter_rig(RNG, value) for value in VALUES], filter_rig(RNG, 1.37)


def logged(table, units, offsets, value=None):
    readings = (table + offsets) * units
    return dcl.Trajectory(readings[:, :4], readings[:, 4:], value, columns=NAMES)


def for_each_channel(numbers):
    return st.lists(numbers, min_size=6, max_size=6).map(np.array)


UNITS = for_each_channel(st.floats(-9, 9).map(lambda power: 10**power))
OFFSETS = for_each_channel(st.floats(-1e6, 1e6))
ABSOLUTE_PRESSURES = np.ones(6), np.array([101325.0, 101325, 0, 0, 0, 0])


@settings(max_examples=100)
@given(UNITS, OFFSETS)
@example(*ABSOLUTE_PRESSURES)
def test_the_same_channels_are_kept(units, offsets):
    rows = to_rows([logged(run, units, offsets, v) for run, v in zip(KNOWN, VALUES, strict=True)])
    ranges = np.ptp(rows.states, axis=0), np.ptp(rows.controls, axis=0)
    channels = find_channels(rows, ranges, [])
    assert [subset.kept for subset in channels] == KEPT
    query = logged(QUERY, units, offsets).states
    assert not channels.outputs.has_moved(query).any()
    query[:, 3] += 1e-3 * units[3]
    assert channels.outputs.has_moved(query).tolist() == [False, False, False, True]


def identified(predictors, units, offsets):
    runs = [logged(run, units, offsets, v) for run, v in zip(KNOWN, VALUES, strict=True)]
    model = dcl.fit(runs, predictors=predictors)
    assert [subset.kept for subset in model.channels] == KEPT
    return dcl.identify(model, logged(QUERY, units, offsets))


# An offset of 1e6 rounds a reading by 2e-8 of its noise, and the regressions magnify that. The
# state-space model's library holds powers and sines of a channel as it is logged, so its search
# may pick other terms, as with another seed.
@pytest.mark.parametrize(
    ("predictors", "share_of_interval"),
    [
        (["summaries", "windows"], 1e-3),
        pytest.param(["one_step"], 1e-3, marks=pytest.mark.slow),
        pytest.param(None, 0.1, marks=pytest.mark.slow),
    ],
    ids=["quick", "one_step", "default"],
)
def test_the_estimate_is_the_same(predictors, share_of_interval):
    plain, rng = identified(predictors, np.ones(6), np.zeros(6)), np.random.default_rng(1)
    assert plain.params[0] == pytest.approx(1.37, abs=0.02)
    allowed = share_of_interval * (plain.upper - plain.lower)
    for largest_offset in 30, 1e6:
        units, offsets = 10 ** rng.uniform(-9, 9, 6), largest_offset * rng.uniform(-1, 1, 6)
        shifted = identified(predictors, units, offsets)
        for name in "params", "lower", "upper":
            assert abs(getattr(shifted, name) - getattr(plain, name)) < allowed
        assert shifted.codes == plain.codes


def test_a_copy_with_six_printed_digits_is_found():
    signal = 100 + 2 * lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=2000))
    printed = np.vectorize(lambda value: float(f"{value:.6g}"))(np.c_[signal, signal / 2.54])
    rows = to_rows(dcl.Trajectory(printed, None))
    assert len(find_channels(rows, (np.ptp(printed, axis=0), np.zeros(0)), []).outputs.kept) == 1
