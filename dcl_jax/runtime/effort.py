"""How much a fit may take: its memory, and the one budget of work that bounds each of its searches.

Work is counted in estimated operations and not in seconds, so that the same data and seed give the
same model on a fast machine and a slow one. The searches are those for the state-space model's
equations and for the one-step model's hyperparameters. Each spends its own copy of the budget, or
of a fraction of it, so one search takes nothing from another.
"""

from dataclasses import dataclass, replace

# This is a fit's usual budget, in operations. One core does about this much in 40 seconds.
USUAL_WORK = 4e10


@dataclass
class Effort:
    """The settings that every kind of model is fitted under.

    Attributes:
        seed, progress: as in `fit`.
        most_floats: the memory for working arrays, as a number of floats.
        work_left: the operations that searches may still spend. A search asks `is_spent` before
            each further round. When no work is left, it stops with the best that it has found.
    """

    seed: int = 0
    progress: bool | None = False
    most_floats: float = 2.5e8
    work_left: float = USUAL_WORK

    def share(self, fraction: float = 1.0) -> "Effort":
        """Return the same settings, with this fraction of the work left for one search to spend."""
        return replace(self, work_left=fraction * self.work_left)

    def spend(self, operations: float) -> None:
        self.work_left -= operations

    @property
    def is_spent(self) -> bool:
        return self.work_left <= 0
