"""The model's states under the user's names, and its library terms as formulas of them.

The model counts time in rows, and measures each signal from an origin. This module undoes both.
"""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.columns import Columns
from dcl_jax.models.equations.expressions import TIME, Names, added, number, shifted
from dcl_jax.models.state_space import field
from dcl_jax.models.state_space.form import StateSpace

# In these formulas {0} is gain · (coordinate - centre), and {1} is the same without the gain.
_SHAPES = {
    field.STEP: "tanh({0})",
    field.HINGE: "{1}*tanh({0})",
    field.BUMP: "exp(-({0})**2)",
    field.CLIP: "clip({0}, -1, 1)",
    field.DEAD_ZONE: "({0} - clip({0}, -1, 1))",
}


class Variable(NamedTuple):
    """A state or an input as the user sees it. The model's own is scale · (variable - origin).

    `mean` and `spread` say where the variable usually lies, in the user's units.
    """

    name: str
    origin: float
    scale: float
    mean: float
    spread: float

    def drawn(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, " count"]:
        """Draw values from the uniform distribution that has this mean and standard deviation."""
        return self.mean + self.spread * np.sqrt(3) * rng.uniform(-1, 1, count)


class Term(NamedTuple):
    """A term that adds weight(θ) · formula to the rate of the state `row`.

    `weights` holds that weight's coefficients in the model's polynomial basis.
    """

    row: int
    formula: str
    weights: Float[np.ndarray, " basis"]


def _used_states(system: StateSpace) -> Int[np.ndarray, " used"]:
    """Return the states that an output depends on, directly or through other states.

    The rest, such as padding, are left out of the equations.
    """
    is_active, size = np.any(system.weights, axis=1), system.size
    reads = np.sum(system.field.reads, axis=0)[is_active, :size]
    drives = (system.field.links != 0) | (system.field.feeds[is_active].T @ reads > 0)
    used = np.any(system.sense, axis=0)
    for _ in range(size):
        used = used | drives[used].any(0)
    return np.flatnonzero(used)


@dataclasses.dataclass
class Variables:
    """Names the model's states, and writes its terms as formulas of them.

    Attributes:
        outputs, controls: the identifiers of the outputs and of the inputs.
        names: the source of further identifiers.
        step: the time between two rows.
        digits: the significant digits of the numbers in the formulas.
        states: the Variable of each state in use, by its index in the model.
        derivatives, hidden: the names of the states that are not measured, by their kind.
    """

    system: StateSpace
    outputs: list[str]
    controls: list[str]
    names: Names
    step: float
    digits: int

    def __post_init__(self) -> None:
        system = self.system
        self._is_read = np.count_nonzero(system.sense, axis=1) == 1
        self.states: dict[int, Variable] = {}
        self.derivatives: list[str] = []
        self.hidden: list[str] = []
        for at in _used_states(system).tolist():
            name, origin, scale = self._named(at)
            # The prior is twice as wide as the known runs' states.
            spread = float(np.sqrt(system.prior.covariance[at, at])) / abs(2 * scale) or 1.0
            mean = origin + float(system.prior.mean[at]) / scale
            self.states[at] = Variable(name, origin, scale, mean, spread)
        inputs = zip(self.controls, system.input_origin, system.input_spread, strict=True)
        self.inputs = [Variable(name, mean, 1.0, mean, spread) for name, mean, spread in inputs]

    def _named(self, at: int) -> tuple[str, float, float]:
        """Return the name, the origin and the scale of state `at`.

        It is an output, the derivative of a state that has been named, or else a hidden state.
        """
        system, links = self.system, self.system.field.links
        if at < len(self.outputs) and self._is_read[at]:
            return self.outputs[at], float(system.origin[at]), 1.0
        driven = system.field.terms.rows[np.any(system.weights, axis=1)]
        for row, above in self.states.items():
            if links[row, at] and np.count_nonzero(links[row]) == 1 and row not in driven:
                name = self.names.new(f"{above.name}_dot")
                self.derivatives.append(name)
                return name, 0.0, above.scale * self.step / float(links[row, at])
        self.hidden.append(self.names.new(f"z{len(self.hidden) + 1}"))
        return self.hidden[-1], 0.0, 1.0

    def _shifted(self, variable: Variable, more: float = 0.0, lag: int = 0) -> str:
        """Write a variable of `lag` rows ago, less its origin and `more`."""
        text = variable.name + f"({TIME} - {number(lag * self.step, 9)})" * (lag > 0)
        return shifted(text, variable.origin + more, variable.spread, self.digits)

    def _coordinate(self, place: int, slot: int, centre: float = 0.0) -> tuple[str, float]:
        """Return factor `place` of term `slot`, less `centre`, as a formula and its multiplier."""
        vector_field, size = self.system.field, self.system.size
        at, channel, lag = (int(table[place, slot]) for table in vector_field.terms[1:4])
        if channel or 0 < at <= size:
            variable = self.inputs[channel - 1] if channel else self.states[at - 1]
            return self._shifted(variable, centre / variable.scale, lag), variable.scale
        if not at:
            return "", 1.0 - centre
        is_cosine, which = divmod(at - 1 - size, len(vector_field.angles))
        angle = self.states[vector_field.angles[which]]
        phase = self._scaled(
            float(vector_field.rates[which]) * angle.scale, self._shifted(angle), 9
        )
        return shifted(f"{('sin', 'cos')[is_cosine]}({phase})", centre, 1.0, self.digits), 1.0

    @staticmethod
    def _scaled(factor: float, formula: str, digits: int) -> str:
        return f"{number(factor, digits)}*{formula}".removeprefix("1*")

    def _term(self, slot: int) -> tuple[str, float]:
        """Return the library term in a slot as a formula and its multiplier, without its weight."""
        terms = self.system.field.terms
        shape, gain, centre = (table[slot].item() for table in terms[4:])
        last, scale = self._coordinate(2, slot, centre)
        factors = [self._coordinate(0, slot), self._coordinate(1, slot), (last, gain * scale)]
        if shape != field.LINE:
            shaped = _SHAPES[shape].format(self._scaled(gain * scale, last, self.digits), last)
            factors[2] = shaped, gain * scale if shape == field.HINGE else 1.0
        counts = Counter(text for text, _ in factors if text)
        product = "*".join(text + f"**{count}" * (count > 1) for text, count in counts.items())
        return product, float(np.prod([factor for _, factor in factors]))

    def terms(self) -> list[Term]:
        """Return the links and the library terms per unit of time, with like terms added up.

        A constant's formula is empty.
        """
        system, totals = self.system, dict[tuple[int, str], Any]()
        constant = np.eye(system.weights.shape[1])[0]
        for row, driven in self.states.items():
            parts = [
                (self._shifted(source), source.scale * system.field.links[row, at] * constant)
                for at, source in self.states.items()
                if system.field.links[row, at]
            ]
            for slot in np.flatnonzero((system.field.terms.rows == row) & system.weights.any(1)):
                formula, factor = self._term(int(slot))
                parts.append((formula, factor * system.weights[slot]))
            for formula, weights in parts:
                total = totals.get((row, formula), 0)
                totals[row, formula] = total + weights / (driven.scale * self.step)
        return [Term(*key, weights) for key, weights in totals.items()]

    def readings(self) -> dict[str, str]:
        """Return the formula of each output that is a sum of several states."""
        formulas = {}
        for at in np.flatnonzero(~self._is_read).tolist():
            sense, origin = self.system.sense[at], float(self.system.origin[at])
            parts = [
                self._scaled(float(sense[k]) * state.scale, self._shifted(state), self.digits)
                for k, state in self.states.items()
                if sense[k]
            ]
            formulas[self.outputs[at]] = added(parts + [number(origin, 12)] * (origin != 0))
        return formulas


def identifiers(columns: Columns, names: Names) -> list[list[str]]:
    """Return the identifiers of the outputs, of the inputs and of the parameters."""
    roles = columns.states, columns.controls, columns.params
    return [list(map(names.new, role)) for role in roles]
