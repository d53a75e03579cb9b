"""A quick cross-validation that identifies every known run by a few NARX windows.

The folds leave out runs and not levels, so the runs at the ends of the range get an estimate too.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.levels import ranks
from dcl_jax.models.candidates import Task
from dcl_jax.models.windows.fit import fit_layouts
from dcl_jax.models.windows.layout import ladder
from dcl_jax.models.windows.plan import make_plan

# The folds are few, since every fit pays for them.
_FOLDS = 4


class Screened(NamedTuple):
    """This holds each variant's result on each run, with θ in the unit cube of Π."""

    estimates: Float[np.ndarray, "variants runs p"]
    variances: Float[np.ndarray, "variants runs p"]
    losses: Float[np.ndarray, "variants runs"]


def screen(
    task: Task, pieces: Int[np.ndarray, " runs"], barred: Bool[np.ndarray, " runs"]
) -> Screened | None:
    """Identify each of these pieces of the known runs, by windows that were fitted without it.

    No window learns from the `barred` runs, or from repeats. The result is None if the runs are too
    short for any window.
    """
    known = task.known
    if not (layouts := ladder(int(known.longest[pieces].min()), *known.sizes[:2])):
        return None
    # Dealt in order of value, recordings at one value fall into different folds. A sweep is dealt
    # piece by piece, since no other recording may be left to identify it.
    places = ranks(known.levels[:, ::-1], known.labels.recordings)
    dealt_to = np.full(places.max() + 1, -1)
    dealt_to[np.unique(places[pieces])] = np.arange(len(np.unique(places[pieces]))) % _FOLDS
    folds, held_out = dealt_to[places[pieces]], dealt_to[places] == np.arange(_FOLDS)[:, None]
    held_out[:, [*pieces[barred], *np.flatnonzero(known.is_repeat)]] = True
    tests = np.column_stack([pieces, folds])
    dealt = dataclasses.replace(known, kinds=("runs",) * _FOLDS, held_out=held_out, tests=tests)
    # The whole ladder's plan shares compiled code with the fit.
    plan, spans = (
        make_plan(known, layouts, task.effort.most_floats),
        max(len(layout.past) for layout in layouts),
    )
    chosen = [
        layout for layout in layouts if len(layout.past) == spans and layout.ahead != 1
    ] or layouts
    results = [
        (fitted.scores[0].errors + known.units[pieces], fitted.scores[0].variances, fitted.losses)
        for fitted in fit_layouts(task._replace(known=dealt), plan, chosen)
    ]
    return Screened(*map(np.concatenate, zip(*results, strict=True))) if results else None
