"""A quick identification of every known run, by a few windows that were fitted without it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.levels import ranks
from dcl_jax.models.candidates import Task
from dcl_jax.models.windows.fit import fit_layouts
from dcl_jax.models.windows.layout import ladder
from dcl_jax.models.windows.plan import make_plan

# Few, since every fit pays for them.
_FOLDS = 4


class Screened(NamedTuple):
    """Estimates and variances are in the unit cube of Π."""

    estimates: Float[np.ndarray, "variants runs p"]
    variances: Float[np.ndarray, "variants runs p"]
    losses: Float[np.ndarray, "variants runs"]


def screen(
    task: Task, pieces: Int[np.ndarray, " runs"], barred: Bool[np.ndarray, " runs"]
) -> Screened | None:
    """No window learns from the `barred` runs, or from repeats. None if the runs are too short."""
    known = task.known
    if not (layouts := ladder(int(known.longest[pieces].min()), *known.sizes[:2])):
        return None
    # Dealt in order of value, recordings at one value fall into different folds. A sweep is dealt
    # piece by piece, since no other recording may be left to identify it.
    turns = ranks(known.levels[:, ::-1], known.labels.recordings)
    dealt_to = np.full(turns.max() + 1, -1)
    dealt_to[np.unique(turns[pieces])] = np.arange(len(np.unique(turns[pieces]))) % _FOLDS
    folds, held_out = dealt_to[turns[pieces]], dealt_to[turns] == np.arange(_FOLDS)[:, None]
    held_out[:, [*pieces[barred], *np.flatnonzero(known.is_repeat)]] = True
    tests = np.column_stack([pieces, folds])
    dealt = dataclasses.replace(known, kinds=("runs",) * _FOLDS, held_out=held_out, tests=tests)
    # The whole ladder's plan shares compiled code with the fit.
    plan, spans = (
        make_plan(known, layouts, task.effort.most_floats),
        max(len(e.past) for e in layouts),
    )
    chosen = [each for each in layouts if len(each.past) == spans and each.ahead != 1] or layouts
    found = [
        (each.scores[0].errors + known.units[pieces], each.scores[0].variances, each.losses)
        for each in fit_layouts(task._replace(known=dealt), plan, chosen)
    ]
    return Screened(*map(np.concatenate, zip(*found, strict=True))) if found else None
