"""These functions draw results. Each returns a Matplotlib figure and leaves pyplot alone.

To draw into a figure of your own, pass `ax`: one Axes, an array with one for each panel in reading
order, or a Figure or SubFigure in which the panels are then made.

Where a function takes `model`, `query` and `estimate`, the estimate must be the one that `identify`
gave for that model and query. The query is the recording, as it was passed to `identify`.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import PercentFormatter

from dcl_jax.control.linearize import linear_model, linearize
from dcl_jax.control.tracking import Track
from dcl_jax.estimation.estimate import Estimate
from dcl_jax.estimation.sensitivity import as_identified, profile, read_for, sensitivity
from dcl_jax.estimation.sensor_worth import SensorWorth
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.model import ONE_STEP_NAME as ONE_STEP
from dcl_jax.runtime.numbers import USUAL_LEVEL
from dcl_jax.search.mesh import best_node

__all__ = [
    "plot_estimate",
    "plot_losses",
    "plot_modes",
    "plot_profiles",
    "plot_rollout",
    "plot_score",
    "plot_sensitivity",
    "plot_sensor_worth",
    "plot_track",
    "plot_trial",
]

# Column names are the user's text, so these options keep a dollar sign from starting a formula.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
# A figure of losses shows at most `_DRAWN_MEMBERS` members, each at `_LOSS_POINTS` values of a
# parameter. `plot_modes` linearises the model at `_MODE_POINTS` values of each parameter.
_DRAWN_MEMBERS, _LOSS_POINTS, _MODE_POINTS = 5, 201, 41
# A line that marks the truth, an estimate or zero has this style.
_GUIDE: dict[str, Any] = {"color": "black", "linewidth": 1}
# `plot_score` tells three kinds of run apart, each by its label and its marker.
_SCORED_KINDS = ("a scored run", "o"), ("with a warning", "^"), ("a known run", "x")


def _figure(width: float, height_in_panels: float) -> Figure:
    """Return a new figure. Its width is in inches, and its height is in panels of 1.9 inches."""
    return Figure(figsize=(width, 0.6 + 1.9 * height_in_panels), layout="constrained")


def _given_axes(ax: Any, count: int) -> np.ndarray:
    """Return the user's axes as a flat array, after checking that there are `count` of them."""
    if len(grid := np.ravel(ax)) != count:
        raise ValueError(
            f"This figure has {count} panel(s), but ax holds {len(grid)}. Pass that many Axes, or "
            "a Figure or SubFigure to make them in."
        )
    return grid


def _panels(
    ax: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """Return the figure, and a grid of axes in it with `shape` rows and columns.

    A new figure gets `size`, as in `_figure`. The `options` go to Matplotlib's `subplots`.
    """
    ax = _figure(*size) if ax is None else ax
    if isinstance(ax, FigureBase):
        ax = ax.subplots(*shape, squeeze=False, **options)
    grid = _given_axes(ax, shape[0] * shape[1]).reshape(shape)
    return grid[0, 0].figure.figure, grid


def _column_of_panels(ax: Any, count: int, height_in_panels: float) -> tuple[Figure, Any]:
    """Return the figure, and `count` panels in one column that share their horizontal axis."""
    figure, grid = _panels(ax, (count, 1), (8, height_in_panels), sharex=True)
    return figure, grid[:, 0]


def _named(level: float, what: str = "interval") -> str:
    """Return a label for the legend, such as "95% interval"."""
    return f"{100 * level:g}% {what}"


def _mark_estimate(axes: Axes, estimate: Estimate, index: int) -> None:
    """Mark the estimate of one parameter and its interval, along the horizontal axis."""
    lower, upper = estimate.lower[index], estimate.upper[index]
    axes.axvspan(lower, upper, alpha=0.15, label=_named(estimate.level))
    axes.axvline(estimate.params[index], zorder=2.5, **_GUIDE)
    axes.set_xlabel(estimate.names[index], **_LITERAL)
    axes.locator_params(axis="x", nbins=4)


def _draw_profiles(grid: np.ndarray, model: Model, query: Any, estimate: Estimate) -> None:
    """Draw each parameter's profile loss in its own panel, with the estimate and its interval."""
    profiles = profile(model, query, estimate)
    for index, axes in enumerate(grid):
        _mark_estimate(axes, estimate, index)
        axes.plot(profiles.values[index], profiles.losses[index], ".-")
    grid[0].set_ylabel("Profile loss (χ²)")
    grid[0].legend(fontsize="small")


def _draw_losses(grid: np.ndarray, model: Model, query: Any, estimate: Estimate) -> None:
    """Draw the losses along each parameter, each divided by its least value on that curve."""
    curves: list[tuple[str, dict[str, Any]]] = []
    # `votes` holds each member's estimate and weight by its name, the weightiest first.
    if len(estimate.votes) > 1:
        curves.append(("auto", {"label": "ensemble", "color": "k", "linewidth": 2, "zorder": 3}))
    for name, vote in list(estimate.votes.items())[:_DRAWN_MEMBERS]:
        curves.append((name, {"label": f"{name} ({vote.weight.mean():.0%})", "linewidth": 1}))
    # `read_for` gives the named member, or the ensemble for "auto", and the query in its form.
    readers = (read_for(model, query, estimate, name) for name, _ in curves)
    losses = [predictor.loss(runs) for predictor, runs in readers]
    for index, axes in enumerate(grid):
        _mark_estimate(axes, estimate, index)
        candidates = np.tile(estimate.params, (_LOSS_POINTS, 1))
        values = np.linspace(estimate.bounds[0][index], estimate.bounds[1][index], _LOSS_POINTS)
        candidates[:, index] = values
        for loss, (_, style) in zip(losses, curves, strict=True):
            curve = best_node(loss, candidates).losses  # These are the losses at all candidates.
            axes.plot(values, curve / (curve.min() or 1), **style)
        axes.set_yscale("log")
    grid[0].set_ylabel("Loss over its least")
    grid[-1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def _truth_panels(ax: Any, names: Sequence[str], ranges: Any) -> tuple[Figure, Any]:
    """Return the figure, and two panels for each parameter with its truth as the horizontal axis.

    The upper one is for estimates, and has the diagonal over that parameter's (low, high) in
    `ranges`. The lower one is for errors, and has a line at zero.
    """
    p = len(names)
    figure, grid = _panels(ax, (2, p), (1 + 4 * p, 2.6), sharex="col", height_ratios=[3, 2])
    for (top, bottom), name, ends in zip(grid.T, names, ranges, strict=True):
        top.plot(ends, ends, label="truth", **_GUIDE)
        bottom.axhline(0, **_GUIDE)
        bottom.set_xlabel(f"True {name}", **_LITERAL)
    grid[0, 0].set_ylabel("Estimate")
    return figure, grid


def plot_losses(model: Model, query: Any, estimate: Estimate, *, ax: Any = None) -> Figure:
    """Plot the losses of the ensemble and of its leading members along each parameter.

    The other parameters are held at their estimates. Each curve is divided by its least value.
    """
    p = len(estimate.names)
    figure, (grid,) = _panels(ax, (1, p), (4.5 + 3.5 * p, 1.4))
    _draw_losses(grid, *as_identified(model, query, estimate))
    return figure


def plot_trial(model: Model, *, ax: Any = None) -> Figure:
    """Plot the cross-validation: the left-out runs' estimates and errors against the truth.

    Each run was also left out of choosing the ensemble's weights for its own estimate. Where a
    parameter's values span decades, its axes are logarithmic and its error is ln(estimate / truth).
    """
    if model.ensemble is None:
        raise ValueError(
            "This model was not cross-validated, since it was not fitted by dcl.fit on runs or "
            "repeated values that could be left out. Fit it again on whole runs."
        )
    validation = jax.device_get(model.ensemble.validation)
    figure, grid = _truth_panels(ax, model.columns.params, np.column_stack(model.bounds))
    for index, (top, bottom) in enumerate(grid.T):
        truths, estimates = validation.truths[:, index], validation.estimates[:, index]
        half_width = validation.half_width[index]
        top.plot(truths, estimates, "o", markersize=4, label="a run left out")
        bottom.axhspan(-half_width, half_width, alpha=0.15, label="usual 95% interval")
        errors = np.log(estimates / truths) if validation.in_ratios[index] else estimates - truths
        bottom.plot(truths, errors, "o", markersize=4)
        if validation.in_ratios[index]:
            top.loglog()
            bottom.yaxis.set_major_formatter(PercentFormatter(1))
    grid[1, 0].set_ylabel("Error")
    for axes in grid[:, 0]:
        axes.legend(fontsize="small")
    return figure


def plot_score(score: Any, *, ax: Any = None) -> Figure:
    """Plot the estimates of `dcl.score` against the truth, and their errors with intervals.

    Runs that drew a warning, and runs that the model was fitted on, have markers of their own.
    """
    names, tables = zip(*score.table.groupby("parameter", sort=False), strict=True)
    ranges = [np.quantile(table[["truth", "estimate"]].to_numpy(), [0, 1]) for table in tables]
    figure, grid = _truth_panels(ax, names, ranges)
    for (top, bottom), table in zip(grid.T, tables, strict=True):
        for kind, rows in table.groupby(np.select([table.known, table.codes.map(bool)], [2, 1], 0)):
            label, marker = _SCORED_KINDS[kind]
            truth, colour = rows.truth, f"C{kind}"
            top.plot(truth, rows.estimate, marker, color=colour, markersize=4, label=label)
            bottom.vlines(truth, rows.lower - truth, rows.upper - truth, colour, alpha=0.3)
            bottom.plot(truth, rows.error, marker, color=colour, markersize=4)
    grid[1, 0].set_ylabel(f"Error, {_named(score.level)}")
    grid[0, 0].legend(fontsize="small")
    return figure


def plot_modes(model: Model, state: Any = None, control: Any = None, *, ax: Any = None) -> Figure:
    """Plot the natural frequencies and damping ratios of `dcl.linearize` along each parameter.

    Each parameter runs over its known range, while the others are held at the middle of theirs.
    `state` and `control` give the operating point, as in `dcl.linearize`.
    """
    names = model.columns.params
    lower, upper = jax.device_get(model.bounds)
    middle = (lower + upper) / 2
    figure, grid = _panels(ax, (2, len(names)), (1 + 4 * len(names), 2.4), sharex="col")
    for index, (top, bottom) in enumerate(grid.T):
        for value in np.linspace(lower[index], upper[index], _MODE_POINTS):
            params = np.where(np.arange(len(names)) == index, value, middle)
            linear = linear_model(model, params, state, control)
            for mode, frequency in enumerate(linear.frequencies):
                top.plot(value, frequency, ".", color=f"C{mode}")
                bottom.plot(value, linear.damping_ratios[mode], ".", color=f"C{mode}")
        bottom.set_xlabel(names[index], **_LITERAL)
    grid[0, 0].set_ylabel(f"Natural frequency [{'Hz' if model.columns.step else 'cycles a row'}]")
    grid[1, 0].set_ylabel("Damping ratio")
    if linearize(model, middle, state, control).warnings:
        grid[0, 0].set_title("In doubt: see the warnings of linearize", fontsize="medium")
    return figure


def plot_profiles(model: Model, query: Any, estimate: Estimate, *, ax: Any = None) -> Figure:
    """Plot each parameter's profile loss near its estimate.

    The profile loss is the least loss over the other parameters, with this one held.
    """
    p = len(estimate.names)
    figure, (grid,) = _panels(ax, (1, p), (1 + 3 * p, 1))
    _draw_profiles(grid, model, query, estimate)
    return figure


def plot_estimate(model: Model, query: Any, estimate: Estimate, *, ax: Any = None) -> Figure:
    """Plot the leading member's fit and residuals, and the losses that decided the estimate.

    The leading member is the weightiest one that predicts the outputs. There are two panels for
    each output that the model read, and then one for each parameter. The last ones show what
    `plot_losses` does, or `plot_profiles` if the one-step model alone gave the estimate.
    """
    # All three are cut down to the channels that the estimate was made from.
    model, query, estimate = as_identified(model, query, estimate)
    names, members = model.columns.states, model.members
    leader = max(estimate.votes, key=lambda name: name not in members or members[name].predicts)
    title = "Simulation" if estimate.loss_used == "simulation" else "One step ahead"
    fitted, errors = estimate.predicted, estimate.residuals
    if leader != ONE_STEP:  # The figure leaves a gap where the member predicts nothing.
        member, runs = read_for(model, query, estimate, leader)
        measured, fitted, shown = member.predict(runs, estimate.params)
        title = leader.capitalize()
        fitted, errors = np.where(shown, [fitted, measured - fitted], np.nan)
    n, p = len(names), len(estimate.names)
    ax = _figure(10, n + 1) if ax is None else ax
    if isinstance(ax, FigureBase):
        halves = ax.add_gridspec(2, 1, height_ratios=[n, 1.1])
        top, bottom = ax.add_subfigure(halves[0]), ax.add_subfigure(halves[1])
        ax = np.append(top.subplots(n, 2, sharex=True), np.ravel(bottom.subplots(1, p)))
    signals, losses = np.split(_given_axes(ax, 2 * n + p), [2 * n])
    grid = signals.reshape(n, 2)
    steps = 1 + np.arange(len(estimate.predicted))
    for index, (left, right) in enumerate(grid):
        left.plot(steps, fitted[:, index] + errors[:, index], ".", markersize=4, label="measured")
        left.plot(steps, fitted[:, index], linewidth=1, label="predicted")
        left.set_ylabel(names[index], **_LITERAL)
        right.plot(steps, errors[:, index], linewidth=0.8)
    grid[0, 0].legend(fontsize="small")
    grid[0, 0].set_title(title)
    grid[0, 1].set_title("Residuals")
    for axes in grid[-1]:
        axes.set_xlabel("Transition")
    draw = _draw_profiles if estimate._is_one_step_alone else _draw_losses
    draw(losses, model, query, estimate)
    return grid[0, 0].figure.figure


def plot_sensitivity(
    model: Model, query: Any, params: Any, *, simulated: bool = False, ax: Any = None
) -> Figure:
    """Plot the derivative of each predicted state by each parameter, along the recording.

    The derivatives are taken at `params`. The predictions are made from the measured past, or along
    a simulation if `simulated`.
    """
    jacobian = np.asarray(sensitivity(model, query, params, simulated=simulated))
    _, n, p = jacobian.shape
    figure, grid = _panels(ax, (n, p), (1 + 3 * p, n), sharex=True)
    for state, param in np.ndindex(n, p):
        grid[state, param].plot(jacobian[:, state, param])
        title = f"∂ {model.columns.states[state]} / ∂ {model.columns.params[param]}"
        grid[state, param].set_title(title, **_LITERAL)
    for axes in grid[-1]:
        axes.set_xlabel("Transition")
    return figure


def plot_sensor_worth(worth: SensorWorth, *, ax: Any = None) -> Figure:
    """Plot the interval's half-width without each output or input, and with each output alone.

    `worth` comes from `dcl.sensor_worth`. A line marks the half-width with all of the channels.
    """
    channels, p = list(worth.verdicts), len(worth.names)
    figure, (grid,) = _panels(ax, (1, p), (3 + 4 * p, 0.7 + 0.2 * len(channels)), sharey=True)
    series = ("without it", worth.without, "C0", -0.12), ("with it alone", worth.alone, "C1", 0.12)
    for index, axes in enumerate(grid):
        axes.axvline(worth.accuracy[index], label="all channels", **_GUIDE)
        for label, table, colour, shift in series:
            rows = shift + np.array(list(map(channels.index, table)))
            widths = np.array([half_widths[index] for half_widths in table.values()])
            axes.plot(widths, rows, "o", color=colour, label=label)
            # Where the parameter cannot be identified, an arrow points off the scale.
            failed, edge = rows[np.isinf(widths)], axes.get_yaxis_transform()
            axes.plot(0 * failed + 1, failed, ">", color=colour, transform=edge, clip_on=False)
        axes.set_xscale("log" if np.isfinite(worth.accuracy[index]) else "linear")
        axes.margins(x=0.25)
        # Within one decade the minor ticks have labels too, which would overlap if they lay flat.
        axes.tick_params("x", which="both", labelrotation=45)
        axes.set_ylim(len(channels) - 0.5, -0.5)
        axes.set_xlabel(f"Half-width of {worth.names[index]}", **_LITERAL)
    labels = [f"{name}: {verdict}" for name, verdict in worth.verdicts.items()]
    grid[0].set_yticks(range(len(channels)), labels, **_LITERAL)
    grid[-1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1.03, 0.5))
    return figure


def plot_rollout(
    model: Model,
    times: Any,
    predicted: Any,
    measured: Any = None,
    band: Any = None,
    level: float = USUAL_LEVEL,
    *,
    ax: Any = None,
) -> Figure:
    """Plot predicted outputs against time, with the measured ones and a band if they are given.

    `measured` has a row for each of `times`. `predicted` may be shorter, and its rows then belong
    to the last of those times. `band` is a pair (lower, upper) shaped like `predicted`, and `level`
    is its confidence level, for the legend.
    """
    later = times[len(times) - len(predicted) :]
    names = model.columns.states
    figure, grid = _column_of_panels(ax, len(names), len(names))
    for index, axes in enumerate(grid):
        if measured is not None:
            axes.plot(times, measured[:, index], ".", markersize=4, label="measured")
        (line,) = axes.plot(later, predicted[:, index], linewidth=1, label="predicted")
        if band is not None:
            lower, upper = (side[:, index] for side in band)
            label = _named(level, "band")
            axes.fill_between(later, lower, upper, color=line.get_color(), alpha=0.25, label=label)
        axes.set_ylabel(names[index], **_LITERAL)
    grid[0].legend(fontsize="small")
    grid[-1].set_xlabel("Time [s]" if model.columns.time else "Step")
    return figure


def plot_track(
    model: Model,
    track: Track,
    times: Any = None,
    level: float = USUAL_LEVEL,
    *,
    truth: Any = None,
    ax: Any = None,
) -> Figure:
    """Plot each tracked parameter with its interval, against `times` in seconds or else the step.

    `track` comes from `dcl.track`, and `level` is its intervals' confidence level, for the legend.
    `truth` is a pair: some times, and a dict of the true values at those times by each parameter's
    name.
    """
    names = model.columns.params
    figure, grid = _column_of_panels(ax, len(names), len(names))
    along = np.arange(len(track.params)) if times is None else times
    for index, axes in enumerate(grid):
        lower, upper = track.lower[:, index], track.upper[:, index]
        axes.fill_between(along, lower, upper, alpha=0.25, label=_named(level))
        axes.plot(along, track.params[:, index], label="estimate")
        if truth is not None and names[index] in truth[1]:
            stamps, values = np.asarray(truth[0]), np.asarray(truth[1][names[index]])
            given = np.isfinite(values)
            axes.step(stamps[given], values[given], "k--", where="post", linewidth=1, label="truth")
        axes.set_ylabel(names[index], **_LITERAL)
    grid[0].legend(fontsize="small")
    grid[-1].set_xlabel("Step" if times is None else "Time [s]")
    return figure


def plot_signals(
    title: str,
    seconds: np.ndarray | None,
    signals: Sequence[tuple[str, np.ndarray]],
    *,
    ax: Any = None,
) -> Figure:
    """Plot a log's signals for `dcl-jax info`. Samples are drawn as dots, so that a gap shows."""
    figure, grid = _column_of_panels(ax, max(len(signals), 1), 0.6 * max(len(signals), 2))
    for axes, (name, values) in zip(grid, signals, strict=False):
        along = np.arange(len(values)) if seconds is None else seconds
        axes.plot(along, values, ".", markersize=2 if len(values) > 200 else 5, rasterized=True)
        axes.set_title(name, loc="left", fontsize="small", **_LITERAL)
    grid[-1].set_xlabel("Row" if seconds is None else "Time [s]")
    figure.suptitle(title, fontsize="medium", **_LITERAL)
    return figure
