"""What known runs share besides their parameters: a specimen, a day, or one recording.

Cross-validation leaves such runs out together. A model that was fitted on one of them would
otherwise look too accurate on the others.
"""

import hashlib
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID, uuid4

import numpy as np

# This is the group number of a run that has no group.
NO_GROUP = -1


@dataclass(frozen=True)
class Origin:
    """A mark that the pieces of one recording share, after it was cut at gaps or spikes, say.

    Each piece is a `Trajectory`, which keeps the mark in its static field `_origin`. Only the `key`
    tells recordings apart. The marks themselves all compare equal, since JAX would otherwise
    compile a function anew for each recording.
    """

    key: UUID = field(default_factory=uuid4, compare=False)


def as_group(group: Any) -> Any:
    """Check a group's name, and return it as a plain Python value.

    The name may be a string, a number, a date or a tuple of them.
    """
    if group is None:
        return None
    if getattr(group, "shape", None) == ():
        # Kind "M" is NumPy's datetime64, whose `item` would turn nanoseconds into a bare integer.
        group = str(group) if np.asarray(group).dtype.kind == "M" else np.asarray(group).item()
    with suppress(TypeError):
        hash(group)
        if group == group and group != "":  # Only a missing value differs from itself.
            return group
    raise ValueError(
        f"group must be one name or number for the whole run, but got {group!r:.60}. Say which "
        "specimen, day or operator the run belongs to, or leave group out of every run."
    )


def group_number(group: Any) -> int:
    """Hash a group's name to a number that is the same in every process, if several share a fit.

    The number ignores case and extra spaces, so "A" and "a" agree. A name that is one whole number
    may be stored in any type, so 3.0 and "3" agree too, though not within tuples. Otherwise one
    group could get two numbers, and be fitted on and tested on at the same time.
    """
    if group is None:
        return NO_GROUP
    name = " ".join(unicodedata.normalize("NFKC", str(group)).casefold().split())
    if whole := re.fullmatch(r"([-+]?\d+)(?:\.0*)?", name):
        name = str(int(whole[1]))
    # Six bytes make a collision unlikely, and stay exact where the number is held in a float64.
    return int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:6])
