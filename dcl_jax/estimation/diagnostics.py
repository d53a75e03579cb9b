"""Reasons not to trust an estimate, in plain words."""

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.estimation.vote import Majority, Verdict
from dcl_jax.model.form import Box, Model
from dcl_jax.predictors.interface import VAGUE

# A share of a coordinate's trained range.
_MARGIN = 0.05


def all_warnings(
    model: Model,
    rows: Rows,
    box: Box,
    verdict: Verdict,
    majority: Majority,
    noise: Float[np.ndarray, " n"],
    unbounded: Bool[np.ndarray, " n"],
) -> list[str]:
    params, doubts = box.at(verdict.unit), dict(majority.doubts)
    return [
        *not_identifiable(model, box, verdict.vagueness),
        *([doubts.pop("unexplained")] if "unexplained" in doubts else []),
        *on_bounds(model, box, majority.median, verdict.vagueness),
        *between_two_values(model, params),
        *outside_training(model, rows, params, noise, unbounded),
        *doubts.values(),
        *([] if majority.converged else [not_converged(model)]),
    ]


def not_identifiable(model: Model, box: Box, covariance: Float[np.ndarray, "p p"]) -> list[str]:
    names, spans = np.array(model.columns.params), np.asarray(box.span)
    warnings = [
        f"{name} is not identifiable: it never varied in the training data."
        for name in names[(spans == 0) & (model.errors.levels == 1)]
    ]
    vague = (np.diag(covariance) > VAGUE**2) & (spans > 0)
    if not vague.any():
        return warnings
    subject = f"{', '.join(names[vague])} {'is' if vague.sum() == 1 else 'are'}"
    text = f"{subject} not identifiable from this recording."
    variances, directions = np.linalg.eigh(covariance[np.ix_(vague, vague)])
    for direction in directions.T[variances < (VAGUE / 4) ** 2]:
        used = np.abs(direction) > 0.05
        factors = (direction / spans[vague])[used]
        terms = " ".join(
            f"{'+' if factor > 0 else '-'} {abs(factor):.3g}·{name}"
            for factor, name in zip(factors / factors[0], names[vague][used], strict=True)
        )
        text += f" The combination {terms.removeprefix('+ 1·')} is identifiable."
    return [*warnings, f"{text} Record for longer, or with a richer input."]


def on_bounds(
    model: Model, box: Box, unit: Float[np.ndarray, " p"], covariance: Float[np.ndarray, "p p"]
) -> list[str]:
    return [
        f"{name} sits on its {'lower' if at < 0.5 else 'upper'} bound, "
        f"{low if at < 0.5 else high:.6g}. The true value may lie beyond it: train over a wider "
        "range."
        for name, at, variance, low, high in zip(
            model.columns.params, unit, np.diag(covariance), *box, strict=True
        )
        if high > low and min(at, 1 - at) < 1e-9 and variance < 0.5
    ]


def between_two_values(model: Model, params: Float[np.ndarray, " p"]) -> list[str]:
    return [
        f"{name} was recorded at only two values, so its interval leaves out any curvature "
        "between them. Record a third."
        for name, levels, at, low, high in zip(
            model.columns.params, model.errors.levels, params, *model.bounds, strict=True
        )
        if levels == 2 and min(at - low, high - at) > _MARGIN * (high - low)
    ]


def outside_training(
    model: Model,
    rows: Rows,
    params: Float[np.ndarray, " p"],
    noise: Float[np.ndarray, " n"],
    unbounded: Bool[np.ndarray, " n"],
) -> list[str]:
    """`unbounded` states may lie anywhere."""
    columns, region = model.columns, model.region
    groups = [
        (
            columns.states,
            rows.next_states,
            region.states,
            np.where(
                unbounded,
                np.inf,
                3 * np.minimum(noise, _MARGIN * region.states.span[: len(noise)]),
            ),
        ),
        (columns.controls, rows.controls, region.controls, np.zeros(len(columns.controls))),
        (columns.params, params[None], region.params, np.zeros(len(params))),
    ]
    warnings = []
    for names, values, box, slack in groups:
        for name, column, low, high, extra in zip(names, values.T, *box, slack, strict=False):
            margin = _MARGIN * (high - low) + extra + 1e-9 * max(abs(low), abs(high))
            beyond = np.maximum(low - column, column - high)
            # A lone sample is a spike, which the loss ignores.
            if (beyond > margin).sum() > min(max(1, 0.005 * len(column)), len(column) - 1):
                warnings.append(
                    f"The recording leaves the training region: {name} reaches "
                    f"{column[beyond.argmax()]:.4g}, and training covered {low:.4g} to {high:.4g}."
                )
    return warnings


def not_converged(model: Model) -> str:
    names = ", ".join(model.columns.params)
    return f"The search for {names} did not converge, so a better value may exist."
