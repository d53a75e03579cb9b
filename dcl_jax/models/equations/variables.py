"""The model's states under the user's names, and its library terms as formulas of them."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.columns import Columns
from dcl_jax.models.equations.expressions import TIME, Names, added, number, shifted
from dcl_jax.models.state_space import field
from dcl_jax.models.state_space.form import StateSpace

_SHAPES = {
    field.STEP: "tanh({0})",
    field.HINGE: "{1}*tanh({0})",
    field.BUMP: "exp(-({0})**2)",
    field.CLIP: "clip({0}, -1, 1)",
    field.DEAD_ZONE: "({0} - clip({0}, -1, 1))",
}


class Variable(NamedTuple):
    """The model's own state or input is scale · (variable - origin)."""

    name: str
    origin: float
    scale: float
    mean: float
    spread: float

    def drawn(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, " count"]:
        return self.mean + self.spread * np.sqrt(3) * rng.uniform(-1, 1, count)


class Term(NamedTuple):
    """The rate of the variable `row` gains weight(θ) · formula."""

    row: int
    formula: str
    weights: Float[np.ndarray, " basis"]


def _used_states(system: StateSpace) -> Int[np.ndarray, " used"]:
    """Those that an output depends on. The rest are padding."""
    is_active, size = np.any(system.weights, axis=1), system.size
    reads = np.sum(system.field.reads, axis=0)[is_active, :size]
    drives = (system.field.links != 0) | (system.field.feeds[is_active].T @ reads > 0)
    used = np.any(system.sense, axis=0)
    for _ in range(size):
        used = used | drives[used].any(0)
    return np.flatnonzero(used)


@dataclasses.dataclass
class Variables:
    """`step` is the time between two rows. `outputs` and `inputs` are identifiers."""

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
        text = variable.name + f"({TIME} - {number(lag * self.step, 9)})" * (lag > 0)
        return shifted(text, variable.origin + more, variable.spread, self.digits)

    def _coordinate(self, place: int, slot: int, centre: float = 0.0) -> tuple[str, float]:
        """The model's coordinate less `centre`, as a formula and its factor."""
        own, size = self.system.field, self.system.size
        at, channel, lag = (int(each[place, slot]) for each in own.terms[1:4])
        if channel or 0 < at <= size:
            variable = self.inputs[channel - 1] if channel else self.states[at - 1]
            return self._shifted(variable, centre / variable.scale, lag), variable.scale
        if not at:
            return "", 1.0 - centre
        is_cosine, which = divmod(at - 1 - size, len(own.angles))
        angle = self.states[own.angles[which]]
        phase = self._scaled(float(own.rates[which]) * angle.scale, self._shifted(angle), 9)
        return shifted(f"{('sin', 'cos')[is_cosine]}({phase})", centre, 1.0, self.digits), 1.0

    @staticmethod
    def _scaled(factor: float, formula: str, digits: int) -> str:
        return f"{number(factor, digits)}*{formula}".removeprefix("1*")

    def _term(self, slot: int) -> tuple[str, float]:
        terms = self.system.field.terms
        shape, gain, centre = (each[slot].item() for each in terms[4:])
        last, scale = self._coordinate(2, slot, centre)
        factors = [self._coordinate(0, slot), self._coordinate(1, slot), (last, gain * scale)]
        if shape != field.LINE:
            shaped = _SHAPES[shape].format(self._scaled(gain * scale, last, self.digits), last)
            factors[2] = shaped, gain * scale if shape == field.HINGE else 1.0
        counts = Counter(text for text, _ in factors if text)
        product = "*".join(text + f"**{count}" * (count > 1) for text, count in counts.items())
        return product, float(np.prod([factor for _, factor in factors]))

    def terms(self) -> list[Term]:
        """Per unit of time, and with like terms added up. A constant's formula is empty."""
        system, found = self.system, dict[tuple[int, str], Any]()
        constant = np.eye(system.weights.shape[1])[0]
        for row, driven in self.states.items():
            parts = [
                (self._shifted(other), other.scale * system.field.links[row, at] * constant)
                for at, other in self.states.items()
                if system.field.links[row, at]
            ]
            for slot in np.flatnonzero((system.field.terms.rows == row) & system.weights.any(1)):
                formula, factor = self._term(int(slot))
                parts.append((formula, factor * system.weights[slot]))
            for formula, weights in parts:
                total = found.get((row, formula), 0)
                found[row, formula] = total + weights / (driven.scale * self.step)
        return [Term(*key, weights) for key, weights in found.items()]

    def readings(self) -> dict[str, str]:
        """The outputs that are no state of their own."""
        found = {}
        for at in np.flatnonzero(~self._is_read).tolist():
            sense, origin = self.system.sense[at], float(self.system.origin[at])
            parts = [
                self._scaled(float(sense[k]) * each.scale, self._shifted(each), self.digits)
                for k, each in self.states.items()
                if sense[k]
            ]
            found[self.outputs[at]] = added(parts + [number(origin, 12)] * (origin != 0))
        return found


def identifiers(columns: Columns, names: Names) -> list[list[str]]:
    """Of the outputs, the inputs and the parameters."""
    roles = columns.states, columns.controls, columns.params
    return [list(map(names.new, own)) for own in roles]
