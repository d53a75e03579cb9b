"""The state-space model's states under the user's names, and its terms as SymPy's formulas.

This is the first step of `model.equations()`. The model, called `system` here, is

    dx/dt = links · x + Σ_k w_k(θ) · a_k · b_k · shape_k(c_k),    outputs = origin + sense · x.

`links` is a fixed matrix that makes one state the derivative of another. The sum is over terms that
were chosen from a library. Term k sits in slot k of the model's arrays, and adds to the derivative
of one state, its `row`. Each of a_k, b_k and c_k is a coordinate: 1, a state, the sine or cosine of
an angle, or an input of some samples ago. A shape is a function such as tanh.

The model counts time in samples, and measures each signal from an origin. This module undoes both.

Every name is made a `Symbol` directly, and no text is ever parsed. So a column called E or gamma is
a plain variable, and a name from a model file cannot run as code. Formulas must be built under
`distribute(False)`, or SymPy would multiply out a product such as 0.5*(T - 301.2).
"""

import keyword
import math
import re
import unicodedata
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import sympy
from jaxtyping import Float, Int
from sympy import Expr, Symbol

from dcl_jax.data.columns import Columns
from dcl_jax.models.state_space import field
from dcl_jax.models.state_space.form import StateSpace

_TIME = Symbol("t")
# In the formulas, clip(x, low, high) means what it does in NumPy.
_CLIP = sympy.Function("clip")
# No column may take the name of the time, or of a function in the formulas.
_RESERVED = "t", "sin", "cos", "tanh", "exp", "log", "clip"
# This matches a unit in brackets at the end of a column's name, such as " [m/s]". Digits alone are
# no unit.
_UNIT = re.compile(r"\s*[\[(][^\[\]()]*[^\d\s\[\]()][^\[\]()]*[\])]\s*$")
# SymPy prints a float with at most _MOST_DIGITS significant digits. A dead time and an angle's unit
# have _TIMING_DIGITS, and the origin of an output that sums several states has _ORIGIN_DIGITS.
_MOST_DIGITS, _TIMING_DIGITS, _ORIGIN_DIGITS = 15, 9, 12


class Names:
    """Hands out symbols whose names are identifiers that differ from each other."""

    def __init__(self) -> None:
        self._taken = set(_RESERVED)

    def new(self, wanted: str) -> Symbol:
        """Return a symbol whose name is as like `wanted` as it can be, without its unit."""
        text = unicodedata.normalize("NFKC", _UNIT.sub("", wanted) or wanted)
        legal = "".join(character if f"a{character}".isidentifier() else "_" for character in text)
        name = re.sub("_+", "_", legal).strip("_")
        name = name if name.isidentifier() else f"c{name}"
        while name in self._taken or keyword.iskeyword(name):
            name += "_"
        self._taken.add(name)
        return Symbol(name)


def number(value: float, digits: float) -> Expr:
    """Round a value to so many significant digits. A whole number loses its decimal point."""
    rounded = float(f"{value:.{min(math.ceil(digits), _MOST_DIGITS)}g}")
    is_whole = rounded.is_integer() and abs(rounded) < 10**_MOST_DIGITS
    return sympy.Integer(rounded) if is_whole else sympy.Float(rounded)


def shifted(formula: Expr, centre: float, spread: float, digits: int) -> Expr:
    """Return formula - centre, or the formula alone if the centre is negligible.

    The centre gets enough digits for the difference to have `digits` of them against its `spread`.
    """
    if abs(centre) < spread * 10.0**-digits:
        return formula
    return formula - number(centre, digits + math.log10(max(abs(centre) / spread, 1)))


def evaluate(
    formulas: list[Expr], points: dict[Symbol, Any]
) -> Float[np.ndarray, "formulas count"]:
    """Return each formula's value at some points, which are given as an array for each symbol."""
    # With `dummify`, no symbol's name enters the code that SymPy generates.
    function = sympy.lambdify(list(points), formulas, "numpy", dummify=True)
    values = np.empty((len(formulas), len(next(iter(points.values())))))
    for row, value in zip(values, function(*points.values()), strict=True):
        row[:] = value
    return values


class Variable(NamedTuple):
    """A state or an input as the user sees it. The model's own is scale · (variable - origin).

    `mean` and `spread` say where the variable usually lies, in the user's units.
    """

    symbol: Symbol
    origin: float
    scale: float
    mean: float
    spread: float


class Term(NamedTuple):
    """A term that adds weight(θ) · formula to the derivative of a state.

    `weights` holds that weight's coefficients in the model's basis of polynomials in θ.
    """

    formula: Expr
    weights: Float[np.ndarray, " basis"]


def _used_states(system: StateSpace) -> Int[np.ndarray, " used"]:
    """Return the states that an output depends on, directly or through other states.

    The rest, such as padding, are left out of the equations.
    """
    is_active = np.any(system.weights, axis=1)
    # `reads` marks the states that each term reads, and `feeds` the state that it drives. So
    # drives[i, j] says whether state j enters the derivative of state i.
    reads = np.sum(system.field.reads, axis=0)[is_active, : system.size]
    drives = (system.field.links != 0) | (system.field.feeds[is_active].T @ reads > 0)
    used = np.any(system.sense, axis=0)
    for _ in range(system.size):
        used = used | drives[used].any(0)
    return np.flatnonzero(used)


class NamedSystem:
    """A state-space model in the user's names, units and time.

    Attributes:
        digits: the significant digits of the numbers in the formulas.
        names: the source of further symbols.
        outputs, inputs, params, hidden: the symbols of the columns and of the hidden states.
        terms: the terms of each state's derivative.
        readings: the formula of each output that is a sum of several states.
        variables: every state, input and delayed input, which has a name such as "u(t - 0.3)".
        of_time: each of those symbols, and each output's, as a function of the time.
    """

    def __init__(self, system: StateSpace, columns: Columns, step: float, digits: int) -> None:
        """Name the system's signals after the `columns`. `step` is the time between two rows."""
        self._system = system
        self._step = step
        self.digits = digits
        self.names = Names()
        self.outputs = list(map(self.names.new, columns.states))
        self.inputs = list(map(self.names.new, columns.controls))
        self.params = list(map(self.names.new, columns.params))
        self.hidden: list[Symbol] = []
        self._reads_one_state = np.count_nonzero(system.sense, axis=1) == 1
        self._states: dict[int, Variable] = {}
        for index in _used_states(system).tolist():
            symbol, origin, scale = self._name_state(index)
            # The filter's prior has the known runs' mean state, and twice their standard deviation.
            spread = float(np.sqrt(system.prior.covariance[index, index])) / abs(2 * scale) or 1.0
            mean = origin + float(system.prior.mean[index]) / scale
            self._states[index] = Variable(symbol, origin, scale, mean, spread)
        self.variables = {state.symbol: state for state in self._states.values()}
        inputs = zip(self.inputs, system.input_origin, system.input_spread, strict=True)
        for symbol, mean, spread in inputs:
            self.variables[symbol] = Variable(symbol, mean, 1.0, mean, spread)
        signals = [*self.variables, *self.outputs]
        self.of_time = {symbol: sympy.Function(symbol.name)(_TIME) for symbol in signals}
        self.terms = {state.symbol: self._terms_of(row) for row, state in self._states.items()}
        sums = np.flatnonzero(~self._reads_one_state).tolist()
        self.readings = {self.outputs[output]: self._reading(output) for output in sums}

    def _name_state(self, index: int) -> tuple[Symbol, float, float]:
        """Return the symbol, the origin and the scale of a state.

        It is an output, the derivative of a state that has been named, or else a hidden state.
        """
        system, links = self._system, self._system.field.links
        if index < len(self.outputs) and self._reads_one_state[index]:
            return self.outputs[index], float(system.origin[index]), 1.0
        # A state is the derivative of another if its link is all that drives that other state.
        driven = system.field.terms.rows[np.any(system.weights, axis=1)]
        for row, integral in self._states.items():
            if links[row, index] and np.count_nonzero(links[row]) == 1 and row not in driven:
                scale = integral.scale * self._step / float(links[row, index])
                return self.names.new(f"{integral.symbol.name}_dot"), 0.0, scale
        self.hidden.append(self.names.new(f"z{len(self.hidden) + 1}"))
        return self.hidden[-1], 0.0, 1.0

    def _input(self, channel: int, lag: int) -> Variable:
        """Return an input of `lag` rows ago, which is a variable of its own."""
        present = self.variables[self.inputs[channel]]
        if not lag:
            return present
        time = _TIME - number(lag * self._step, _TIMING_DIGITS)
        symbol = Symbol(f"{present.symbol.name}({time})")
        self.of_time[symbol] = sympy.Function(present.symbol.name)(time)
        self.variables[symbol] = present._replace(symbol=symbol)
        return self.variables[symbol]

    def _centred(self, variable: Variable, centre: float = 0.0) -> Expr:
        """Return a variable less its origin, and less a `centre` that is in the model's units."""
        origin = variable.origin + centre / variable.scale
        return shifted(variable.symbol, origin, variable.spread, self.digits)

    def _coordinate(self, place: int, slot: int, centre: float = 0.0) -> tuple[Expr, float]:
        """Return factor `place` of term `slot`, less `centre`, as a formula and its multiplier.

        The places 0, 1 and 2 are a, b and c. The factor is the formula times the multiplier.
        """
        vector_field, size = self._system.field, self._system.size
        # `index` points into (1, states, sines, cosines). `channel` is 1 + the index of the input
        # that the factor reads `lag` rows ago, or 0 if it reads none.
        index, channel, lag = (int(table[place, slot]) for table in vector_field.terms[1:4])
        if channel or 0 < index <= size:
            variable = self._input(channel - 1, lag) if channel else self._states[index - 1]
            return self._centred(variable, centre), variable.scale
        if not index:
            return sympy.S.One, 1.0 - centre
        is_cosine, which = divmod(index - 1 - size, len(vector_field.angles))
        angle = self._states[vector_field.angles[which]]
        radians = number(float(vector_field.rates[which]) * angle.scale, _TIMING_DIGITS)
        wave = sympy.cos if is_cosine else sympy.sin
        return shifted(wave(radians * self._centred(angle)), centre, 1.0, self.digits), 1.0

    def _shaped(self, shape: int, gain: float, offset: Expr) -> tuple[Expr, float]:
        """Return shape(gain · offset) as a formula and its multiplier."""
        argument = number(gain, self.digits) * offset
        match shape:
            case field.STEP:
                return sympy.tanh(argument), 1.0
            case field.HINGE:
                return offset * sympy.tanh(argument), gain
            case field.BUMP:
                return sympy.exp(-number(gain**2, self.digits) * offset**2), 1.0
            case field.CLIP:
                return _CLIP(argument, -1, 1), 1.0
            case field.DEAD_ZONE:
                return argument - _CLIP(argument, -1, 1), 1.0
        return offset, gain

    def _terms_of(self, row: int) -> list[Term]:
        """Return a state's links and library terms per unit of time, with like terms added up."""
        system, library = self._system, self._system.field.terms
        totals = defaultdict[Expr, Any](float)
        # The basis begins with the polynomial 1, so these coefficients give a constant weight.
        constant = np.eye(system.weights.shape[1])[0]
        for index, source in self._states.items():
            totals[self._centred(source)] += (
                source.scale * system.field.links[row, index] * constant
            )
        for slot in np.flatnonzero((library.rows == row) & system.weights.any(1)).tolist():
            shape, gain, centre = (table[slot].item() for table in library[4:])
            offset, scale = self._coordinate(2, slot, centre)
            last = self._shaped(shape, gain * scale, offset)
            factors = self._coordinate(0, slot), self._coordinate(1, slot), last
            formulas, multipliers = zip(*factors, strict=True)
            totals[sympy.Mul(*formulas)] += math.prod(multipliers) * system.weights[slot]
        unit = self._states[row].scale * self._step
        return [Term(formula, total / unit) for formula, total in totals.items() if total.any()]

    def _reading(self, output: int) -> Expr:
        """Return the formula of an output that is a sum of several states."""
        sense = self._system.sense[output]
        parts = [
            number(float(sense[index]) * state.scale, self.digits) * self._centred(state)
            for index, state in self._states.items()
        ]
        return sympy.Add(*parts, number(float(self._system.origin[output]), _ORIGIN_DIGITS))


def as_text(formulas: dict[Symbol, Expr]) -> dict[str, str]:
    """Return each formula in Python's syntax, by the name of its left side."""
    return {left.name: sympy.sstr(right, full_prec=False) for left, right in formulas.items()}


class Formulas(NamedTuple):
    """The right side of each equation by the symbol on its left.

    `rates` are the states' derivatives, `outputs` the outputs that sum several states, and
    `definitions` the transformed parameters. `of_time` gives each signal as a function of t.
    """

    rates: dict[Symbol, Expr]
    outputs: dict[Symbol, Expr]
    definitions: dict[Symbol, Expr]
    of_time: dict[Symbol, Expr]

    def _typeset(self, symbol: Symbol) -> str:
        """Return a name in LaTeX. SymPy's own rules would print "alarm" as an upright "ala"."""
        name, _, delay = symbol.name.partition("(")
        if len(name) > 1:
            name = r"\mathit{" + name.replace("_", r"\_") + "}"
        return rf"{name}\left({sympy.latex(*self.of_time[symbol].args)}\right)" if delay else name

    def latex(self) -> str:
        lines = []
        for symbol, formula in (self.rates | self.outputs | self.definitions).items():
            names = {used: self._typeset(used) for used in (symbol, *formula.free_symbols)}
            left = rf"\frac{{d\,{names[symbol]}}}{{dt}}" if symbol in self.rates else names[symbol]
            right = sympy.latex(formula, symbol_names=names, mul_symbol=r" \, ")
            lines.append(f"{left} &= {right}")
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def equalities(self) -> list[sympy.Eq]:
        equalities = []
        for symbol, formula in (self.rates | self.outputs).items():
            left = (
                self.of_time[symbol].diff(_TIME) if symbol in self.rates else self.of_time[symbol]
            )
            right = formula.replace(_CLIP, lambda x, low, high: sympy.Min(sympy.Max(x, low), high))
            right = right.xreplace(self.definitions | self.of_time)
            equalities.append(sympy.Eq(left, right, evaluate=False))
        return equalities
