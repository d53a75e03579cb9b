"""Model averaging: the ensemble's estimate is a weighted mean of its members' estimates.

The weights w_k come from cross-validation. Grid search and refinement need a loss, so the ensemble
also has one that is least at that mean.

Near its own estimate θ_k, member k's loss is l_k + H_k (θ - θ_k)². So

    L(θ) ∝ Σ_k (w_k / H_k) · loss_k(θ)

is least at the weighted mean Σ_k w_k θ_k, to first order.

There are p parameters. A name `unit` holds θ in the unit cube, where each parameter's range in Π is
scaled to run from 0 to 1. A member "can read" a query whose runs are long enough for it.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.runs import Runs
from dcl_jax.models.interface import (
    PointEstimate,
    Prediction,
    Predictor,
    Residuals,
    Settings,
    estimate_each,
)
from dcl_jax.models.windows.model import Window
from dcl_jax.models.windows.recursion import Recursion
from dcl_jax.runtime.checks import AnyArray, is_traced, namespace
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box
from dcl_jax.search.levenberg import in_unit_cube
from dcl_jax.search.loss import Loss, Quadratic
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.record import (
    NEGLIGIBLE,
    Baseline,
    Bias,
    CrossValidation,
    bias_variance,
    standings,
)
from dcl_jax.validation.weights import on_recording

# A descent from a member's estimate to the least of its loss starts next to its goal. It takes at
# most _ALIGNING_STEPS, and ends when a step would gain less than the fraction
# _ALIGNING_TOLERANCE of the loss.
_ALIGNING_STEPS, _ALIGNING_TOLERANCE = 10, 1e-7
# This is added to each curvature in the unit cube, as a share of the loss. The losses are divided
# by their curvatures, and a member that sees nothing of θ must not be amplified.
_FLAT = 1e-4
# To track is to follow a changing θ sample by sample. A Kalman filter answers sooner than a window,
# so the windows track only if the filter's model has at least _FAR_BETTER times the error of the
# best window. Then the best _TRACKERS windows do.
_FAR_BETTER, _TRACKERS = 2.0, 4


class Ensemble(Predictor):
    """An ensemble holds the members, and what cross-validation found of them.

    Attributes:
        box: Π, the range of the known runs' parameters.
        validation: the members' weights, and their errors on the runs that were left out.
        baseline: what an ordinary recording is like, for the check of a query.
        notes: remarks for the report, as on known runs that disagree, and on kinds that could not
            be fitted.
        importance: a copy of the members' weights, for the parameters that vary. It and
            `simulator` are static, so that the members to run are known under jit.
        simulator: the index of the best member that a Kalman filter can run, if any. That member
            forecasts, tracks and designs inputs.
        recursion: the windows' forecaster, if any.
        known: the runs and folds of the cross-validation, cut to a bounded size.
        trackers: the indices of the windows that track in place of the simulator, if they identify
            far better.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    members: tuple[Predictor, ...]
    box: Box
    validation: CrossValidation
    baseline: Baseline
    notes: tuple[str, ...] = eqx.field(static=True)
    importance: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    simulator: int | None = eqx.field(static=True)
    recursion: Recursion | None = None
    known: KnownRuns | None = None
    trackers: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def least_rows(self) -> int:
        return min(member.least_rows for member in self.members)

    def can_read(self, query: Runs) -> bool:
        return any(member.can_read(query) for member in self.members)

    @property
    def dynamics(self) -> Any:
        return None if self.simulator is None else self.members[self.simulator].dynamics

    def active(self, query: Runs) -> list[int]:
        """Return the indices of the members to run on the query, the weightiest first.

        They are those that can read it, and whose weight is not negligible beside the greatest
        weight among those that predict outputs.
        """
        readers = np.flatnonzero([member.can_read(query) for member in self.members])
        if not len(readers):
            return []
        predicts = [self.members[at].predicts for at in readers]
        shares = standings(np.array(self.importance)[readers], predicts)
        return readers[np.argsort(-shares, kind="stable")[: np.sum(shares >= NEGLIGIBLE)]].tolist()

    def leader(self, query: Runs) -> Predictor:
        """Return the weightiest active member, with preference for those that predict outputs."""
        return max((self.members[at] for at in self.active(query)), key=attrgetter("predicts"))

    def bias(self, members: Sequence[int]) -> Bias:
        """Return the cross-validated error of these members' weighted mean, less that of noise."""
        record = jax.device_get(self.validation)
        chosen = np.array(members)
        shares = record.weights[chosen] / record.weights[chosen].sum(0)
        errors = np.einsum("sp,srp->rp", shares, record.errors[chosen])
        # `left_out.mean` averages over the left-out runs. Where both levels and groups were left
        # out, it takes the worse of the two means.
        squares = record.left_out.mean(errors[None] ** 2)[0]
        noise = np.sum(shares * record.variances[chosen], axis=0)
        return Bias(bias_variance(squares, noise, record.runs) ** 0.5, record.in_ratios)

    def ask(self, queries: Sequence[Runs], settings: Settings) -> list[dict[int, PointEstimate]]:
        """Return for each query its active members' estimates, by index, the weightiest first."""
        by_query: list[dict[int, Any]] = [dict.fromkeys(self.active(query)) for query in queries]
        for member, predictor in enumerate(self.members):
            asked = [at for at, by_member in enumerate(by_query) if member in by_member]
            answers = estimate_each(predictor, [queries[at] for at in asked], settings)
            for at, answer in zip(asked, answers, strict=True):
                by_query[at][member] = answer
        return by_query

    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        return weighted_mean(self.validation, self.ask([query], settings)[0], settings.box)[0]

    def loss(self, query: Runs) -> Loss:
        """Return a loss that is least at the ensemble's estimate, to first order.

        Its scales and shifts are constants, which have no derivative by the query.
        """
        # Under jit, stop_gradient would also turn the runs' lengths into traced values.
        traced, concrete = eqx.partition((self, query), is_traced)
        frozen, frozen_query = eqx.combine(jax.lax.stop_gradient(traced), concrete)
        (estimates,) = frozen.ask([frozen_query], Settings(self.box))
        weights = _member_weights(self.validation, estimates, self.box)
        losses = tuple(self.members[at].loss(query) for at in estimates)
        aligned = [
            _aligned(jax.lax.stop_gradient(loss), self.box, estimate.unit)
            for loss, estimate in zip(losses, estimates.values(), strict=True)
        ]
        return EnsembleLoss(losses, *_scales(self.box, weights / weights.sum(0), aligned))

    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        return self.leader(query).residuals(query, box, unit)

    def predict(
        self, query: Runs, params: Float[AnyArray, " p"], simulated: bool = False
    ) -> Prediction:
        at = self.simulator if simulated else None
        member = self.leader(query) if at is None else self.members[at]
        return member.predict(query, params, simulated)


def make_ensemble(
    names: tuple[str, ...],
    members: tuple[Predictor, ...],
    box: Box,
    validation: CrossValidation,
    **fields: Any,
) -> Ensemble:
    """Return the ensemble of these members. `fields` are its further attributes.

    Of the members with dynamics, the one with the least cross-validated error is the simulator.
    """
    free = box.span > 0
    importance = tuple(map(tuple, validation.weights[:, free | ~free.any()].tolist()))
    # `usual_squares` are the members' mean squared errors in cross-validation, plus expected noise.
    logs = np.log(validation.usual_squares)[:, np.ptp(validation.truths, axis=0) > 0].sum(1)
    with_dynamics = [at for at, member in enumerate(members) if member.dynamics is not None]
    simulator = min(with_dynamics, key=lambda at: logs[at], default=None)
    fields |= {"importance": importance, "simulator": simulator}
    return Ensemble(names, members, box, validation, **fields)


def choose_trackers(ensemble: Ensemble) -> tuple[int, ...]:
    """Return the indices of the windows that track, or none if the simulator does well enough.

    They are the few with the most weight per row that they need, and the one that needs the fewest
    rows, which gives the first estimate soonest.
    """
    validation, members = ensemble.validation, ensemble.members
    windows = [at for at, member in enumerate(members) if isinstance(member, Window)]
    logs = np.log(validation.usual_squares[:, ensemble.box.span > 0]).mean(1) / 2
    simulator_log = np.inf if ensemble.simulator is None else logs[ensemble.simulator]
    if not windows or simulator_log < logs[windows].min() + np.log(_FAR_BETTER):
        return ()
    best = sorted(windows, key=lambda at: -validation.weights[at].sum() / members[at].least_rows)
    shortest = min(windows, key=lambda at: members[at].least_rows)
    return tuple(dict.fromkeys([*best[:_TRACKERS], shortest]))


def _member_weights(
    validation: CrossValidation, estimates: Mapping[int, PointEstimate], box: Box
) -> Float[AnyArray, "members p"]:
    """Return the members' weights on one recording. They do not yet sum to 1.

    They are the weights of cross-validation, lowered where this recording is noisier, shorter or
    quieter for a member than the known ones were. A member that failed has a weight of 0.
    """
    xp = namespace(validation, estimates, box)
    fields = validation.weights, validation.usual_squares, validation.variances
    weights, squares, usual_noise = (xp.asarray(field)[np.array([*estimates])] for field in fields)
    noise = []
    for estimate in estimates.values():
        # These factors lead from the unit cube to the scale of the recorded errors, θ or ln θ.
        spans = box.span / validation.sizes(box.at(xp.nan_to_num(estimate.unit)))
        noise.append(xp.diag(estimate.covariance) * spans**2)
    is_finite = xp.array([estimate.is_finite for estimate in estimates.values()])[:, None]
    extra_noise = xp.where(is_finite, xp.array(noise), 0) - usual_noise
    return xp.where(is_finite, on_recording(weights, squares, extra_noise), 0)


def weighted_mean(
    validation: CrossValidation, estimates: Mapping[int, PointEstimate], box: Box
) -> tuple[PointEstimate, Float[Any, "members p"]]:
    """Return the weighted mean of the members' estimates, and the weights, which sum to 1.

    The members share the recording's noise, so it cannot average out, and the covariance is the
    weighted mean of theirs. A parameter whose labels span decades is `in_ratios`: its errors are
    measured in ln θ, and its mean is geometric.
    """
    xp = namespace(validation, estimates, box)
    weights = _member_weights(validation, estimates, box)
    weights = weights / weights.sum(0, keepdims=True)

    def stacked(field: str) -> Any:
        return xp.nan_to_num(xp.array(list(map(attrgetter(field), estimates.values()))))

    units = stacked("unit")
    # A size is θ for a parameter in ratios, and otherwise 1. `growth` is the sizes' geometric mean
    # over the first member's size.
    sizes = validation.sizes(box.lower[None] + box.span[None] * units)
    growth = xp.exp(xp.sum(weights * xp.log(sizes / sizes[:1]), axis=0))
    # The mean is summed as a shift from the first member, so that members that all lie on a face of
    # Π leave it exactly there.
    by_ratios = sizes[0] * (growth - 1) / xp.where(box.span > 0, box.span, 1.0)
    shift = xp.where(validation.in_ratios, by_ratios, xp.sum(weights * (units - units[:1]), axis=0))
    # The roots of the weights also rescale each member's errors to the size of the mean.
    roots = xp.sqrt(weights) * (sizes[0] * growth)[None] / sizes
    mean = PointEstimate(
        unit=units[0] + shift,
        covariance=xp.einsum("sp,spq,sq->pq", roots, stacked("covariance"), roots),
        noise_variance=xp.sum(roots**2 * stacked("noise_variance"), axis=0),
        residual_ratio=xp.sum(roots**2 * stacked("residual_ratio"), axis=0),
        blind=xp.sum(weights * stacked("blind"), axis=0) > 0.5,
        is_finite=stacked("is_finite").any(),
        converged=weights.mean(1) @ stacked("converged") >= 0.5,
        evaluations=stacked("evaluations").sum(),
    )
    return mean, weights


class EnsembleLoss(Loss):
    """The ensemble's loss is Σ_k scales_k · loss_k(θ + shifts_k), which is about 1 at its least.

    The shifts move each member's least loss to that member's own estimate.
    """

    losses: tuple[Loss, ...]
    scales: Float[AnyArray, " members"]
    shifts: Float[AnyArray, "members p"]

    def _total(self, parts: list[Any]) -> Any:
        """Return the scaled sum of the members' parts. A scale of 0 adds 0, even for NaN."""

        def scaled(*values: Array) -> Any:
            return sum(jnp.where(s > 0, s * v, 0) for s, v in zip(self.scales, values, strict=True))

        return jax.tree.map(scaled, *parts)

    def __call__(self, params: Float[AnyArray, " p"]) -> Float[Array, ""]:
        return self._total([loss(params + self.shifts[at]) for at, loss in enumerate(self.losses)])

    def quadratic(self, params: Float[AnyArray, " p"]) -> Quadratic:
        parts = [loss.quadratic(params + self.shifts[at]) for at, loss in enumerate(self.losses)]
        return self._total(parts)

    @property
    def working_floats(self) -> int:
        return sum(loss.working_floats for loss in self.losses)


@jit
def _aligned(loss: Loss, box: Box, unit: Float[AnyArray, " p"]) -> tuple[Array, Quadratic]:
    """Return the shift from a member's estimate to its loss's least point, and a Quadratic there.

    The shift is in the user's units, and the loss's quadratic model is in the unit cube. The two
    points differ where the estimate is a mean over several settings of the member, ignores spikes,
    or comes from a simulation.
    """
    end = in_unit_cube(partial(loss.in_cube, box), _ALIGNING_STEPS, _ALIGNING_TOLERANCE).run(unit)
    return jnp.nan_to_num(end.point - unit) * box.span, end.local


@jit
def _scales(
    box: Box, weights: Float[AnyArray, "members p"], aligned: list[tuple[Array, Quadratic]]
) -> tuple[Float[Array, " members"], Float[Array, "members p"]]:
    """Return the EnsembleLoss's scales and shifts. Member k's scale goes with w_k / H_k.

    `aligned` holds each member's result of `_aligned`.
    """
    shifts, local = jax.tree.map(lambda *fields: jnp.stack(fields), *aligned)
    least = jnp.nan_to_num(local.loss, posinf=1) + TINY
    free = (box.span > 0)[None, :]
    shares = jnp.sum(weights * free, axis=1) * jnp.isfinite(local.loss)
    curvatures = jnp.nan_to_num(jax.vmap(jnp.diag)(local.curvature)) / least[:, None] + _FLAT
    # With several parameters, H_k is the mean over them of member k's curvature, each taken
    # relative to the members' weighted mean curvature in that parameter.
    scales = shares / jnp.sum(free * curvatures / (shares @ curvatures)[None, :], axis=1)
    return jnp.where(scales.sum() > 0, scales / scales.sum(), 1) / least, shifts
