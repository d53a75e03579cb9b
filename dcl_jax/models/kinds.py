"""This module lists the kinds of model that a fit tries, and reads the user's choice of them."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.one_step.low_rank.fit import one_step_candidates
from dcl_jax.models.state_space.fit import state_space_candidates
from dcl_jax.models.summaries.model import summary_candidates
from dcl_jax.models.windows.fit import window_candidates

ONE_STEP = "one_step"
# This maps each kind's name in `fit(predictors=...)` to the function that fits it. In place of
# candidates for the ensemble, a function may return a note for the report. The cheapest kinds stand
# first, because a costly kind stops early if it identifies far worse than those before it.
KINDS: dict[str, Callable[[Task], list[Candidate] | str]] = {
    "summaries": summary_candidates,
    "windows": window_candidates,
    "state_space": state_space_candidates,
    ONE_STEP: one_step_candidates,
}


def chosen_kinds(predictors: str | Sequence[str] | None) -> list[str]:
    """Return the kinds that the user named, in the order of fitting, or all of them for None.

    A name may also be spelled as in a report, such as "state-space model".
    """
    if predictors is None:
        return list(KINDS)

    def stem(name: Any) -> str:
        return re.sub(r"[ _-]|model$|s$", "", str(name).lower())

    given = list(predictors) if isinstance(predictors, list | tuple | set) else [predictors]
    if not given or not set(map(stem, given)) <= set(map(stem, KINDS)):
        raise ValueError(
            f"predictors must list one or more of {list(KINDS)}, but got {predictors!r}."
        )
    return [name for name in KINDS if stem(name) in map(stem, given)]
