"""This module wraps `fit` and `identify` as a scikit-learn regressor.

It needs scikit-learn, which the package's `sklearn` extra installs.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError(
        "dcl_jax.sklearn needs scikit-learn 1.6 or later. Install it with "
        'pip install "dcl-jax[sklearn]", or in a clone with pip install ".[sklearn]".'
    ) from error

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Trajectory
from dcl_jax.estimation.estimate import Estimate
from dcl_jax.estimation.fit import fit
from dcl_jax.estimation.identify import identify_batch
from dcl_jax.runtime.numbers import USUAL_LEVEL

__all__ = ["ParameterRegressor"]

_SHAPES = "Pass an array of shape (cases, channels, time), or a list of (channels, time) arrays."


def _unmasked(values: Any) -> Any:
    """Replace masked entries by NaN, which marks a missing sample.

    scikit-learn's own checks would drop the mask.
    """
    if isinstance(values, list | tuple):
        return [_unmasked(entry) for entry in values]
    return values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values


def _cases(X: Any) -> list[Float[np.ndarray, "channels _"]]:
    """Check `X`, and return each case as an array of shape (channels, time).

    As in aeon, a case with one axis has one channel.
    """
    options: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
    X = _unmasked(X)
    # Cases of unequal length come in a list, or in a vector of objects.
    if not isinstance(X, list | tuple) and getattr(X, "ndim", None) != 1:
        X = check_array(X, allow_nd=True, input_name="X", **options)
    cases = [np.asarray(_unmasked(case)) for case in X]
    if not cases or any(case.ndim not in (1, 2) for case in cases):
        raise ValueError(f"X holds no recordings. Reshape your data. {_SHAPES}")
    cases = [check_array(np.atleast_2d(case), input_name="X", **options) for case in cases]
    if len(counts := sorted({len(case) for case in cases})) > 1:
        raise ValueError(f"The cases of X have {counts} channels, and must be alike. {_SHAPES}")
    return cases


def _run(
    channels: tuple[list[int], list[int]], case: np.ndarray, params: Any = None, group: Any = None
) -> Trajectory:
    """Return one case as a Trajectory. `channels` holds the indices of its outputs and inputs."""
    outputs, inputs = channels
    return Trajectory(case[outputs].T, case[inputs].T if inputs else None, params, group=group)


class ParameterRegressor(RegressorMixin, BaseEstimator):
    """This regressor identifies one or several parameters from each recording.

    `X` has the shape (cases, channels, time), or is a list of (channels, time) arrays of unequal
    lengths, as in the time-series library aeon. A case is one recording, and a channel is one
    output or input. The regressor switches 64-bit floats on for its own work, also in worker
    processes.

    Args:
        inputs: the channels, counted from 0, that are inputs. The others are outputs. An input
            acts from its own sample to the next.
        predictors, exhaustive, screen, memory_gb: as in `dcl_jax.fit`.
        random_state: the seed of the fit.

    Attributes:
        model_: the fitted `dcl_jax.Model`.
        n_features_in_: the number of channels.
    """

    def __init__(
        self,
        inputs: Sequence[int] | None = None,
        *,
        predictors: Sequence[str] | None = None,
        exhaustive: bool = False,
        screen: bool = True,
        memory_gb: float = 2.0,
        random_state: Any = 0,
    ) -> None:
        self.inputs = inputs
        self.predictors = predictors
        self.exhaustive = exhaustive
        self.screen = screen
        self.memory_gb = memory_gb
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        # A matrix is read as recordings of one channel, and never as a table of features.
        tags.input_tags.two_d_array, tags.target_tags.multi_output = False, True
        return tags

    def _roles(self, channels: int) -> tuple[list[int], list[int]]:
        """Return the indices of the outputs and of the inputs, among this many channels."""
        given = np.ravel([] if self.inputs is None else self.inputs).tolist()
        inputs = [k % channels for k in given if type(k) is int and -channels <= k < channels]
        if not len(given) == len(set(inputs)) < channels:
            raise ValueError(
                f"inputs must list distinct channels from 0 to {channels - 1}, and leave one as an "
                f"output, but got {self.inputs!r}. {_SHAPES}"
            )
        return [index for index in range(channels) if index not in inputs], inputs

    def fit(self, X: Any, y: Any, groups: Any = None) -> "ParameterRegressor":
        """Learn from recordings at known parameters.

        Args:
            y: the known parameters, of shape (cases,) or (cases, parameters).
            groups: each case's specimen, day or operator. The intervals then hold for a new group.
        """
        if y is None:
            raise ValueError("The fit requires y to be passed, but the target y is None.")
        options: dict[str, Any] = {"ensure_2d": False, "ensure_min_samples": 2, "input_name": "y"}
        cases = _cases(X)
        values = check_array(_unmasked(y), dtype=np.float64, **options)
        labels = [None] * len(cases) if groups is None else np.ma.asarray(groups).tolist()
        check_consistent_length(cases, values, labels)
        channels = self._roles(len(cases[0]))
        shape = values.shape[1:]
        params = [f"y[{index}]" for index in range(values.shape[1])] if shape else ["y"]
        outputs, inputs = ([f"channel {index}" for index in indices] for indices in channels)
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        with jax.enable_x64(True):
            model = fit(
                list(map(partial(_run, channels), cases, values, labels)),
                predictors=self.predictors,
                exhaustive=self.exhaustive,
                screen=self.screen,
                columns=Columns(outputs, inputs, params),
                memory_gb=self.memory_gb,
                seed=int(seed),
                progress=False,
            )
        # A fit that fails must leave the earlier model with the channels that it was fitted on.
        self.model_, self.n_features_in_ = model, len(cases[0])
        self._channels, self._shape = channels, shape
        return self

    def _identify(self, X: Any, level: float) -> list[Estimate]:
        """Identify every case, and raise one Python warning if any estimate is in doubt."""
        check_is_fitted(self, "model_")
        if len((cases := _cases(X))[0]) != self.n_features_in_:
            raise ValueError(
                f"X has {len(cases[0])} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. These are its channels. {_SHAPES}"
            )
        with jax.enable_x64(True):
            queries = [_run(self._channels, case) for case in cases]
            estimates = identify_batch(self.model_, queries, level=level)
        if doubtful := [index for index, estimate in enumerate(estimates) if estimate.warnings]:
            warnings.warn(
                f"{len(doubtful)} of {len(estimates)} estimates are in doubt. Case {doubtful[0]}: "
                f"{estimates[doubtful[0]].warnings[0]}",
                stacklevel=3,
            )
        return estimates

    def _stacked(self, estimates: list[Estimate], field: str) -> Float[np.ndarray, "cases *p"]:
        """Return one field of all the estimates, as an array shaped as `y` was."""
        return np.reshape([getattr(estimate, field) for estimate in estimates], (-1, *self._shape))

    def predict(self, X: Any) -> Float[np.ndarray, "cases *p"]:
        """Return the estimates, shaped as `y` was. It warns if `identify` doubts any of them."""
        return self._stacked(self._identify(X, USUAL_LEVEL), "params")

    def predict_interval(
        self, X: Any, level: float = USUAL_LEVEL
    ) -> tuple[Float[np.ndarray, "cases *p"], Float[np.ndarray, "cases *p"]]:
        """Return the lower and the upper ends of the intervals, each shaped as `y` was.

        `level` is the confidence level, which is 0.95 by default.
        """
        estimates = self._identify(X, level)
        return self._stacked(estimates, "lower"), self._stacked(estimates, "upper")
