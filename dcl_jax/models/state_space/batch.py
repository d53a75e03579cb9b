"""The known runs on the device, and what training asks of them about a structure."""

from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.recordings import Run
from dcl_jax.data.tiles import Tile, in_lanes, lane_count, stack_tiles
from dcl_jax.models.kalman import Correction
from dcl_jax.models.state_space import passes
from dcl_jax.models.state_space.field import MEMORY
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.gains import through_gains
from dcl_jax.models.state_space.noise import Slopes, noise_slopes
from dcl_jax.models.state_space.passes import Adjoint, Averages, Linearised, Smoothed, Trace
from dcl_jax.models.state_space.selection import Evidence
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.structure import Structure, field_of, padded, state_space
from dcl_jax.models.state_space.terms import Term

# Sizes that structures are padded to. Each new pair compiles anew, which takes seconds.
_STATES, _SLOTS = (4, 8, 12, 16, 24, 32, 48, 64), (24, 48, 96)
MOST_STATES, MOST_TERMS = _STATES[-1], _SLOTS[-1]
# Candidates beside the terms in use.
_SPARE = 48


class _Group(NamedTuple):
    runs: Int[np.ndarray, " used"]
    firsts: Any
    values: Any
    tiles: list[Tile]


class Pass(NamedTuple):
    """A structure's pass over the runs. `correction` has the rows of one run after another."""

    structure: Structure
    model: StateSpace
    traces: list[list[Trace]]
    correction: Correction

    @property
    def deviance(self) -> float:
        with np.errstate(all="ignore"):
            total = float(self.correction.deviance.sum())
        return total if np.isfinite(total) else np.inf


class Reading(NamedTuple):
    """The smoother's results, beside the state and the terms in the middle of each step."""

    smoothed: Smoothed
    states: Float[np.ndarray, "rows d"]
    values: Float[np.ndarray, "rows terms"]
    on_device: list[list[Smoothed]]


def _bucket(sizes: Sequence[int], needed: int) -> int:
    return next(size for size in sizes if size >= needed)


def _blank(size: int, columns: int) -> Linearised:
    return Linearised(np.zeros((size, columns)), np.zeros((columns + 1, columns + 1)))


class Batch:
    def __init__(
        self, runs: Sequence[Run], values: np.ndarray, signals: Signals, each: Callable = map
    ) -> None:
        """`each` maps over the batches of runs, and may do so in threads."""
        self.runs, self.values, self.signals, self._each = runs, values, signals, each
        self.lengths, lanes = np.array([len(run.inputs) for run in runs]), lane_count()
        order, self._groups = np.argsort(-self.lengths, kind="stable"), []
        for own in np.split(order, np.arange(lanes, len(order), lanes)):
            starts = in_lanes([(runs[at].outputs[0], values[at]) for at in own], lanes)
            tiles = stack_tiles([runs[at] for at in own], MEMORY, lanes)
            self._groups.append(_Group(own, *jax.device_put((*starts, tiles))))

    @property
    def samples(self) -> int:
        return int(self.lengths.sum()) * len(self.signals.noise)

    def _by_run(self, by_batch: Sequence[Any]) -> list[Any]:
        """From each batch's lanes to the order of the runs."""
        order = np.concatenate([batch.runs for batch in self._groups])
        lanes = [
            lane
            for batch, own in zip(self._groups, by_batch, strict=True)
            for lane in own[: len(batch.runs)]
        ]
        return [lanes[at] for at in np.argsort(order)]

    def _rows(self, tiles: Sequence[Sequence[Any]], pick: Callable[[Any], Any]) -> np.ndarray:
        lanes = self._by_run([np.concatenate([pick(t) for t in own], axis=1) for own in tiles])
        return np.concatenate([lane[:rows] for lane, rows in zip(lanes, self.lengths, strict=True)])

    def filter(self, structure: Structure) -> Pass:
        # A structure keeps room to grow, so that a round's new terms rarely need a new size.
        slots, size = (
            _bucket(_SLOTS, len(structure.equations.terms)),
            _bucket(_STATES, structure.size),
        )
        model = jax.device_put(state_space(structure, self.signals, slots, size))

        def through(batch: _Group) -> list[Trace]:
            belief, traces = passes.start_lanes(model, batch.firsts), []
            for tile in batch.tiles:
                belief, trace = passes.filter_lanes(model, batch.values, belief, tile)
                traces.append(trace)
            return jax.block_until_ready(traces)

        traces = list(self._each(through, self._groups))
        fields = (
            self._rows(traces, attrgetter(f"correction.{name}")) for name in Correction._fields
        )
        return Pass(structure, model, traces, Correction(*fields))

    def smooth(self, passed: Pass) -> Reading:
        structure, sense = passed.structure, passed.model.sense
        lanes, size, d = lane_count(), sense.shape[1], structure.size

        def back(batch: _Group, traces: list[Trace]) -> list[Smoothed]:
            later = jax.device_put(Adjoint(np.zeros((lanes, size)), np.zeros((lanes, size, size))))
            found: list[Smoothed] = []
            for trace, tile in zip(traces[::-1], batch.tiles[::-1], strict=True):
                later, smoothed = passes.smooth_lanes(sense, later, trace, tile)
                found.insert(0, smoothed)
            return jax.block_until_ready(found)

        found = list(self._each(back, self._groups, passed.traces))

        def total(pick: Callable[[Smoothed], Any]) -> np.ndarray:
            return np.sum(self._by_run([np.sum([pick(t) for t in own], 0) for own in found]), 0)

        smoothed = Smoothed(
            self._rows(found, lambda t: t.pushes)[:, :d],
            self._rows(found, lambda t: t.slips),
            total(lambda t: t.push_curvature)[:d, :d],
            total(lambda t: t.slip_curvature),
        )
        midway = [
            [passes.midway_lanes(passed.model, *row) for row in zip(own, batch.tiles, strict=True)]
            for own, batch in zip(passed.traces, self._groups, strict=True)
        ]
        states, values = (self._rows(midway, itemgetter(at)) for at in range(2))
        return Reading(smoothed, states[:, :d], values[:, : len(structure.equations.terms)], found)

    def room(self, passed: Pass) -> int:
        """For candidates."""
        return len(passed.model.weights) + _SPARE - len(passed.structure.equations.terms)

    def _accumulate(self, add: Callable, shared: Any, blank: Any, *by_tile: Any) -> list[Any]:
        """Each run's total of `add(shared, total, trace, tile, ...)` over its tiles."""
        lanes = jax.tree.map(lambda each: np.zeros((lane_count(), *each.shape)), blank)
        shared, lanes = jax.device_put((shared, lanes))

        def through(batch: _Group, traces: list[Trace], *more: list) -> list:
            total = lanes
            for row in zip(traces, batch.tiles, *more, strict=True):
                total = add(shared, total, *row)
            total = jax.device_get(total)
            return [jax.tree.map(itemgetter((lane, ...)), total) for lane in range(len(batch.runs))]

        return self._by_run(list(self._each(through, self._groups, *by_tile)))

    def noise_slopes(self, passed: Pass, reading: Reading) -> Slopes:
        model, noise = passed.model, passed.structure.noise
        n, size = model.sense.shape
        shared = model.sense, model.noise, padded(noise.changes, 2 * size, size, size)
        blank = _blank(size, 2 * size + n)
        found = self._accumulate(
            passes.linearise_noise, shared, blank, passed.traces, reading.on_device
        )
        used = np.r_[: len(noise.changes), 2 * size : 2 * size + n]
        return noise_slopes(
            noise,
            reading.smoothed,
            np.sum([each.gram for each in found], axis=0)[np.ix_(used, used)],
        )

    def evidence(self, passed: Pass, candidates: Sequence[Term]) -> Evidence:
        """With pulls on a change of the weights."""
        structure, model = passed.structure, passed.model
        terms, (n, size), d = (
            (*structure.equations.terms, *candidates),
            model.sense.shape,
            structure.size,
        )
        slots = len(model.weights) + _SPARE
        field, width = field_of(structure, self.signals, terms, slots, size), slots + size
        shared = model, field, padded(np.eye(n)[structure.owners], size, n)
        averages = Averages(*map(np.zeros, ((), (size, size), (size, size), (slots, size))))
        found = self._accumulate(
            passes.linearise_terms, shared, (_blank(size, width), averages), passed.traces
        )

        count, correction = len(terms), passed.correction
        squares = correction.innovation**2 * correction.trust / correction.variance
        surpluses = np.add.reduceat(squares - 1, np.cumsum(self.lengths) - self.lengths)
        grams, pulls = np.zeros((len(found), count, count)), np.zeros((len(found), count))
        for run, (each, usual) in enumerate(found):
            gains, logs = through_gains(
                structure, np.array([term.row for term in terms], int), usual
            )
            mixing = np.eye(count, width + 1)
            mixing[:, width - size : width - size + d] = gains
            mixed = mixing @ each.gram
            grams[run] = mixed @ mixing.T + self.lengths[run] / 2 * logs @ logs.T
            pulls[run] = mixed[:, -1] + logs @ surpluses[run] / 2
        return Evidence(terms, grams, pulls, self.values)
