"""A time column in seconds: from numbers in any unit, from clock times, or from timestamps."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.tseries.api import guess_datetime_format

from dcl_jax.data.columns import Columns, same_step
from dcl_jax.data.time_units import AS_LOGGED, TIME_UNITS, seconds_in, unit_in_name
from dcl_jax.io import cells

_MINUTE, _HOUR, _DAY = (TIME_UNITS[unit] for unit in ("min", "h", "d"))
_IN_WORDS = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds"}
_IN_WORDS |= {"min": "minutes", "h": "hours", "d": "days"}
# The years 2001 to 2096 in Unix seconds, and 1970 to 2100 in Excel's and in MATLAB's days.
_UNIX_TIMES, _SERIAL_DAYS = (1e9, 4e9), ((25_569, 73_050), (719_529, 767_011))
# Unless they are whole minutes, steps of so many seconds are doubted, and then not believed.
_DOUBTFUL_STEP, _UNLIKELY_STEP = 10, 1000
_LONGEST_STEP = 31 * _DAY
# A column of timestamps may have this many forms, as with and without a fraction.
_MOST_FORMS = 6
# No log that is this fast has been running for hours.
_FAST_STEP = 2e-4
_CLOCK = r"(?:(\d+) ?(?:d|days?,?|-) ?)?(\d+):(\d\d?):(\d\d?(?:\.\d*)?)"
_HOW = "--time-unit (Columns(time_unit=...))"
# Serial days step by whole seconds, to within their rounding, and by less than this many days.
_ROUNDED_DAYS, _LONGEST_DAYS = 1e-3, 0.05
# A step is round, or a whole count, to within this share.
_ROUND = 1e-4
# The usual step is inferred from these.
_PROBED_ROWS = 10_000
# A clock that falls by this share of its period has wrapped. By less, it was reset.
_WRAPPED = 0.9


class Times(NamedTuple):
    """A number in the log is `origin + seconds / tick`."""

    seconds: Float[np.ndarray, " rows"]
    tick: float = 1.0
    origin: float = 0.0
    remark: str = ""

    def as_logged(self, seconds: Float[np.ndarray, " some"]) -> Float[np.ndarray, " some"]:
        return seconds if self.tick == 1 else self.origin + np.round(seconds / self.tick, 10)


def read_times(table: pd.DataFrame, columns: Columns) -> Times:
    if (name := columns.time) is None:
        return Times(np.arange(len(table), dtype=float))
    column = table[name]
    if column.dtype.kind in "mM":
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
    declared = _declared(table, name)
    tick, remark = _settled_tick(columns, counted, declared) or _guessed_tick(
        table, columns, counted, origin
    )
    if tick == 1:
        return Times(values, remark=remark)
    return Times(counted * tick, tick, origin, remark)


def ticks_of(table: pd.DataFrame, name: str) -> Float[np.ndarray, " rows"]:
    """Numbers that put the rows in the order of their times, in whatever unit."""
    return read_times(table, Columns([""], time=name, time_unit=AS_LOGGED)).seconds


def _declared(table: pd.DataFrame, name: str) -> float | None:
    in_name = unit_in_name(table.attrs["headers"][name])
    return seconds_in(table.attrs["units"][name]) or seconds_in(in_name or "")


def _usual_step(values: Float[np.ndarray, " rows"]) -> float:
    intervals = np.diff(values[:_PROBED_ROWS])
    return float(np.median(forward)) if len(forward := intervals[intervals > 0]) else 1.0


def _settled_tick(
    columns: Columns, values: Float[np.ndarray, " rows"], declared: float | None
) -> tuple[float, str] | None:
    """The user's unit, or the log's own. A model's unit yields where its step bears out the log."""
    if columns.time_unit is None:
        return (declared, "") if declared else None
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
    """Seconds, unless the numbers are Unix times in another unit, or look unlike seconds."""
    usual = _usual_step(values)
    if columns.step and same_step(usual, columns.step):
        return 1.0, ""

    def is_likely(step: float, limit: float) -> bool:
        """Among large numbers, any is close to a whole count of minutes."""
        period = _MINUTE if step < _DAY else _DAY
        is_whole = _is_whole(step / period) and abs(math.remainder(step, period)) <= 1
        return step < limit or (is_whole and step <= _LONGEST_STEP)

    for tick in (TIME_UNITS[unit] for unit in ("s", "ms", "us", "ns")):
        is_dated = _UNIX_TIMES[0] < origin * tick < _UNIX_TIMES[1]
        if is_dated and is_likely(usual * tick, _UNLIKELY_STEP):
            return tick, ""
    others = []
    if columns.step and not (columns.average and usual < columns.step):
        others = [unit for unit in _IN_WORDS if same_step(usual * TIME_UNITS[unit], columns.step)]
    if any(first < origin < last for first, last in _SERIAL_DAYS):
        is_round = math.isclose(usual, float(f"{usual:.2g}"), rel_tol=_ROUND)
        if usual < _FAST_STEP or (
            _is_whole(usual * _DAY, _ROUNDED_DAYS) and not is_round and usual < _LONGEST_DAYS
        ):
            others = others or ["d"]
    if not is_likely(usual, _UNLIKELY_STEP):
        others = others or ["ms", "us", "ns"]
    if others:
        steps = [f"{usual * TIME_UNITS[u]:.6g} s in {_IN_WORDS[u]} ({u})" for u in others]
        raise ValueError(
            f"{table.attrs['source']}: the time unit of {columns.time!r} is in doubt. Its step "
            f"would be {usual:.6g} s in seconds (s), {', '.join(steps)}. Say which with {_HOW}."
        )
    # A minute in milliseconds is whole minutes in seconds too.
    is_plain = is_likely(usual, _DOUBTFUL_STEP) and (usual < _UNLIKELY_STEP or usual % 1000 > 0)
    return 1.0, _doubt(table, str(columns.time), None if is_plain else usual)


def _doubt(table: pd.DataFrame, name: str, odd_step: float | None) -> str:
    labels = [
        table.attrs["units"][name],
        *re.findall(r"[\[(](.*)[\])]", table.attrs["headers"][name]),
    ]
    reasons = [f"its unit is given as {each!r}" for each in labels if re.search(r"[^\W\d]", each)]
    reasons += [f"its step is {odd_step:.4g}"] if odd_step else []
    return f"{name!r} taken for seconds, though {reasons[0]} (see --time-unit)" if reasons else ""


def _from_text(
    table: pd.DataFrame, columns: Columns, name: str, text: pd.Series, missing: np.ndarray
) -> Times:
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if text.str.contains(r"\d:\d\d:\d\d:\d{3}").any():  # Milliseconds, perhaps not padded.

        def with_point(found: re.Match[str]) -> str:
            return f"{found[1]}.{found[2]:0>3}"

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
    """A clock without a date starts again at midnight, and one without hours every hour."""
    wraps = np.diff(pd.Series(seconds).ffill(), prepend=np.nan) < -_WRAPPED * period
    return np.asarray(seconds + period * np.cumsum(wraps))


def _from_two_parts(table: pd.DataFrame, columns: Columns, name: str, text: pd.Series) -> Times:
    """13:50 is in minutes or in seconds, by its last part."""
    values = text.str.extract(r"(\d+):(.+)").astype(float).to_numpy() @ [_MINUTE, 1.0]
    tick = 1.0 if (values % 1 > 0).any() else None
    declared = _declared(table, name)
    if settled := _settled_tick(columns, values, declared):
        tick = _MINUTE if settled[0] >= _MINUTE else 1.0
        tick = 1.0 if declared == _MINUTE and (values % 1 > 0).any() else tick
    elif tick is None and columns.step:
        fitting = [
            each for each in (1.0, _MINUTE) if same_step(_usual_step(values) * each, columns.step)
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
    stamps = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if stamps[~missing].notna().all():
        return _elapsed(stamps)
    readings = [_local_stamps(text, missing, day_first) for day_first in (False, True)]
    whole = [_elapsed(each) for each in readings if each[~missing].notna().all()]
    if not whole:
        row = max(int((each.isna() & ~missing).to_numpy().argmax()) for each in (stamps, *readings))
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
    if stamps.isna().all():
        return np.full(len(stamps), np.nan)
    return (stamps - stamps.dropna().iloc[0]).dt.total_seconds().to_numpy(float, na_value=np.nan)


def _form(stamp: str, day_first: bool) -> str | None:
    """Guessed on a date that reads both ways, since pandas warns where it overrules `day_first`."""
    is_year_first = bool(re.search(r"(?<![\d:.])\d{4}([-./])\d\d?\1\d", stamp))
    neutral = re.sub(r"(?<![\d:./-])\d\d?([-./ ])\d\d?\1(?=\d{4})", r"01\g<1>02\g<1>", stamp)
    if neutral == stamp and not is_year_first and not re.search(r"[A-Za-z]{3}|0?1\D0?2\D", stamp):
        return None
    return guess_datetime_format(neutral, dayfirst=day_first and not is_year_first)


def _local_stamps(text: pd.Series, missing: np.ndarray, day_first: bool) -> pd.Series:
    """Rows on a whole second often lack the fraction, and those at midnight the time."""
    parts, rest = [], text[~missing]
    for _ in range(_MOST_FORMS):
        form = _form(rest.iloc[0], day_first) or "mixed"
        stamps = pd.to_datetime(rest, format=form, dayfirst=day_first, utc=True, errors="coerce")
        parts.append(stamps.dropna().dt.as_unit("ns"))
        if not len(rest := rest[stamps.isna()]) or pd.isna(stamps.iloc[0]):
            break
    return pd.concat(parts).reindex(text.index)
