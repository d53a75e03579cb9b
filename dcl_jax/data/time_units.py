"""Units of time, and how logs spell them.

The log readers use this module to find a log's column of times, and to convert it to seconds.
"""

import re
import unicodedata

# This gives the number of seconds in each unit.
TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}
# This stands for the unit of a log's own numbers, whatever that is. A model file of version 1 names
# no unit, so its time step has this one.
AS_LOGGED = "as logged"

# These patterns match each unit's English and German spellings. A clock's format, such as mm:ss,
# counts as its last field.
_SPELLINGS = {
    "ns": r"ns(?:ecs?)?|nano(?:s|secs?|se[ck]onds?|sekunden)",
    "us": r"[uμ]s(?:ecs?)?|mi[ck]ro(?:s|secs?|seconds?|sekunden)",
    "ms": r"ms(?:ecs?)?|milli(?:s|secs?|seconds?|sekunden)",
    "s": r"s|se[ck]s?|seconds?|sekunden?|mm?:ss",
    "min": r"mins?|minute[sn]?|hh?:mm",
    "h": r"h|hrs?|hours?|stunden?",
    "d": r"d|days?|tage?",
}
_TIME_NAME = re.compile(
    r"(?i)[\W_]*(?:t|x_value|millis|micros|seconds?|(?:elapsed|date|test|run|rel|abs)?[\W_]*"
    r"(?:time(?:stamp|[mun]s)?|zeit|temps|stamp))(?:[\W_].*)?"
)
# The Robot Operating System (ROS) gives these names to its times, which are in nanoseconds.
_ROS_NAMES = "%time", "field.header.stamp"


def unit_named(text: str) -> str | None:
    """Return the key of TIME_UNITS that the text spells, or None if it spells no unit."""
    plain = unicodedata.normalize("NFKC", text).strip(" \t[]()<>.").lower()
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, plain)), None)


def seconds_in(text: str) -> float | None:
    """Return the seconds in a unit such as `ms` or a tick such as `1/100 s`, or else None."""
    form = r"(?s)^[\s\[(]*(\d+\.?\d*(?:[eE][-+]?\d+)?)?(?:/([1-9]\d*))?(.*)"
    count, parts, unit = re.findall(form, text)[0]
    named = unit_named(unit)
    return (float(count or 1) / float(parts or 1) * TIME_UNITS[named] or None) if named else None


def unit_in_name(name: str) -> str | None:
    """Return the unit that a column's name gives, as text that `seconds_in` reads, or else None.

    `Time (ms)`, `time/ms`, `t_ms`, `TimeMS` and `millis` all say the same.
    """
    if name in _ROS_NAMES:
        return "ns"
    bracketed = re.findall(r"[\[(]([^\[\]()]*)[\])]", name)
    bare = re.sub(r"(?i)[\[(].*[\])]|of[\W_]?day", "", name)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare))
    # A lone letter may as well be an index, as in `t_d`.
    last = [word for word in words[-1:] if word != "d" and (len(words) > 1 or word != "h")]
    spelled = [word for word in words if len(word) > 3]
    # Some logs write mS or uS, which the split into words at capitals would tear apart.
    torn = re.findall(r"(?<![^\W_])[mnuµμ]S(?:ec)?$", bare.strip())
    joined = re.findall(r"(?i)^time([mun]s)$", bare.strip())
    return next((t for t in [*bracketed, *torn, *last, *spelled, *joined] if seconds_in(t)), None)


def unit_in_title(line: str) -> str | None:
    """Return the unit that a line above the header gives, as in `Time unit: ms` or `time in ms`."""
    form = r"(?i)\b(?:time(?:stamps?)?|horizontal|x)[ _]?(?:units?|in)\b\W+(\w+)"
    match = re.search(form, line[:500])
    return unit_named(match[1]) if match else None


def is_time_name(name: str) -> bool:
    """Return whether a column of this name looks like one of times."""
    # T is more often a temperature.
    return not re.match(r"\W*T(?![A-Za-z])", name) and bool(_TIME_NAME.fullmatch(name.strip()))
