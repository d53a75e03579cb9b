"""Hidden states that are nonlinear by nature: Bouc-Wen hysteresis, backlash and saturation.

The search cannot grow these from a linear state. Until such a state follows its own law, the filter
knows nothing of it, and so no term that reads it gains anything. Each therefore joins the model
whole, with rough weights. Training then keeps, changes or drops its terms like any others.
"""

from collections.abc import Iterator
from itertools import compress
from operator import itemgetter

import numpy as np
from jaxtyping import Float

from dcl_jax.models.state_space import selection
from dcl_jax.models.state_space.backlash import with_backlash
from dcl_jax.models.state_space.batch import Batch, Pass
from dcl_jax.models.state_space.field import CLIP, HINGE
from dcl_jax.models.state_space.growth import FAINT, with_state, with_terms
from dcl_jax.models.state_space.structure import Equations, Structure
from dcl_jax.models.state_space.terms import INPUT, STATE, Coordinate, Shaped, Term
from dcl_jax.runtime.numbers import TINY

# At this gain, in 1 / the spread of its coordinate, a hinge is in effect an absolute value.
_SHARP = 30.0
# A new hysteresis state is disturbed by this share of its variance, over one time constant.
_UNSURE = 0.01
# Actuators are compared on a grid of _RATES, in 1 / rows, and of _LIMITS, in spreads of the lagged
# input.
_RATES, _LIMITS = np.geomspace(0.01, 1, 16), np.geomspace(0.3, 2.5, 8)


def _state(at: int) -> Coordinate:
    return Coordinate(STATE, at)


def _weight(structure: Structure, row: int, coordinate: Coordinate) -> Float[np.ndarray, " basis"]:
    """Return the weight of the linear term from a coordinate to state `row`, or zeros."""
    terms, weights, _ = structure.equations
    return np.array([term == Term(row, (coordinate,)) for term in terms]) @ weights


def _linear_part(batch: Batch, passed: Pass) -> Structure:
    """Return the nearest model of simple terms, with weights that are linear in the warped θ.

    The other terms are dropped, since they may be standing in for the nonlinear element.
    """
    structure, old = passed.structure, passed.structure.equations
    read = ((t.row, c._replace(lag=0)) for t in old.terms for c in t.coordinates if c.kind == INPUT)
    more = [term for row, c in dict.fromkeys(read) if (term := Term(row, (c,))) not in old.terms]
    evidence = batch.evidence(passed, more[: batch.room(passed)]).after_step(old, 1.0)
    simple = np.array([term.is_simple and structure.driven[term.row] for term in evidence.terms])
    active = simple[:, None] & (old.dependence.exponents.sum(1) <= 1)[None, :]
    return structure._replace(equations=selection.refit(evidence, active, old.dependence))


def _with_hysteresis(structure: Structure, output: int, rate: float) -> Structure:
    """Add Bouc and Wen's element, dz/dt = a v - b |v| z - c v |z|, with v the chain's last state.

    The force z adds to dv/dt. It starts as a spring that yields within the usual stroke, and takes
    half of the damping.
    """
    top, new = structure.tops[output], structure.size
    v, z, speed = _state(top), _state(new), structure.spread[top]
    damping = _weight(structure, top, v) / 2
    force = abs(damping[0]) * speed + np.sqrt(structure.noise.own[top])
    grown = with_state(structure, output, force, _UNSURE * force**2 * rate, driven=True)
    grown.links[top, new], stiffness = 1, rate * force / speed
    added = {
        Term(top, (v,)): -damping,
        Term(new, (v,)): -stiffness,
        Term(new, (z,), Shaped(v, HINGE, _SHARP / speed, 0.0)): -3 / 4 * rate / _SHARP,
        Term(new, (v,), Shaped(z, HINGE, _SHARP / force, 0.0)): stiffness / 4 / _SHARP,
    }
    return with_terms(grown, added)


def _with_actuator(batch: Batch, passed: Pass, output: int, control: int) -> Structure:
    """Replace the terms by which an input drives an output with a first-order lag and a clip.

    The lag's rate and the clip's limit are those on a grid that best reproduce these terms.
    """
    from scipy.signal import lfilter  # Slow to import, and only a fit needs it.

    structure, (terms, weights, dependence) = passed.structure, passed.structure.equations
    top, new, rows = structure.tops[output], structure.size, np.array([t.row for t in terms])
    reads = np.array([(INPUT, control) in (c[:2] for c in t.coordinates) for t in terms])
    basis = np.repeat(dependence.basis(batch.values), batch.lengths, axis=0)
    push = (batch.smooth(passed).values * (basis @ weights.T)) @ (reads & (rows == top))
    basis[:, dependence.exponents.sum(1) > 1] = 0
    runs, fits = np.split(batch.inputs[:, control], np.cumsum(batch.lengths)[:-1]), []
    for rate in _RATES:
        lagged = np.concatenate([lfilter([-np.expm1(-rate)], [1, -np.exp(-rate)], u) for u in runs])
        for limit in _LIMITS * (spread := lagged.std() + TINY):
            design = basis * np.clip(lagged / limit, -1, 1)[:, None]
            gains = np.linalg.pinv(design.T @ design, hermitian=True) @ (push @ design)
            fits.append((push @ design @ gains, rate, limit, spread, gains * basis.any(0)))
    _, rate, limit, spread, gains = max(fits, key=itemgetter(0))
    kept = ~reads | (structure.noise.partners[rows] != top)
    rest = Equations(tuple(compress(terms, kept)), weights[kept], dependence)
    grown = with_state(structure, output, spread, FAINT * spread**2 * rate, driven=True)
    added = {
        Term(top, (), Shaped(_state(new), CLIP, 1 / limit, 0.0)): gains,
        Term(new, (Coordinate(INPUT, control),)): rate,
        Term(new, (_state(new),)): -rate,
    }
    return with_terms(grown._replace(equations=rest), added)


def mechanisms(
    batch: Batch, passed: Pass, output: int, rng: np.random.Generator
) -> Iterator[tuple[str, Structure]]:
    """Yield the name and the starting structure of each nonlinear element, for one output.

    The actuator and the backlash are tried on the input that moves this output most, if any does.
    """
    linear, signals = _linear_part(batch, passed), batch.signals
    yield "hysteresis", _with_hysteresis(linear, output, signals.bandwidths[output] / 2)
    inputs = [Coordinate(INPUT, at) for at in range(len(signals.input_spread))]
    weights = np.array(
        [_weight(linear, linear.tops[output], coordinate)[0] for coordinate in inputs]
    )
    if weights.any():
        control = int(np.argmax(np.abs(weights) * signals.input_spread))
        yield "actuator", _with_actuator(batch, passed, output, control)
        if loose := with_backlash(batch, linear.equations.dependence, control, rng):
            yield "backlash", loose
