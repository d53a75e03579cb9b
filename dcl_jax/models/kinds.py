"""The kinds of model that are fitted beside the one-step model, by their name in a file."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.interface import Predictor
from dcl_jax.models.state_space import fewer_sensors
from dcl_jax.models.state_space import storage as state_space
from dcl_jax.models.state_space.fit import state_space_candidates
from dcl_jax.models.state_space.model import StateSpaceModel
from dcl_jax.models.summaries import storage as summaries
from dcl_jax.models.summaries.fit import summary_candidates
from dcl_jax.models.summaries.model import Summaries
from dcl_jax.models.windows import storage as windows
from dcl_jax.models.windows.fit import window_candidates
from dcl_jax.models.windows.model import Window


class Kind(NamedTuple):
    # As `fit(predictors=...)` takes it.
    name: str
    form: type[Predictor]
    # In place of candidates, a note for the report may say why there are none.
    candidates: Callable[[Task], list[Candidate] | str]
    # To and from JSON values and named arrays. `restore` also gets the model's (n, m, p).
    store: Callable[..., tuple[dict[str, Any], dict[str, Any]]]
    restore: Callable[..., Predictor]
    # Candidates on some of the channels, from a member. Without it, the kind is fitted anew.
    on_channels: Callable[..., list[Candidate]] | None = None


# The cheapest first, since each is stopped if it cannot keep up with those before it.
KINDS = {
    "summaries": Kind(
        "summaries", Summaries, summary_candidates, summaries.store, summaries.restore
    ),
    "window": Kind("windows", Window, window_candidates, windows.store, windows.restore),
    "filtered": Kind(
        "state_space",
        StateSpaceModel,
        state_space_candidates,
        state_space.store,
        state_space.restore,
        fewer_sensors.on_channels,
    ),
}
ONE_STEP = "one_step"


def chosen_kinds(predictors: str | Sequence[str] | None) -> set[str]:
    """From the user's names, which may also be spelled as in a report."""
    names = [*(kind.name for kind in KINDS.values()), ONE_STEP]
    if predictors is None:
        return set(names)

    def stem(name: Any) -> str:
        return re.sub(r"[ _-]|model$|s$", "", str(name).lower())

    stems = {stem(name): name for name in names}
    given = list(predictors) if isinstance(predictors, list | tuple | set) else [predictors]
    if not given or any(stem(name) not in stems for name in given):
        raise ValueError(f"predictors must list one or more of {names}, but got {predictors!r}.")
    return {stems[stem(name)] for name in given}
