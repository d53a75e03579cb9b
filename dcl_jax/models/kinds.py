"""The kinds of model that a fit tries."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.one_step.low_rank.fit import one_step_candidates
from dcl_jax.models.state_space.fit import state_space_candidates
from dcl_jax.models.summaries.fit import summary_candidates
from dcl_jax.models.windows.fit import window_candidates

ONE_STEP = "one_step"
# Each kind's fit, by its name in `fit(predictors=...)`. In place of candidates it may give a note
# for the report. The cheapest stand first, since each is stopped if it cannot keep up with them.
KINDS: dict[str, Callable[[Task], list[Candidate] | str]] = {
    "summaries": summary_candidates,
    "windows": window_candidates,
    "state_space": state_space_candidates,
    ONE_STEP: one_step_candidates,
}


def chosen_kinds(predictors: str | Sequence[str] | None) -> list[str]:
    """From the user's names, which may also be spelled as in a report."""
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
