"""This module scores dcl-jax and its peers on the same known runs and queries.

Errors are in % of each parameter's range.
"""

import importlib.util
import os
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

import dcl_jax as dcl
from common import harness, kept_fits, scoring
from common.run_peers import PEERS
from common.sysid_peer import INTERPRETER

Peer = Literal[
    "minirocket", "multirocket", "catch22", "arx", "spectra_ridge", "spectra_trees", "sysid"
]
_NEEDS = {"minirocket": "aeon", "multirocket": "aeon", "catch22": "pycatch22"}
_NEEDS |= {"spectra_ridge": "sklearn", "spectra_trees": "sklearn"}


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


def score_rig(config: kept_fits.Keeping, turn: kept_fits.Turn, peers: Sequence[str]) -> dict:
    """Return one seed's figures on a rig. A query's error is the largest over its parameters."""
    percent = np.ptp([run.params for run in turn.known_runs], axis=0) / 100
    truths = np.array([query.params for query in turn.queries])

    def median_error(params: Any) -> float:
        return scoring.error_summary(params, turn.queries, percent)["median_error"]

    model = kept_fits.model(config, turn.known_runs, turn.seed)
    estimates = dcl.identify_batch(model, turn.queries)
    params, lower, upper = scoring.stacked(estimates)
    row = {"dcl-jax": median_error(params)}
    for name in peers:
        if name == "arx" and len(percent) > 1:  # The ARX peer scans only one parameter.
            row[name] = np.nan
        else:
            peer = PEERS[name](turn.known_runs, turn.seed)
            row[name] = median_error([peer(query) for query in turn.queries])
    return row | {
        "coverage": scoring.coverage(estimates, truths),
        "half_width": float(np.median(np.max((upper - lower) / 2 / percent, axis=1))),
        "warned": scoring.share_warned(estimates),
    }


def mean_over_seeds(name: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    means = scoring.means(rows)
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
