"""The state-space model as plain values and named arrays, which are part of the file's format."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcl_jax.data.wraps import Wraps
from dcl_jax.models.kalman import Belief
from dcl_jax.models.polynomials import MOST_DEGREE, Axes
from dcl_jax.models.state_space.field import MEMORY, SHAPES, Field, Library
from dcl_jax.models.state_space.form import Dependence, StateSpace
from dcl_jax.models.state_space.model import StateSpaceModel

_OWN = "weights", "sense", "noise", "disturbance", "origin", "input_origin", "input_spread"


def store(member: StateSpaceModel) -> tuple[dict[str, Any], dict[str, Any]]:
    model, field = member.dynamics, member.dynamics.field
    settings = {
        "angles": field.angles,
        "turns": model.wraps.turns,
        "quaternions": model.wraps.quaternions,
        "has_powers": True,
    }
    arrays = field.terms._asdict() | model.dependence.axes._asdict() | model.prior._asdict()
    return settings, arrays | {name: getattr(model, name) for name in _OWN} | {
        "links": field.links,
        "rates": field.rates,
        "warps": model.dependence.warps,
        "powers": model.dependence.powers,
        "exponents": model.dependence.exponents,
        "deviances": member.deviances,
        "worst_squares": member.worst_squares,
    }


def restore(
    settings: dict[str, Any], read: Callable[..., np.ndarray], sizes: tuple[int, int, int]
) -> StateSpaceModel:
    n, m, p = sizes
    (count, basis), d = read("weights", (None, None)).shape, read("sense", (n, None)).shape[1]
    angles = tuple(map(int, settings["angles"]))
    wraps = Wraps(tuple(map(float, settings["turns"])), tuple(map(int, settings["quaternions"])))

    def indices(name: str, shape: tuple[int, ...], end: int) -> np.ndarray:
        # JAX would clamp an index that is out of range, and answer wrongly.
        found = read(name, shape, np.int64)
        if not ((found >= 0) & (found < end)).all():
            raise ValueError(f"the state-space model's {name} are out of range")
        return found

    terms = Library(
        indices("rows", (count,), d),
        indices("factors", (3, count), 1 + d + 2 * len(angles)),
        indices("channels", (3, count), 1 + m),
        indices("lags", (3, count), 1 + MEMORY),
        indices("shapes", (count,), len(SHAPES)),
        read("gains", (count,)),
        read("centres", (count,)),
    )
    outputs = {*angles, *(first + at for first in wraps.quaternions for at in range(4))}
    if d < n or len(wraps.turns) != n or not outputs <= set(range(n)):
        raise ValueError("the state-space model does not match the model's columns")
    shapes = (count, basis), (n, d), (n,), (d, d), (n,), (m,), (m,)
    model = StateSpace(
        field=Field(terms, read("links", (d, d)), read("rates", (len(angles),)), angles),
        dependence=Dependence(
            Axes(read("logarithmic", (p,), np.bool_), read("centre", (p,)), read("radius", (p,))),
            read("warps", (p,)),
            indices("exponents", (basis, p), 1 + MOST_DEGREE),
            read("powers", (p,)) if settings.get("has_powers") else np.zeros(p),
        ),
        prior=Belief(read("mean", (d,)), read("covariance", (d, d))),
        wraps=wraps,
        memory=MEMORY,
        **{name: read(name, shape) for name, shape in zip(_OWN, shapes, strict=True)},
    )
    return StateSpaceModel(model, read("deviances", (2,)), read("worst_squares", (n,)))
