"""Every kind of model keeps the contract of `Predictor`. The models are stored ones."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from plants import spring_runs

import dcl_jax as dcl
from dcl_jax.data.runs import as_runs
from dcl_jax.models.checks import query_rows
from dcl_jax.models.interface import Settings

FILES = Path(__file__).parents[1] / "files"
# Each kind is given by the file that holds it, and by its name there.
KINDS = {
    "one_step": ("version_3_state_space", "one-step model"),
    "state_space": ("version_2", "state-space model"),
    "windows": ("version_2", "window 32 back, 4 ahead"),
    "summaries": ("version_3_groups", "summaries"),
    "ensemble": ("version_2", "auto"),
}
# This is the step of the finite differences, in the unit cube.
STEP = 1e-5


@functools.cache
def model_and_query(name):
    """Return a stored model, and a new run of the machine that it was fitted on."""
    model = dcl.load(FILES / f"{name}.npz")
    if name == "version_2":
        (run,) = spring_runs([1.4], seed=1, steps=128)
    else:
        stored = json.loads((FILES / "version_3.json").read_text())
        run = dcl.Trajectory(*stored[name.removeprefix("version_3_")]["query"])
    return model, as_runs(query_rows(model, dcl.Trajectory(run.states, run.controls)))


def slope(function, unit):
    return (np.asarray(function(unit + STEP)) - np.asarray(function(unit - STEP))) / (2 * STEP)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_keeps_the_contract(kind):
    file, name = KINDS[kind]
    model, query = model_and_query(file)
    predictor, box = model.predictor(name), jax.device_get(model.bounds)
    rows, n = query.outputs.shape

    # It reads a run of the length that it asks for.
    assert predictor.can_read(query.stretch(0, predictor.least_rows))
    assert predictor.can_read(query.stretch(0, 1)) == (predictor.least_rows == 1)
    assert (predictor.dynamics is None) == (kind in ("windows", "summaries"))

    # Its estimate lies inside the box, and the noise is a part of its variance.
    settings = Settings(box)
    estimate = jax.device_get(predictor.estimate(query, settings))
    unit, params = estimate.unit, box.at(estimate.unit)
    assert estimate.is_finite and estimate.converged and not estimate.blind.any()
    assert unit.shape == estimate.noise_variance.shape == estimate.residual_ratio.shape == (1,)
    assert estimate.covariance.shape == (1, 1)
    assert 0 < unit < 1
    assert 0 < estimate.noise_variance <= estimate.covariance * (1 + 1e-9)

    # Its loss is less there than at the box's ends, and the quadratic model has half its slope.
    loss = predictor.loss(query)
    assert loss(params) < min(loss(box.lower), loss(box.upper))
    aside = unit + 0.1
    local = jax.jit(type(loss).in_cube)(loss, box, aside)
    assert local.loss == pytest.approx(float(loss(box.at(aside))))
    assert 2 * local.gradient == pytest.approx(slope(lambda at: loss(box.at(at)), aside), rel=1e-4)
    assert local.curvature > 0

    # It predicts in the user's units, and leaves what it does not predict as it was measured.
    measured, predicted, is_predicted = jax.device_get(predictor.predict(query, params))
    assert measured.shape == predicted.shape == is_predicted.shape == (rows, n)
    assert is_predicted.any() == predictor.predicts
    np.testing.assert_array_equal(predicted[~is_predicted], measured[~is_predicted])
    assert np.std(measured - predicted) < 0.5 * np.std(measured)

    # Its residuals are in order of time and of a size near 1, and fall along their sensitivities.
    def residuals_at(unit):
        return predictor.residuals(query, box, unit).on_host()

    values, sensitivities, ends, _ = residuals_at(unit)
    assert sensitivities.shape == (*values.shape, 1) == (len(ends), n, 1)
    assert bool(len(ends)) == predictor.predicts
    if predictor.predicts:
        assert (np.diff(ends) > 0).all() and ends[-1] < rows
        assert 0.5 < np.sqrt(np.mean(values**2)) < 2
        mismatch = slope(lambda at: residuals_at(at).values, unit) + sensitivities[..., 0]
        assert np.linalg.norm(mismatch) < 0.05 * np.linalg.norm(sensitivities)

    # It has no doubts about an ordinary run, and gives an error for each transition.
    assert predictor.doubts(query, estimate, settings) == {}
    misfit = predictor.misfit(query, settings, unit, estimate)
    assert (misfit.residuals.shape, misfit.noise.shape) == ((rows, n), (n,))
