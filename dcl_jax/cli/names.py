"""These functions split lists of column names at commas, although a name may hold a comma."""

import re
from collections.abc import Callable, Sequence

# This matches one name. A comma belongs to the name if it stands in quotes, in brackets or in
# parentheses, or after a backslash.
_NAME = re.compile(
    r"""\s*(?:"([^"]*)"|'([^']*)')\s*(?=[,=]|$)([^,]*)|((?:\\,|\[[^\[\]]*\]|\([^()]*\)|[^,])+)"""
)


def split_names(text: str) -> list[str]:
    """Return the names in a comma-separated list, without their quotes and escapes."""
    names = ("".join(parts) for parts in _NAME.findall(text))
    return [name.replace("\\,", ",").strip() for name in names if name.strip()]


def column_names(arguments: Sequence[str], exists: Callable[[str], bool]) -> list[str]:
    """Return the names in all uses of an option. `exists` tells whether a name is a column's.

    The shell takes the quotes off `"x, mm"`. So neighbouring parts are joined again where they name
    a column together, unless each of them names a column by itself.
    """
    names = []
    for argument in arguments:
        parts = split_names(argument)
        while parts:
            joined = [
                (count, name)
                for count in range(len(parts), 1, -1)
                for name in (", ".join(parts[:count]), ",".join(parts[:count]))
                if exists(name) and not all(map(exists, parts[:count]))
            ]
            count, name = joined[0] if joined else (1, parts[0])
            names.append(name)
            parts = parts[count:]
    return names
