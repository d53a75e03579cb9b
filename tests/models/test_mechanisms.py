"""Hysteresis, play and a saturating actuator, which training must find as whole elements."""

import dataclasses

import numpy as np
import pytest
from common.simulated_rigs import RIGS

from dcl_jax.data.recordings import to_rows
from dcl_jax.data.runs import as_runs
from dcl_jax.models import polynomials
from dcl_jax.models.state_space.batch import Batch
from dcl_jax.models.state_space.field import CLIP, DEAD_ZONE, HINGE
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.mechanisms import mechanisms
from dcl_jax.models.state_space.signals import read_signals
from dcl_jax.models.state_space.structure_search import StructureSearch
from dcl_jax.models.state_space.terms import STATE
from dcl_jax.runtime.effort import Effort


@pytest.mark.parametrize(
    ("name", "element", "shape"),
    [
        ("bouc_wen", "hysteresis", HINGE),
        ("backlash", "backlash", DEAD_ZONE),
        ("saturation", "actuator", CLIP),
    ],
)
def test_an_element_leaves_little_but_the_sensors_noise(name, element, shape):
    rig = dataclasses.replace(RIGS[name], steps=449, levels=4, repeats=2)
    known, rng = rig.known(0), np.random.default_rng(0)
    runs, values = [as_runs(to_rows(r)) for r in known], np.array([r.params for r in known])
    exponents = polynomials.exponents_up_to(3, np.ones(1, bool))
    dependence = Dependence(polynomials.choose_axes(values), np.zeros(1), exponents, np.zeros(1))
    batch = Batch(runs, read_signals(runs), 448, Effort())
    search = StructureSearch(batch, dependence, rng, lambda: None)
    first = search.begin()
    start = dict(mechanisms(batch, first.current, 0, rng))[element]
    structure, *_, found = search.compare({element: start}, first.strictness).current

    def typical(correction):
        return np.median(np.abs(correction.innovation)) / 0.6745 / rig.noise[0]

    assert typical(found) < min(1.15, 0.97 * typical(first.current.correction))
    shaped = [term.shaped for term in structure.equations.terms if term.shaped]
    assert any(each.shape == shape and each.coordinate.kind == STATE for each in shaped)
