"""A kind of predictor that the package has never seen, added as docs/architecture.md says."""

import jax.numpy as jnp
import numpy as np
import pytest
from plants import KNOWN_MASSES, spring_runs

import dcl_jax as dcl
from dcl_jax.models.interface import Candidates, Fit, Predictor, Residuals
from dcl_jax.models.kinds import KINDS, Kind

LAGS = 16


def regression(query):
    """Each output of one run, and the outputs and inputs before it."""
    outputs, inputs = query.runs[0]
    past = np.lib.stride_tricks.sliding_window_view(np.hstack([outputs[:-1], inputs]), LAGS, 0)
    return past.reshape(len(past), -1), outputs[LAGS:, 0]


class Arx(Predictor):
    """output = past · (weights[0] + θ weights[1])."""

    weights: np.ndarray

    def misfit(self, query, box, unit):
        past, outputs = regression(query)
        level, slope = np.asarray(self.weights) @ past.T
        values, rows = outputs - level - box.at(unit) * slope, np.arange(len(past)) + LAGS - 1
        return Residuals(values[:, None], slope[:, None, None] * box.span, rows)

    def ballots(self, queries, settings):
        for query in queries:
            values, slopes = map(np.ravel, self.misfit(query, settings.box, np.zeros(1))[:2])
            unit = np.clip([values @ slopes / (slopes @ slopes)], 0, 1)
            blur = np.array([np.sum((values - unit * slopes) ** 2) / (slopes @ slopes)])
            yield Fit(unit, np.diag(blur) / len(values), blur, True, 1, {}, np.zeros(1, bool))

    def loss(self, query):
        past, outputs = regression(query)
        return lambda params: jnp.mean(
            (outputs - past @ (jnp.append(1, params) @ self.weights)) ** 2
        )


def enter_arx(known):
    def fitted(kept):
        pasts, outputs = zip(*(regression(known.pieces[at]) for at in kept), strict=True)
        rows = [np.hstack([x, x * at]) for x, at in zip(pasts, known.values[kept], strict=True)]
        return Arx(np.linalg.lstsq(np.vstack(rows), np.concatenate(outputs))[0].reshape(2, -1))

    def without(fold):
        return fitted(np.flatnonzero(~known.held_out[fold]))

    return Candidates(
        names=["ARX"],
        least_rows=np.array([2 * LAGS]),
        owners=np.zeros(1, int),
        scores=known.scores(without),
        build=lambda seats: [fitted(np.arange(len(known.pieces))) for _ in seats],
        without_fold=lambda _, fold: without(fold),
    )


def store(arx):
    return {}, {"weights": arx.weights}


def restore(settings, read, sizes):
    return Arx(read("weights", (2, 2 * LAGS)))


def test_a_new_kind_stands_trial_votes_and_is_saved(monkeypatch, tmp_path):
    for rival in list(KINDS):
        monkeypatch.delitem(KINDS, rival)
    monkeypatch.setitem(KINDS, "arx", Kind(Arx, enter_arx, store, restore))
    dcl.save(dcl.fit(spring_runs(KNOWN_MASSES), rank=64, screen=False), tmp_path / "model.npz")
    model, (query,) = dcl.load(tmp_path / "model.npz"), spring_runs([1.4], seed=1)
    found, loss = dcl.identify(model, query), dcl.predictor_losses(model, query)["ARX"]
    assert next(iter(found.votes)) == next(iter(model.report.predictors)) == "ARX"
    assert found.params[0] == pytest.approx(1.4, abs=0.15)
    assert found.lower < 1.4 < found.upper
    assert loss([1.4]) < loss([1.9])
