"""The result of `model.equations()`."""

from dataclasses import InitVar, dataclass
from typing import Any

from dcl_jax.runtime.display import escape_markdown


@dataclass(repr=False)
class Equations:
    """Differential equations. They print as text, and show as formulas in a notebook.

    Each formula is text in Python's syntax. `u(t - 0.3)` is the input u, delayed by 0.3.

    Attributes:
        rates: the derivative of each state, by its name. A measured state has its column's name,
            `x_dot` is the derivative of x, and `z1` is a hidden state.
        outputs: the formula of each output that is a sum of several states.
        definitions: the formula of each transformed parameter that the rates use, such as
            `mass_w` for 1/(mass + 2).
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
    # These are the same formulas in SymPy. They are no field, so that all fields are plain text.
    formulas: InitVar[Any]

    def __post_init__(self, formulas: Any) -> None:
        self._formulas = formulas

    def _remarks(self) -> list[str]:
        return [*self.notes, *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        sides = {f"d({name})/dt": rate for name, rate in self.rates.items()}
        sides |= self.outputs | self.definitions
        lines = [f"{left} = {right}" for left, right in sides.items()]
        return "\n".join([*lines, "", *self._remarks()])

    def latex(self) -> str:
        """Return the equations as a LaTeX `aligned` environment, for display math."""
        return self._formulas.latex()

    def _repr_latex_(self) -> str:
        return "\n\n".join([f"$${self.latex()}$$", *map(escape_markdown, self._remarks())])

    def _repr_markdown_(self) -> str:
        return self._repr_latex_()

    def sympy(self) -> list[Any]:
        """Return SymPy's `Eq` for each rate and then each output, with the definitions put in.

        States, outputs and inputs are functions of the symbol t, and parameters are symbols.
        """
        return self._formulas.equalities()
