"""Limits that keep a wrong or hostile file from filling the memory. See docs/reference/logs.md."""

MOST_COLUMNS = 20_000
MOST_VALUES = 2**27
DEEPEST = 32
# For what no header announces, such as a block that unpacks without end.
MOST_MEMORY = 2**32


class Unreadable(ValueError):
    """A channel or a file that cannot be used. Its text goes on from that one's name."""


class Allowance:
    """Counts the values taken from one file, before they are read."""

    def __init__(self) -> None:
        self._taken = 0

    def take(self, values: int) -> None:
        if self._taken + values > MOST_VALUES:
            raise Unreadable(
                f"takes {self._taken + values:,} values or more to read, and the limit is "
                f"{MOST_VALUES:,}. Split the file, or save fewer channels."
            )
        self._taken += values


def require_shallow(depth: int) -> None:
    if depth > DEEPEST:
        raise Unreadable(f"is nested beyond the limit of {DEEPEST} levels. Save it flatter.")


def require_few(channels: int) -> None:
    if channels > MOST_COLUMNS:
        raise Unreadable(
            f"has more channels than the limit of {MOST_COLUMNS:,}. Save fewer, with the samples "
            "of each in one array."
        )
