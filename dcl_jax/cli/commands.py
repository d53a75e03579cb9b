"""What each command does. Results go to stdout, and everything else to stderr."""

import dataclasses
import json
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dcl_jax as dcl
from dcl_jax.control.forecasting import known_params, look_ahead
from dcl_jax.data.recordings import Run
from dcl_jax.io.atomic import replacing, require_writable
from dcl_jax.io.logs import LogFiles, list_logs, read_logs, read_runs
from dcl_jax.io.model_file import is_model_file
from dcl_jax.io.output import csv_text, write_csv
from dcl_jax.io.plans import read_plan
from dcl_jax.io.table import find_columns
from dcl_jax.model.region import excursions
from dcl_jax.predictors.stepwise.dynamics import simulator_of, unbounded_outputs
from dcl_jax.runtime import processes

DOUBTFUL = 3


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=1, allow_nan=False))


def _check_outputs(outputs: Sequence[str | None], inputs: Sequence[Any]) -> None:
    """Before any long work, and so that a slip of the hand costs no log or model."""
    taken = {Path(each).resolve() for each in inputs if each}
    for output in filter(None, outputs):
        if (target := require_writable(output)) in taken:
            raise ValueError(f"{output} is also an input, or another output. Choose another name.")
        taken.add(target)


def _reserve_stdout() -> None:
    """JAX's transport between CPUs greets on stdout, from C++. Send that to stderr."""
    sys.stdout = os.fdopen(os.dup(1), "w", errors="backslashreplace")
    os.dup2(2, 1)


def _check_plot(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {path}: the name must end in .png, .pdf or .svg.")


def _save_plot(figure: Any, path: str | Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
    say(f"Wrote {path}")


def _open(
    args: Namespace, logs: Sequence[Any], output: str | None = None
) -> tuple[dcl.Model, dcl.Columns]:
    """The model, and the columns to read its queries with."""
    _check_plot(args.plot)
    _check_outputs([output, args.plot], [args.model, *logs])
    model = dcl.load(args.model)
    return model, dataclasses.replace(
        model.columns, average=True
    ) if args.average else model.columns


def _describe(model: dcl.Model, as_json: bool) -> None:
    columns, report = model.columns, model.report
    if as_json:
        widths = {
            name: width if math.isfinite(width) else None for name, width in report.widths.items()
        }
        print_json(
            {"columns": dataclasses.asdict(columns), "delays": model.delays}
            | dataclasses.asdict(report)
            | {"widths": widths}
        )
        return
    step = f"{columns.step:.6g} s" if columns.step else "not known, so a wrong rate goes unnoticed"
    print(report, end="\n\n")
    print(
        f"States: {', '.join(columns.states)}. Controls: {', '.join(columns.controls) or 'none'}. "
        f"Parameters: {', '.join(columns.params) or 'none'}."
    )
    print(
        f"Time step: {step}{', by averaging' if columns.average else ''}. Delays: {model.delays}."
    )


def fit(args: Namespace) -> int:
    """Learn a model from logs with known parameters."""
    columns = dcl.Columns(
        args.state,
        args.control,
        args.param,
        args.time,
        args.run,
        args.average,
        args.average is not None,
        args.input_within_row,
    )
    # A folder of logs may hold the model from an earlier fit.
    earlier = Path(args.output).resolve() if is_model_file(args.output) else None
    logs = [log for log in list_logs(args.logs) if log.resolve() != earlier]
    _check_plot(args.plot)
    if args.process_id == 0:
        _check_outputs([args.output, args.plot], [*logs, args.param_table])
    if args.coordinator or args.processes != 1:
        processes.connect(args.coordinator, args.processes, args.process_id, args.timeout)
        _reserve_stdout()
    source = LogFiles(logs, columns, param_table=args.param_table, decimal=args.decimal)
    say(f"Fitting {len(source)} log(s)...")
    model = dcl.fit(
        source,
        args.delays,
        rank=args.rank,
        memory_gb=args.memory_gb,
        seed=args.seed,
        screen=args.screen,
    )
    dcl.save(model, args.output)
    if jax.process_index() == 0:
        _describe(model, args.json)
        say(f"Wrote {args.output}")
        if args.plot:
            from dcl_jax.plots import plot_trial

            _save_plot(plot_trial(model), args.plot)
    return 0


def identify(args: Namespace) -> int:
    """Estimate the parameters of new logs."""
    logs = list_logs(args.logs, besides=args.model)
    model, columns = _open(args, logs)
    groups = [logs] if args.joint else [[log] for log in logs]
    queries = [read_logs(group, columns, decimal=args.decimal, query=True) for group in groups]
    estimates = dcl.identify_batch(
        model, queries, loss=args.loss, noise=args.noise, gains=args.gain, offsets=args.offset
    )
    names = [", ".join(map(str, group)) for group in groups]
    if args.json:
        results = [
            each.as_dict() | {"log": name, "runs": len(query)}
            for each, name, query in zip(estimates, names, queries, strict=True)
        ]
        print_json(results[0] if len(results) == 1 else results)
    else:
        print("\n\n".join(f"{name}\n{each}" for name, each in zip(names, estimates, strict=True)))
    if args.plot:
        from dcl_jax.plots import plot_estimate

        path = Path(args.plot)
        for number, (query, estimate) in enumerate(zip(queries, estimates, strict=True), 1):
            numbered = path.with_stem(f"{path.stem}-{number}") if len(queries) > 1 else path
            _save_plot(plot_estimate(model, query, estimate), numbered)
    return DOUBTFUL if args.strict and any(each.warnings for each in estimates) else 0


def _emit(args: Namespace, names: list[str], values: np.ndarray) -> None:
    if args.output:
        write_csv(args.output, names, values)
        say(f"Wrote {args.output}")
    if args.json:
        print_json(dict(zip(names, values.T.tolist(), strict=True)))
    elif not args.output:
        sys.stdout.write(csv_text(names, values))


def _given_params(args: Namespace, columns: dcl.Columns) -> np.ndarray:
    given = [name for name, _ in args.param]
    found = find_columns(given, columns.params)
    if len(given) != len(columns.params) or any(len(at) != 1 for at in found.values()):
        raise ValueError(
            "Give each parameter once: --param "
            f"{','.join(f'{name}=VALUE' for name in columns.params)}"
            f"{'' if given else '. Or identify them from measured rows, with --past.'}"
        )
    return np.array([args.param[at][1] for (at,) in found.values()])


def _simulate(model: dcl.Model, measured: Any, controls: Any, params: np.ndarray) -> np.ndarray:
    """The states on every row, from those on the first."""
    lead = model.delays + 1
    if simulator_of(model):
        past, ahead = Run(measured[:lead], controls[: lead - 1]), controls[lead - 1 :]
        return np.vstack(
            [measured[:lead], look_ahead(model, past, ahead, known_params(model, params))[0]]
        )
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
    given = int(np.append(np.isfinite(measured).all(1), False).argmin())
    if not 2 <= (asked or given) <= min(given, len(measured) - 1):
        raise ValueError(
            f"The log has {len(measured)} rows, and states on the first {given}. Give --past from "
            "2 up to that, and leave at least one row of inputs to forecast."
        )
    return asked or given


def predict(args: Namespace) -> int:
    """Simulate the model under a log's inputs, or forecast from its first rows."""
    model, columns = _open(args, [args.log], args.output)
    params = _given_params(args, columns) if args.param or args.past is None else None
    times, measured, controls = read_plan(args.log, columns, model.delays, args.decimal)
    rows, band, doubts = 0, None, []
    if args.past is None and params is not None:
        values = states = _simulate(model, measured, controls, params)
        names = list(columns.states)
    else:
        rows = _past_rows(args.past, measured)
        past = dcl.Trajectory(measured[:rows], controls[: rows - 1])
        found = dcl.forecast(model, past, controls[rows - 1 :], params)
        if params is None:
            say(
                ", ".join(
                    f"{n} = {v:.6g}" for n, v in zip(columns.params, found.params, strict=True)
                )
            )
        params, doubts, band = found.params, found.warnings, (found.lower, found.upper)
        states = np.vstack([past.states, found.states])
        names, values = _with_bounds(columns.states, found[:3])
    slack = np.where(unbounded_outputs(model), np.inf, 0)
    outside = excursions(model, states[rows:], controls, params, slack)
    doubts += [f"The prediction leaves the training region: {text}." for text in outside]
    for text in dict.fromkeys(doubts):
        say(f"warning: {text}")
    _emit(args, [columns.time or "step", *names], np.column_stack([times[rows:], values]))
    if args.plot:
        from dcl_jax.plots import plot_rollout

        _save_plot(plot_rollout(model, times, states[rows:], measured, band), args.plot)
    return 0


def _with_bounds(names: Sequence[str], estimates: Any) -> tuple[list[str], np.ndarray]:
    """Each column, followed by its lower and its upper bound."""
    named = [f"{name}{suffix}" for name in names for suffix in ("", " lower", " upper")]
    return named, np.stack(estimates, axis=2).reshape(-1, len(named))


def track(args: Namespace) -> int:
    """Follow parameters that change during a log."""
    model, columns = _open(args, [args.log], args.output)
    read = read_runs(args.log, columns, None, args.decimal, query=True)
    if read.note:
        warnings.warn(read.note, stacklevel=1)
    found = dcl.track(model, read.runs, noise=args.noise, drift=args.drift)
    times = np.concatenate([stamps[1:] for stamps in read.times])
    names, values = _with_bounds(columns.params, found)
    _emit(args, [columns.time or "step", *names], np.column_stack([times, values]))
    if args.plot:
        from dcl_jax.plots import plot_track

        _save_plot(plot_track(model, found, times if columns.time else None), args.plot)
    return 0


def info(args: Namespace) -> int:
    """Describe a model: its accuracy, columns and ranges."""
    _describe(dcl.load(args.model), args.json)
    return 0
