"""A training batch: known runs on the device, and what training computes from them.

`training` evaluates each structure, which is a model that is being learned, on a batch. The batch
pads the structure to one of a few sizes, runs the compiled filter and smoother over the runs, and
takes the padding off their results. It also charges that work to the fit's budget.

In shapes, d counts the states and n the outputs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.runs import Runs
from dcl_jax.models.kalman import Correction
from dcl_jax.models.state_space import passes
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.passes import Averages, Smoothed, Trace
from dcl_jax.models.state_space.selection import Evidence
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.structure import Structure, field_of, padded, state_space
from dcl_jax.models.state_space.terms import Term
from dcl_jax.runtime.devices import on_cpu
from dcl_jax.runtime.effort import Effort
from dcl_jax.runtime.numbers import ROUNDING

# Structures are padded to one of these numbers of states, and of slots for terms. Each new pair
# compiles anew, which takes seconds.
_STATES, _SLOTS = (4, 8, 12, 16, 24, 32, 48, 64), (24, 48, 96)
MOST_STATES, MOST_TERMS = _STATES[-1], _SLOTS[-1]
# Room is made at once for this many terms of each output, so that growing seldom needs a new size.
_USUAL_TERMS = 7
# This many slots for candidate terms are added to the model's own.
_SPARE = 48
# These are estimated operations. A round of training costs _PASS_WORK for each row, state and slot,
# and _CHOICE_WORK for each pair of a term in use and a candidate's coefficient. Compiling for a
# further size costs _COMPILE_WORK.
_PASS_WORK, _CHOICE_WORK, _COMPILE_WORK = 250, 2e4, 3e9
# This many runs are filtered at once on a CPU, which gains little from more, and on an accelerator.
CPU_RUNS, _ACCELERATOR_RUNS = 8, 64
# The derivative of Riccati's equation is summed over 2 to this power rows, and not to its limit,
# since a filter need not have settled.
_DOUBLINGS = 7


class Pass(NamedTuple):
    """The result of filtering the batch's runs with one structure.

    Attributes:
        model: the structure, padded and on the device.
        traces: the filter's record of each group of runs that was filtered at once.
        correction: the innovations, without padding, with the rows of one run after another.
    """

    structure: Structure
    model: StateSpace
    traces: list[Trace]
    correction: Correction

    @property
    def deviance(self) -> float:
        """Minus twice the log likelihood, up to a constant. It is +inf if the filter diverged."""
        total = float(self.correction.deviance.sum())
        return total if np.isfinite(total) else np.inf

    @property
    def is_at_step_accuracy(self) -> bool:
        """Whether the innovations are no larger than the error of Runge-Kutta's rule.

        With J the field's Jacobian, a step Δ errs by about J⁴ Δ / 120. The weights absorb that as
        far as J is constant, so only its variation over a run counts.
        """
        trace = jax.device_get(self.traces[0])
        # Index 1 is the Runge-Kutta stage in the middle of the step. Padding has no precision.
        jacobians, is_row = trace.step.jacobians[:, :, 1], trace.precision.any(-1)
        steps = trace.step.following - trace.step.states[:, :, 0]
        varying = jacobians - jacobians.mean(1, keepdims=True, where=is_row[..., None, None])
        errors = varying @ (jacobians @ (jacobians @ (jacobians @ steps[..., None]))) / 120
        sensed = errors[is_row][..., 0] @ np.asarray(self.model.sense).T
        # The outputs are compared in their own spreads, since they may have any units.
        spreads = self.structure.spread[: sensed.shape[1]]
        sizes = [np.mean((error / spreads) ** 2) for error in (self.correction.innovation, sensed)]
        return bool(sizes[0] <= sizes[1])


def _bucket(sizes: Sequence[int], needed: int) -> int:
    """Return the first of the sizes that is large enough."""
    return next(size for size in sizes if size >= needed)


def _through_gains(
    structure: Structure, rows: Int[np.ndarray, " terms"], usual: Averages
) -> tuple[Float[np.ndarray, "terms d"], Float[np.ndarray, "terms n"]]:
    """Return how each term's weight changes the filter of one run, by Riccati's equation.

        dP = F dP Fᵀ + dA P⁺ Aᵀ + A P⁺ dAᵀ,    F = A (I - K C),    dK = (I - K C) dP Cᵀ S⁻¹

    A is the transition, C the sensors' matrix and K the gain. P and P⁺ are the state's covariance
    before and after a correction, and S is the innovations' covariance.

    The sensitivity recursion in `passes` holds the gain fixed. But where process noise dominates, a
    weight acts as strongly through the gain as it does directly, and a step that ignores this goes
    uphill. So that path is added, as it is in the run's average filter, which is `usual`.

    `rows` are the states that the terms drive. Both results are derivatives by the terms' weights.
    The first is that of each state's gain, on the whitened innovation of the one output that the
    state was added for. The second is that of the log of each innovation's variance.
    """
    size, sense, identity = structure.size, structure.sense, np.eye(structure.size)
    a, corrected = usual.transition[:size, :size], usual.covariance[:size, :size]
    jacobians = usual.jacobians[: len(rows), :size]
    carried = (a + identity) / 2
    ahead = a @ corrected @ a.T + carried @ structure.noise.disturbance @ carried.T
    spread = sense @ ahead @ sense.T
    # This is S. A slightly larger diagonal keeps it positive definite despite rounding.
    spread += np.diag(structure.noise.sensors + ROUNDING * np.diag(spread))
    whitened = np.linalg.solve(np.linalg.cholesky(spread), sense)
    keep = identity - ahead @ whitened.T @ whitened
    # This is F. It is scaled down if it is unstable, so that the sum below stays bounded.
    closed = a @ keep
    closed /= max(np.abs(np.linalg.eigvals(closed)).max(), 1)
    shared = corrected @ a.T + structure.noise.disturbance @ carried.T / 2
    change = carried.T[rows][:, :, None] * (jacobians @ carried @ shared)[:, None, :]
    change = change + change.swapaxes(1, 2)
    for _ in range(_DOUBLINGS):
        change, closed = change + closed @ change @ closed.T, closed @ closed
    seen = change @ whitened.T
    gains = (keep @ seen)[:, np.arange(size), structure.owners]
    return gains, np.einsum("nd,adn->an", whitened, seen)


class Batch:
    """A sample of the known runs, on which structures are filtered, smoothed and linearised.

    Attributes:
        lengths, values: the number of rows and the θ of each run.
        samples: the number of rows times the number of outputs.
        inputs, outputs: the rows of one run after another. The inputs are less their origin.
        ages: each row's place in its run.
    """

    def __init__(self, runs: list[Runs], signals: Signals, rows: int, effort: Effort) -> None:
        """Pad each run to `rows` rows, and put the runs on the device.

        `signals` holds the known runs' statistics, and `effort` the budget that training spends.
        """
        self.signals, self.effort = signals, effort
        self.lengths = np.array([run.rows.size for run in runs])
        self.values = np.array([run.rows.params[0] for run in runs])
        self.samples = int(self.lengths.sum()) * len(signals.noise)
        self.inputs = np.vstack([run.rows.controls for run in runs]) - signals.input_origin
        self.outputs = np.vstack([run.outputs for run in runs])
        self.ages = np.concatenate([run.ages for run in runs])
        width = CPU_RUNS if on_cpu() else _ACCELERATOR_RUNS
        filled = [run.padded(rows) for run in runs + runs[-1:] * (-len(runs) % width)]
        self._groups = [
            jax.device_put(jax.tree.map(lambda *x: np.stack(x), *filled[at : at + width]))
            for at in range(0, len(filled), width)
        ]
        self._present = np.arange(rows) < self.lengths[:, None]
        self._padded_rows = rows * len(filled)
        self._compiled: set[tuple[int, int]] = set()

    def _by_run(self, groups: list[Any]) -> Any:
        """Join the groups' results along the runs, and drop the runs that only fill a group."""
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(self.lengths)], *groups)

    def filter(self, structure: Structure) -> Pass:
        """Run the Kalman filter of a structure over every run, at that run's known θ."""
        usual = min(_USUAL_TERMS * len(structure.sense), _SLOTS[1])
        slots = _bucket(_SLOTS, max(len(structure.equations.terms), usual))
        sizes = slots, _bucket(_STATES, structure.size)
        if self._compiled and sizes not in self._compiled:
            self.effort.spend(_COMPILE_WORK)
        self._compiled.add(sizes)
        model = jax.device_put(state_space(structure, self.signals, *sizes))
        traces = [passes.filter_runs(model, runs) for runs in self._groups]
        by_run = self._by_run([trace.correction for trace in traces])
        correction = Correction(*(array[self._present] for array in by_run))
        return Pass(structure, model, traces, correction)

    def _over_pass(self, function: Callable[..., Any], passed: Pass, *shared: Any) -> Any:
        """Call one of the `passes` on each group of runs and its trace, and join the results."""
        groups = zip(self._groups, passed.traces, strict=True)
        return self._by_run([function(passed.model, *shared, *group) for group in groups])

    def smooth(self, passed: Pass) -> Smoothed:
        """Run the disturbance smoother over a pass, and take the padding off its result.

        The rows of one run follow another, and the information is summed over the runs.
        """
        structure, d = passed.structure, passed.structure.size
        n, size = passed.model.sense.shape
        changes = padded(structure.noise.changes, 2 * size, size, size)
        smoothed = self._over_pass(passes.smooth_runs, passed, changes)
        # The Gram matrix has two entries for each state's process noise, then one for each sensor.
        used = np.r_[: 2 * d, 2 * size : 2 * size + n]
        process, sensors, states, values = (array[self._present] for array in smoothed[:4])
        by_process, by_sensor, gram = (array.sum(0) for array in smoothed[4:])
        rows = process[:, :d], sensors, states[:, :d], values[:, : len(structure.equations.terms)]
        return Smoothed(*rows, by_process[:d, :d], by_sensor, gram[np.ix_(used, used)])

    def spend_round(self, passed: Pass) -> None:
        """Charge a round of training to the budget: its passes, and its choice among the terms."""
        (slots, basis), terms = passed.model.weights.shape, passed.structure.equations.terms
        self.effort.spend(_PASS_WORK * self._padded_rows * passed.model.size * slots)
        self.effort.spend(_CHOICE_WORK * len(terms) * (slots + _SPARE) * basis)

    def room(self, passed: Pass) -> int:
        """Return how many candidate terms `evidence` can take beside those in use."""
        return len(passed.model.weights) + _SPARE - len(passed.structure.equations.terms)

    def evidence(self, passed: Pass, candidates: Sequence[Term]) -> Evidence:
        """Return each run's Gauss-Newton equations for a change in the weights.

        They cover the terms in use and then the candidates, whose weights are 0 so far. A weight
        acts on the deviance directly, through the filter's gain, and through the innovations'
        variance.
        """
        structure, model, correction = passed.structure, passed.model, passed.correction
        terms = (*structure.equations.terms, *candidates)
        n, size = model.sense.shape
        slots, count = len(model.weights) + _SPARE, len(terms)
        field = field_of(structure, self.signals, terms, slots, size)
        owners = padded(np.eye(n)[structure.owners], size, n)
        sums, averages = self._over_pass(
            passes.linearise_runs, passed, *jax.device_put((field, owners))
        )

        # `trust` is 1, or less for an outlier. A surplus is how far a run's squared innovations
        # exceed what the filter expected.
        squares = correction.innovation**2 * correction.trust / correction.variance
        surpluses = np.add.reduceat(squares - 1, np.flatnonzero(self.ages == 0))
        grams, rhs = np.zeros((len(sums), count, count)), np.zeros((len(sums), count))
        driven = np.array([term.row for term in terms], int)
        for run, run_averages in enumerate(zip(*averages, strict=True)):
            gains, logs = _through_gains(structure, driven, Averages(*run_averages))
            # The columns of `sums` are the weights, the states' gains, and last the innovations.
            # `mixing` adds each weight's effect through the gains to its direct effect.
            mixing = np.eye(count, slots + size + 1)
            mixing[:, slots : slots + structure.size] = gains
            mixed = mixing @ sums[run]
            grams[run] = mixed @ mixing.T + self.lengths[run] / 2 * logs @ logs.T
            rhs[run] = mixed[:, -1] + logs @ surpluses[run] / 2
        return Evidence(terms, grams, rhs, self.values)
