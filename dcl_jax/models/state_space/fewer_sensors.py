"""The state-space model with only some of its sensors.

This serves a query with a dead sensor, and `sensor_worth`. The equations are not trained again. The
states of the dropped sensors become hidden ones, which the Kalman filter infers from the sensors
that remain.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from dcl_jax.data.channels import Channels
from dcl_jax.data.wraps import Wraps
from dcl_jax.models.candidates import Candidate, Task, score
from dcl_jax.models.kalman import Belief
from dcl_jax.models.state_space.field import Field
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.model import NAME, StateSpaceModel
from dcl_jax.runtime.placement import on_host
from dcl_jax.validation.record import Bias

# The usual size of the innovations is measured on at most this many known runs.
_PROBED_RUNS = 12


def _sensed_by(system: StateSpace, kept: Sequence[int]) -> StateSpace:
    """Return the system with only the sensors whose indices are in `kept`.

    The first states must be the outputs' own, so the states are put in a new order.
    """
    sensors, field, size = np.array(kept), system.field, system.size
    order = np.array([*kept, *(at for at in range(size) if at not in kept)])
    places, square = np.argsort(order), np.ix_(order, order)
    # The terms index their factors in the list (1, states, sines, cosines).
    coordinates = np.r_[0, 1 + places, 1 + size + np.arange(2 * len(field.angles))]
    terms = field.terms._replace(
        rows=places[field.terms.rows], factors=coordinates[field.terms.factors]
    )
    angles = tuple(places[list(field.angles)].tolist())
    turns = tuple(system.wraps.turns[at] for at in kept)
    quaternions = [at for at in system.wraps.quaternions if {*range(at, at + 4)} <= {*kept}]
    return dataclasses.replace(
        system,
        sense=system.sense[np.ix_(sensors, order)],
        noise=system.noise[sensors],
        field=Field(terms, field.links[square], field.rates, angles),
        disturbance=system.disturbance[square],
        prior=Belief(system.prior.mean[order], system.prior.covariance[square]),
        origin=system.origin[sensors],
        wraps=Wraps(turns, tuple(map(kept.index, quaternions))),
    )


@on_host()
def on_channels(
    member: StateSpaceModel, bias: Bias, task: Task, channels: Channels
) -> list[Candidate]:
    """Return the member as a scored candidate that reads only these channels.

    The member was trained on the runs that it is scored on, so its errors here are too small.
    `bias` is the error beyond noise that its own cross-validation showed, and is added in
    quadrature. The list is empty if an input is dropped, or if the filter diverges.
    """
    # `kept` is None where every channel is kept.
    if channels.inputs.kept is not None:
        return []
    kept = channels.outputs.kept or tuple(range(len(member.worst_squares)))
    system = jax.device_put(_sensed_by(jax.device_get(member.system), kept))
    # This first model only runs the filter, to measure the usual innovations with fewer sensors.
    model = StateSpaceModel(system, member.deviances, np.ones(len(kept)))
    known = task.known
    probed = known.long_enough[:: math.ceil(len(known.long_enough) / _PROBED_RUNS)]
    measures = [model.usual_on(known.piece(at), known.values[at]) for at in probed]
    deviances, squares = map(np.array, zip(*measures, strict=True))
    if not np.isfinite(deviances.sum() + squares.sum()):
        return []
    model = StateSpaceModel.of(system, deviances, squares)
    scores = score(task, NAME, lambda _: model)
    added = np.array([bias.at(truth) for truth in known.truths]) / known.spans
    scores = scores._replace(errors=np.copysign(np.hypot(scores.errors, added), scores.errors))
    return [Candidate(NAME, model.least_rows, scores, lambda *_: model, simulates=True)]
