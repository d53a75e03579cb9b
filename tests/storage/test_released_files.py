"""Model files that earlier releases saved, and the answers that those releases gave with them.

Never write these files again. A file's arrays and predictions must stay. An estimate may move
within its old interval, and the interval itself is free to improve.
"""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import dcl_jax as dcl

FILES = Path(__file__).parents[1] / "files"
VERSION_3 = json.loads((FILES / "version_3.json").read_text())
NAMES = sorted(path.stem for path in FILES.glob("version_*.npz"))
# Another processor sums the kernel's terms in another order. The weights in these files cancel by a
# factor of up to 1e7, which leaves this share of a prediction to rounding.
ROUNDING = 1e-7
# These arrays served only the old intervals, which the stored errors now give anew.
OF_OLD_INTERVALS = "_reach", "_passed", "_clusters", "_disagreement", "_swings"
OF_ONE_STEP = "control_powers", "trend", "kernel_draws", "trend_draws"


@functools.cache
def released(name):
    return dcl.load(FILES / f"{name}.npz")


def recorded(name):
    return json.loads((FILES / f"{name}.json").read_text())


def assert_within_old_interval(params, answer):
    _, lower, upper = answer
    assert (np.array(lower) <= params).all() and (params <= np.array(upper)).all()


def assert_predicted_as_before(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=ROUNDING * np.abs(expected).max())


@pytest.mark.parametrize("name", NAMES)
def test_every_stored_array_is_in_the_model_and_is_saved_again(name, tmp_path):
    dcl.save(released(name), tmp_path / "again.npz")
    arrays = np.load(FILES / f"{name}.npz").items()
    stored = {key: own for key, own in arrays if not key.endswith(("metadata", *OF_OLD_INTERVALS))}
    if released(name).one_step is None:  # The file then holds zeros and ones in that model's place.
        stored = {key: own for key, own in stored.items() if key not in OF_ONE_STEP or own.std()}
    again = np.load(tmp_path / "again.npz")
    for model in released(name), dcl.load(tmp_path / "again.npz"):
        # A model holds its kept runs unpacked, so those are compared as they are saved.
        packed = [again[key] for key in again if ".known." in key]
        held = {np.asarray(leaf, float).tobytes() for leaf in jax.tree.leaves(model) + packed}
        assert [key for key in stored if stored[key].astype(float).tobytes() not in held] == []


@pytest.mark.parametrize("name", ["low_rank", "dcldmd"])
def test_version_1_answers(name):
    model, expected = released(f"version_1_{name}"), recorded("version_1")[name]
    np.testing.assert_allclose(model(*expected["point"]), expected["prediction"], rtol=ROUNDING)
    assert model.report.errors == pytest.approx(expected["errors"])
    assert model.columns.params == tuple(expected["params"])
    expected = recorded("version_1_estimates")[name]
    found = dcl.identify(model, dcl.Trajectory(*expected["query"]))
    assert_within_old_interval(found.params, expected["answer"])


def test_version_2_answers():
    model, expected = released("version_2"), recorded("version_2")
    query = dcl.Trajectory(*expected["query"])
    assert_within_old_interval(dcl.identify(model, query).params, expected["answer"])
    assert model.report.predictors == pytest.approx(expected["predictors"])
    losses = dcl.predictor_losses(model, query)
    assert {name: loss(1.4) for name, loss in losses.items()} == pytest.approx(expected["losses"])


@pytest.mark.parametrize("name", VERSION_3)
def test_version_3_answers(name):
    model, expected = released(f"version_3_{name}"), VERSION_3[name]
    query, truth = dcl.Trajectory(*expected["query"]), expected["truth"]
    assert_within_old_interval(dcl.identify(model, query).params, expected["estimate"])
    assert_within_old_interval(dcl.track(model, query).params[-1], expected["track"])

    losses = {name: loss(truth) for name, loss in dcl.predictor_losses(model, query).items()}
    assert losses == pytest.approx(expected["losses"])
    half = len(query.controls) // 2
    past, planned = (
        dcl.Trajectory(query.states[: half + 1], query.controls[:half]),
        query.controls[half:],
    )
    ahead = dcl.forecast(model, past, planned[:10], truth)
    assert_predicted_as_before(ahead.states, expected["forecast"])
    if "rollout" in expected:
        path = dcl.rollout(model, model.history(past.states, past.controls), planned[:3], truth)
        assert_predicted_as_before(path, expected["rollout"])


def test_the_files_of_version_3_hold_every_part_between_them():
    files = [np.load(FILES / f"version_3_{name}.npz") for name in VERSION_3]
    described = [json.loads(file["metadata"].tobytes()) for file in files]
    ensembles = [each["panel"] for each in described if "panel" in each]
    members = [member for each in ensembles for member in each["others"]]
    assert {each["version"] for each in described} == {3}
    assert {each["method"] for each in described} == {"low_rank", "dcldmd"}
    assert {member["kind"] for member in members} == {"summaries", "window", "filtered"}
    assert any(member.get("varying") for member in members)
    assert {bool(each["trackers"]) for each in ensembles} == {True, False}
    assert {"one-step model" in each["names"] for each in ensembles} == {True, False}
    for key in "recursion", "folds", "groups":
        assert any(each[key] for each in ensembles)
    for key in "kept_outputs", "kept_inputs", "delays":
        assert any(each.get(key) for each in described)
    assert any(file.get("left_out_in_ratios", np.array(False)).any() for file in files)
