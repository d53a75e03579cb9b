"""The kinds of predictor that stand trial beside the one-step model, by their name in a file."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dcl_jax.models.interface import Entrants, Predictor
from dcl_jax.models.state_space import storage as filtered
from dcl_jax.models.state_space.fit import enter_filtered
from dcl_jax.models.state_space.model import Filtered
from dcl_jax.models.windows import storage as windows
from dcl_jax.models.windows.fit import enter_windows
from dcl_jax.models.windows.model import Window
from dcl_jax.validation.known import Known


class Kind(NamedTuple):
    form: type[Predictor]
    # In place of entrants, a note for the report may say why there are none.
    enter: Callable[[Known], Entrants | str | None]
    # To and from JSON values and named arrays. `restore` also gets the model's (n, m, p).
    store: Callable[..., tuple[dict[str, Any], dict[str, Any]]]
    restore: Callable[..., Predictor]


KINDS = {
    "window": Kind(Window, enter_windows, windows.store, windows.restore),
    "filtered": Kind(Filtered, enter_filtered, filtered.store, filtered.restore),
}
