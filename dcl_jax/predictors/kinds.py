"""The kinds of predictor that stand trial beside the one-step model, by their name in a file."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dcl_jax.predictors.interface import Entrants, Predictor
from dcl_jax.predictors.known import Known
from dcl_jax.predictors.windows import storage
from dcl_jax.predictors.windows.fit import enter_windows
from dcl_jax.predictors.windows.predictor import Window


class Kind(NamedTuple):
    form: type[Predictor]
    enter: Callable[[Known], Entrants | None]
    # To and from JSON values and named arrays. `restore` also gets the model's (n, m, p).
    store: Callable[..., tuple[dict[str, Any], dict[str, Any]]]
    restore: Callable[..., Predictor]


KINDS = {"window": Kind(Window, enter_windows, storage.store, storage.restore)}
