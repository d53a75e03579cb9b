"""The panel's part of a model file. See docs/model-files.md."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dcl_jax.data.columns import Columns
from dcl_jax.io.archive import Archive
from dcl_jax.models.kinds import KINDS
from dcl_jax.runtime.checks import require_count
from dcl_jax.validation.record import (
    STATISTICS,
    Baseline,
    CrossValidation,
    Panel,
    ResidualTest,
    Scatter,
)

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
    baseline = panel.baseline
    arrays |= {f"motion_{name}": array for name, array in baseline.motion._asdict().items()}
    arrays |= {"usual_rows": baseline.rows, "usual_input_noise": baseline.input_noise}
    for each in baseline.examiners:
        own = each.symptoms._asdict() | {"roughness": each.roughness, "swings": each.swings}
        arrays |= {f"examiner{each.seat}_{name}": array for name, array in own.items()}
    counts = {"runs": panel.trial.runs, "values": panel.trial.values}
    described: dict[str, Any] = {
        "names": panel.names,
        "others": others,
        "notes": panel.notes,
    } | counts
    described["examiners"] = [each.seat for each in baseline.examiners]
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
    if not all(type(seat) is int and 0 <= seat < len(names) for seat in described["examiners"]):
        raise ValueError("the panel's examiners do not match its seats")
    baseline = _restore_baseline(read, described["examiners"], columns)
    notes = tuple(map(str, described["notes"]))
    return Panel(names, others, CrossValidation(**arrays, **counts), baseline, notes)


def _restore_baseline(read: Callable[..., Any], seats: list[int], columns: Columns) -> Baseline:
    n, m, p = columns.sizes

    def scatter(prefix: str, size: int) -> Scatter:
        shapes = {"mean": (size,), "variance": (size,), "runs": ()}
        return Scatter(*(read(prefix, name, shape) for name, shape in shapes.items()))

    examiners = tuple(
        ResidualTest(
            seat,
            scatter(f"examiner{seat}", len(STATISTICS)),
            read(f"examiner{seat}", "roughness", (n,)),
            read(f"examiner{seat}", "swings", (2, p)),
        )
        for seat in seats
    )
    usual = read("usual", "input_noise", (m,)), read("usual", "rows", ())
    return Baseline(examiners, scatter("motion", n + 2 * m), *usual)
