"""The kinds of model that are fitted beside the one-step model, by their name in a file."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dcl_jax.models.candidates import Candidate
from dcl_jax.models.interface import Predictor
from dcl_jax.models.state_space import storage as state_space
from dcl_jax.models.state_space.fit import state_space_candidates
from dcl_jax.models.state_space.model import StateSpaceModel
from dcl_jax.models.windows import storage as windows
from dcl_jax.models.windows.fit import window_candidates
from dcl_jax.models.windows.model import Window
from dcl_jax.validation.known import Known


class Kind(NamedTuple):
    form: type[Predictor]
    # In place of candidates, a note for the report may say why there are none.
    candidates: Callable[[Known], list[Candidate] | str]
    # To and from JSON values and named arrays. `restore` also gets the model's (n, m, p).
    store: Callable[..., tuple[dict[str, Any], dict[str, Any]]]
    restore: Callable[..., Predictor]


KINDS = {
    "window": Kind(Window, window_candidates, windows.store, windows.restore),
    "filtered": Kind(
        StateSpaceModel, state_space_candidates, state_space.store, state_space.restore
    ),
}
