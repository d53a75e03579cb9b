"""This module reads a recording: it asks the members, averages them, and checks the result.

`identify` builds its result from such a reading, and `track` checks its recording by readings of
its parts. The check compares the residuals and the motion, such as each channel's standard
deviation, with those of the known runs.

Members give θ in the unit cube of the searched Π, where each of the p parameters runs from 0 to 1.
Delays are the past samples that a model may stack onto its state, and `plain` rows are transitions
without them.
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
from dcl_jax.models.one_step.model import ONE_STEP_NAME, OneStep
from dcl_jax.validation.intervals import Interval, interval_alone, interval_of, scaled


class Reading(NamedTuple):
    """The result for one recording.

    Attributes:
        estimates, weights: the estimate of each member that answered, by its index, and its weight
            for each parameter. The weightiest member comes first in both.
        mean: their weighted mean, in the unit cube of the searched Π.
        interval: the interval before the check widens it.
        doubts: the warnings that members with at least half of the weight agree on, by their code.
        tested: the index of the member whose residuals are checked, and searched for faults.
        finding: the result of the check. A model without an ensemble has none.
        is_confounded: whether gains or offsets were estimated, and every parameter was identifiable
            before their uncertainty was added.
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
    def units(self) -> Float[np.ndarray, "members p"]:
        """These are the members' estimates of θ, in the unit cube of the searched Π."""
        return np.array([estimate.unit for estimate in self.estimates.values()])

    @property
    def is_strange(self) -> bool:
        """Return whether the residuals are unlike those of the known runs."""
        is_surprising = self.finding is not None and self.finding.surprise > ALARMING
        return is_surprising or "unexplained" in self.doubts


def stretch_of(rows: Rows, span: slice) -> Rows:
    """Return a stretch of the rows as a recording of its own, whose first row begins a run."""
    stretch = rows.take(span)
    return stretch._replace(starts=stretch.starts | (np.arange(stretch.size) == 0))


class Identifier:
    """A model, set up for one call of `identify`.

    If θ `may_drift`, as it may while it is tracked, a steady change of it is no fault.
    """

    def __init__(self, model: Model, settings: Settings, may_drift: bool = False) -> None:
        self.model, self.settings, self._may_drift = model, settings, may_drift
        self.names, self.members = list(model.members), list(model.members.values())
        ensemble: Any = model.ensemble
        self.validation = jax.device_get(ensemble and ensemble.validation)
        self.baseline = jax.device_get(ensemble and ensemble.baseline)
        self.training = jax.device_get(model.training)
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
            # Only the one-step model, whose name is ONE_STEP_NAME, ever answers alone.
            answers = [{self.names.index(ONE_STEP_NAME): estimate} for estimate in alone]
        return list(map(self._reading, queries, answers))

    def read_rows(self, plain: Rows) -> Reading | None:
        """Return the reading of rows that have no delays stacked yet."""
        return self.read([self.query(plain)])[0]

    def leader(self, estimates: dict[int, PointEstimate]) -> int:
        """Return the first of these members that predicts the outputs, or else the first of all."""
        return max(estimates, key=lambda member: self.members[member].predicts)

    def _reading(self, query: Runs, answers: dict[int, PointEstimate]) -> Reading | None:
        """Combine the members' finite answers, by their index, into a checked reading."""
        estimates = {member: answer for member, answer in answers.items() if answer.is_finite}
        if not estimates:
            return None
        box, validation = self.settings.box, self.validation
        if isinstance(self._predictor, OneStep):
            (mean,) = estimates.values()
            weights = np.ones((1, len(box.span)))
            bias = jax.device_get(self._predictor.form.errors.param_variance)
            interval = interval_alone(mean, bias, box)
        else:
            mean, weights = weighted_mean(validation, estimates, box)
            order = np.argsort(-weights.sum(1), kind="stable")
            members = np.array(list(estimates))[order].tolist()
            estimates = {member: estimates[member] for member in members}
            weights = weights[order]
            params = box.at(np.array([estimate.unit for estimate in estimates.values()]))
            noise = scaled(mean.covariance, box.span**2)
            regressions = self._regression_share(members, weights)
            interval = interval_of(
                validation, members, weights, params, box.at(mean.unit), noise, regressions
            )
        raised = [
            self.members[member].doubts(query, estimate, self.settings)
            for member, estimate in estimates.items()
        ]
        # Each doubt is put in the words of its weightiest member.
        doubts = {
            code: text
            for member_doubts in raised[::-1]
            for code, text in member_doubts.items()
            if weights[[code in codes for codes in raised]].sum() >= weights.sum() / 2
        }
        reading = Reading(query, estimates, weights, mean, interval, doubts, self.leader(estimates))
        return reading if self.baseline is None else self._checked(reading)

    def _checked(self, reading: Reading) -> Reading:
        """Return the reading with the finding of the check on its residuals and its motion.

        The baseline lists the members whose residuals were measured on the known runs, in order of
        preference. The first of them that answered this query is tested.
        """
        query, box = reading.query, self.settings.box
        surprises: dict[str, float] = {}
        if tests := [test for test in self.baseline.tests if test.member in reading.estimates]:
            test = tests[0]
            reading = reading._replace(tested=test.member)
            estimate, member = reading.estimates[test.member], self.members[test.member]
            residuals = (
                estimate.residuals or member.residuals(query, box, estimate.unit)
            ).on_host()
            longer = query.rows.size / float(self.baseline.rows)
            if measured := measure(query.rows, residuals, test.roughness, longer, self._may_drift):
                surprises = residual_surprises(test.statistics, measured, longer)
        if surprises and self.names[reading.tested] != ONE_STEP_NAME:
            # The check knows better than a member's own rule, which takes noise for a fault. The
            # one-step model's rule allows for noise, and so stands.
            reading.doubts.pop("unexplained", None)
        motion = motion_novelties(self.baseline, self.validation, query.rows, reading.interval)
        regressions = self._regression_share(reading.estimates, reading.weights)
        return reading._replace(finding=Finding(surprises, *motion, regressions))

    def _regression_share(
        self, asked: Iterable[int], weights: Float[np.ndarray, "members p"]
    ) -> Float[np.ndarray, " p"]:
        """Return the total weight of the `asked` members that have no model of the dynamics."""
        return weights[[self.members[member].dynamics is None for member in asked]].sum(0)
