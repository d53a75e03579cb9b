"""The summaries as plain values and named arrays, which are part of the model file's format."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dcl_jax.models.polynomials import Axes
from dcl_jax.models.summaries.model import Summaries
from dcl_jax.models.summaries.process import Process
from dcl_jax.models.summaries.statistics import Statistics, sizes
from dcl_jax.runtime.checks import require_count


def store(own: Summaries) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: getattr(own, name) for name in ("origin", "spread", "usual_distances")}
    arrays |= own.known._asdict() | own.axes._asdict() | own.processes._asdict()
    arrays |= {f"{name}_gains": each for name, each in arrays.pop("gains")._asdict().items()}
    return {"rows": own.rows, "segment": own.segment}, arrays


def restore(
    settings: dict[str, Any], read: Callable[..., np.ndarray], counts: tuple[int, int, int]
) -> Summaries:
    (n, m, p), rows, segment = counts, settings["rows"], settings["segment"]
    require_count(rows, "The summaries' rows")
    require_count(segment, "The summaries' segment", 2)
    weights, families = read("weights", (p, None)), len(Statistics._fields)

    def by_family(suffix: str, count: int) -> Statistics:
        named = zip(Statistics._fields, sizes(segment), strict=True)
        return Statistics(*(read(name + suffix, (count, size, n + m)) for name, size in named))

    return Summaries(
        rows,
        segment,
        read("origin", (n + m,)),
        read("spread", (n + m,)),
        by_family("", weights.shape[1]),
        read("usual_distances", (families * (1 + bool(m)),)),
        Axes(read("logarithmic", (p,), np.bool_), read("centre", (p,)), read("radius", (p,))),
        Process(
            by_family("_gains", p),
            read("amplitudes", (p, 2 * families)),
            weights,
            read("offset", (p,)),
            read("noise", (p,)),
        ),
    )
