"""A window as plain values and named arrays. The names are part of the model file's format."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from dcl_jax.models.polynomials import MOST_DEGREE, Axes
from dcl_jax.models.windows.features import Features
from dcl_jax.models.windows.layout import Layout
from dcl_jax.models.windows.model import Regression, Usual, Window
from dcl_jax.models.windows.recursion import Recursion
from dcl_jax.models.windows.regressors import window_columns
from dcl_jax.runtime.checks import require_count

_USUAL = "overlaps", "worst_losses", "least_slopes"


def store(window: Window) -> tuple[dict[str, Any], dict[str, Any]]:
    settings: dict[str, Any] = {"layout": dataclasses.asdict(window.layout), "turns": window.turns}
    own = window.regression
    arrays = {name: getattr(own, name) for name in ("exponents", "weights", "shares")}
    arrays |= own.features._asdict() | own.axes._asdict()
    if window.departures.size:
        settings["varying"], arrays["departures"] = True, window.departures
    return settings, arrays | dict(zip(_USUAL, own.usual, strict=True))


def store_recursion(own: Recursion) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: getattr(own, name) for name in ("exponents", "weights", "ranges", "errors")}
    settings = {"layout": dataclasses.asdict(own.layout), "turns": own.turns}
    return settings, arrays | own.features._asdict() | own.axes._asdict()


def _regressors(
    settings: dict[str, Any], read: Callable[..., np.ndarray], sizes: tuple[int, int, int]
) -> tuple[Layout, tuple[float, ...], Features, Axes, np.ndarray]:
    n, m, p = sizes
    layout = Layout(**settings["layout"] | {"past": tuple(settings["layout"]["past"])})
    turns = tuple(map(float, settings["turns"]))
    for count in (layout.stride, layout.ahead + 1, *np.diff(layout.past), len(layout.past) - 1):
        require_count(count, "A span of a window")
    mixing, centres = read("mixing", (None, None)), read("centres", (None, None))
    columns = len(mixing)
    features = Features(
        read("shift", (columns + n,)),
        read("mixing", (columns, columns)),
        read("projection", (columns, centres.shape[1])),
        centres,
        read("target_gain", (n,)),
    )
    exponents = read("exponents", (None, p), np.int64)
    sound = len(turns) == n and layout.past[0] == 0 and window_columns(layout, turns, m) <= columns
    if not (sound and 0 <= exponents.min() <= exponents.max() <= MOST_DEGREE):
        raise ValueError("a window does not match its arrays")
    axes = Axes(read("logarithmic", (p,), np.bool_), read("centre", (p,)), read("radius", (p,)))
    return layout, turns, features, axes, exponents


def restore_recursion(
    settings: dict[str, Any], read: Callable[..., np.ndarray], sizes: tuple[int, int, int]
) -> Recursion:
    (_, _, features, _, exponents) = parts = _regressors(settings, read, sizes)
    weights = read("weights", (None, features.size, len(exponents), n := sizes[0]))
    errors = read("errors", (len(weights), None, n))
    return Recursion(*parts, weights, read("ranges", (2, n)), errors)


def restore(
    settings: dict[str, Any], read: Callable[..., np.ndarray], sizes: tuple[int, int, int]
) -> Window:
    """`read(name, shape, dtype)` returns a checked array. None in a shape stands for any size."""
    layout, turns, features, axes, exponents = _regressors(settings, read, sizes)
    n, shares = sizes[0], read("shares", (None, sizes[2]))
    shapes = (len(shares),), (len(shares),), shares.shape
    regression = Regression(
        features,
        axes,
        exponents,
        read("weights", (features.size + n, len(shares), len(exponents), n)),
        shares,
        Usual(*map(read, _USUAL, shapes)),
    )
    departures = regression.weights[:, :, :0]
    if settings.get("varying"):
        departures = read("departures", (*departures.shape[:2], None, n))
    return Window(layout, turns, regression, departures)
