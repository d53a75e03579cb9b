"""Limits that keep a wrong or hostile file from filling the memory. See docs/reference/logs.md."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeVar

MOST_COLUMNS = 20_000
MOST_VALUES = 2**27
DEEPEST = 32
# For what no header announces, such as a block that unpacks without end.
MOST_MEMORY = 2**32

Item = TypeVar("Item")


class Allowance:
    """Counts the values taken from one file, before they are read."""

    def __init__(self, source: object) -> None:
        self._source, self._taken = source, 0

    def take(self, values: int) -> None:
        if self._taken + values > MOST_VALUES:
            raise ValueError(
                f"{self._source}: reading it takes {self._taken + values:,} values or more, and "
                f"the limit is {MOST_VALUES:,}. Split it, or save fewer channels."
            )
        self._taken += values


def too_deep(source: object) -> ValueError:
    return ValueError(f"{source} is nested beyond the limit of {DEEPEST} levels. Save it flatter.")


def too_many(source: object) -> ValueError:
    return ValueError(
        f"{source} has more channels than the limit of {MOST_COLUMNS:,}. Save fewer, with the "
        "samples of each in one array."
    )


def within_count(source: object, channels: Iterable[Item]) -> list[Item]:
    if len(found := list(islice(channels, MOST_COLUMNS + 1))) > MOST_COLUMNS:
        raise too_many(source)
    return found
