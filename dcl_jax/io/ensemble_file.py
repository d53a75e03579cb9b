"""The ensemble's part of a model file. Its keys are fixed by docs/reference/model-files.md."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dcl_jax.data.levels import at_levels
from dcl_jax.io.archive import Archive
from dcl_jax.io.possible import read_possible
from dcl_jax.models.ensemble import Ensemble, make_ensemble
from dcl_jax.models.kinds import KINDS
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.models.windows.model import Window
from dcl_jax.models.windows.storage import restore_recursion, store_recursion
from dcl_jax.runtime.checks import require_choice, require_count
from dcl_jax.validation.intervals import with_verdict
from dcl_jax.validation.kept_runs import KeptRuns
from dcl_jax.validation.record import (
    ROUGH_SPREAD,
    STATISTICS,
    Baseline,
    CrossValidation,
    LeftOut,
    Motion,
    ResidualTest,
    Scatter,
)
from dcl_jax.validation.untested import tested_distances

# Each field of the cross-validation: its key, and its shape in members, recordings and parameters.
_VALIDATION = {
    "weights": ("weights", "sp"),
    "errors": ("errors", "srp"),
    "variances": ("variances", "sp"),
    "truths": ("truths", "rp"),
    "estimates": ("estimates", "rp"),
}


def store_ensemble(ensemble: Ensemble) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    known, baseline, others = ensemble.validation, ensemble.baseline, []
    groups = {
        "trial": {key: getattr(known, field) for field, (key, _) in _VALIDATION.items()},
        "left_out": {"between": known.left_out.between, "in_ratios": known.in_ratios},
        "tested": {
            "labels": known.labels,
            "distances": known.tested_distances,
            "look_alikes": known.look_alikes,
        },
        "motion": baseline.motion.scatter._asdict()
        | {key: getattr(baseline.motion, key) for key in Motion._fields[1:]},
        "usual": {"rows": baseline.rows, "input_noise": baseline.input_noise},
    }
    for at, member in enumerate(ensemble.members[ensemble.names[0] == NAME :], 1):
        kind = next(name for name, kind in KINDS.items() if isinstance(member, kind.form))
        settings, groups[f"seat{at}"] = KINDS[kind].store(member)
        others.append({"kind": kind} | settings)
    for test in baseline.tests:
        groups[f"examiner{test.member}"] = test.statistics._asdict() | {"roughness": test.roughness}
    described: dict[str, Any] = {"names": ensemble.names, "others": others, "notes": ensemble.notes}
    described |= {"runs": known.runs, "values": known.values, "groups": known.groups}
    described |= {"examiners": [test.member for test in baseline.tests]}
    described |= {"has_one_group": known.has_one_group}
    described |= {"trackers": ensemble.trackers, "has_tested": True}
    if ensemble.runs is not None:
        groups["kept"] = dict(vars(ensemble.runs))
        described["folds"] = groups["kept"].pop("kinds")
    if ensemble.recursion is not None:
        described["recursion"], groups["recursion"] = store_recursion(ensemble.recursion)
    arrays = {f"{g}_{key}": np.asarray(each) for g in groups for key, each in groups[g].items()}
    return described, arrays


def _scatter(read: Callable[..., np.ndarray], size: int) -> Scatter:
    return Scatter(read("mean", (size,)), read("variance", (size,)), read("runs", ()))


def _validation(
    read: Callable[..., np.ndarray], described: dict[str, Any], runs: KeptRuns | None, p: int
) -> CrossValidation:
    r = len(read("trial", "truths", (None, p)))
    sizes = {"s": len(described["names"]), "r": r, "p": p}
    counts = {name: described[name] for name in ("runs", "values")}
    for name, count in (counts | {"recordings": r}).items():
        require_count(count, name)
    require_count(groups := described.get("groups", 0), "groups", 0)
    arrays: dict[str, Any] = {
        field: read("trial", key, tuple(map(sizes.get, shape)))
        for field, (key, shape) in _VALIDATION.items()
    }
    # Version 2 took every run for one between the levels, and every error for a difference.
    between, in_ratios = np.ones(r, bool), np.zeros(p, bool)
    if "groups" in described:
        between = read("left_out", "between", (r,), bool)
        in_ratios = read("left_out", "in_ratios", (p,), bool)
    arrays["look_alikes"] = np.zeros((2, p))
    if described.get("has_tested"):
        arrays["look_alikes"] = read("tested", "look_alikes", (2, p))
        labels, distances = read("tested", "labels", (None, p)), read("tested", "distances", (p,))
    elif runs is not None:  # Version 3 has only the folds that show them.
        labels = np.unique(at_levels(runs.params), axis=0)
        distances = tested_distances(runs.params, runs.held_out, runs.tests)
    else:  # Nothing shows a gap or labels that moved together, so none is assumed.
        labels, distances = arrays["truths"][:1], np.zeros(p)
    arrays |= {"labels": labels, "tested_distances": distances, "in_ratios": in_ratios}
    counts |= {"groups": groups, "has_one_group": bool(described.get("has_one_group"))}
    return CrossValidation(**arrays, **counts, left_out=LeftOut(between))


def _motion(read: Callable[..., np.ndarray], sizes: tuple[int, int, int], has_line: bool) -> Motion:
    """Version 2 took the motion for the same at every θ, and lacked the inputs' kurtosis."""
    (n, m, p), k = sizes, len(read("mean", (None,)))
    if k not in (n + 2 * m, n + 3 * m):
        raise ValueError("the features of motion do not match the model's columns")
    if not has_line:
        return Motion(_scatter(read, k), np.zeros(p), np.zeros((p, k)), np.full(k, ROUGH_SPREAD))
    return Motion(
        _scatter(read, k), read("centre", (p,)), read("slopes", (p, k)), read("least", (k,))
    )


def _kept_runs(
    read: Callable[..., np.ndarray], kinds: Any, sizes: tuple[int, int, int]
) -> KeptRuns:
    (n, m, p), lengths = sizes, read("sizes", (None,), np.int64)
    rows, pieces = int(lengths.sum()), len(lengths)
    starts, tests = read("starts", (rows,), bool), read("tests", (None, 2), np.int64)
    for kind in kinds:
        require_choice(kind, ("values", "groups", "runs"), "A fold's kind")
    if not (
        starts[np.cumsum(lengths) - lengths].all() and (tests.max(0) < (pieces, len(kinds))).all()
    ):
        raise ValueError("the kept runs do not match their folds")
    return KeptRuns(
        read("outputs", (rows, n)),
        read("inputs", (rows, m)),
        starts,
        read("firsts", (int(starts.sum()), n)),
        lengths,
        read("params", (pieces, p)),
        read("labels", (3, pieces), np.int64),
        read("held_out", (len(kinds), pieces), bool),
        tests,
        tuple(kinds),
    )


def restore_ensemble(archive: Archive, described: dict[str, Any], columns: Any) -> Any:
    """A function from the one-step model to the ensemble."""
    n, m, p = columns.sizes

    def read(prefix: str, name: str, *checks: Any) -> np.ndarray:
        return read_possible(archive, f"{prefix}_{name}", *checks)

    others = [
        KINDS[settings["kind"]].restore(settings, partial(read, f"seat{at}"), columns.sizes)
        for at, settings in enumerate(described["others"], 1)
    ]
    names, tested = tuple(map(str, described["names"])), described["examiners"]
    first = int(NAME in names[:1])
    are_members = all(type(at) is int and 0 <= at < len(names) for at in tested)
    if not (are_members and len(set(names)) == len(names) == first + len(others) > 0):
        raise ValueError("the ensemble's names or residual tests do not match its members")
    tests = tuple(
        ResidualTest(
            at,
            _scatter(partial(read, f"examiner{at}"), len(STATISTICS)),
            read(f"examiner{at}", "roughness", (n,)),
        )
        for at in tested
    )
    motion = _motion(partial(read, "motion"), columns.sizes, "groups" in described)
    usual = read("usual", "input_noise", (m,)), read("usual", "rows", ())
    notes, trackers = tuple(map(str, described["notes"])), tuple(described.get("trackers", ()))
    windows = [at for at, each in enumerate(others, first) if isinstance(each, Window)]
    if not all(type(at) is int and at in windows for at in trackers):
        raise ValueError("the ensemble's trackers are not among its windows")
    recursion = described.get("recursion") and restore_recursion(
        described["recursion"], partial(read, "recursion"), columns.sizes
    )
    kinds = described.get("folds")
    runs = _kept_runs(partial(read, "kept"), kinds, columns.sizes) if kinds else None
    validation = _validation(read, described, runs, p)

    def around(form: Form) -> Ensemble:
        members = dict(zip(names, [OneStep(form)] * first + others, strict=True))
        record = with_verdict(validation, form.bounds), Baseline(tests, motion, *usual)
        ensemble = make_ensemble(members, form.bounds, *record, notes)
        return dataclasses.replace(
            ensemble, recursion=recursion or None, runs=runs, trackers=trackers
        )

    return around
