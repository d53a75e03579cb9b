"""A kind of model that the package has never seen, added as docs/reference/architecture.md says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import KNOWN_MASSES, spring_runs

import dcl_jax as dcl
from dcl_jax.models.candidates import Candidate, score
from dcl_jax.models.interface import PointEstimate, Prediction, Predictor, Residuals
from dcl_jax.models.kinds import KINDS
from dcl_jax.search.loss import Loss, least_squares, mean_square
from dcl_jax.storage import schema
from dcl_jax.storage.parts import Array, Record

LAGS = 16


def regressors(query):
    """The outputs and inputs before each row's end, and 0 where its run has too few."""
    signals = jnp.hstack([query.previous, query.rows.controls])
    past = signals[np.arange(len(signals))[:, None] - np.arange(LAGS)].reshape(len(signals), -1)
    used = (query.ages >= LAGS)[:, None]
    return past * used, query.outputs * used, used


class LinearLoss(Loss):
    """Of the residuals errors - θ · sensitivities."""

    errors: jax.Array
    sensitivities: jax.Array

    def __call__(self, params):
        return mean_square(self.errors - params * self.sensitivities)

    def quadratic(self, params):
        errors = self.errors - params * self.sensitivities
        return least_squares(errors, -self.sensitivities[..., None])


class Arx(Predictor):
    """output = past · (weights[0] + θ weights[1])."""

    weights: np.ndarray
    least_rows = 2 * LAGS

    def loss(self, query):
        past, outputs, _ = regressors(query)
        return LinearLoss(outputs - past @ self.weights[:1].T, past @ self.weights[1:].T)

    def estimate(self, query, settings):
        loss, box = self.loss(query), settings.box
        start = loss.in_cube(box, jnp.zeros(1))
        unit = jnp.clip(-start.gradient / start.curvature[0], 0, 1)
        ratio = loss(box.at(unit)) / start.curvature[0]
        variance, blind = ratio / query.present.sum(), jnp.zeros(1, bool)
        return PointEstimate(unit, jnp.diag(variance), variance, ratio, blind, True, True, 1)

    def predict(self, query, params, simulated=False):
        past, outputs, used = regressors(query)
        return Prediction(outputs, past @ (jnp.append(1, params) @ self.weights)[:, None], used)

    def residuals(self, query, box, unit):
        measured, predicted, used = self.predict(query, box.at(unit))
        rows = jnp.where(used[:, 0], jnp.arange(len(used)), -1)
        return Residuals(measured - predicted, self.sensitivity(query, unit) * box.span, rows)


def arx_candidates(task):
    known = task.known

    def fit(fold):
        kept = [
            at for at in range(len(known.lengths)) if fold is None or not known.held_out[fold, at]
        ]
        pasts, outputs, _ = zip(*(regressors(known.piece(at)) for at in kept), strict=True)
        rows = [np.hstack([x, x * at]) for x, at in zip(pasts, known.values[kept], strict=True)]
        return Arx(np.linalg.lstsq(np.vstack(rows), np.vstack(outputs))[0].reshape(2, -1))

    return [Candidate("ARX", 2 * LAGS, score(task, "ARX", fit), lambda _, fold: fit(fold))]


def test_a_new_kind_is_weighed_saved_and_used_by_every_function(monkeypatch, tmp_path):
    for rival in list(KINDS):
        monkeypatch.delitem(KINDS, rival)
    monkeypatch.setitem(KINDS, "arx", arx_candidates)
    monkeypatch.setitem(schema.MEMBERS, "arx", Record(Arx, {"weights": Array(f"2 {2 * LAGS}")}))
    dcl.save(dcl.fit(spring_runs(KNOWN_MASSES), screen=False), tmp_path / "model.npz")
    model, (query,) = dcl.load(tmp_path / "model.npz"), spring_runs([1.4], seed=1)
    estimate, loss = dcl.identify(model, query), dcl.predictor_losses(model, query)["ARX"]
    assert next(iter(estimate.votes)) == next(iter(model.report.predictors)) == "ARX"
    assert estimate.params[0] == pytest.approx(1.4, abs=0.15)
    assert estimate.lower < 1.4 < estimate.upper
    assert loss([1.4]) < loss([1.9])
    pure = dcl.estimator(model)(query.states, query.controls)
    for params in (pure, dcl.refine(model, query, [1.9]).params):
        assert params == pytest.approx(estimate.params, abs=1e-3)
    assert dcl.profile(model, query, estimate, points=3).losses.argmin() == 1
