"""This module reads a recording: it asks the members, averages them, and checks the result.

`identify` builds its result from such a reading, and `track` uses them to check its recording.
"""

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
    """The result for one recording.

    Attributes:
        estimates, weights: each member's estimate, by its index, and its weights, the weightiest
            first.
        mean: their weighted mean, in the unit cube of the searched Π.
        interval: the interval before the check widens it.
        doubts: the warnings that members with at least half of the weight agree on, by their code.
        tested: the member whose residuals show a fault best.
        finding: the result of the check. A model without an ensemble has none.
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
        """Return whether the residuals are unlike those of the known runs."""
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
        records = model.ensemble and (model.ensemble.validation, model.ensemble.baseline)
        self.validation, self.baseline = jax.tree.map(np.asarray, records) or (None, None)
        self.training = jax.tree.map(np.asarray, model.training)
        self._predictor = model.predictor(settings.loss)

    def query(self, plain: Rows) -> Runs:
        """Return the query for rows that have no delays stacked yet."""
        return as_runs(with_delays(plain, self.model.delays), self.settings.robust)

    def read(self, queries: Sequence[Runs]) -> list[Reading | None]:
        """Return a reading of each query, or None where no member has a finite answer."""
        if isinstance(self._predictor, Ensemble):
            answers = self._predictor.ask(queries, self.settings)
        else:
            alone = estimate_each(self._predictor, queries, self.settings)
            answers = [{self.names.index(NAME): estimate} for estimate in alone]
        finite = [
            {at: estimate for at, estimate in answer.items() if estimate.is_finite}
            for answer in answers
        ]
        pairs = zip(queries, finite, strict=True)
        return [
            self._reading(query, estimates) if estimates else None for query, estimates in pairs
        ]

    def leader(self, estimates: dict[int, PointEstimate]) -> int:
        """Return the first of these members that predicts the outputs, or else the first of all."""
        return max(estimates, key=lambda at: self.members[at].predicts)

    def _reading(self, query: Runs, by_member: dict[int, PointEstimate]) -> Reading:
        """Combine the members' estimates, by their index, into a checked reading."""
        box, validation = self.settings.box, self.validation
        if isinstance(self._predictor, OneStep):
            (mean,), weights = by_member.values(), np.ones((1, len(box.span)))
            bias = np.asarray(self._predictor.form.errors.param_variance)
            interval = interval_alone(mean, bias, box)
        else:
            mean, weights = weighted_mean(validation, by_member, box)
            order = np.argsort(-weights.sum(1), kind="stable")
            by_member, weights = dict(list(by_member.items())[at] for at in order), weights[order]
            estimates = box.at(np.array([estimate.unit for estimate in by_member.values()]))
            mean_and_noise = box.at(mean.unit), scaled(mean.covariance, box.span**2)
            regressions = self._regression_share(by_member, weights)
            interval = interval_of(
                validation, list(by_member), weights, estimates, *mean_and_noise, regressions
            )
        raised = [
            self.members[at].doubts(query, estimate, self.settings)
            for at, estimate in by_member.items()
        ]
        # Each doubt is put in the words of its weightiest member.
        doubts = {
            code: text
            for member_doubts in raised[::-1]
            for code, text in member_doubts.items()
            if weights[[code in codes for codes in raised]].sum() >= weights.sum() / 2
        }
        reading = Reading(query, by_member, weights, mean, interval, doubts, self.leader(by_member))
        return reading if self.baseline is None else self._checked(reading)

    def _checked(self, reading: Reading) -> Reading:
        """Return the reading with the finding of the check on its residuals and its motion.

        The residuals are those of the first member that has a baseline and was asked.
        """
        query, baseline, surprises = reading.query, self.baseline, {}
        if test := next(
            (option for option in baseline.tests if option.member in reading.estimates), None
        ):
            estimate, member = reading.estimates[test.member], self.members[test.member]
            residuals = estimate.residuals or member.residuals(
                query, self.settings.box, estimate.unit
            )
            longer = query.rows.size / float(baseline.rows)
            statistics = measure(
                query.rows, residuals.on_host(), test.roughness, longer, self._may_drift
            )
            surprises = (
                residual_surprises(test.statistics, statistics, longer) if statistics else {}
            )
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
        """Return the total weight of the `asked` members that have no model of the dynamics."""
        return weights[[self.members[at].dynamics is None for at in asked]].sum(0)
