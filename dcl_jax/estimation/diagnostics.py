"""Reasons not to trust an estimate, in plain words."""

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.model.form import Box, Model
from dcl_jax.predictors.stepwise.search import Search
from dcl_jax.predictors.stepwise.uncertainty import autocorrelation, whitened
from dcl_jax.predictors.stepwise.weighting import Solution

# A standard deviation of this share of Π gives an interval as wide as Π itself.
_VAGUE = 0.25
# Shares of a coordinate's trained range.
_MARGIN, _MOST_NOISE = 0.05, 0.1
# Standard deviations by which a pattern in the residuals must beat chance.
_SIGNIFICANT = 4.0


def not_identifiable(model: Model, box: Box, covariance: Float[np.ndarray, "p p"]) -> list[str]:
    names, spans = np.array(model.columns.params), np.asarray(box.span)
    warnings = [
        f"{name} is not identifiable: it never varied in the training data."
        for name in names[(spans == 0) & (model.errors.levels == 1)]
    ]
    vague = (np.diag(covariance) > _VAGUE**2) & (spans > 0)
    if not vague.any():
        return warnings
    subject = f"{', '.join(names[vague])} {'is' if vague.sum() == 1 else 'are'}"
    text = f"{subject} not identifiable from this recording."
    variances, directions = np.linalg.eigh(covariance[np.ix_(vague, vague)])
    for direction in directions.T[variances < (_VAGUE / 4) ** 2]:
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
    model: Model, rows: Rows, params: Float[np.ndarray, " p"], noise: Float[np.ndarray, " n"]
) -> list[str]:
    columns, region = model.columns, model.region
    groups = [
        (
            columns.states,
            rows.next_states,
            region.states,
            3 * np.minimum(noise, _MARGIN * region.states.span[: len(noise)]),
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


def expected_error(model: Model, search: Search) -> Float[np.ndarray, " n"]:
    """The one-step error to expect of the model on this query, were it free of noise."""
    return np.maximum(
        np.maximum(model.errors.process, search.model_error), 1e-9 * model.region.change
    )


def _patterned_share(model: Model, rows: Rows, one_step: Solution) -> Float[np.ndarray, " n"]:
    """The share of each channel's one-step residuals that inputs and older samples predict.

    Sensor noise reaches back delays + 1 rows, so nothing this old can predict it.
    """
    white, lag = whitened(one_step)[: rows.size], model.delays + 2
    if rows.size < lag + 12:
        return np.zeros(white.shape[1])
    older = rows.next_states[:-lag]
    older, inputs = older - older.mean(0), rows.controls[lag:]
    shares = []
    for channel in white.T:
        target = channel[lag:]
        columns = np.column_stack(
            [
                np.ones(len(target)),
                channel[:-lag],
                inputs,
                rows.controls[lag - 1 : -1],
                older,
                inputs**2,
                older**2,
            ]
        )
        columns = columns[:, : len(target) // 3]
        columns /= np.abs(columns).max(0) + 1e-300
        fitted = columns @ np.linalg.lstsq(columns, target, rcond=1e-10)[0]
        used, rest = columns.shape[1], np.sum((target - fitted) ** 2) + 1e-300
        ratio = (fitted @ fitted / used) / (rest / (len(target) - used))
        # Paulson's normal approximation of the F distribution.
        a, b, root = 2 / (9 * used), 2 / (9 * (len(target) - used)), np.cbrt(ratio)
        beats_chance = ((1 - b) * root - (1 - a)) / np.sqrt(b * root**2 + a) > _SIGNIFICANT
        shares.append(beats_chance * (fitted @ fitted) / (fitted @ fitted + rest))
    return np.array(shares)


def unexplained(
    model: Model, rows: Rows, search: Search, solution: Solution, strays: bool
) -> list[str]:
    """Residuals well above the model's own error that do not look like noise either."""
    one_step, expected = search.best, expected_error(model, search)
    size = np.sqrt(np.mean(whitened(one_step)[: rows.size] ** 2, axis=0)) * one_step.scale
    patterned = size * np.sqrt(_patterned_share(model, rows, one_step)) > 3 * expected
    drifting = autocorrelation(solution) > max(0.5, _SIGNIFICANT / np.sqrt(rows.size))
    drifting |= strays
    drifting &= solution.scale > 4 * expected * (1 if solution is one_step else 10)
    huge = (size > _MOST_NOISE * model.region.states.span[: len(size)]) & (
        size > 3 * model.errors.one_step + expected
    )
    bad = patterned | drifting | huge
    if not bad.any():
        return []
    worst = int(np.argmax(bad * size / (model.region.change + 1e-300)))
    return [
        f"No parameter value explains the recording: {model.columns.states[worst]} is off by "
        f"{size[worst]:.2g} per step, in a way that sensor noise is not, where the model's own "
        f"error is {expected[worst]:.2g}. Is this the same machine, in the same units?"
    ]


def second_minimum(model: Model, params: Float[np.ndarray, " p"]) -> str:
    values = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(model.columns.params, params, strict=True)
    )
    return f"A second minimum fits about as well: {values}. Narrow the bounds, or change the input."


def not_converged(model: Model) -> str:
    names = ", ".join(model.columns.params)
    return f"The search for {names} did not converge, so a better value may exist."


BIASED = (
    'The residuals look like sensor noise, which biases the one-step loss. Use loss="simulation".'
)
