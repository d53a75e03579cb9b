"""A model's predictors, set up for one call of `identify`: their vote, and the check on it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from dcl_jax.data.recordings import Rows, with_delays
from dcl_jax.diagnostics.check import Finding, check
from dcl_jax.models import ensemble as vote
from dcl_jax.models.ensemble import Combined, Majority
from dcl_jax.models.interface import Fit, Predictor, Recorded, Settings
from dcl_jax.models.one_step.form import Model
from dcl_jax.models.one_step.model import NAME, Stepwise
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.record import Baseline, CrossValidation


class Reading(NamedTuple):
    """Of one recording. A model without a trial has no finding.

    Attributes:
        examiner: the seat whose residuals show a fault best.
        is_confounded: whether any vagueness is the work of estimated gains and offsets.
    """

    query: Recorded
    ballots: dict[int, Any]
    combined: Combined
    majority: Majority
    finding: Finding | None
    examiner: int
    is_confounded: bool = False

    @property
    def is_strange(self) -> bool:
        found = self.finding is not None and self.finding.is_strange
        return found or "unexplained" in self.majority.doubts


def seats_of(model: Model) -> tuple[tuple[str, ...], list[Any]]:
    own = Stepwise(model.without_panel)
    if model.panel is None:
        return (NAME,), [own]
    return model.panel.names, [own, *model.panel.others]


def _alone(own: Any) -> Combined:
    bias = 1 - own.noise_variance / (np.diag(own.whole_covariance) + TINY)
    weights = {0: np.ones(len(own.unit))}
    return Combined(own.unit, own.whole_covariance, own.reach, own.covariance, weights, bias)


class Identifier:
    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.names, seats = seats_of(model)
        self.predictors: list[Predictor] = seats
        self.one_step: Model = seats[0].model
        self.on_host: Model = jax.tree.map(np.asarray, self.one_step)
        self.trial: CrossValidation | None
        self.baseline: Baseline | None
        known = model.panel and (model.panel.trial, model.panel.baseline)
        self.trial, self.baseline = jax.tree.map(np.asarray, known) or (None, None)

    def recorded(self, plain: Rows) -> Recorded:
        """From rows that have no delays stacked yet."""
        return Recorded(with_delays(plain, self.model.delays), self.settings.robust)

    def read(self, queries: Sequence[Recorded]) -> list[Reading | None]:
        """None where no predictor has an answer."""
        if self.trial is not None and self.settings.loss == "auto":
            spans = np.asarray(self.settings.box.span)
            cast = vote.collect_ballots(self.predictors, self.trial, queries, self.settings)
            verdicts = [vote.count(self.trial, each, spans) if each else None for each in cast]
        else:
            alone = list(self.predictors[0].ballots(queries, self.settings))
            cast = [{} if ballot is None else {0: ballot} for ballot in alone]
            verdicts = [_alone(ballot) if ballot else None for ballot in alone]
        return [
            combined and self._checked(query, ballots, combined)
            for query, ballots, combined in zip(queries, cast, verdicts, strict=True)
        ]

    def _checked(self, query: Recorded, ballots: dict[int, Fit], combined: Combined) -> Reading:
        majority = vote.majority(ballots, combined)
        seat = max(ballots, key=lambda at: combined.weights[at].sum())
        if self.trial is None or self.baseline is None:
            return Reading(query, ballots, combined, majority, None, seat)
        examined = None
        if examiner := next((e for e in self.baseline.examiners if e.seat in ballots), None):
            seat = examiner.seat
            misfit = self.predictors[seat].misfit_behind(ballots[seat], query, self.settings.box)
            examined = misfit and (examiner, misfit)
        finding = check(
            self.baseline,
            query.rows,
            combined,
            self.trial,
            examined,
            np.asarray(self.settings.box.span),
        )
        if finding.is_examined and seat:
            # The check knows better than a predictor's own rule, which takes noise for a fault.
            majority.doubts.pop("unexplained", None)
        return Reading(query, ballots, combined, majority, finding, seat)
