"""The result of `model.equations()`."""

from dataclasses import dataclass
from typing import Any

from dcl_jax.models.equations.expressions import NUMPY, TIME, evaluate, latex
from dcl_jax.runtime.display import escape_markdown


@dataclass(frozen=True, repr=False)
class Equations:
    """Differential equations. They print as text, and show as formulas in a notebook.

    Each formula is text in Python's syntax. `u(t - 0.3)` is the input u of 0.3 ago.

    Attributes:
        rates: the derivative of each state, by its name. A measured state has its column's name,
            `x_dot` is the derivative of x, and `z1` is a hidden state.
        outputs: the formula of each output that is a sum of several states.
        definitions: the formula of each warped parameter that the rates use.
        notes: the unit of time, and what the names stand for.
        warnings: the ways in which the equations fail to explain the known runs. The list is empty
            when all is well.
        inputs, params: the names of the inputs and of the parameters in the formulas.
    """

    rates: dict[str, str]
    outputs: dict[str, str]
    definitions: dict[str, str]
    notes: list[str]
    warnings: list[str]
    inputs: list[str]
    params: list[str]

    def _remarks(self) -> list[str]:
        return [*self.notes, *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        lines = [f"d({name})/d{TIME} = {rate}" for name, rate in self.rates.items()]
        lines += [
            f"{name} = {formula}" for name, formula in (self.outputs | self.definitions).items()
        ]
        return "\n".join([*lines, "", *self._remarks()])

    def latex(self) -> str:
        """Return the equations as a LaTeX `aligned` environment, for display math."""
        sides = {
            rf"\frac{{d\,{latex(name)}}}{{d{TIME}}}": formula
            for name, formula in self.rates.items()
        }
        sides |= {
            latex(name): formula for name, formula in (self.outputs | self.definitions).items()
        }
        lines = " \\\\\n".join(f"{left} &= {latex(right)}" for left, right in sides.items())
        return f"\\begin{{aligned}}\n{lines}\n\\end{{aligned}}"

    def _repr_latex_(self) -> str:
        return "\n\n".join([f"$${self.latex()}$$", *map(escape_markdown, self._remarks())])

    def _repr_markdown_(self) -> str:
        return self._repr_latex_()

    def sympy(self) -> list[Any]:
        """Return SymPy's `Eq` for each rate and then each output, with the definitions put in.

        States, outputs and inputs are functions of the symbol t, and parameters are symbols.
        """
        try:
            import sympy
        except ImportError:
            raise ImportError("This needs SymPy. Install it with pip install sympy.") from None
        time = sympy.Symbol(TIME)

        def clip(value: Any, low: int, high: int) -> Any:
            return sympy.Min(sympy.Max(value, low), high)

        values: dict[str, Any] = {name: getattr(sympy, name, clip) for name in NUMPY} | {TIME: time}
        values |= {name: sympy.Symbol(name) for name in self.params}
        for name in (*self.rates, *self.outputs, *self.inputs):
            values |= {name: sympy.Function(name)(time), f"{name}()": sympy.Function(name)}
        values |= {name: evaluate(formula, values) for name, formula in self.definitions.items()}
        sides = [(values[name].diff(time), formula) for name, formula in self.rates.items()]
        sides += [(values[name], formula) for name, formula in self.outputs.items()]
        return [sympy.Eq(left, evaluate(right, values), evaluate=False) for left, right in sides]
