"""The runs' Gram matrices, formed once for a whole fit.

Screening, cross-validation, the members and a fit without a mislabelled run all just add them up
over different runs.
"""

import hashlib

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.query import Query
from dcl_jax.models.windows.features import Features, block_grams, choose_features
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.plan import Plan
from dcl_jax.models.windows.regressors import is_target, regressors_of
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.threads import stop_if_cancelled
from dcl_jax.validation.known import Known

# Windows from which the scales and the centres are chosen.
_SAMPLE_WINDOWS = 1500

WhitenedFeatures = tuple[Features, Float[AnyArray, "centres centres"]]


def digest(run: Query) -> bytes:
    """Without a mislabelled run the others have new numbers, so runs go by their content."""
    fields = run.previous, run.rows.controls, run.ages, run.rows.params[0]
    return hashlib.sha256(b"".join(each.tobytes() for each in fields)).digest()


class Grams:
    """Those past the plan's share of the memory are formed again when they are needed."""

    def __init__(self) -> None:
        self._bases: dict[tuple, WhitenedFeatures] = {}
        self._kept: dict[tuple, np.ndarray] = {}

    def basis(self, known: Known, plan: Plan, layout: Layout) -> WhitenedFeatures:
        """The features and their whitening, chosen on the first runs that ask for them."""
        if (key := (layout, plan.turns, plan.columns)) not in self._bases:
            used = [each for each in known.pieces if is_target(each, layout).sum() >= BLOCKS]
            seeds = known.seed, layout.span, layout.ahead, round(layout.width)
            rng, count, sample = np.random.default_rng(seeds), -(-_SAMPLE_WINDOWS // len(used)), []
            for windows in (regressors_of(each, *key) for each in used):
                sample.append(windows.reader()(rng.choice(windows.targets[: windows.count], count)))
            m = len(known.columns.controls)
            chosen = choose_features(np.vstack(sample), layout, plan.turns, m, rng)
            self._bases[key] = jax.device_put(chosen)
        return self._bases[key]

    def blocks(
        self, plan: Plan, layout: Layout, run: Query
    ) -> Float[np.ndarray, "blocks expanded expanded"]:
        stop_if_cancelled()
        which = layout, plan.turns, plan.columns
        key = which, digest(run)
        if (found := self._kept.get(key)) is None:
            found = np.asarray(block_grams(regressors_of(run, *which), *self._bases[which]))
            if (len(self._kept) + 1) * found.size <= plan.kept_floats:
                self._kept[key] = found
        return found
