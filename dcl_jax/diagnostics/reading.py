"""What `identify` finds in a recording: the members' estimates, their mean, and the check on it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows, with_delays
from dcl_jax.data.runs import Runs, as_runs
from dcl_jax.diagnostics.check import ALARMING, Finding, motion_novelties, residual_surprises
from dcl_jax.diagnostics.residual_tests import measure
from dcl_jax.models.ensemble import Ensemble, weighted_mean
from dcl_jax.models.interface import PointEstimate, Settings, estimate_each
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.validation.intervals import Interval, interval_alone, interval_of, scaled


class Reading(NamedTuple):
    """The result for one recording. A model without an ensemble has no finding.

    Attributes:
        estimates, weights: by member, the weightiest first.
        mean: their weighted mean, in the unit cube of the searched Π.
        doubts: the warnings that members with at least half of the weight agree on, by their code.
        tested: the member whose residuals show a fault best.
        is_confounded: whether any vagueness is the work of estimated gains and offsets.
    """

    query: Runs
    estimates: dict[int, PointEstimate]
    weights: Float[np.ndarray, "members p"]
    mean: PointEstimate
    interval: Interval
    doubts: dict[str, str]
    tested: int
    finding: Finding | None = None
    is_confounded: bool = False

    @property
    def is_strange(self) -> bool:
        """Whether the residuals are unlike those of the known runs."""
        is_surprising = self.finding is not None and self.finding.surprise > ALARMING
        return is_surprising or "unexplained" in self.doubts


class Identifier:
    """A model, set up for one call of `identify`.

    If θ `may_drift`, as it may while it is tracked, a steady change of it is no fault.
    """

    def __init__(self, model: Model, settings: Settings, may_drift: bool = False) -> None:
        self.model, self.settings, self._may_drift = model, settings, may_drift
        self.names, self.members = list(model.members), list(model.members.values())
        self.validation: Any
        self.baseline: Any
        known = model.ensemble and (model.ensemble.validation, model.ensemble.baseline)
        self.validation, self.baseline = jax.tree.map(np.asarray, known) or (None, None)
        self.training = jax.tree.map(np.asarray, model.training)
        self._predictor = model.predictor(settings.loss)

    def query(self, plain: Rows) -> Runs:
        """From rows that have no delays stacked yet."""
        return as_runs(with_delays(plain, self.model.delays), self.settings.robust)

    def read(self, queries: Sequence[Runs]) -> list[Reading | None]:
        """None where no member has an answer."""
        if isinstance(self._predictor, Ensemble):
            answers = self._predictor.ask(queries, self.settings)
        else:
            alone = estimate_each(self._predictor, queries, self.settings)
            answers = [{self.names.index(NAME): each} for each in alone]
        found = [{at: each for at, each in own.items() if each.is_finite} for own in answers]
        pairs = zip(queries, found, strict=True)
        return [self._reading(query, own) if own else None for query, own in pairs]

    def leader(self, found: dict[int, PointEstimate]) -> int:
        """The first of these that predicts the outputs."""
        return max(found, key=lambda at: self.members[at].predicts)

    def _reading(self, query: Runs, found: dict[int, PointEstimate]) -> Reading:
        box, known = self.settings.box, self.validation
        if isinstance(self._predictor, OneStep):
            (mean,), weights = found.values(), np.ones((1, len(box.span)))
            bias = np.asarray(self._predictor.form.errors.param_variance)
            interval = interval_alone(mean, bias, box)
        else:
            mean, weights = weighted_mean(known, found, box)
            order = np.argsort(-weights.sum(1), kind="stable")
            found, weights = dict(list(found.items())[at] for at in order), weights[order]
            estimates = box.at(np.array([each.unit for each in found.values()]))
            own = box.at(mean.unit), scaled(mean.covariance, box.span**2)
            regressions = self._regression_share(found, weights)
            interval = interval_of(known, list(found), weights, estimates, *own, regressions)
        raised = [self.members[at].doubts(query, each, self.settings) for at, each in found.items()]
        # Each doubt is put in the words of its weightiest member.
        doubts = {
            code: text
            for own_doubts in raised[::-1]
            for code, text in own_doubts.items()
            if weights[[code in each for each in raised]].sum() >= weights.sum() / 2
        }
        reading = Reading(query, found, weights, mean, interval, doubts, self.leader(found))
        return reading if self.baseline is None else self._checked(reading)

    def _checked(self, reading: Reading) -> Reading:
        """The residuals are those of the first member that has a baseline and was asked."""
        query, baseline, surprises = reading.query, self.baseline, {}
        if test := next(
            (each for each in baseline.tests if each.member in reading.estimates), None
        ):
            own, member = reading.estimates[test.member], self.members[test.member]
            residuals = own.residuals or member.residuals(query, self.settings.box, own.unit)
            longer = query.rows.size / float(baseline.rows)
            found = measure(
                query.rows, residuals.on_host(), test.roughness, longer, self._may_drift
            )
            surprises = residual_surprises(test.statistics, found, longer) if found else {}
            reading = reading._replace(tested=test.member)
        if surprises and self.names[reading.tested] != NAME:
            # The check knows better than a member's own rule, which takes noise for a fault.
            reading.doubts.pop("unexplained", None)
        motion = motion_novelties(baseline, self.validation, query.rows, reading.interval)
        regressions = self._regression_share(reading.estimates, reading.weights)
        finding = Finding(surprises, *motion, regressions)
        return reading._replace(finding=finding)

    def _regression_share(
        self, asked: Iterable[int], weights: Float[np.ndarray, "members p"]
    ) -> Float[np.ndarray, " p"]:
        """The weight of the members that have no model of the dynamics."""
        return weights[[self.members[at].dynamics is None for at in asked]].sum(0)
