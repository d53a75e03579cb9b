"""`identify`: the ensemble's estimate, its interval, and what gives cause for doubt."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dcl_jax.data.query import as_query
from dcl_jax.diagnostics.calibration import asked_faults, calibrate, checked_names
from dcl_jax.diagnostics.causes import Cause, find_cause
from dcl_jax.diagnostics.doubts import all_doubts
from dcl_jax.diagnostics.faults import GAIN, OFFSET, Fault, names_of, undo
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.estimation.estimate import Estimate, Vote
from dcl_jax.estimation.sound_channels import Sound, sound_channels
from dcl_jax.models.checks import (
    all_failed,
    kept_recordings,
    query_rows,
    require_model,
    search_box,
    too_short_for,
)
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.runtime.checks import as_level, as_positive, is_traced, require_choice, require_count
from dcl_jax.runtime.numbers import USUAL_LEVEL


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
    """The parameters of the machine that made `query`, with intervals and warnings.

    Args:
        query: a Trajectory or Transitions. A list of them gives one joint estimate.
        loss: "auto" uses the model's ensemble. "one_step" and "simulation" ask the one-step
            model alone, with that loss.
        noise: each state's sensor noise, as a standard deviation, for the one-step model. By
            default it is estimated.
        bounds: Π as (lower, upper). By default the box of the training parameters. Equal bounds
            hold a parameter fixed.
        search: "multistart", or "evolution" to find the one-step model's starts without gradients.
        robust: ignore isolated spikes.
        gains, offsets: names of outputs or inputs whose calibration may have drifted since the
            known runs. Their gain or offset is estimated with θ, which widens its interval.
        level: the share of such intervals that should hold the truth. It changes no warning.
        seed: for "evolution".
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
    """`identify` for each of many independent queries, shared out among the devices."""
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
    named = [
        checked_names(model.columns, own, what) for own, what in ((gains, GAIN), (offsets, OFFSET))
    ]
    sound = [sound_channels(model, query, loss == "auto") for query in queries]
    estimates: dict[int, Estimate] = {}
    # Queries with the same dead sensors share a model.
    for reader in {id(each.model): each.model for each in sound}.values():
        own = [at for at, each in enumerate(sound) if each.model is reader]
        found = _by_one_model(reader, [sound[at].recordings for at in own], settings, named, level)
        for at, estimate in zip(own, found, strict=True):
            estimates[at] = _with_all_channels(estimate, sound[at])
    return [estimates[at] for at in range(len(sound))]


def _with_all_channels(estimate: Estimate, sound: Sound) -> Estimate:
    outputs = sound.model.channels.outputs
    return dataclasses.replace(
        estimate,
        warnings=[*(doubt.text for doubt in sound.doubts), *estimate.warnings],
        codes=[*(doubt.code for doubt in sound.doubts), *estimate.codes],
        noise=outputs.deviations(estimate.noise),
        predicted=outputs.expand(estimate.predicted),
        residuals=outputs.changes(estimate.residuals),
    )


def _by_one_model(
    whole: Model, queries: list[Any], settings: Settings, named: list[list[str]], level: float
) -> list[Estimate]:
    """`named` are the channels whose gains, and whose offsets, were asked for."""
    model, loss, robust = whole.core, settings.loss, settings.robust
    queries = [kept_recordings(whole, query) for query in queries]
    recorded = [as_query(query_rows(model, query), robust) for query in queries]
    if loss != "auto":
        model._one_step(f"loss={loss!r}")
    for query in recorded:
        if not any(member.can_read(query) for member in model.members.values()):
            raise too_short_for(model.predictor(), query, "auto")
    asked, noise = asked_faults(model, *named), whole.channels.outputs.take(settings.noise)
    identifier = Identifier(model, dataclasses.replace(settings, noise=noise))
    readings = zip(queries, identifier.read(recorded), strict=True)
    return [_estimate(identifier, query, reading, asked, level) for query, reading in readings]


def _estimate(
    identifier: Identifier,
    query: Any,
    reading: Reading | None,
    asked: Sequence[Fault],
    level: float,
) -> Estimate:
    """Correct what the user asked for, then seek the cause of whatever is still strange."""
    if reading is None:
        raise all_failed()
    if not (asked or reading.is_strange):
        return _conclude(identifier, reading, None, (), level)
    plain = query_rows(identifier.model, query, stacked=False)
    reading, known = calibrate(identifier, plain, reading, asked) if asked else (reading, ())
    cause = find_cause(identifier, undo(plain, known), reading) if reading.is_strange else None
    return _conclude(identifier, reading, cause, known, level)


def _errors(
    identifier: Identifier, reading: Reading
) -> tuple[np.ndarray, np.ndarray, int, str, int]:
    """As `OneStep.errors_at`. Without a one-step model they are the leading member's."""
    settings, unit, found = identifier.settings, reading.interval.unit, reading.estimates
    if NAME in identifier.names:
        return OneStep(identifier.model.form).errors_at(reading.query, settings, unit, found.get(0))
    leader = identifier.members[identifier.leader(found)]
    measured, predicted, used = jax.device_get(leader.predict(reading.query, settings.box.at(unit)))
    errors = measured - predicted
    return errors, np.sqrt(np.sum(errors**2, axis=0) / used.sum(0).clip(1)), 0, "one_step", 1


def _conclude(
    identifier: Identifier,
    reading: Reading,
    cause: Cause | None,
    known: Sequence[Fault],
    level: float,
) -> Estimate:
    model, settings, rows = identifier.model, identifier.settings, reading.query.rows
    box, unit, found = settings.box, reading.interval.unit, reading.estimates
    # The interval widens by how strange the recording is, and to hold the answers that its cause
    # or the other members would give. About two deviations make an interval.
    shifts = np.reshape(cause.units if cause else [], (-1, len(unit))) - unit
    shifts = np.vstack([shifts, identifier.disputed(reading)])
    factors = reading.finding.factors if reading.finding else 1.0
    interval = reading.interval.widened(factors, shifts.T @ shifts / 2)
    errors, noise, spikes, loss_used, segment = _errors(identifier, reading)
    if not np.isfinite(np.sum(errors**2)):
        raise all_failed()
    doubts = all_doubts(identifier, reading, cause, noise)
    gains, offsets = (
        {names_of(model.columns, each)[0]: each.value for each in known if each.kind == kind}
        for kind in (GAIN, OFFSET)
    )
    lower, upper = map(box.at, interval.ends(level))
    members = zip(found.items(), reading.weights, strict=True)
    return Estimate(
        tuple(model.columns.params),
        box.at(unit),
        lower,
        upper,
        interval.covariance * np.outer(box.span, box.span),
        [doubt.text for doubt in doubts],
        float(np.sum(errors**2) / rows.size),
        reading.converged,
        loss_used,
        segment,
        noise,
        np.asarray(rows.next_states - errors),
        errors,
        spikes,
        int(sum(each.evaluations for each in found.values())),
        (np.asarray(box.lower), np.asarray(box.upper)),
        {identifier.names[at]: Vote(box.at(own.unit), weight) for (at, own), weight in members},
        [doubt.code for doubt in doubts],
        gains,
        offsets,
        level,
    )
