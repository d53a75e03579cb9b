"""Each fault here spoils a query at three sizes, and has a warning code that would name it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import dcl_jax as dcl
from common.simulated_rigs import Rig


class Case(NamedTuple):
    """A sound query, and what else a spoiler may need. `rig` is None for a measured set."""

    query: dcl.Trajectory
    known_runs: list[dcl.Trajectory]
    rig: Rig | None
    rng: np.random.Generator


class Spoiler(NamedTuple):
    """`spoil` returns runs whose last has the truth, or None where the fault cannot occur."""

    spoil: Callable[[Case, float], list[dcl.Trajectory] | None]
    sizes: tuple[float, float, float]
    code: str | None


def _on_one(field: str, change: Callable[..., np.ndarray]) -> Callable:
    def spoil(case: Case, size: float) -> list[dcl.Trajectory] | None:
        table = np.array(getattr(case.query, field))
        if not table.shape[1]:
            return None
        column = case.rng.integers(table.shape[1])
        table[:, column] = change(table[:, column], size, case.rng)
        return [dataclasses.replace(case.query, **{field: table})]

    return spoil


def _all_low(case: Case, size: float) -> list[dcl.Trajectory]:
    return [dataclasses.replace(case.query, states=case.query.states * (1 - size))]


def _late(case: Case, rows: float) -> list[dcl.Trajectory] | None:
    run, delay = case.query, int(rows)
    late = dcl.Trajectory(run.states[delay:], run.controls[:-delay], run.params)
    return [late] if run.controls.size else None


def _part(run: dcl.Trajectory, begin: int, end: int) -> dcl.Trajectory:
    return dcl.Trajectory(run.states[begin : end + 1], run.controls[begin:end], run.params)


def _changing(case: Case, size: float) -> list[dcl.Trajectory]:
    """A measured query gets the first half of the known run nearest to the earlier value."""
    run, values = case.query, np.array([known_run.params for known_run in case.known_runs])
    half, middle = len(run.controls) // 2, (values.min(0) + values.max(0)) / 2
    before = run.params + size * np.ptp(values, axis=0) * np.sign(middle - run.params + 1e-12)
    before = np.clip(before, values.min(0), values.max(0))
    if case.rig is None:
        distances = np.abs(values - before).sum(1)
        other = case.known_runs[case.rng.choice(np.flatnonzero(distances == distances.min()))]
        return [_part(other, 0, half), _part(run, half, len(run.controls))]
    path = np.where(np.arange(case.rig.steps)[:, None] < half, before, run.params)
    return [dataclasses.replace(case.rig.run(path, case.rng), params=run.params)]


def _gentler(case: Case, size: float) -> list[dcl.Trajectory] | None:
    """A measured machine cannot be run again, so this share of the query is cut where it is
    quietest."""
    run, _, rig, rng = case
    if rig is None:
        rows = int(size * len(run.controls))
        starts = range(0, len(run.controls) - rows, 10)
        parts = [_part(run, start, start + rows) for start in starts]
        return [min(parts, key=lambda part: np.log(part.states.std(0) + 1e-12).sum())]
    if (drive := rig.drive) is None:
        return None
    weaker = np.array(drive(rng, rig.steps)) * size
    return [rig.run(run.params, rng, weaker)]


def _noisier(case: Case, size: float) -> list[dcl.Trajectory]:
    """Add white noise, in multiples of the noise that the fourth differences show."""
    states = case.query.states
    noise = np.median(np.abs(np.diff(states, 4, axis=0)), axis=0) / 0.675 / 70**0.5
    added = size * noise * case.rng.normal(size=states.shape)
    return [dataclasses.replace(case.query, states=states + added)]


def _low(column: np.ndarray, size: float, _: np.random.Generator) -> np.ndarray:
    return column * (1 - size)


SPOILERS = {
    "a sensor reads low": Spoiler(_on_one("states", _low), (0.02, 0.05, 0.1), "gain"),
    "all sensors read low": Spoiler(_all_low, (0.03, 0.06, 0.12), "gain"),
    "an input is logged low": Spoiler(_on_one("controls", _low), (0.05, 0.1, 0.2), "gain"),
    "a sensor has an offset": Spoiler(
        _on_one("states", lambda x, size, _: x + size * x.std()), (0.05, 0.15, 0.5), "offset"
    ),
    "an input is noisy": Spoiler(
        _on_one("controls", lambda x, size, rng: x + size * x.std() * rng.normal(size=len(x))),
        (0.1, 0.2, 0.4),
        "noisy_input",
    ),
    "the input is late": Spoiler(_late, (1, 2, 4), "time_shift"),
    "θ changes halfway": Spoiler(_changing, (0.1, 0.3, 0.6), "parameter_changes"),
    "gentler motion": Spoiler(_gentler, (0.6, 0.4, 0.25), "unusual_motion"),
    "white noise, no fault": Spoiler(_noisier, (1, 2, 4), None),
}
