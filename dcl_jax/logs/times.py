"""This module converts a time column to seconds, from numbers, clock times or timestamps.

A tick is the length in seconds of one unit of the column's numbers. It comes from the first of
these that applies: the unit that the user or the model gives, the unit that the column declares in
its name or metadata (its label), and the unit that makes the numbers Unix times. Otherwise the
numbers are taken for seconds. A step that looks unlike seconds then gets a remark or is refused,
since a wrong unit would scale every rate.

`dcl_jax.logs.runs` calls `read_times` on each log's table. That is a DataFrame, whose `attrs` hold
the log's name (`source`) and each column's own name (`headers`) and unit (`units`). The required
step is `columns.step`, the sampling interval in seconds that the user, the model or an earlier log
has set.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.tseries.api import guess_datetime_format

from dcl_jax.data.columns import Columns, same_step
from dcl_jax.data.time_units import AS_LOGGED, TIME_UNITS, seconds_in, unit_in_name
from dcl_jax.logs import cells

# These are in seconds.
_MINUTE, _HOUR, _DAY = (TIME_UNITS[unit] for unit in ("min", "h", "d"))
_IN_WORDS = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds"}
_IN_WORDS |= {"min": "minutes", "h": "hours", "d": "days"}
# _UNIX_TIMES spans the years 2001 to 2096 in Unix seconds. _SERIAL_DAYS spans 1970 to 2100 in the
# day numbers of Excel, and then in those of MATLAB.
_UNIX_TIMES, _SERIAL_DAYS = (1e9, 4e9), ((25_569, 73_050), (719_529, 767_011))
# An unlabelled step of _DOUBTFUL_STEP seconds or more gets a remark, and one of _UNLIKELY_STEP
# seconds or more is refused, unless it is whole minutes.
_DOUBTFUL_STEP, _UNLIKELY_STEP = 10, 1000
# A step of whole minutes or days is believed up to this many seconds.
_LONGEST_STEP = 31 * _DAY
# A column of timestamps may have this many forms, as with and without a fraction.
_MOST_FORMS = 6
# Day numbers, if read as seconds, are seven hours or more. A log with a step under this many
# seconds seldom lasts that long, so its numbers may well be days.
_FAST_STEP = 2e-4
# This matches h:mm:ss, with an optional count of days before it and an optional fraction.
_CLOCK = r"(?:(\d+) ?(?:d|days?,?|-) ?)?(\d+):(\d\d?):(\d\d?(?:\.\d*)?)"
# Error messages name the option in this way.
_HOW = "--time-unit (Columns(time_unit=...))"
# Day numbers are suspected if their step is whole seconds to within the relative tolerance
# _ROUNDED_DAYS, and is shorter than _LONGEST_DAYS days.
_ROUNDED_DAYS, _LONGEST_DAYS = 1e-3, 0.05
# A step is a round number, or a whole count, to within this relative tolerance.
_ROUND = 1e-4
# The usual step is inferred from this many first rows.
_PROBED_ROWS = 10_000
# A clock that falls by more than this share of its period has wrapped. A smaller fall is a reset.
_WRAPPED = 0.9


class Times(NamedTuple):
    """A log's times in seconds. The number in the log is `origin + seconds / tick`.

    Attributes:
        seconds: the time of each row, which is NaN where it is missing.
        tick: the seconds in one unit of the log's numbers.
        origin: the log's number at 0 seconds.
        remark: any doubt about the unit, for the user.
    """

    seconds: Float[np.ndarray, " rows"]
    tick: float = 1.0
    origin: float = 0.0
    remark: str = ""

    def as_logged(self, seconds: Float[np.ndarray, " some"]) -> Float[np.ndarray, " some"]:
        """Convert seconds back to the log's own numbers."""
        return seconds if self.tick == 1 else self.origin + np.round(seconds / self.tick, 10)


def read_times(table: pd.DataFrame, columns: Columns) -> Times:
    """Return the time of each row, or the row numbers if no time column is named."""
    if (name := columns.time) is None:
        return Times(np.arange(len(table), dtype=float))
    column = table[name]
    if column.dtype.kind in "mM":  # The type is a duration or a date.
        return Times(_elapsed(column))
    if column.dtype.kind not in "fiub":
        text, missing = cells.as_text(column)
        if not (missing.all() or cells.is_number(text[int(missing.argmin())])):
            return _from_text(table, columns, name, text, missing)
    values = cells.numbers(table, name)
    origin = float(values[np.isfinite(values).argmax()])
    counted = values - origin
    if column.dtype.kind in "iu" and not column.hasnans:  # A float has too few digits for ns.
        counted = (column.to_numpy(np.int64) - np.int64(column.iloc[0])).astype(float)
    declared = declared_tick(table.attrs["headers"][name], table.attrs["units"][name])
    tick, remark = _settled_tick(columns, counted, declared) or _guessed_tick(
        table, columns, counted, origin
    )
    if tick == 1:
        return Times(values, remark=remark)
    return Times(counted * tick, tick, origin, remark)


def ticks_of(table: pd.DataFrame, name: str) -> Float[np.ndarray, " rows"]:
    """Return numbers that put the rows in the order of their times, in whatever unit."""
    # The unit AS_LOGGED takes numbers as they stand, without guessing. "" is a placeholder state.
    return read_times(table, Columns([""], time=name, time_unit=AS_LOGGED)).seconds


def declared_tick(header: str, unit: str) -> float | None:
    """Return the seconds in one tick, if a clock's unit or its header declares them."""
    return seconds_in(unit) or seconds_in(unit_in_name(header) or "")


def _usual_step(values: Float[np.ndarray, " rows"]) -> float:
    """Return the median of the forward intervals, or 1 if there are none."""
    intervals = np.diff(values[:_PROBED_ROWS])
    return float(np.median(forward)) if len(forward := intervals[intervals > 0]) else 1.0


def _settled_tick(
    columns: Columns, values: Float[np.ndarray, " rows"], declared: float | None
) -> tuple[float, str] | None:
    """Return the tick and a remark, from the given unit or else the `declared` one.

    The result is None if there is neither. The given unit, `columns.time_unit`, may be one that a
    model remembers from other logs. So it yields to the log's label if that comes closer to the
    required step, and to seconds if an unlabelled log has that step in seconds.
    """
    if columns.time_unit is None:
        return (declared, "") if declared else None
    # The only unit that TIME_UNITS lacks is AS_LOGGED, which leaves the numbers as they stand.
    given = TIME_UNITS.get(columns.time_unit, 1.0)
    usual = _usual_step(values)
    if columns.step and declared:
        misses = [abs(math.log(usual * tick / columns.step)) for tick in (given, declared)]
        if misses[1] < misses[0]:
            return declared, ""
    elif columns.step and given < 1 and usual < 1 and same_step(usual, columns.step):
        return 1.0, f"{columns.time!r} read in seconds, as its step shows"
    overrules = declared not in (None, given) and columns.time_unit != AS_LOGGED
    return given, f"{columns.time!r} read in {columns.time_unit}, against its label" * overrules


def _is_whole(count: float, tolerance: float = _ROUND) -> bool:
    return round(count) > 0 and math.isclose(count, round(count), rel_tol=tolerance)


def _guessed_tick(
    table: pd.DataFrame, columns: Columns, values: Float[np.ndarray, " rows"], origin: float
) -> tuple[float, str]:
    """Return the tick and a remark for numbers whose unit nothing states.

    `values` are counted from `origin`, the log's first number. They are seconds, unless they are
    Unix times in another unit. Numbers that look unlike seconds get a remark, or are refused if
    another unit is likely.
    """
    usual = _usual_step(values)
    if columns.step and same_step(usual, columns.step):
        return 1.0, ""

    def is_likely(step: float, limit: float) -> bool:
        """Return whether a step in seconds is under `limit`, or is whole minutes or days."""
        period = _MINUTE if step < _DAY else _DAY
        # Any large number is relatively close to a whole count, so it must also be within 1 s.
        is_whole = _is_whole(step / period) and abs(math.remainder(step, period)) <= 1
        return step < limit or (is_whole and step <= _LONGEST_STEP)

    for tick in (TIME_UNITS[unit] for unit in ("s", "ms", "us", "ns")):
        is_dated = _UNIX_TIMES[0] < origin * tick < _UNIX_TIMES[1]
        if is_dated and is_likely(usual * tick, _UNLIKELY_STEP):
            return tick, ""
    other_units = []
    if columns.step and not (columns.average and usual < columns.step):
        other_units = [
            unit for unit in _IN_WORDS if same_step(usual * TIME_UNITS[unit], columns.step)
        ]
    if any(first < origin < last for first, last in _SERIAL_DAYS):
        is_round = math.isclose(usual, float(f"{usual:.2g}"), rel_tol=_ROUND)
        if usual < _FAST_STEP or (
            _is_whole(usual * _DAY, _ROUNDED_DAYS) and not is_round and usual < _LONGEST_DAYS
        ):
            other_units = other_units or ["d"]
    if not is_likely(usual, _UNLIKELY_STEP):
        other_units = other_units or ["ms", "us", "ns"]
    if other_units:
        steps = [
            f"{usual * TIME_UNITS[unit]:.6g} s in {_IN_WORDS[unit]} ({unit})"
            for unit in other_units
        ]
        raise ValueError(
            f"{table.attrs['source']}: the time unit of {columns.time!r} is in doubt. Its step "
            f"would be {usual:.6g} s in seconds (s), {', '.join(steps)}. Say which with {_HOW}."
        )
    # A minute in milliseconds, 60,000, is whole minutes in seconds too, so it stays in doubt.
    is_plain = is_likely(usual, _DOUBTFUL_STEP) and (usual < _UNLIKELY_STEP or usual % 1000 > 0)
    return 1.0, _doubt(table, str(columns.time), None if is_plain else usual)


def _doubt(table: pd.DataFrame, name: str, odd_step: float | None) -> str:
    """Return a remark if an unknown unit or an odd step speaks against seconds, or else ""."""
    labels = [
        table.attrs["units"][name],
        *re.findall(r"[\[(](.*)[\])]", table.attrs["headers"][name]),
    ]
    reasons = [
        f"its unit is given as {label!r}" for label in labels if re.search(r"[^\W\d]", label)
    ]
    reasons += [f"its step is {odd_step:.4g}"] if odd_step else []
    return f"{name!r} taken for seconds, though {reasons[0]} (see --time-unit)" if reasons else ""


def _from_text(
    table: pd.DataFrame, columns: Columns, name: str, text: pd.Series, missing: np.ndarray
) -> Times:
    """Return the times of a text column, which holds clock times or timestamps.

    `text` is the column `name` as stripped text, and `missing` marks its cells without a value.
    """
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    # A fourth field counts milliseconds, and may lack its leading zeros.
    if text.str.contains(r"\d:\d\d:\d\d:\d{3}").any():

        def with_point(match: re.Match[str]) -> str:
            return f"{match[1]}.{match[2]:0>3}"

        text = text.str.replace(r"(\d:\d\d:\d\d):(\d+)", with_point, regex=True)
    given, text = text[~missing], text.where(~missing)
    is_short = given.str.fullmatch(r"\d+:\d\d(?:\.\d+)?")
    if is_short.all():
        return _from_two_parts(table, columns, name, text)
    if (is_short | given.str.fullmatch(_CLOCK)).all():
        # A stopwatch shows its hours only from the first one on.
        text = text.str.replace(r"^(\d+:[^:]*)$", r"0:\1", regex=True)
        parts = text.str.extract(_CLOCK).astype(float).fillna({0: 0}).to_numpy()
        return Times(_unwrapped(parts @ [_DAY, _HOUR, _MINUTE, 1], _DAY))
    return Times(_from_stamps(table, name, text, missing))


def _unwrapped(seconds: Float[np.ndarray, " rows"], period: float) -> Float[np.ndarray, " rows"]:
    """Return the times with one `period` added at each wrap of the clock.

    A clock without a date starts again at midnight, and one without hours does so every hour.
    """
    wraps = np.diff(pd.Series(seconds).ffill(), prepend=np.nan) < -_WRAPPED * period
    return np.asarray(seconds + period * np.cumsum(wraps))


def _from_two_parts(table: pd.DataFrame, columns: Columns, name: str, text: pd.Series) -> Times:
    """Return the times of cells such as 13:50, which may be h:mm or m:ss.

    A given or declared unit is that of the last part. Without one, a fraction shows seconds, or the
    required step decides. If nothing does, the column is refused.
    """
    # These count in the unit of the last part, which is a sixtieth of the first in either form.
    values = text.str.extract(r"(\d+):(.+)").astype(float).to_numpy() @ [_MINUTE, 1.0]
    tick = 1.0 if (values % 1 > 0).any() else None
    declared = declared_tick(table.attrs["headers"][name], table.attrs["units"][name])
    if settled := _settled_tick(columns, values, declared):
        tick = _MINUTE if settled[0] >= _MINUTE else 1.0
        # With a fraction, a label of minutes names the first part, as in 13:50.5.
        tick = 1.0 if declared == _MINUTE and (values % 1 > 0).any() else tick
    elif tick is None and columns.step:
        fitting = [
            candidate
            for candidate in (1.0, _MINUTE)
            if same_step(_usual_step(values) * candidate, columns.step)
        ]
        tick = fitting[0] if fitting else None
    if tick is None:
        row = int(np.isfinite(values).argmax())
        raise cells.cell_error(
            table,
            row,
            name,
            f"{text[row]!r} is ambiguous: it may be h:mm or m:ss. Give the time unit of its last "
            f"part, min or s, with {_HOW}.",
        )
    return Times(_unwrapped(values * tick, _HOUR if tick == 1 else _DAY))


def _from_stamps(
    table: pd.DataFrame, name: str, text: pd.Series, missing: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """Return the seconds since the first timestamp.

    Dates that are not in ISO form are read both day first and month first. If both readings are
    possible and give different intervals, the column is refused.
    """
    stamps = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if stamps[~missing].notna().all():
        return _elapsed(stamps)
    readings = [_local_stamps(text, missing, day_first) for day_first in (False, True)]
    whole = [_elapsed(reading) for reading in readings if reading[~missing].notna().all()]
    if not whole:
        row = max(
            int((reading.isna() & ~missing).to_numpy().argmax()) for reading in (stamps, *readings)
        )
        raise cells.cell_error(
            table,
            row,
            name,
            f"{text[row][:40]!r} is not a time. Use a number, or the form 2024-01-31 12:00:00.5.",
        )
    if (differs := np.abs(whole[0] - whole[-1]) > TIME_UNITS["us"]).any():
        row = int(differs.argmax())
        raise cells.cell_error(
            table,
            row,
            name,
            f"{text[row]!r} may be day/month or month/day. Write dates as 2024-01-31.",
        )
    return whole[0]


def _elapsed(stamps: pd.Series) -> Float[np.ndarray, " rows"]:
    """Return the seconds since the first known date or duration."""
    if stamps.isna().all():
        return np.full(len(stamps), np.nan)
    return (stamps - stamps.dropna().iloc[0]).dt.total_seconds().to_numpy(float, na_value=np.nan)


def _form(stamp: str, day_first: bool) -> str | None:
    """Return the strptime format of a timestamp, or None if it cannot be guessed.

    The guess is made on a date that reads both ways, since pandas warns where it overrules
    `day_first`.
    """
    is_year_first = bool(re.search(r"(?<![\d:.])\d{4}([-./])\d\d?\1\d", stamp))
    neutral = re.sub(r"(?<![\d:./-])\d\d?([-./ ])\d\d?\1(?=\d{4})", r"01\g<1>02\g<1>", stamp)
    if neutral == stamp and not is_year_first and not re.search(r"[A-Za-z]{3}|0?1\D0?2\D", stamp):
        return None
    return guess_datetime_format(neutral, dayfirst=day_first and not is_year_first)


def _local_stamps(text: pd.Series, missing: np.ndarray, day_first: bool) -> pd.Series:
    """Parse timestamps that may have several forms, with NaT for those that fit none.

    Rows on a whole second often lack the fraction, and those at midnight often lack the time.
    """
    parts, rest = [], text[~missing]
    for _ in range(_MOST_FORMS):
        form = _form(rest.iloc[0], day_first) or "mixed"
        stamps = pd.to_datetime(rest, format=form, dayfirst=day_first, utc=True, errors="coerce")
        parts.append(stamps.dropna().dt.as_unit("ns"))
        if not len(rest := rest[stamps.isna()]) or pd.isna(stamps.iloc[0]):
            break
    return pd.concat(parts).reindex(text.index)
