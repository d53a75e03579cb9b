"""What the arrays of a model file must satisfy. Other values would give NaN or a false interval."""

import re
from typing import Any

import numpy as np

from dcl_jax.io.archive import Archive
from dcl_jax.runtime.numbers import SLACK

# By their names in the file, with any member's number left out.
_POSITIVE = re.compile(
    r"rows|usual_rows|(examiner|motion)_runs|(seat|recursion)_radius"
    r"|seat_(overlaps|spread|input_spread)|kept_sizes"
)
_NOT_NEGATIVE = re.compile(
    r"typical_change|(one_step|process)_error|doubt|param_variance|(operator_)?ridge|levels"
    r"|control_powers|(state|control|param|trend)_gain|(outputs|inputs)_scatter"
    r"|trial_(weights|variances)|tested_distances|usual_input_noise"
    r"|(examiner|motion)_(variance|roughness|least)|recursion_errors|kept_tests"
    r"|seat_(shares|worst_losses|least_slopes|noise|worst_squares|usual_distances|amplitudes)"
)
_COVARIANCE = re.compile(r"seat_(covariance|disturbance)")
_SHARES = re.compile(r"trial_weights|seat_shares")


def _objection(kind: str, array: np.ndarray) -> str:
    if _POSITIVE.fullmatch(kind) and (array <= 0).any():
        return "is not positive"
    if _NOT_NEGATIVE.fullmatch(kind) and (array < 0).any():
        return "is negative"
    if _SHARES.fullmatch(kind) and not array.any(0).all():
        return "is all zero"
    if kind == "recursion_ranges" and (array[0] > array[1]).any():
        return "has its ends swapped"
    if _COVARIANCE.fullmatch(kind):
        roots = np.sqrt(np.where(np.diag(array) != 0, np.abs(np.diag(array)), 1))
        if np.linalg.eigvalsh(array / np.outer(roots, roots)).min(initial=0) < -np.sqrt(SLACK):
            return "holds a negative variance"
    return ""


def read_possible(archive: Archive, name: str, *checks: Any) -> np.ndarray:
    """As `Archive.read_checked`."""
    array = archive.read_checked(name, *checks)
    if objection := _objection(re.sub(r"\d+_", "_", name), array):
        raise ValueError(f"{name} {objection}")
    return array
