"""This module keeps fits and their scores on disk, so that studies share them and can resume.

A fit's file is named by a digest of its data, its seed and its options, in a folder that is named
by a digest of the library's source. Any two studies that ask for the same fit therefore share it,
and no fit by other code is taken for this code's.
"""

import dataclasses
import hashlib
import json
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from pydantic import Field

import dcl_jax as dcl
from common import harness, scoring
from common.run_peers import PEERS, Runs, arx_forecaster
from dcl_jax.runtime.numbers import USUAL_LEVEL

# Forecasts start in the middle of at most this many queries of a turn.
_FORECASTS = 8
# A forecast goes this many rows ahead, or a quarter of the shortest run if that is less.
_AHEAD = 50


class Keeping(harness.Study):
    """The keys of a study whose fits are kept in the folder `kept`.

    `predictors` and `exhaustive` go to `fit`. An empty list of predictors means all of them.
    """

    kept: str = "results/kept_fits"
    predictors: list[str] = Field([])
    exhaustive: bool = False


class Turn(NamedTuple):
    """The runs of one fit, the queries that it is asked, and its seed."""

    known_runs: Runs
    queries: Runs
    seed: int

    def errors(self, params: Any) -> list[float]:
        """Return each query's error, in % of the range."""
        return self._percents(np.asarray(params) - [query.params for query in self.queries])

    def outcomes(self, estimates: list[Any]) -> dict[str, list[float]]:
        """Return figures for each query, with each of its parameters counted alike.

        The interval score is the width, plus 40 times any distance by which the truth lies outside.
        """
        truths = np.array([query.params for query in self.queries])
        warned = [bool(estimate.codes) for estimate in estimates]
        params, lower, upper = scoring.stacked(estimates)
        outside = np.maximum(lower - truths, 0) + np.maximum(truths - upper, 0)
        return {
            "errors": self.errors(params),
            "half_widths": self._percents((upper - lower) / 2),
            "interval_scores": self._percents(upper - lower + 2 / (1 - USUAL_LEVEL) * outside),
            "covered": np.mean(outside == 0, axis=1).tolist(),
            "warned": list(map(float, warned)),
            "silently_wrong": (np.mean(outside > 0, axis=1) * np.logical_not(warned)).tolist(),
        }

    def _percents(self, differences: Any) -> list[float]:
        """Return each query's mean absolute difference over its parameters, in % of the range."""
        spans = np.ptp([run.params for run in self.known_runs], axis=0)
        return np.mean(100 * np.abs(differences) / spans, axis=1).tolist()


def model(config: Keeping, data: Any, seed: int = 0) -> dcl.Model:
    """Return the kept fit of this data, and first make it if there is none."""
    path = _model_path(config, data, seed)
    if not path.exists():
        _fit_and_keep(config, data, seed)
    return dcl.load(path)


def scores(
    config: Keeping, turn: Turn, settings: Any, score: Callable[[dcl.Model], dict[str, Any]]
) -> dict[str, Any]:
    """Return the kept result of `score` on the turn's model.

    `settings` must name the study, and hold whatever else the result depends on.
    """
    path = _scores_path(config, turn, settings)
    return _kept(path, lambda: score(model(config, turn.known_runs, turn.seed)))


def cold_fit_scores(config: Keeping, turn: Turn) -> dict[str, Any]:
    """Return the time and the scores of a fit in a fresh process, which compiles everything.

    Its model is kept for the other studies. Theirs are of no use here, since they were not timed.
    """
    path = _scores_path(config, turn, "cold fit")
    return _kept(path, lambda: harness.in_fresh_process(_fit_and_score, config, turn))


def peer_scores(config: Keeping, turn: Turn, name: str) -> dict[str, Any]:
    """Return the time and the errors of a peer, which is fitted to each parameter alone."""

    def compute() -> dict[str, Any]:
        runs = turn.known_runs
        by_parameter = [
            [dataclasses.replace(run, params=run.params[index], columns=None) for run in runs]
            for index in range(len(runs[0].params))
        ]
        # Numba compiles a peer once for each installation, which is not counted.
        PEERS[name](by_parameter[0], turn.seed)
        peers, times = _timed(lambda: [PEERS[name](runs, turn.seed) for runs in by_parameter])
        params = [np.hstack([peer(query) for peer in peers]) for query in turn.queries]
        return times | {"errors": turn.errors(params)}

    return _kept(Path(config.kept, name, f"{_digest(turn)}.json"), compute)


def _digest(*things: Any) -> str:
    """Return a digest of the things' numbers, and of the names and groups of their recordings."""
    digest = hashlib.sha256()
    for thing in jax.tree.leaves(things, lambda node: hasattr(node, "columns")):
        labels = getattr(thing, "columns", None), getattr(thing, "group", None)
        for array in map(np.asarray, jax.tree.leaves(thing)):
            digest.update(repr((labels, array.shape)).encode() + array.tobytes())
    return digest.hexdigest()[:16]


@cache
def _library_digest() -> str:
    sources = sorted(Path(dcl.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _model_path(config: Keeping, data: Any, seed: int) -> Path:
    name = _digest(data, seed, config.predictors, config.exhaustive, jax.default_backend())
    return Path(config.kept, f"dcl-jax-{_library_digest()}", f"{name}.npz")


def _scores_path(config: Keeping, turn: Turn, settings: Any) -> Path:
    path = _model_path(config, turn.known_runs, turn.seed)
    return path.with_suffix(f".{_digest(turn.queries, settings)}.json")


def _kept(path: Path, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the file's content, and first compute and write it if there is no such file."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps(compute()))
        unfinished.replace(path)
    return json.loads(path.read_text())


def _timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, dict[str, float]]:
    begin = time.process_time()
    result, seconds = harness.timed(function, *args, **kwargs)
    return result, {"seconds": seconds, "cpu_seconds": time.process_time() - begin}


def _fit_and_keep(config: Keeping, data: Any, seed: int) -> tuple[dcl.Model, dict[str, float]]:
    """Fit and save a model, and return it with the fit's times."""
    options = {"predictors": config.predictors or None, "exhaustive": config.exhaustive}
    with warnings.catch_warnings(action="ignore"):
        fitted, times = _timed(dcl.fit, data, seed=seed, progress=False, **options)
    path = _model_path(config, data, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    dcl.save(fitted, path)
    return fitted, times


def _fit_and_score(config: Keeping, turn: Turn) -> dict[str, Any]:
    harness.start_jax(config.device)
    warnings.simplefilter("ignore")
    fitted, times = _fit_and_keep(config, turn.known_runs, turn.seed)
    estimates = dcl.identify_batch(fitted, turn.queries)
    return times | {
        **turn.outcomes(estimates),
        **_forecasts(fitted, turn, estimates),
        "weights": fitted.report.predictors,
    }


def _forecasts(fitted: dcl.Model, turn: Turn, estimates: list[Any]) -> dict[str, list[float]]:
    """Return the errors of the model's forecasts and of ARX's, and the coverage of the model's.

    An error is a root mean square, in deviations of each output over the known runs.
    """
    spreads = np.vstack([run.states for run in turn.known_runs]).std(0)
    steps = min(_AHEAD, *(len(run.states) // 4 for run in turn.known_runs + turn.queries))
    peer = arx_forecaster(turn.known_runs, steps)
    stride = -(-len(estimates) // _FORECASTS)
    rows = []
    for query, estimate in zip(turn.queries[::stride], estimates[::stride], strict=True):
        now = len(query.states) // 2
        past = dcl.Trajectory(query.states[: now + 1], query.controls[:now])
        truth, controls = query.states[now + 1 : now + 1 + steps], query.controls[now : now + steps]
        try:
            states, lower, upper = dcl.forecast(fitted, past, controls, estimate.params)[:3]
        except ValueError:  # It diverged, or no member forecasts.
            states = lower = upper = np.full(truth.shape, np.inf)
        misses = (np.array([states, peer(query, now)]) - truth) / spreads
        covered = np.mean((lower <= truth) & (truth <= upper))
        rows.append([*np.sqrt(np.mean(misses**2, axis=(1, 2))), covered])
    keys = "forecast_errors", "arx_forecast_errors", "forecast_coverage"
    return dict(zip(keys, np.transpose(rows).tolist(), strict=True))
