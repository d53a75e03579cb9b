"""What a fit knows about its own errors, and a readable report of it."""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.runtime.checks import AnyArray

_MEASURED_ON = {
    "values": "on parameter values left out",
    "runs": "on runs left out",
    "rows": "on rows left out",
    "none": "on the training rows",
}


class Errors(eqx.Module):
    """Everything that intervals and warnings need to know about the model."""

    # Root mean square one-step error, and the part of it that is not sensor noise.
    one_step: Float[AnyArray, " n"]
    process: Float[AnyArray, " n"]
    # Plausible error functions, as coefficients on the kernel functions and on the trend's terms.
    kernel_draws: Float[AnyArray, "rank n draws"] | None
    trend_draws: Float[AnyArray, "terms n draws"]
    # Held-out squared errors grew by this factor times the draws' mean square.
    doubt: Float[AnyArray, " n"]
    # What estimates from held-out recordings were off by, beyond what their residuals showed.
    param_variance: Float[AnyArray, " p"]
    has_effect: Bool[AnyArray, " p"]
    ridge: Float[AnyArray, " n"]
    rows: Int[AnyArray, ""]
    # Distinct values of each parameter in the training sample.
    levels: Int[AnyArray, " p"]
    hold_out: str = eqx.field(static=True)


def format_table(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


@dataclass(frozen=True, repr=False)
class FitReport:
    """Print it, or read its fields. All figures are in the user's units.

    Attributes:
        errors: root mean square one-step error of each state.
        widths: the distance along each coordinate at which the kernel falls to 1/e.
        hold_out: what was left out to measure `errors`: "values", "runs", "rows" or "none".
        notes: parameters that cannot be identified, and other cautions.
    """

    rows: int
    rank: int
    control_degree: int
    hold_out: str
    errors: dict[str, float]
    typical_change: dict[str, float]
    ridge: dict[str, float]
    widths: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    notes: list[str]

    def __repr__(self) -> str:
        states = [["state", "error", "typical change", "ridge"]] + [
            [name, f"{error:.2g}", f"{self.typical_change[name]:.2g}", f"{self.ridge[name]:.0e}"]
            for name, error in self.errors.items()
        ]
        widths = [["coordinate", "width", "trained range"]] + [
            [
                name,
                f"{width:.3g}" if np.isfinite(width) else "unused",
                "{:.4g} to {:.4g}".format(*self.bounds[name]) if name in self.bounds else "",
            ]
            for name, width in self.widths.items()
        ]
        heading = (
            f"{self.rows:,} transitions, rank {self.rank:,}, degree {self.control_degree} in the "
            f"controls.\nOne-step errors {_MEASURED_ON[self.hold_out]}:"
        )
        tables = [format_table(table) for table in (states, widths) if len(table) > 1]
        return "\n\n".join([heading, *tables, *(f"Note: {note}" for note in self.notes)])


def parameter_notes(names: tuple[str, ...], errors: Errors) -> list[str]:
    notes = []
    for name, levels, has_effect in zip(names, errors.levels, errors.has_effect, strict=True):
        if levels == 1:
            notes.append(f"{name} never varies, so it cannot be identified. Record other values.")
        elif not has_effect:
            notes.append(f"{name} has no effect on the recorded states that the fit can detect.")
        elif levels == 2:
            notes.append(
                f"{name} takes only two values, so nothing checks the model between them. "
                "Record a third."
            )
    return notes
