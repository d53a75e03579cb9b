"""These limits keep a wrong or hostile file from filling the memory.

The readers of logs check them, and docs/reference/logs.md says which formats each applies to.
"""

# A table may have this many columns or channels.
MOST_COLUMNS = 20_000
# This many values may be read from one file.
MOST_VALUES = 2**27
# Groups, records and lists may be nested this many levels deep.
DEEPEST = 32
# Some formats are read in a worker process, whose memory may grow by this many bytes. That catches
# what no header announces, such as a block that unpacks without end.
MOST_MEMORY = 2**32


class Unreadable(ValueError):
    """A channel or a file cannot be used. The message is written to follow its name.

    For example, the message "is nested ..." is shown as "run.h5 is nested ...".
    """


class Allowance:
    """A count of the values taken from one file, which refuses too many before they are read."""

    def __init__(self) -> None:
        self._taken = 0

    def take(self, values: int) -> None:
        """Count this many more values, or raise `Unreadable` if the total would pass the limit."""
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
