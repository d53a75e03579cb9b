"""A quick identification of every known run, by a few windows that were fitted without it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.levels import ranks
from dcl_jax.models.windows.fit import fit_layouts
from dcl_jax.models.windows.layout import ladder
from dcl_jax.models.windows.plan import make_plan
from dcl_jax.validation.known import Known

# Few, since every fit pays for them.
_FOLDS = 4


class Screened(NamedTuple):
    """Estimates and variances are in the unit cube of Π."""

    estimates: Float[np.ndarray, "variants runs p"]
    variances: Float[np.ndarray, "variants runs p"]
    losses: Float[np.ndarray, "variants runs"]


def screen(
    known: Known,
    memory: dict[str, Any],
    pieces: Int[np.ndarray, " runs"],
    barred: Bool[np.ndarray, " runs"],
) -> Screened | None:
    """No window learns from the `barred` runs, or from repeats. None if the runs are too short."""
    n, m, _ = known.columns.sizes
    shortest = min(known.pieces[at].longest for at in pieces)
    if not (layouts := ladder(shortest, n, m)):
        return None
    # Dealt in order of value, recordings at one value fall into different folds. A sweep is dealt
    # piece by piece, since no other recording may be left to identify it.
    turns = ranks(known.levels[:, ::-1], known.labels.recordings)
    dealt_to = np.full(turns.max() + 1, -1)
    dealt_to[np.unique(turns[pieces])] = np.arange(len(np.unique(turns[pieces]))) % _FOLDS
    folds, held_out = dealt_to[turns[pieces]], dealt_to[turns] == np.arange(_FOLDS)[:, None]
    held_out[:, [*pieces[barred], *known.repeats]] = True
    order = np.argsort(folds, kind="stable")
    dealt = dataclasses.replace(
        known,
        progress=False,
        kinds=("runs",) * _FOLDS,
        held_out=held_out,
        tests=np.column_stack([pieces, folds])[order],
    )
    # The whole ladder's plan shares compiled code with the fit.
    plan, spans = make_plan(known, layouts), max(len(each.past) for each in layouts)
    chosen = [
        e for e in layouts if len(e.past) == spans and e.width == 1 and e.ahead != 1
    ] or layouts
    if not (tried := fit_layouts(dealt, memory, plan, chosen)):
        return None
    truths = dealt.units[dealt.tests[:, 0]]
    found = [(each.scores.errors + truths, each.scores.variances, each.losses) for each in tried]
    return Screened(
        *(np.concatenate(each)[:, np.argsort(order)] for each in zip(*found, strict=True))
    )
