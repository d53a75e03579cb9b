"""Cold fits and their scores, kept on disk so that a long study can resume."""

import dataclasses
import hashlib
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dcl_jax as dcl
from common import harness
from common.run_peers import PEERS, Runs, arx_forecaster
from dcl_jax.runtime.numbers import USUAL_LEVEL

# Forecasts start in the middle of so many queries, and go so far, or a quarter of the run.
_FORECASTS, _AHEAD = 8, 50


class Turn(NamedTuple):
    """One fit and its queries. `name` tells it from the others in `folder`."""

    known: Runs
    queries: Runs
    seed: int
    name: str
    folder: Path

    def path(self, method: str, suffix: str) -> Path:
        return self.folder / method / f"{self.name}_seed{self.seed}{suffix}"

    def errors(self, estimates: Any) -> list[float]:
        """In % of the range."""
        return self.shares(np.asarray(estimates) - [query.params for query in self.queries])

    def shares(self, differences: Any) -> list[float]:
        """For each query, the mean over its parameters, in % of the range."""
        spans = np.ptp([run.params for run in self.known], axis=0)
        return np.mean(100 * np.abs(differences) / spans, axis=1).tolist()

    def outcomes(self, queries: Runs, found: list[Any]) -> dict[str, list[float]]:
        """For each query, with each of its parameters counted alike.

        The interval score is the width, plus 40 times any distance by which the truth lies outside.
        """
        truths, warned = (
            np.array([query.params for query in queries]),
            [bool(e.codes) for e in found],
        )
        params, lower, upper = np.swapaxes([(e.params, e.lower, e.upper) for e in found], 0, 1)
        outside = np.maximum(lower - truths, 0) + np.maximum(truths - upper, 0)
        return {
            "errors": self.shares(params - truths),
            "half_widths": self.shares((upper - lower) / 2),
            "interval_scores": self.shares(upper - lower + 2 / (1 - USUAL_LEVEL) * outside),
            "covered": np.mean(outside == 0, axis=1).tolist(),
            "warned": list(map(float, warned)),
            "silently_wrong": (np.mean(outside > 0, axis=1) * np.logical_not(warned)).tolist(),
        }


def source_digest() -> str:
    """So that fits by other code are not taken for this one's."""
    sources = sorted(Path(dcl.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _kept(path: Path, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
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


def _forecasts(model: dcl.Model, turn: Turn, found: list[Any]) -> dict[str, list[float]]:
    """Root mean squares, in deviations of each output over the known runs, ours and ARX's."""
    spreads, rows = np.vstack([run.states for run in turn.known]).std(0), []
    steps = min(_AHEAD, *(len(run.states) // 4 for run in turn.known + turn.queries))
    peer = arx_forecaster(turn.known, steps)
    for query, estimate in list(zip(turn.queries, found, strict=True))[
        :: -(-len(found) // _FORECASTS)
    ]:
        now = len(query.states) // 2
        past = dcl.Trajectory(query.states[: now + 1], query.controls[:now])
        truth, controls = query.states[now + 1 : now + 1 + steps], query.controls[now : now + steps]
        try:
            states, lower, upper = dcl.forecast(model, past, controls, estimate.params)[:3]
        except ValueError:  # It diverged, or no member forecasts.
            states = lower = upper = np.full(truth.shape, np.inf)
        misses = (np.array([states, peer(query, now)]) - truth) / spreads
        held = np.mean((lower <= truth) & (truth <= upper))
        rows.append([*np.sqrt(np.mean(misses**2, axis=(1, 2))), held])
    keys = "forecast_errors", "arx_forecast_errors", "forecast_coverage"
    return dict(zip(keys, np.transpose(rows).tolist(), strict=True))


def _fit_and_score(turn: Turn, method: str, options: dict[str, Any], device: str) -> dict[str, Any]:
    harness.start_jax(device)
    warnings.simplefilter("ignore")
    model, times = _timed(dcl.fit, turn.known, seed=turn.seed, progress=False, **options)
    dcl.save(model, turn.path(method, ".npz"))
    found = dcl.identify_batch(model, turn.queries)
    return times | {
        **turn.outcomes(turn.queries, found),
        **_forecasts(model, turn, found),
        "weights": model.report.predictors,
    }


def _method(options: dict[str, Any]) -> str:
    words = [word for value in options.values() for word in np.ravel(value).astype(str)]
    return "-".join(["dcl-jax", source_digest(), *words])


def from_our_model(
    turn: Turn, options: dict[str, Any], name: str, use: Callable[[dcl.Model], dict[str, Any]]
) -> dict[str, Any]:
    """Where no kept model exists, it is fitted in this process, since it is not timed."""
    method = _method(options)

    def compute() -> dict[str, Any]:
        if not (path := turn.path(method, ".npz")).exists():
            with warnings.catch_warnings(action="ignore"):
                dcl.save(dcl.fit(turn.known, seed=turn.seed, progress=False, **options), path)
        return use(dcl.load(path))

    return _kept(turn.path(method, f".{name}.json"), compute)


def of_ours(turn: Turn, options: dict[str, Any], device: str) -> dict[str, Any]:
    """`options` go to `fit`, which runs in a process of its own and so compiles everything."""
    method = _method(options)
    arguments = turn, method, options, device
    return _kept(
        turn.path(method, ".json"), lambda: harness.in_fresh_process(_fit_and_score, *arguments)
    )


def of_peer(turn: Turn, name: str) -> dict[str, Any]:
    def compute() -> dict[str, Any]:
        # A peer is fitted to each parameter alone.
        labelled = [
            [dataclasses.replace(run, params=run.params[at], columns=None) for run in turn.known]
            for at in range(len(turn.known[0].params))
        ]
        # Numba compiles a peer once for each installation, which is not counted.
        PEERS[name](labelled[0], turn.seed)
        fitted, times = _timed(lambda: [PEERS[name](runs, turn.seed) for runs in labelled])
        estimates = [np.hstack([each(query) for each in fitted]) for query in turn.queries]
        return times | {"errors": turn.errors(estimates)}

    return _kept(turn.path(name, ".json"), compute)
