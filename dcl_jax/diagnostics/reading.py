"""What `identify` finds in a recording: the members' estimates, their mean, and the check on it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.query import Query, as_query
from dcl_jax.data.recordings import Rows, with_delays
from dcl_jax.diagnostics.check import Finding, check
from dcl_jax.models.ensemble import member_weights, weighted_mean
from dcl_jax.models.interface import PointEstimate, Settings, estimate_each
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.model import NAME
from dcl_jax.validation.hausman import disputed_shift
from dcl_jax.validation.intervals import Interval, interval_alone, interval_of
from dcl_jax.validation.record import NEGLIGIBLE, standings


class Reading(NamedTuple):
    """Of one recording. A model without an ensemble has no finding.

    Attributes:
        estimates, weights: by member, the weightiest first.
        median, converged, doubts: what members with at least half of the weight agree on.
        tested: the member whose residuals show a fault best.
        is_confounded: whether any vagueness is the work of estimated gains and offsets.
    """

    query: Query
    estimates: dict[int, PointEstimate]
    weights: Float[np.ndarray, "members p"]
    interval: Interval
    median: Float[np.ndarray, " p"]
    converged: bool
    doubts: dict[str, str]
    tested: int
    finding: Finding | None = None
    is_confounded: bool = False

    @property
    def is_strange(self) -> bool:
        return (
            self.finding is not None and self.finding.is_strange
        ) or "unexplained" in self.doubts


class Identifier:
    """A model, set up for one call of `identify`."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings, self.spans = model, settings, np.asarray(settings.box.span)
        self.names, self.members = list(model.members), list(model.members.values())
        self.on_host = jax.tree.map(np.asarray, model.form)
        self.validation: Any
        self.baseline: Any
        known = model.ensemble and (model.ensemble.validation, model.ensemble.baseline)
        self.validation, self.baseline = jax.tree.map(np.asarray, known) or (None, None)

    def query(self, plain: Rows) -> Query:
        """From rows that have no delays stacked yet."""
        return as_query(with_delays(plain, self.model.delays), self.settings.robust)

    def read(self, queries: Sequence[Query]) -> list[Reading | None]:
        """None where no member has an answer."""
        found: list[dict[int, PointEstimate]] = [{} for _ in queries]

        def ask(member: int, wanted: list[int]) -> None:
            answers = estimate_each(
                self.members[member], [queries[at] for at in wanted], self.settings
            )
            for at, answer in zip(wanted, answers, strict=True):
                found[at] |= {} if answer is None else {member: answer}

        if self.validation is None or self.settings.loss != "auto":
            ask(0, list(range(len(queries))))
        else:
            free = (self.spans > 0) | ~self.spans.any()
            predicts = [each.predicts for each in self.members]
            shares = standings(self.validation.weights[:, free], predicts)
            for member in np.argsort(-shares, kind="stable").tolist():
                # Reserves are asked only where the leaders fall short.
                rivals = [{at: own[at] for at in own if predicts[at]} for own in found]
                leading = [self._weights(own).max(0) if own else 0 * self.spans for own in rivals]
                needed = self.validation.weights[member] >= NEGLIGIBLE * np.reshape(
                    leading, (-1, len(free))
                )
                ask(
                    member,
                    np.flatnonzero(
                        needed[:, free].any(1) | (shares[member] >= NEGLIGIBLE)
                    ).tolist(),
                )
        return [
            self._reading(*pair) if pair[1] else None for pair in zip(queries, found, strict=True)
        ]

    def leader(self, found: dict[int, PointEstimate]) -> int:
        """The first of these that predicts the outputs."""
        return max(found, key=lambda at: self.members[at].predicts)

    def disputed(self, reading: Reading) -> Float[np.ndarray, " p"]:
        """As `disputed_shift`."""
        if len(reading.estimates) == 1:
            return np.zeros(len(self.spans))
        predicts, box = [each.predicts for each in self.members], self.settings.box
        return disputed_shift(self.validation, reading.estimates, reading.weights, predicts, box)

    def _weights(self, found: dict[int, PointEstimate]) -> np.ndarray:
        return np.asarray(member_weights(self.validation, found, self.settings.box))

    def _reading(self, query: Query, found: dict[int, PointEstimate]) -> Reading:
        if self.validation is None or self.settings.loss != "auto":
            mean, weights = found[0], np.ones_like(self.spans[None])
            interval = interval_alone(mean, self.on_host.errors.param_variance, self.spans)
        else:
            shares = self._weights(found) / self._weights(found).sum(0)
            order = np.array(list(found))[np.argsort(-shares.sum(1), kind="stable")]
            found = {at: found[at] for at in order.tolist()}
            mean, weights = weighted_mean(self.validation, found, self.settings.box)
            interval = interval_of(self.validation, found, mean, weights, self.settings.box)
            # A regression has no model of the noise, so its misfit passes for noise too.
            regressions = weights[[self.members[at].dynamics is None for at in found]].sum(0)
            interval = interval._replace(bias=np.maximum(interval.bias, regressions))
        raised = [self.members[at].doubts(query, each, self.settings) for at, each in found.items()]
        # Each doubt is put in the words of its weightiest member.
        doubts = {
            code: text
            for own in raised[::-1]
            for code, text in own.items()
            if weights[[code in each for each in raised]].sum() >= weights.sum() / 2
        }
        units = [each.unit for each in found.values()]
        median = np.quantile(units, 0.5, axis=0, weights=weights, method="inverted_cdf")
        agreed = median, bool(mean.converged), doubts
        reading = Reading(query, found, weights, interval, *agreed, self.leader(found))
        return reading if self.baseline is None else self._checked(reading)

    def _checked(self, reading: Reading) -> Reading:
        query, found, tested = reading.query, reading.estimates, None
        if test := next((each for each in self.baseline.tests if each.member in found), None):
            own, member = found[test.member], self.members[test.member]
            residuals = own.residuals or member.residuals(query, self.settings.box, own.unit)
            reading, tested = reading._replace(tested=test.member), (test, residuals.on_host())
        finding = check(
            self.baseline, query.rows, reading.interval, self.validation, tested, self.settings.box
        )
        if finding.is_tested and self.names[reading.tested] != NAME:
            # The check knows better than a member's own rule, which takes noise for a fault.
            reading.doubts.pop("unexplained", None)
        return reading._replace(finding=finding)
