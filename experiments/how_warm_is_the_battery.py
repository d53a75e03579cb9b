"""How well can a measured cell's ambient temperature be told from its voltage and current?

One temperature at a time is left out of the fit, and its drive cycles are then identified. The peer
is a linear model with the same delays, whose coefficients are affine in the temperature.

Data: Phillip Kollmeyer, Panasonic 18650PF Li-ion Battery Data, Mendeley Data,
doi:10.17632/wykht8y7tg.1. Pass the folder that you unpacked it in: --set folder=PATH
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import harness, measured_sets
from pydantic import Field, NonNegativeInt, PositiveFloat
from scipy.io import loadmat
from tqdm import tqdm

import dcl_jax as dcl

# Voltage answers current within the second, and sampling points of a 10 Hz log would alias.
COLUMNS = dcl.Columns(
    ["Voltage"], ["Current"], ["temperature"], "Time", step=1.0, average=True, input_within_row=True
)
Cycles = dict[tuple[float, int], list[dcl.Trajectory]]


class Config(harness.Study):
    folder: str
    seconds: PositiveFloat
    delays: NonNegativeInt
    left_out: list[float] = Field(min_length=1)


def read_cycles(folder: str, seconds: float) -> Cycles:
    """Return the runs by (temperature, cycle).

    The logged temperatures would give the answer away, so they are not read.
    """
    paths = measured_sets.battery_files(Path(folder)) if folder else {}
    cycles: Cycles = {}
    for key, path in paths.items():
        fields = loadmat(path, simplify_cells=True)["meas"]
        frame = pd.DataFrame({name: fields[name] for name in ("Time", "Voltage", "Current")})
        frame = frame[frame.Time < frame.Time[0] + seconds].assign(temperature=key[0])
        with warnings.catch_warnings(action="ignore"):  # Every log has a gap or two of 2 s.
            cycles[key] = dcl.read_logs(frame, COLUMNS)
    if not cycles:
        raise ValueError(f"No drive cycles were found in {folder!r}. Pass --set folder=PATH.")
    return dict(sorted(cycles.items()))


def linear_rows(runs: list[dcl.Trajectory], delays: int) -> tuple[np.ndarray, ...]:
    """Return the linear model's regressors, the next voltages and the temperatures."""
    parts = []
    for run in runs:
        now = np.arange(delays, len(run.controls))
        past = now[:, None] - np.arange(delays + 1)
        regressors = np.column_stack(
            [np.ones(len(now)), run.states[past, 0], run.controls[past, 0]]
        )
        parts.append((regressors, run.states[now + 1, 0], np.full(len(now), run.params[0])))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def linear_estimate(
    training: list[dcl.Trajectory], query: list[dcl.Trajectory], delays: int
) -> float:
    """Fit the linear model, and return the temperature with the least squared one-step error."""
    regressors, voltage, temperature = linear_rows(training, delays)
    design = np.hstack([regressors, regressors * temperature[:, None]])
    constant, per_degree = np.split(np.linalg.lstsq(design, voltage)[0], 2)
    regressors, voltage, _ = linear_rows(query, delays)
    slope = regressors @ per_degree
    estimate = slope @ (voltage - regressors @ constant) / (slope @ slope)
    return float(np.clip(estimate, temperature.min(), temperature.max()))


def study(config: Config) -> harness.Outcome:
    cycles = read_cycles(config.folder, config.seconds)
    if absent := set(config.left_out) - {temperature for temperature, _ in cycles}:
        raise ValueError(f"left_out names {sorted(absent)}, but the folder has no such cycles.")
    rows = []
    for left_out in tqdm(config.left_out, desc="Temperatures", leave=False):
        training = [run for key, runs in cycles.items() if key[0] != left_out for run in runs]
        model = dcl.fit(training, config.delays, seed=config.seed)
        for (temperature, cycle), query in cycles.items():
            if temperature == left_out:
                estimate = dcl.identify(model, query)
                linear = linear_estimate(training, query, config.delays)
                rows.append(
                    {
                        "truth": temperature,
                        "cycle": cycle,
                        "estimate": estimate.params[0],
                        "lower": estimate.lower[0],
                        "upper": estimate.upper[0],
                        "linear": linear,
                        "warnings": len(estimate.warnings),
                    }
                )
    table = pd.DataFrame(rows)
    errors = {name: (table[name] - table.truth).abs() for name in ("estimate", "linear")}
    summary = {
        f"{name}_{statistic}_error": errors[name].agg(statistic)
        for name in errors
        for statistic in ("median", "max")
    }
    summary["intervals_holding_truth"] = int(table.truth.between(table.lower, table.upper).sum())
    summary["median_half_width"] = (table.upper - table.lower).median() / 2
    harness.print_table(rows)
    harness.print_table([summary])

    drawing, axes = harness.figure()
    runs = 1 + np.arange(len(table))
    axes.errorbar(
        runs,
        table.estimate,
        [table.estimate - table.lower, table.upper - table.estimate],
        fmt="o",
        label="dcl-jax, 95% interval",
    )
    axes.plot(runs, table.linear, "x", label="linear model")
    axes.plot(runs, table.truth, "k_", markersize=20, label="truth")
    axes.set(xlabel="Run", ylabel="Ambient temperature [°C]")
    axes.legend(fontsize="small", loc="upper left")
    return {"runs": rows} | summary, {"battery": drawing}


if __name__ == "__main__":
    harness.main(study, Config)
