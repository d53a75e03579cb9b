"""These functions carry out the commands `fit`, `score`, `identify`, `predict` and `track`.

Each takes the options that `dcl_jax.cli.parser` defines, and returns its exit code. Its docstring
is its line in --help. Results go to stdout, and everything else goes to stderr. A command checks
its output files before it begins any long work.
"""

import dataclasses
import json
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import dcl_jax as dcl
from dcl_jax.cli.info import describe_model, spelling_of
from dcl_jax.cli.outputs import check_outputs, plot_paths, print_json, save_plot, say
from dcl_jax.control.forecasting import known_params, look_ahead
from dcl_jax.data.columns import describe_params
from dcl_jax.estimation.estimate import Estimate
from dcl_jax.estimation.sound_channels import moved_channels
from dcl_jax.logs import formats
from dcl_jax.logs.folders import list_logs
from dcl_jax.logs.names import find_columns
from dcl_jax.logs.plans import read_plan
from dcl_jax.logs.reading import LogFiles, merged_notes, read_query, read_truth, without_labels
from dcl_jax.models.one_step.model import ONE_STEP_NAME
from dcl_jax.runtime import processes
from dcl_jax.runtime.display import format_table, with_interval
from dcl_jax.scoring.score import Score, estimates_table
from dcl_jax.storage.model_file import is_model_file
from dcl_jax.storage.writing import csv_text, frame_as_csv, write_output
from dcl_jax.validation.region import excursions

# This matches a name in a list. A comma belongs to the name if it stands in quotes, in brackets or
# in parentheses, or after a backslash.
_NAME = re.compile(
    r"""\s*(?:"([^"]*)"|'([^']*)')\s*(?=[,=]|$)([^,]*)|((?:\\,|\[[^\[\]]*\]|\([^()]*\)|[^,])+)"""
)
# With --strict, this is the exit code for a result that has warnings.
_DOUBTFUL = 3


def _split_names(arguments: Sequence[str], exists: Callable[[str], bool]) -> list[str]:
    """Return the names in all uses of an option, which are lists with commas between the names.

    The shell takes the quotes off `"x, mm"`. So neighbouring parts are joined again where they name
    a column together, unless each of them names a column by itself. `exists` tells whether a name
    is a column's.
    """
    names = []
    for argument in arguments:
        parts = ["".join(match).replace("\\,", ",").strip() for match in _NAME.findall(argument)]
        parts = [part for part in parts if part]
        while parts:
            joined = [
                (count, name)
                for count in range(len(parts), 1, -1)
                for name in (", ".join(parts[:count]), ",".join(parts[:count]))
                if exists(name) and not all(map(exists, parts[:count]))
            ]
            count, name = joined[0] if joined else (1, parts[0])
            names.append(name)
            parts = parts[count:]
    return names


def _in_first_log(args: Namespace) -> Callable[[str], bool]:
    """Return a function that tells whether a name is that of a column in the first log.

    A log that cannot be read has no columns here. Its error is raised when the fit reads it.
    """

    @cache
    def header() -> list[str]:
        try:
            with warnings.catch_warnings(action="ignore"):
                logs = [log for log in list_logs(args.logs) if not is_model_file(log)]
            names = formats.column_names(logs[0], spelling_of(args)) if logs else []
        except ValueError:
            return []
        # A column such as `imu.x` may also be named by its last part.
        return names + [name.rpartition(".")[2] for name in names]

    return lambda name: bool(find_columns(header(), [name])[name])


def _reserve_stdout() -> None:
    """Keep stdout for Python's own output, and send whatever else is written there to stderr.

    JAX's transport between CPU processes prints a greeting on stdout, from C++.
    """
    sys.stdout = os.fdopen(os.dup(1), "w", errors="backslashreplace")
    os.dup2(2, 1)


def _open(args: Namespace) -> tuple[dcl.Model, dcl.Columns]:
    """Load the model, and return it with the columns by which its queries are to be read."""
    model = dcl.load(args.model)
    return model, dataclasses.replace(
        model.columns,
        average=args.average or model.columns.average,
        time_unit=args.time_unit or model.columns.time_unit,
        start=args.start,
        stop=args.stop,
    )


def _labelled_logs(args: Namespace, logs: Sequence[Path], columns: dcl.Columns) -> LogFiles:
    """Return logs with known parameters, which may also come from a table or the files' names."""
    labels = {"param_table": args.param_table, "param_pattern": args.param_pattern}
    return LogFiles(logs, columns, **labels, **spelling_of(args)._asdict())


def _exit_code(args: Namespace, results: Sequence[Any]) -> int:
    """Return 0, unless --strict was given and one of the results has warnings."""
    return _DOUBTFUL if args.strict and any(result.warnings for result in results) else 0


def _write_report(args: Namespace, model: dcl.Model, scored: Score | None = None) -> None:
    """Write the HTML test report, if --report asked for one."""
    if args.report:
        dcl.save_report(model, args.report, scored, overwrite=args.force)
        say(f"Wrote {args.report}")


def _write_table(path: str | None, table: pd.DataFrame, as_json: Any) -> None:
    """If a path is given, write `as_json` to a name that ends in .json, or else `table` as CSV."""
    if path:
        is_json = path.lower().endswith(".json")
        text = json.dumps(as_json, indent=1) if is_json else frame_as_csv(table)
        write_output(path, text.encode())
        say(f"Wrote {path}")


def fit(args: Namespace) -> int:
    """Learn a model from logs with known parameters."""
    exists = _in_first_log(args)
    columns = dcl.Columns(
        states=_split_names(args.state, exists),
        controls=_split_names(args.control, exists),
        params=_split_names(args.param, exists),
        time=args.time,
        run=args.run,
        step=args.average or args.step,
        average=args.average is not None,
        input_within_row=args.input_within_row,
        time_unit=args.time_unit,
        group=args.group,
        start=args.start,
        stop=args.stop,
    )
    # A shell's wildcard may match the model from an earlier fit.
    earlier = Path(args.output).resolve() if is_model_file(args.output) else None
    listed = list_logs(args.logs, columns.states, args.param_table, args.encoding)
    logs = [log for log in listed if log.resolve() != earlier]
    outputs = [("model", args.output), ("plot", args.plot), ("report", args.report)]
    if args.process_id == 0:  # Where several processes share a fit, only the first writes files.
        check_outputs(outputs, [*logs, args.param_table], args.force)
    if args.coordinator or args.processes != 1 or args.gpus:
        processes.connect(
            args.coordinator, args.processes, args.process_id, args.timeout, args.gpus
        )
        _reserve_stdout()
    source = _labelled_logs(args, logs, columns)
    say(f"Fitting {len(source)} log(s)...")
    model = dcl.fit(
        source,
        args.delays,
        rank=args.rank,
        predictors=args.predictors and args.predictors.split(","),
        exhaustive=args.exhaustive,
        memory_gb=args.memory_gb,
        seed=args.seed,
        screen=not args.no_screen,
    )
    dcl.save(model, args.output, overwrite=args.force)
    if jax.process_index() == 0:
        describe_model(model, args)
        say(f"Wrote {args.output}")
        _write_report(args, model)
        if args.plot:
            save_plot(dcl.plots.plot_trial(model), args.plot)  # This draws the cross-validation.
    return 0


def _given_bounds(args: Namespace, columns: dcl.Columns) -> dict[str, tuple[float, float]] | None:
    """Return the ranges of --bounds by each parameter's name, or None if none were given.

    The user may leave the name off where the model has one parameter.
    """
    names = list(columns.params)
    bounds = {}
    for name, ends in args.bounds:
        matches = find_columns(names, [name])[name] if name else range(len(names))
        if len(matches) != 1:
            raise ValueError(f"Give --bounds as ONE_STEP_NAME=LOW:HIGH, with names among {names}.")
        bounds[names[matches[0]]] = ends
    return bounds or None


def _as_one_table(names: Sequence[str], estimates: Sequence[Estimate]) -> str:
    """Return the estimates of several logs as one text table, followed by their warnings."""
    rows = [["log", "parameter", "estimate", f"{100 * estimates[0].level:g}% interval", "warnings"]]
    for row in estimates_table(names, estimates).itertuples():
        figures = with_interval(row.estimate, row.lower, row.upper)
        rows.append([row.source, row.parameter, *figures, ", ".join(row.codes)])
    pairs = zip(names, estimates, strict=True)
    notes = merged_notes([(name, text) for name, estimate in pairs for text in estimate.warnings])
    return "\n".join([format_table(rows), *(f"Warning: {text}" for text in notes)])


def score(args: Namespace) -> int:
    """Compare a model's estimates with the known parameters of some logs."""
    model, columns = _open(args)
    logs = list_logs(args.logs, columns.states, args.param_table, args.encoding)
    logs = [log for log in logs if not is_model_file(log)]
    outputs = [("table", args.output), ("plot", args.plot), ("report", args.report)]
    check_outputs(outputs, [args.model, *logs, args.param_table], args.force)
    source = _labelled_logs(args, logs, dataclasses.replace(columns, group=None))
    scored = dcl.score(model, source, level=args.level, bounds=_given_bounds(args, columns))
    print_json(scored.as_dict()) if args.json else print(scored)
    _write_table(args.output, scored.table, scored.as_dict())
    if args.plot:
        save_plot(scored.plot(), args.plot)
    _write_report(args, model, scored)
    return _exit_code(args, scored.estimates)


def identify(args: Namespace) -> int:
    """Estimate the parameters of new logs."""
    model, columns = _open(args)
    logs = list_logs(args.logs, columns.states, args.model, args.encoding)
    # Each of these lists of logs gives one estimate.
    groups = [logs] if args.joint else [[log] for log in logs]
    plots = plot_paths(args.plot, len(groups))
    outputs = [("table", args.output), *(("plot", path) for path in plots)]
    check_outputs(outputs, [args.model, *logs], args.force)
    source = LogFiles(logs, without_labels(columns), **spelling_of(args)._asdict())
    queries = [runs for _, runs in source.by_log(range(len(logs)), query=True)]
    if args.joint:
        queries = [[run for runs in queries for run in runs]]
    estimates = dcl.identify_batch(
        model,
        queries,
        loss=args.loss,
        noise=args.noise,
        bounds=_given_bounds(args, columns),
        gains=_split_names(args.gain, columns.names.__contains__),
        offsets=_split_names(args.offset, columns.names.__contains__),
        level=args.level,
    )
    names = [", ".join(map(str, group)) for group in groups]
    results = [
        estimate.as_dict() | {"log": name, "runs": len(query)}
        for estimate, name, query in zip(estimates, names, queries, strict=True)
    ]
    as_json = results[0] if len(results) == 1 else results
    if args.json:
        print_json(as_json)
    else:
        print(f"{names[0]}\n{estimates[0]}" if len(names) == 1 else _as_one_table(names, estimates))
    _write_table(args.output, estimates_table(names, estimates), as_json)
    for query, estimate, path in zip(queries, estimates, plots, strict=False):
        save_plot(dcl.plots.plot_estimate(model, query, estimate), path)
    return _exit_code(args, estimates)


def _write_series(args: Namespace, names: list[str], values: np.ndarray, **more: Any) -> None:
    """Write a time series to the file of --output, and print it as JSON if --json asks for that.

    With neither option it is printed as CSV. `more` goes into the JSON, beside the table's columns.
    """
    if args.output:
        write_output(args.output, csv_text(names, values).encode())
        say(f"Wrote {args.output}")
    if args.json:
        print_json(dict(zip(names, values.T.tolist(), strict=True)) | more)
    elif not args.output:
        sys.stdout.write(csv_text(names, values))


def _with_bounds(names: Sequence[str], estimates: Any) -> tuple[list[str], np.ndarray]:
    """Return the names and the values of a table in which each column is followed by its bounds.

    `estimates` holds three arrays of shape (rows, columns): values, lower bounds and upper bounds.
    """
    named = [f"{name}{suffix}" for name in names for suffix in ("", " lower", " upper")]
    return named, np.stack(estimates, axis=2).reshape(-1, len(named))


def _given_params(args: Namespace, columns: dcl.Columns) -> np.ndarray:
    """Return the values of --param in the model's order. Each parameter must be given once."""
    given = [name for name, _ in args.param]
    matches = find_columns(given, columns.params)
    if len(given) != len(columns.params) or any(len(places) != 1 for places in matches.values()):
        form = ",".join(f"{name}=VALUE" for name in columns.params)
        other_way = "" if given else ". Or identify them from measured rows, with --past."
        raise ValueError(f"Give each parameter once: --param {form}{other_way}")
    return np.array([args.param[position][1] for (position,) in matches.values()])


def _simulate(model: dcl.Model, measured: Any, controls: Any, params: np.ndarray) -> np.ndarray:
    """Return the outputs on every row, simulated under `controls` from the first measured rows.

    `model.delays` is the number of past samples in the one-step model's state. So the first
    `model.delays + 1` rows of `measured` start the simulation, and are returned as they are.
    """
    lead = model.delays + 1
    # A fit leaves out the channels that tell nothing new. `take` picks the kept ones, `expand`
    # restores the others, and `model.core` is the model on the kept channels alone.
    outputs, inputs = model.channels
    # ONE_STEP_NAME is the one-step model's, and `_simulator` is set if another member is the best
    # that has
    # dynamics. In that case, or without a one-step model, the simulation is a forecast's mean.
    # Otherwise the one-step model is iterated.
    if model._simulator is not None or ONE_STEP_NAME not in model.members:
        past = outputs.take(measured[:lead]), inputs.take(controls[: lead - 1])
        ahead = inputs.take(controls[lead - 1 :])
        means = look_ahead(model.core, past, ahead, known_params(model, params)).means
        return np.vstack([measured[:lead], outputs.expand(means, measured[lead - 1])])
    state = model.history(measured[:lead], controls[: lead - 1])
    with warnings.catch_warnings(action="ignore"):
        path = dcl.rollout(model, state, controls[lead - 1 :], params)
    if not np.isfinite(path).all():
        raise ValueError(
            "The rollout diverged. Keep the inputs and parameters inside the trained ranges (see "
            "dcl-jax info)."
        )
    return np.vstack([measured[: lead - 1], path])


def _past_rows(asked: int, measured: np.ndarray) -> int:
    """Return the number of rows that a forecast takes as its measured past.

    `asked` is the value of --past. If it is 0, all rows before the first missing output are taken.
    """
    given = int(np.append(np.isfinite(measured).all(1), False).argmin())
    if not 2 <= (asked or given) <= min(given, len(measured) - 1):
        raise ValueError(
            f"The log has {len(measured)} rows, and states on the first {given}. Give --past from "
            "2 up to that, and leave at least one row of inputs to forecast."
        )
    return asked or given


def predict(args: Namespace) -> int:
    """Simulate the model under a log's inputs, or forecast from its first rows."""
    model, columns = _open(args)
    check_outputs([("table", args.output), ("plot", args.plot)], [args.model, args.log], args.force)
    params = _given_params(args, columns) if args.param or args.past is None else None
    times, measured, controls, clock = read_plan(args.log, columns, model.delays, spelling_of(args))
    if args.past is None and params is not None:
        first = 0
        states = _simulate(model, measured, controls, params)
        band = None
        names, values = list(columns.states), states
        # The training region covers only the channels that the fit kept. Outputs that may take any
        # value without leaving what the model learned get an infinite allowance.
        kept = model.channels.outputs.take(states), model.channels.inputs.take(controls)
        slack = np.where(model._unbounded_outputs, np.inf, 0)
        outside = excursions(model.training, *kept, params, slack)
        doubts = [f"The prediction leaves the training region: {text}." for text in outside]
        # These warn of a channel that the fit left out, and that behaves otherwise in this log.
        doubts += [doubt.text for doubt in moved_channels(model, states[:1], controls)]
    else:
        first = _past_rows(args.past, measured)
        past = dcl.Trajectory(measured[:first], controls[: first - 1])
        forecast = dcl.forecast(model, past, controls[first - 1 :], params, level=args.level)
        if params is None:
            say(describe_params(columns, forecast.params, 6))
        states = np.asarray(forecast.states)
        band = forecast.lower, forecast.upper
        names, values = _with_bounds(columns.states, [states, *band])
        doubts = forecast.warnings
    for text in dict.fromkeys(doubts):
        say(f"warning: {text}")
    table = np.column_stack([clock.as_logged(times[first:]), values])
    _write_series(args, [columns.time or "step", *names], table)
    if args.plot:
        figure = dcl.plots.plot_rollout(model, times, states, measured, band, args.level)
        save_plot(figure, args.plot)
    return 0


def track(args: Namespace) -> int:
    """Follow parameters that change during a log."""
    model, columns = _open(args)
    check_outputs([("table", args.output), ("plot", args.plot)], [args.model, args.log], args.force)
    query = read_query(args.log, columns, spelling_of(args))
    tracked = dcl.track(model, query.runs, noise=args.noise, drift=args.drift, level=args.level)
    # There is an estimate after each step, and so none at a run's first sample.
    times = np.concatenate([stamps[1:] for stamps in query.seconds])
    names, values = _with_bounds(columns.params, [tracked.params, tracked.lower, tracked.upper])
    table = np.column_stack([query.times.as_logged(times), values])
    doubts = {"warnings": tracked.warnings, "codes": tracked.codes}
    _write_series(args, [columns.time or "step", *names], table, **doubts)
    if args.plot:
        along = times if columns.time else None
        truth = read_truth(args.log, columns, spelling_of(args))
        save_plot(dcl.plots.plot_track(model, tracked, along, args.level, truth=truth), args.plot)
    return _exit_code(args, [tracked])
