"""The prediction-error method: a recording's θ is the value under which it is predicted best.

Each member that predicts the outputs takes

    θ = argmin over Π of Σ_k ‖y(k) - ŷ(k | θ)‖²,

where y(k) is the outputs at row k and ŷ their prediction. Each member weights that norm in its own
way, and the estimate is the members' weighted mean. A model can fit a faulty recording sharply and
wrongly. So `identify` also sets dead sensors aside, checks the recording against the known runs,
seeks the cause of what is strange, and gives an interval and warnings.

A `Reading` holds the members' estimates, their mean and the result of that check. It is strange if
the residuals are unlike the known runs'.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.data.recordings import Rows, as_recordings, to_rows
from dcl_jax.data.runs import as_runs
from dcl_jax.diagnostics.calibration import asked_faults, calibrate, checked_names
from dcl_jax.diagnostics.causes import find_cause
from dcl_jax.diagnostics.doubts import Cause, Doubt, all_doubts
from dcl_jax.diagnostics.faults import GAIN, OFFSET, Fault, undo
from dcl_jax.diagnostics.identifiability import vague_parameters
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.estimation.estimate import Estimate, Vote
from dcl_jax.estimation.extent import extent_of
from dcl_jax.estimation.sound_channels import Sound, sound_channels
from dcl_jax.models.checks import (
    all_failed,
    has_given_bounds,
    require_model,
    search_box,
    too_short_for,
)
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_level, as_positive, is_traced, require_choice, require_count
from dcl_jax.runtime.numbers import USUAL_LEVEL
from dcl_jax.search.box import Box

# A parameter is pinned if the user's equal bounds hold it at one value. A recording contradicts
# that value if its interval at this confidence level excludes it.
_CONTRADICTION_LEVEL = 0.99


class _Request(NamedTuple):
    """The arguments of `identify` that the members do not see.

    Attributes:
        gains, offsets: the names of the channels whose gain or offset is to be estimated.
        is_bounded: the parameters whose bounds the user gave, so that their intervals are cut.
    """

    gains: Sequence[str] = ()
    offsets: Sequence[str] = ()
    level: float = USUAL_LEVEL
    is_bounded: Any = False


def identify(
    model: Model,
    query: Any,
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
    gains: str | Sequence[str] = (),
    offsets: str | Sequence[str] = (),
    level: float = USUAL_LEVEL,
    seed: int = 0,
) -> Estimate:
    """Estimate the parameters of the machine that made `query`, with intervals and warnings.

    Args:
        query: a Trajectory or Transitions. A list of them gives one joint estimate.
        loss: "auto" uses the model's ensemble. The others ask the one-step model alone, to fit
            either each next row ("one_step") or rollouts over many rows ("simulation").
        noise: each state's sensor noise, as a standard deviation, for the one-step model. By
            default it is estimated.
        bounds: Π as (lower, upper), or a dict of such pairs for some parameters. By default it is
            the box of the training parameters. Equal bounds hold a parameter fixed. An interval is
            cut only at bounds that you give.
        search: "multistart", or "evolution" to find the one-step model's starts without gradients.
        robust: ignore isolated spikes.
        gains, offsets: names of outputs or inputs whose calibration may have drifted since the
            known runs. Their gain or offset is estimated with θ, which widens its interval.
        level: the share of such intervals that should hold the truth. It changes no warning.
        seed: the seed of the "evolution" search.
    """
    options: dict[str, Any] = {"loss": loss, "noise": noise, "bounds": bounds, "search": search}
    options |= {"robust": robust, "gains": gains, "offsets": offsets, "seed": seed}
    return identify_batch(model, [query], level=level, **options)[0]


def identify_batch(
    model: Model,
    queries: Sequence[Any],
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
    gains: str | Sequence[str] = (),
    offsets: str | Sequence[str] = (),
    level: float = USUAL_LEVEL,
    seed: int = 0,
) -> list[Estimate]:
    """Run `identify` on each of many independent queries, shared out among the devices."""
    require_choice(loss, ("auto", "one_step", "simulation"), "loss")
    require_choice(search, ("multistart", "evolution"), "search")
    require_count(seed, "seed", 0)
    require_model(model)
    level = as_level(level)
    if is_traced((model, queries, bounds, noise)):
        raise TypeError(
            "identify checks its input and writes warnings, so it cannot run under jit, vmap or "
            "grad. Use estimate = dcl.estimator(model), which can, or dcl.identify_batch for the "
            "intervals of many recordings."
        )
    noise = None if noise is None else as_positive(noise, model.columns.states, "noise")
    settings = Settings(search_box(model, bounds), loss, noise, search, bool(robust), seed)
    gains = checked_names(model.columns, gains, GAIN)
    offsets = checked_names(model.columns, offsets, OFFSET)
    request = _Request(gains, offsets, level, np.array(has_given_bounds(model, bounds)))
    # Each query is paired with a model that does without its dead sensors. That is a quick
    # refit on the stored known runs, which leaves out the one-step model and so serves only "auto".
    checked = [sound_channels(model, query, may_refit=loss == "auto") for query in queries]
    # Queries with the same dead sensors share a model, which reads them together.
    estimates = {}
    for reader in dict.fromkeys(query.model for query in checked):
        its_queries = [query for query in checked if query.model is reader]
        estimates[reader] = iter(_by_one_model(reader, its_queries, settings, request))
    return [next(estimates[query.model]) for query in checked]


def _by_one_model(
    model: Model, queries: list[Sound], settings: Settings, request: _Request
) -> list[Estimate]:
    """Identify the queries on the channels that the model keeps, and answer for all channels.

    A fit leaves out channels that tell nothing new, such as constants and copies. `model.core`
    reads only the rest, and `outputs` maps its results back to every output: as readings by
    `expand`, as differences by `changes`, and as standard deviations by `deviations`.
    """
    outputs = model.channels.outputs
    kept = [as_recordings(list(map(model.channels.take, query.recordings))) for query in queries]
    stacked = [as_runs(to_rows(recordings, model.delays), settings.robust) for recordings in kept]
    predictor = model.predictor(settings.loss)
    for runs in stacked:
        if not predictor.can_read(runs):
            raise too_short_for(predictor, runs, "auto")
    settings = dataclasses.replace(settings, noise=outputs.take(settings.noise))
    identifier = Identifier(model.core, settings)
    estimates = []
    for query, recordings, reading in zip(queries, kept, identifier.read(stacked), strict=True):
        if reading is None:
            raise all_failed()
        estimate = _diagnosed(identifier, to_rows(recordings), reading, request)
        estimate = dataclasses.replace(
            _warned_first(estimate, query.doubts),
            noise=outputs.deviations(estimate.noise),
            predicted=outputs.expand(estimate.predicted),
            residuals=outputs.changes(estimate.residuals),
        )
        estimates.append(estimate)
    return estimates


def _diagnosed(
    identifier: Identifier, plain: Rows, reading: Reading, request: _Request
) -> Estimate:
    """Correct what the user asked for, then seek the cause of whatever is still strange.

    `plain` holds the recording's transitions, with no past samples stacked onto the state.
    """
    faults: Sequence[Fault] = asked_faults(identifier.model, request.gains, request.offsets)
    if faults:
        reading, faults = calibrate(identifier, plain, reading, faults)
    contradictions = list(_contradicted_pins(identifier, reading))
    cause = None
    if reading.is_strange and not contradictions:
        cause = find_cause(identifier, undo(plain, faults), reading)
    estimate = _warned_first(_conclude(identifier, reading, cause, request), contradictions)
    for fault in faults:
        calibrations = estimate.gains if fault.kind == GAIN else estimate.offsets
        calibrations[identifier.model.columns.names[fault.channels[0]]] = fault.value
    return estimate


def _warned_first(estimate: Estimate, doubts: list[Doubt]) -> Estimate:
    """Return the estimate with these warnings before its own."""
    warnings = [doubt.text for doubt in doubts] + estimate.warnings
    codes = [doubt.code for doubt in doubts] + estimate.codes
    return dataclasses.replace(estimate, warnings=warnings, codes=codes)


def _contradicted_pins(identifier: Identifier, reading: Reading) -> Iterator[Doubt]:
    """Yield a warning for each parameter that is held at a value which the recording excludes.

    Where equal bounds hold a parameter, the recording is identified once more with it free.
    """
    model, box = identifier.model, identifier.settings.box
    trained = identifier.training.bounds
    is_pinned = (box.span == 0) & (trained.span > 0)
    if not is_pinned.any():
        return
    wider = Box(np.minimum(box.lower, trained.lower), np.maximum(box.upper, trained.upper))
    freed = Identifier(model, dataclasses.replace(identifier.settings, box=wider))
    if (free := freed.read([reading.query])[0]) is None:
        return
    lower, upper = free.interval.ends(_CONTRADICTION_LEVEL)
    is_excluded = ((box.lower < lower) | (upper < box.lower)) & ~vague_parameters(freed, free)
    for param in np.flatnonzero(is_pinned & is_excluded).tolist():
        yield Doubt(
            "pinned_value",
            f"{model.columns.params[param]} is held at {box.lower[param]:.6g}, but the recording "
            f"puts it at {free.interval.params[param]:.4g}, so the other estimates are in doubt. "
            "Check that value, or leave it free.",
        )


def doubts_of(identifier: Identifier, reading: Reading) -> list[Doubt]:
    """Return the warnings that `identify` would give for a reading, without seeking a cause."""
    estimate = _conclude(identifier, reading, None, _Request())
    return list(map(Doubt, estimate.codes, estimate.warnings))


def _conclude(
    identifier: Identifier, reading: Reading, cause: Cause | None, request: _Request
) -> Estimate:
    """Build the Estimate from a reading, with its final interval and its warnings.

    The estimate is the members' weighted mean. Its residuals and loss are those of the leader,
    which is the first member that predicts the outputs. `segment` is the most rows that the leader
    simulated at once. A `unit` is θ scaled so that each parameter runs from 0 to 1 over Π.
    """
    box, rows = identifier.settings.box, reading.query.rows
    leader = identifier.leader(reading.estimates)
    errors, noise, spikes, loss_used, segment = identifier.members[leader].misfit(
        reading.query, identifier.settings, reading.mean.unit, reading.estimates[leader]
    )
    if not np.isfinite(np.sum(errors**2)):
        raise all_failed()
    # Vague parameters are those that this recording does not identify.
    is_vague = vague_parameters(identifier, reading)
    # The extent is the reading's interval, extended over values that cannot be ruled out, such as
    # those in a gap that cross-validation did not test.
    extent = extent_of(identifier, reading, cause, is_vague, request.level, request.is_bounded)
    doubts = all_doubts(identifier, reading, cause, is_vague, extent.is_untested, noise)
    names = [identifier.names[member] for member in reading.estimates]
    votes = map(Vote, box.at(reading.units), reading.weights)
    return Estimate(
        names=tuple(identifier.model.columns.params),
        params=reading.interval.params,
        lower=extent.ends[0],
        upper=extent.ends[1],
        covariance=extent.covariance,
        warnings=[doubt.text for doubt in doubts],
        codes=[doubt.code for doubt in doubts],
        loss=float(np.sum(errors**2) / rows.size),
        converged=bool(reading.mean.converged),
        loss_used=loss_used,
        segment=segment,
        noise=noise,
        predicted=np.asarray(rows.next_states - errors),
        residuals=errors,
        spikes=spikes,
        evaluations=int(sum(estimate.evaluations for estimate in reading.estimates.values())),
        bounds=(np.asarray(box.lower), np.asarray(box.upper)),
        votes=dict(zip(names, votes, strict=True)),
        level=request.level,
    )
