"""Levels, groups and recordings: what cross-validation keeps together."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dcl_jax as dcl
from dcl_jax.data.groups import group_number
from dcl_jax.data.levels import at_levels, count_levels, span_decades
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import as_source
from dcl_jax.data.sweeps import InSteadyPieces
from dcl_jax.runtime.effort import Effort
from dcl_jax.validation.folds import make_folds
from dcl_jax.validation.survey import survey

pytestmark = pytest.mark.filterwarnings("ignore:.*it is used as")


def column(values):
    return np.array(values, float)[:, None]


@given(
    st.integers(0, 999), st.integers(2, 7), st.integers(2, 5), st.floats(-5, -1.5), st.booleans()
)
def test_weighed_labels_fall_into_their_levels(seed, count, repeats, power, in_ratios):
    rng, settings = np.random.default_rng(seed), np.repeat(np.arange(count), repeats)
    labels = rng.permutation(settings + 10**power * rng.uniform(-1, 1, len(settings)))
    levels = at_levels(column(10**labels if in_ratios else labels))[:, 0]
    np.testing.assert_array_equal(np.unique(levels, return_inverse=True)[1], labels.round())


@pytest.mark.parametrize(
    "labels",
    [
        np.linspace(1, 2, 15),
        np.geomspace(0.01, 10, 4),
        np.geomspace(0.01, 10, 12),
        [0, 1, 2, 3, 4, 50],
        [-20, -10, 0, 10, 25],
        [3.0],
    ],
)
def test_deliberate_settings_stay_apart(labels):
    np.testing.assert_array_equal(at_levels(column(labels)), column(labels))


def test_scattered_labels_stay_many():
    assert (count_levels(np.random.default_rng(0).uniform(size=(60, 3))) >= 50).all()


def test_only_labels_in_even_ratios_span_decades():
    labels = [np.geomspace(0.1, 10, 5), np.linspace(0.1, 10, 5), np.geomspace(1, 9, 5), range(5)]
    assert span_decades(np.transpose(labels)).tolist() == [True, False, False, False]


def runs_at(values, groups=None, gaps=False):
    """The first output tells which run a row came from."""
    rng, runs = np.random.default_rng(0), []
    for at, value in enumerate(values):
        states = np.column_stack([np.full(161, at), rng.normal(size=161)])
        states[[50, 110]] += np.nan if gaps else 0
        runs.append(dcl.Trajectory(states, None, value, group=groups and groups[at]))
    return runs


def left_out(runs, kind="auto"):
    """By kind, the runs of each fold. No run may stand on both sides of one."""
    seen = survey(WithoutSpikes(InSteadyPieces(as_source(runs))), 0, Effort()).sample
    folds = make_folds(seen.rows, seen.labels, kind, np.random.default_rng(0))
    owners, by_kind = seen.rows.states[:, 0].astype(int), {}
    for name, held_out in zip(folds.kinds, folds.held_out, strict=True):
        by_kind.setdefault(name, []).append((set(owners[held_out]), set(owners[~held_out])))
    return by_kind


def whole(folds):
    assert not any(outside & inside for outside, inside in folds)
    return sorted(sorted(outside) for outside, _ in folds)


def test_a_weighed_level_is_left_out_as_one():
    folds = left_out(runs_at(np.repeat([1, 2, 3], 2) + 0.002 * np.arange(6)))
    assert whole(folds["values"]) == [[2, 3]]
    assert whole(folds["runs"]) == [[0, 2, 4], [1, 3, 5]]


@pytest.mark.parametrize("values", [[1, 1, 2, 2], [1, 1, 1, 2, 2, 2], [1, 2, 3, 4]])
def test_the_pieces_of_a_recording_stay_together(values):
    assert len(whole(left_out(runs_at(values, gaps=True), "runs")["runs"])) >= 2


def test_so_do_those_of_a_log_with_gaps():
    times = np.delete(np.arange(170.0), [50, 51, 110, 111])
    noise = np.random.default_rng(0).normal(size=(4, len(times)))
    logs = [pd.DataFrame({"t": times, "id": at, "x": noise[at], "m": at // 2}) for at in range(4)]
    runs = dcl.read_logs(logs, dcl.Columns(["id", "x"], [], "m", time="t"))
    assert len(runs) == 12
    assert whole(left_out(pickle.loads(pickle.dumps(runs[::-1])))["runs"]) == [[0], [1], [2], [3]]


def test_whole_sweeps_are_left_out():
    assert whole(left_out(runs_at([np.linspace(1, 2, 160)] * 2))["runs"]) == [[0], [1]]


def test_groups_and_levels_are_both_left_out():
    folds = left_out(runs_at([1, 2, 3, 4] * 3, list("aaaabbbbcccc")))
    assert whole(folds["groups"]) == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]]
    assert whole(folds["values"]) == [[1, 5, 9], [2, 6, 10]]
    assert set(left_out(runs_at([1, 2, 3, 4] * 3, list("aaaabbbbcccc")), "values")) == {"values"}


def test_a_group_that_holds_an_edge_alone_stays_in():
    folds = left_out(runs_at([1, 1, 2, 2, 3, 3, 4, 4], list("aabbccdd")))
    assert whole(folds["groups"]) == [[2, 3], [4, 5]]


def test_a_group_is_the_same_however_a_table_spells_its_number():
    assert len({group_number(label) for label in (3, 3.0, "3", "3.00", np.int8(3))}) == 1
    assert len({group_number(label) for label in (3, "3.1", "3.10", "B", ("B", 3), None)}) == 6
    assert len({group_number(label) for label in ("1_12", "11_2", 112)}) == 3


def test_a_group_survives_a_copy():
    (run,) = runs_at([1.0], [np.int64(7)])
    assert dataclasses.replace(run, params=None).group == pickle.loads(pickle.dumps(run)).group == 7


@pytest.mark.parametrize("group", [np.nan, "", ["a", "b"], np.arange(161), pd.NA, pd.NaT])
def test_a_missing_or_changing_group_is_refused(group):
    with pytest.raises(ValueError, match="one name or number for the whole run"):
        dcl.Trajectory(np.zeros(161), None, 1.0, group=group)


def test_groups_are_all_or_none():
    with pytest.raises(ValueError, match=r"data\[1\] has no group"):
        dcl.fit(runs_at([1, 2, 3], ["a", None, "b"]))
    with pytest.raises(ValueError, match="two or more groups"):
        dcl.fit(runs_at([1, 2, 3]), hold_out="groups")


COLUMNS = dcl.Columns("x", [], "mass", group="cell")


@pytest.fixture
def logs(tmp_path):
    (tmp_path / "logs").mkdir()
    for at in 1, 2:
        (tmp_path / f"logs/run_{at}kg.csv").write_text("x\n0.5\n0.7\n0.2\n")
    return tmp_path / "logs"


def labels(runs):
    return [(run.params[0], run.group) for run in runs]


def test_a_log_gives_its_groups_and_a_query_needs_none(tmp_path):
    rows = ["1,1,B 5", *["2,1,"] * 3, "4,1,007", *["5,1,"] * 3, *["6,2,"] * 4]
    (tmp_path / "a.csv").write_text("\n".join(["x,mass,cell", *rows]))
    assert labels(dcl.read_logs(tmp_path, COLUMNS)) == [(1, "B 5"), (1, "007"), (2, "007")]
    (query,) = dcl.read_logs(pd.DataFrame({"x": [1, 2, 3]}), COLUMNS, query=True)
    assert query.group is None


def test_a_slip_of_the_pen_does_not_make_a_group():
    def read(names):
        return dcl.read_logs(pd.DataFrame({"x": range(4), "mass": 1, "cell": names}), COLUMNS)

    (run,) = read(["Zoé 1", "ZOE\u0301 1", "zoé  1", "Zoé 1"])
    assert len(run.states) == 4
    with pytest.raises(ValueError, match="only this row of its run is in the group 'b'"):
        read(list("aaab"))


def test_the_run_column_may_be_the_group():
    log = pd.DataFrame({"x": range(6), "mass": 1, "cell": list("aaabbb")})
    runs = dcl.read_logs(log, dataclasses.replace(COLUMNS, run="cell"))
    assert labels(runs) == [(1, "a"), (1, "b")]


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("cell,log,mass\nA,run_1kg,1\nB,run_2kg,2\n", None),
        ("cell;which;mass\nA;run_1kg.csv;1,0\nB;run_2kg.csv;2,0\n", None),
        ("file,cell\nrun_1kg,A\nrun_2kg,B\n", "run_{mass}kg"),
    ],
)
def test_a_table_gives_the_groups(logs, text, pattern):
    (table := logs.parent / "table.csv").write_text(text)
    runs = dcl.read_logs(logs, COLUMNS, param_table=table, param_pattern=pattern)
    assert labels(runs) == [(1, "A"), (2, "B")]


def test_a_dict_gives_the_group_after_the_values(logs):
    runs = dcl.read_logs(logs, COLUMNS, param_table={"run_1kg": (1, "A"), "run_2kg": [2, 5]})
    assert labels(runs) == [(1, "A"), (2, 5)]


def test_a_missing_group_is_named(logs):
    (table := logs.parent / "table.csv").write_text("file,mass,cell\nrun_1kg,1,A\nrun_2kg,2,\n")
    with pytest.raises(ValueError, match=r"line 3.*'cell'.*missing"):
        dcl.read_logs(logs, COLUMNS, param_table=table)
    with pytest.raises(ValueError, match="cell"):
        dcl.read_logs(logs, COLUMNS, param_pattern="run_{mass}kg")
    log = pd.DataFrame({"x": range(6), "mass": 1, "id": list("aaabbb"), "cell": ["A"] + [None] * 5})
    with pytest.raises(ValueError, match="this run has no group"):
        dcl.read_logs(log, dataclasses.replace(COLUMNS, run="id"))
