"""What the columns of a recording are called, and how they were sampled.

The log readers pick columns by a `Columns`, and a model uses its own to check and read queries.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dcl_jax.data.time_units import AS_LOGGED, TIME_UNITS
from dcl_jax.runtime.checks import require_choice, require_count

# Clocks differ a little, so two time steps count as the same if they are within this share of
# the larger one.
STEP_SLACK = 0.01


def same_step(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=STEP_SLACK)


@dataclass(frozen=True)
class Columns:
    """Names and sampling of a log. A model remembers those it was fitted with.

    Attributes:
        states, controls, params: column names, in the order of the arrays' columns. "@2" picks a
            log's second column.
        time: the column of times or timestamps, if any.
        run: the column that tells runs apart within one file, if any.
        step: seconds between the model's samples. Measured from `time` when not given. A log at
            another rate is resampled.
        average: average rows down to one per `step` seconds.
        input_within_row: an input has already acted on the state in its own row of the log. By
            default it first shows in the next row.
        time_unit: the unit of `time`: "ns", "us", "ms", "s", "min", "h" or "d". By default it is
            the log's own, or else seconds.
        group: the column, in the logs or in the parameter table, that says which specimen, day or
            operator a known run belongs to. Queries need none.
        start, stop: read only this span of each log, in seconds after its first row. A model does
            not remember them.
    """

    states: Sequence[str]
    controls: Sequence[str] = ()
    params: Sequence[str] = ()
    time: str | None = None
    run: str | None = None
    step: float | None = None
    average: bool = False
    input_within_row: bool = False
    # The unit takes no part in comparisons, since recordings are alike once they are in seconds.
    time_unit: str | None = field(default=None, compare=False)
    group: str | None = None
    start: float | None = field(default=None, compare=False)
    stop: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for role in ("states", "controls", "params"):
            names = getattr(self, role)
            object.__setattr__(self, role, (names,) if isinstance(names, str) else tuple(names))
        require_count(len(self.states), "The number of state columns")
        for name, uses in Counter(self.names).items():
            if uses > 1:
                raise ValueError(f"Column {name!r} is named {uses} times. Give it one role.")
        if self.step is not None and not 0 < self.step < float("inf"):
            raise ValueError(f"step must be a positive number of seconds, but got {self.step}.")
        if self.time_unit not in (None, AS_LOGGED):
            require_choice(self.time_unit, tuple(TIME_UNITS), "time_unit")
        if self.average and (self.step is None or self.time is None):
            raise ValueError("Averaging needs a time column, and the step to average down to.")
        has_span = (self.start, self.stop) != (None, None)
        if has_span and self.time is None and self.step is None:
            raise ValueError("start and stop are in seconds, so name the time or give the step.")
        if not (self.start or 0) < (math.inf if self.stop is None else self.stop):
            raise ValueError(f"stop must come after start, but got {self.start} to {self.stop}.")

    @property
    def names(self) -> tuple[str, ...]:
        """All named columns. One column may serve as both `run` and `group`, and counts once."""
        group = None if self.group == self.run else self.group
        extra = [name for name in (self.time, self.run, group) if name is not None]
        return (*self.states, *self.controls, *self.params, *extra)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers (n, m, p) of states, controls and parameters."""
        return len(self.states), len(self.controls), len(self.params)


def name_columns(given: Columns | None, sizes: tuple[int, int, int]) -> Columns:
    """Return the user's names, checked against the data's (n, m, p), or else numbered names."""
    if given is None:
        states, controls, params = (
            [f"{role}[{index}]" for index in range(size)]
            for role, size in zip(("state", "control", "param"), sizes, strict=True)
        )
        return Columns(states, controls, params)
    if given.sizes != sizes:
        raise ValueError(
            f"columns names {given.sizes} states, controls and parameters, but the data has "
            f"{sizes}. Give one name per column."
        )
    return given


def numbered_names(columns: Columns) -> dict[str, str]:
    """Map the name that each column would have in a plain array, such as `state[0]`, to its own."""
    return dict(zip(name_columns(None, columns.sizes).names, columns.names, strict=False))


class ByName(dict[str, Any]):
    """A dict by column name. It also answers to `state[0]` and the like, through its `aliases`."""

    aliases: Mapping[str, str] = {}

    @classmethod
    def of(cls, values: Mapping[str, Any], aliases: Mapping[str, str]) -> "ByName":
        by_name = cls(values)
        by_name.aliases = aliases
        return by_name

    def __missing__(self, key: str) -> Any:
        if self.aliases.get(key) not in self:
            raise KeyError(key)
        return self[self.aliases[key]]


def coordinate_names(columns: Columns, delays: int) -> list[str]:
    """Name the coordinates that the one-step model's kernel reads.

    With `delays` past samples, they are the states, their differences in time up to that order, the
    past controls and the parameters. One delay gives x, Δx, u[k-1] and θ.
    """
    states = ["Δ" * order + name for order in range(delays + 1) for name in columns.states]
    controls = [f"{name}[k-{lag}]" for lag in range(1, delays + 1) for name in columns.controls]
    return [*states, *controls, *columns.params]


def describe_params(columns: Columns, values: Any, digits: int = 4) -> str:
    pairs = zip(columns.params, values, strict=True)
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in pairs)
