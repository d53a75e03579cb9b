"""The ensemble's part of a model file. The keys are part of the format: see docs/model-files.md."""

from functools import partial
from typing import Any

import numpy as np

from dcl_jax.io.archive import Archive
from dcl_jax.models.ensemble import Ensemble, make_ensemble
from dcl_jax.models.kinds import KINDS
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.runtime.checks import require_count
from dcl_jax.validation.record import STATISTICS, Baseline, CrossValidation, ResidualTest, Scatter

# Each field of the cross-validation: its key, and its shape in members, recordings and parameters.
_VALIDATION = {
    "weights": ("weights", "sp"),
    "errors": ("errors", "srp"),
    "variances": ("variances", "sp"),
    "truths": ("truths", "rp"),
    "estimates": ("estimates", "rp"),
    "half_width": ("reach", "p"),
    "passed": ("passed", "p"),
}


def store_ensemble(ensemble: Ensemble) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    known, baseline, others = ensemble.validation, ensemble.baseline, []
    groups = {
        "trial": {key: getattr(known, field) for field, (key, _) in _VALIDATION.items()},
        "motion": baseline.motion._asdict(),
        "usual": {"rows": baseline.rows, "input_noise": baseline.input_noise},
    }
    for at, member in enumerate(ensemble.members[ensemble.names[0] == NAME :], 1):
        kind = next(name for name, kind in KINDS.items() if isinstance(member, kind.form))
        settings, groups[f"seat{at}"] = KINDS[kind].store(member)
        others.append({"kind": kind} | settings)
    for test in baseline.tests:
        own = {"roughness": test.roughness, "swings": test.swings}
        groups[f"examiner{test.member}"] = test.statistics._asdict() | own
    described: dict[str, Any] = {"names": ensemble.names, "others": others, "notes": ensemble.notes}
    described |= {"runs": known.runs, "values": known.values}
    described |= {"examiners": [test.member for test in baseline.tests]}
    arrays = {f"{g}_{key}": np.asarray(each) for g in groups for key, each in groups[g].items()}
    return described, arrays


def restore_ensemble(archive: Archive, described: dict[str, Any], columns: Any) -> Any:
    """A function from the one-step model to the ensemble."""
    n, m, p = columns.sizes

    def read(prefix: str, name: str, *checks: Any) -> np.ndarray:
        return archive.read_checked(f"{prefix}_{name}", *checks)

    def scatter(prefix: str, size: int) -> Scatter:
        shapes = {"mean": (size,), "variance": (size,), "runs": ()}
        return Scatter(*(read(prefix, name, shape) for name, shape in shapes.items()))

    others = [
        KINDS[settings["kind"]].restore(settings, partial(read, f"seat{at}"), columns.sizes)
        for at, settings in enumerate(described["others"], 1)
    ]
    names, tested = tuple(map(str, described["names"])), described["examiners"]
    first = int(NAME in names[:1])
    sizes = {"s": first + len(others), "r": len(read("trial", "truths", (None, p))), "p": p}
    counts = {name: described[name] for name in ("runs", "values")}
    for name, count in (counts | {"recordings": sizes["r"]}).items():
        require_count(count, name)
    are_members = all(type(at) is int and 0 <= at < len(names) for at in tested)
    if not (are_members and len(set(names)) == len(names) == sizes["s"] > 0):
        raise ValueError("the ensemble's names or residual tests do not match its members")
    arrays: dict[str, Any] = {
        field: read("trial", key, tuple(map(sizes.get, shape)), bool if key == "passed" else float)
        for field, (key, shape) in _VALIDATION.items()
    }
    tests = tuple(
        ResidualTest(
            at,
            scatter(f"examiner{at}", len(STATISTICS)),
            read(f"examiner{at}", "roughness", (n,)),
            read(f"examiner{at}", "swings", (2, p)),
        )
        for at in tested
    )
    usual = read("usual", "input_noise", (m,)), read("usual", "rows", ())
    record = (
        CrossValidation(**arrays, **counts),
        Baseline(tests, scatter("motion", n + 2 * m), *usual),
    )
    notes = tuple(map(str, described["notes"]))

    def around(form: Form) -> Ensemble:
        members = dict(zip(names, [OneStep(form)] * first + others, strict=True))
        return make_ensemble(members, form.bounds, *record, notes)

    return around
