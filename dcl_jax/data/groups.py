"""What known runs share besides their parameters: a specimen, a day, or one recording."""

import hashlib
import numbers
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
    """A mark that the pieces of one recording share. Only its `key` tells recordings apart.

    All marks compare equal, so that runs share compiled code.
    """

    key: UUID = field(default_factory=uuid4, compare=False)


def as_group(group: Any) -> Any:
    """Check a group's label, and return it as a plain Python value.

    The label may be a name, a number, a date or a tuple of them.
    """
    if group is None:
        return None
    if getattr(group, "shape", None) == ():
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
    """Hash a group's label to a number that is the same on every process.

    The number does not depend on how the label was typed or stored: "A" and "a" agree, and so do
    3.0 and "3". One group under two names would stand on both sides of a fold.
    """
    if group is None:
        return NO_GROUP
    name = " ".join(unicodedata.normalize("NFKC", str(group)).casefold().split())
    if isinstance(group, str | numbers.Real):
        with suppress(ValueError):
            whole, _, decimals = name.partition(".")
            name = str(int(whole)) if not decimals.strip("0") else name
    return int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:6])
