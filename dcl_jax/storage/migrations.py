"""Old formats of the model file. Each migration turns a file's contents into the next version's.

`load` calls `migrated` on any file of an earlier version. Up to version 3 a file is a flat dict of
its metadata's keys and its arrays' names. From version 4 on it is the nested dict that `schema.py`
describes. Nothing else knows of the old formats.

The schema reads only the keys that it names. So where a part's fields kept their names, the flat
dict that holds them can stand for that part as it is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcl_jax.data.levels import at_levels
from dcl_jax.data.time_units import AS_LOGGED
from dcl_jax.validation.record import ROUGH_SPREAD
from dcl_jax.validation.untested import tested_distances

Plain = dict[str, Any]
# Version 3 has these families of summary statistics.
_FAMILIES = "levels", "spectrum", "cumulative", "course"


def _from_version_1(file: Plain) -> Plain:
    """Mark the unit of time as that of the logs.

    Version 1 took every time for seconds, so its step is in whatever unit its logs had.
    """
    if file["columns"].get("time") is None:
        return file
    return file | {"columns": file["columns"] | {"time_unit": AS_LOGGED}}


def _from_version_2(file: Plain) -> Plain:
    """Add the arrays that version 3 has for an ensemble, with the values that version 2 assumed.

    A file has an ensemble if it has the key `panel`. Version 2 assumed that each run in the
    cross-validation was left out with its whole level, and that errors in θ are differences and not
    ratios. It also assumed that the features of motion, which are statistics such as each signal's
    spread, are the same at every θ.
    """
    if file.get("panel") is None:
        return file
    recordings, p = file["trial_truths"].shape
    features = len(file["motion_mean"])
    return file | {
        "left_out_between": np.ones(recordings, bool),
        "left_out_in_ratios": np.zeros(p, bool),
        "motion_centre": np.zeros(p),
        "motion_slopes": np.zeros((p, features)),
        # This is the scatter that a feature is allowed where nothing closer is known.
        "motion_least": np.full(features, ROUGH_SPREAD),
    }


def _with_prefix(file: Plain, prefix: str) -> Plain:
    """Return the entries whose keys begin with `prefix`, without that prefix."""
    return {
        key.removeprefix(prefix): value for key, value in file.items() if key.startswith(prefix)
    }


def _take(arrays: Plain, names: str) -> Plain:
    """Return the entries with these names, which are separated by spaces."""
    return {name: arrays[name] for name in names.split()}


def _one_step(file: Plain) -> Plain:
    """Return the one-step model, whose arrays lie at the top level of a version 3 file."""
    is_algorithm_1 = file["method"] == "dcldmd"
    mixing = {"mixing": file["mixing"] if file["delays"] else None}
    basis = _take(file, "kernel state_centres control_centres param_centres control_powers")
    for role in ("state", "control", "param"):
        basis[f"{role}_scaling"] = _with_prefix(file, f"{role}_")
    errors = _take(file, "trend_draws doubt param_variance has_effect ridge")
    errors |= {"one_step": file["one_step_error"], "process": file["process_error"]}
    errors["kernel_draws"] = None if is_algorithm_1 else file["kernel_draws"]
    operator = None
    if is_algorithm_1:
        operator = _take(file, "domain_kernel successors param_weights pseudoinverse")
        operator["ridge"] = file["operator_ridge"]
    base = {"trend": file["trend"], "scaling": _with_prefix(file, "trend_")}
    return {
        "kind": "one_step",
        "weights": file["weights"],
        "basis": basis | mixing,
        "base": base | mixing | {"carries_state": not is_algorithm_1},
        "errors": errors,
        "operator": operator,
    }


def _regressors(arrays: Plain) -> Plain:
    """Add the nested `features` and `axes` of a window, or of the recursion that forecasts."""
    return {"features": arrays, "axes": arrays} | arrays


def _window(settings: Plain, arrays: Plain) -> Plain:
    """Nest a window's arrays.

    Its departures are the directions in which its weights vary from run to run. They are empty
    unless its settings say `varying`.
    """
    usual = arrays | {"least_sensitivities": arrays["least_slopes"]}
    departures = arrays["departures"] if settings.get("varying") else arrays["weights"][:, :, :0]
    regression = _regressors(arrays) | {"usual": usual}
    return settings | {"regression": regression, "departures": departures}


def _summaries(settings: Plain, arrays: Plain) -> Plain:
    """Nest the arrays of the member that works on summary statistics."""
    gains = {family: arrays[f"{family}_gains"] for family in _FAMILIES}
    parts = {"known": arrays, "axes": arrays, "processes": arrays | {"gains": gains}}
    return settings | arrays | parts


def _state_space(settings: Plain, arrays: Plain) -> Plain:
    """Nest a state-space model's arrays. Its powers are zero if the file has none."""
    powers = arrays["powers"] if settings.get("has_powers") else np.zeros(len(arrays["warps"]))
    system = arrays | {"prior": arrays, "wraps": settings}
    system["field"] = arrays | {"angles": settings["angles"], "terms": arrays}
    system["dependence"] = arrays | {"axes": arrays, "powers": powers}
    return arrays | {"kind": "state_space", "system": system}


def _validation(file: Plain, panel: Plain, known: Plain | None) -> Plain:
    """Return the record of the cross-validation, from the arrays named `trial_` and `left_out_`.

    Only the known runs that the file keeps, `known`, show which gaps between the levels were
    tested. Without them, the record gets a single label, so that no gap is assumed.
    """
    trial = _with_prefix(file, "trial_")
    p = trial["truths"].shape[1]
    labels, distances = trial["truths"][:1], np.zeros(p)
    if known is not None:
        labels = np.unique(at_levels(known["params"]), axis=0)
        distances = tested_distances(known["params"], known["held_out"], known["tests"])
    counts = {"groups": 0, "has_one_group": False} | panel
    tested = {"labels": labels, "tested_distances": distances, "look_alikes": np.zeros((2, p))}
    left_out = _with_prefix(file, "left_out_")
    return counts | trial | tested | {"left_out": left_out, "in_ratios": left_out["in_ratios"]}


def _ensemble(file: Plain, panel: Plain) -> Plain:
    """Return the ensemble, whose settings version 3 kept under the key `panel`.

    The arrays of member k were named `seat{k}_`, and those of its residual test `examiner{k}_`. The
    one-step model came first. Where it was left out, its arrays were placeholders.
    """
    kinds = {"window": _window, "summaries": _summaries, "filtered": _state_space}
    members = [_one_step(file)] if panel["names"][0] == "one-step model" else []
    for index, settings in enumerate(panel["others"], 1):
        members.append(kinds[settings["kind"]](settings, _with_prefix(file, f"seat{index}_")))
    tests = []
    for index in panel["examiners"]:
        arrays = _with_prefix(file, f"examiner{index}_")
        tests.append(arrays | {"member": index, "statistics": arrays})
    motion = _with_prefix(file, "motion_")
    baseline = {"tests": tests, "motion": motion | {"scatter": motion}}
    known = recursion = None
    if panel.get("folds"):
        known = _with_prefix(file, "kept_") | {"kinds": panel["folds"]}
        known |= {"lengths": known["sizes"], "is_repeat": np.zeros(len(known["sizes"]), bool)}
    if panel.get("recursion"):
        recursion = panel["recursion"] | _regressors(_with_prefix(file, "recursion_"))
    return _take(panel, "names notes") | {
        "kind": "ensemble",
        "members": members,
        "validation": _validation(file, panel, known),
        "baseline": baseline | _with_prefix(file, "usual_"),
        "recursion": recursion,
        "known": known,
        "trackers": panel.get("trackers", []),
    }


def _from_version_3(file: Plain) -> Plain:
    """Turn the flat names into nested dicts. These may hold further keys, which are not read."""
    channels = {
        role: {name: file.get(f"{role}_{name}") for name in ("offsets", "mixing", "scatter")}
        | {"kept": file.get(f"kept {role}")}
        for role in ("outputs", "inputs")
    }
    region = {f"{role}s": _with_prefix(file, f"{role}_") for role in ("state", "control", "param")}
    training = _take(file, "rows levels hold_out") | {"label_counts": None}
    training["region"] = region | {"change": file["typical_change"]}
    default = _one_step(file) if file.get("panel") is None else _ensemble(file, file["panel"])
    parts = {"channels": channels, "training": training, "default": default, "provenance": None}
    return _take(file, "user_functions columns delays") | parts


_MIGRATIONS: list[Callable[[Plain], Plain]] = [_from_version_1, _from_version_2, _from_version_3]
VERSION = len(_MIGRATIONS) + 1


def migrated(metadata: Plain, arrays: dict[str, np.ndarray]) -> Plain:
    """Return the contents of a file of an earlier version, as the present version has them."""
    # In version 3, `kept_outputs` and `kept_inputs` each name two things. In the metadata they list
    # the channels that the fit used, and among the arrays they are the stored known runs' signals.
    # The lists are renamed, so that merging the two does not lose them.
    channels = {f"kept {role}": metadata.get(f"kept_{role}") for role in ("outputs", "inputs")}
    file = metadata | channels | arrays
    for migration in _MIGRATIONS[metadata["version"] - 1 :]:
        file = migration(file)
    return file
