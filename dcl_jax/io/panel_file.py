"""The panel's part of a model file. See docs/model-files.md."""

from functools import partial
from typing import Any

import numpy as np

from dcl_jax.data.columns import Columns
from dcl_jax.io.archive import Archive
from dcl_jax.model.panel import Panel, Trial
from dcl_jax.predictors.kinds import KINDS
from dcl_jax.runtime.checks import require_count

# The trial's arrays, and their shapes in seats, recordings and parameters.
_TRIAL = {
    "weights": "sp",
    "errors": "srp",
    "variances": "sp",
    "truths": "rp",
    "estimates": "rp",
    "reach": "p",
    "passed": "p",
}


def store_panel(panel: Panel) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays = {f"trial_{name}": getattr(panel.trial, name) for name in _TRIAL}
    others = []
    for seat, predictor in enumerate(panel.others, 1):
        kind = next(name for name, kind in KINDS.items() if isinstance(predictor, kind.form))
        settings, own = KINDS[kind].store(predictor)
        others.append({"kind": kind} | settings)
        arrays |= {f"seat{seat}_{name}": array for name, array in own.items()}
    counts = {"runs": panel.trial.runs, "values": panel.trial.values}
    described = {"names": panel.names, "others": others, "notes": panel.notes} | counts
    return described, {name: np.asarray(array) for name, array in arrays.items()}


def restore_panel(archive: Archive, metadata: dict[str, Any], columns: Columns) -> Panel:
    def read(prefix: str, name: str, *checks: Any) -> np.ndarray:
        return archive.read_checked(f"{prefix}_{name}", *checks)

    described = metadata["panel"]
    others = tuple(
        KINDS[settings["kind"]].restore(settings, partial(read, f"seat{seat}"), columns.sizes)
        for seat, settings in enumerate(described["others"], 1)
    )
    names, p = tuple(map(str, described["names"])), len(columns.params)
    sizes = {"s": 1 + len(others), "r": len(read("trial", "truths", (None, p))), "p": p}
    counts = {name: described[name] for name in ("runs", "values")}
    for name, count in (counts | {"recordings": sizes["r"]}).items():
        require_count(count, name)
    if len(set(names)) != len(names) or len(names) != sizes["s"]:
        raise ValueError("the panel's names do not match its seats")
    arrays: dict[str, Any] = {
        name: read(
            "trial", name, tuple(map(sizes.get, letters)), bool if name == "passed" else float
        )
        for name, letters in _TRIAL.items()
    }
    return Panel(names, others, Trial(**arrays, **counts), tuple(map(str, described["notes"])))
