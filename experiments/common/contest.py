"""dcl-jax and its peers on the same known runs and queries. Errors are in % of each range."""

import importlib.util
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field, PositiveInt

import dcl_jax as dcl
from common import harness
from common.run_peers import PEERS, Runs
from common.sysid_peer import INTERPRETER

Peer = Literal[
    "minirocket", "multirocket", "catch22", "arx", "spectra_ridge", "spectra_trees", "sysid"
]
_NEEDS = {"minirocket": "aeon", "multirocket": "aeon", "catch22": "pycatch22"}
_NEEDS |= {"spectra_ridge": "sklearn", "spectra_trees": "sklearn"}


class Contest(harness.Study):
    # Seeds run from `seed` upward.
    seeds: PositiveInt = 3
    peers: list[Peer] = Field(["minirocket", "multirocket", "catch22", "arx"])


def require_peers(names: Sequence[str]) -> None:
    if "sysid" in names and INTERPRETER not in os.environ:
        raise ValueError(
            "jax-sysid needs an older JAX. Install it in an environment of its own, and set "
            f"{INTERPRETER} to that environment's python."
        )
    if not all(importlib.util.find_spec(_NEEDS[name]) for name in names if name in _NEEDS):
        raise ValueError(
            'The peers are not installed. Run pip install ".[peers]", or --set peers=[]'
        )


def score_turns(turns: list[tuple[Runs, Runs]], peers: Sequence[str], seed: int) -> dict[str, Any]:
    """One seed's figures, over the queries of all turns. A query's error is its largest."""
    spans = np.ptp([run.params for run in turns[0][0]], axis=0) / 100
    truths = np.array([query.params for _, queries in turns for query in queries])

    def median_error(estimates: Any) -> float:
        return float(np.median(np.max(np.abs(estimates - truths) / spans, axis=1)))

    found = [
        estimate
        for known, queries in turns
        for estimate in dcl.identify_batch(dcl.fit(known, seed=seed, progress=False), queries)
    ]
    lower, upper = np.array([[each.lower, each.upper] for each in found]).swapaxes(0, 1)
    row = {"dcl-jax": median_error([each.params for each in found])}
    for name in peers:
        # The ARX peer scans one parameter.
        fitted = [(PEERS[name](k, seed), q) for k, q in turns if name != "arx" or len(spans) == 1]
        estimates = [estimate(query) for estimate, queries in fitted for query in queries]
        row[name] = median_error(estimates) if estimates else np.nan
    return row | {
        "coverage": float(np.mean((lower <= truths) & (truths <= upper))),
        "half_width": float(np.median(np.max((upper - lower) / 2 / spans, axis=1))),
        "warned": float(np.mean([bool(each.warnings) for each in found])),
    }


def mean_over_seeds(name: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    means = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
    return {"set": name} | means | {"width_over_error": means["half_width"] / means["dcl-jax"]}


def summary(rows: list[dict[str, Any]], references: Sequence[str]) -> dict[str, float]:
    def geometric_mean(ratios: list[float]) -> float:
        return float(np.exp(np.nanmean(np.log(ratios))))

    return {
        f"over_{name}": geometric_mean([row["dcl-jax"] / row[name] for row in rows])
        for name in references
    } | {
        "mean_coverage": float(np.mean([row["coverage"] for row in rows])),
        "median_width_over_error": float(np.median([row["width_over_error"] for row in rows])),
    }


def draw(rows: list[dict[str, Any]], others: Sequence[str]) -> Figure:
    drawing, axes = harness.figure(1, 1)
    drawing.set_size_inches(8, 1.2 + 0.4 * len(rows))
    names = [row["set"] for row in rows]
    for method, marker in zip(["dcl-jax", *others], "os^vDxP", strict=False):
        size = 9 if method == "dcl-jax" else 5
        axes.semilogx([row[method] for row in rows], names, marker, markersize=size, label=method)
    axes.set_xlabel("Median error [% of the range]")
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    drawing.legend(loc="outside right center", fontsize="small")
    return drawing
