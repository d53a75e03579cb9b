"""`dcl-jax info` describes what a model holds, or what the readers see in a log."""

import dataclasses
import math
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import dcl_jax as dcl
from dcl_jax.cli.outputs import check_outputs, plot_paths, print_json, save_plot, say
from dcl_jax.data.time_units import AS_LOGGED
from dcl_jax.estimation.sensor_worth import SensorWorth
from dcl_jax.logs.folders import list_logs
from dcl_jax.logs.formats import read_tables
from dcl_jax.logs.names import Request, Spelling
from dcl_jax.logs.overview import Column, Overview, overview
from dcl_jax.logs.reading import merged_notes
from dcl_jax.runtime.display import format_table
from dcl_jax.storage.model_file import is_model_file

# For one log, at most `_LISTED_RUNS` runs are listed and `_DRAWN_SIGNALS` signals are drawn.
_LISTED_RUNS, _DRAWN_SIGNALS = 10, 16


def spelling_of(args: Namespace) -> Spelling:
    """Return the options that say how a log is written: its decimal mark, sheet and encoding."""
    return Spelling(args.decimal, args.sheet, args.encoding)


def _finite(names: Iterable[str], values: Iterable[float]) -> dict[str, float | None]:
    """Return the values by name for JSON, in which one that is not finite must become None."""
    pairs = zip(names, values, strict=True)
    return {name: float(value) if math.isfinite(value) else None for name, value in pairs}


def _model_as_dict(model: dcl.Model) -> dict[str, Any]:
    """Return the fit's report, columns and sources for JSON, without the hashes of single runs."""
    report, provenance = model.report, None
    if record := model.provenance:
        sources = [{"name": source.name, "sha256": source.sha256} for source in record.sources]
        provenance = dataclasses.asdict(record) | {"sources": sources}
    return {
        "columns": dataclasses.asdict(model.columns),
        "delays": model.delays,
        **dataclasses.asdict(report),
        # These are the length scales of the one-step model's kernel.
        "widths": _finite(report.widths, report.widths.values()),
        "provenance": provenance,
    }


def describe_model(model: dcl.Model, args: Namespace) -> None:
    """Print the fit's report with the model's columns, time step and sources, as text or JSON."""
    if args.json:
        return print_json(_model_as_dict(model))
    columns = model.columns
    step = f"{columns.step:.6g} s" if columns.step else "not known, so a wrong rate goes unnoticed"
    # A model file of version 1 holds its step in the logs' own unit, which it does not name.
    if columns.step and columns.time_unit == AS_LOGGED:
        step += ", if its logs were in seconds"
    if columns.average:
        step += ", by averaging"
    print(model.report.verbose() if args.verbose else model.report, end="\n\n")
    print(
        f"States: {', '.join(columns.states)}. Controls: {', '.join(columns.controls) or 'none'}. "
        f"Parameters: {', '.join(columns.params) or 'none'}."
    )
    print(f"Time step: {step}. Delays: {model.delays}.")
    if record := model.provenance:
        sources = [[source.name, source.sha256] for source in record.sources]
        print(f"Fitted on {record.date} by dcl-jax {record.version}, on {len(sources)} source(s).")
        if args.verbose:
            settings = ", ".join(f"{name}={value}" for name, value in record.settings.items())
            print(f"Settings: {settings}.\n\n{format_table([['source', 'SHA-256'], *sources])}")


def _range(column: Column) -> list[float] | None:
    """Return a column's least and greatest value, or None if it holds no numbers."""
    if column.values is None or np.isnan(column.values).all():
        return None
    return [float(np.nanmin(column.values)), float(np.nanmax(column.values))]


def _as_dict(log: Overview) -> dict[str, Any]:
    """Return a log's overview for JSON, with each column's range in place of its samples."""

    def plain(record: Any, without: str) -> dict[str, Any]:
        return {key: value for key, value in record._asdict().items() if key != without}

    columns = [plain(column, "values") | {"range": _range(column)} for column in log.columns]
    return plain(log, "seconds") | {"columns": columns}


def _as_text(log: Overview) -> str:
    """Return one log's overview as text: its columns, its time step, its runs and any notes."""
    rows = [["", "name", "unit", "range", "blank", ""]]
    for column in log.columns:
        span = "{:.6g} to {:.6g}".format(*ends) if (ends := _range(column)) else ""
        rate = f"every {column.step:.4g} s" if column.step else ""
        remark = ", ".join(filter(None, [column.remark, rate]))
        blank = str(column.missing or "")
        rows.append([column.position, column.name, column.unit, span, blank, remark])
    lines = [f"{log.source}: {log.rows:,} rows, {len(log.columns):,} columns", format_table(rows)]
    if log.step:
        step = f"{log.step:.6g} s ({1 / log.step:.6g} Hz)"
        lines.append(f"Time: {log.time!r}, in {log.time_unit}. Step: {step}. Gaps: {log.gaps}.")
    elif log.time is None:
        lines.append("No time column was recognised. Name it with --time.")
    if log.runs:  # Each run is a pair of its first and last second, or row if there is no time.
        form = "{:.12g} to {:.12g} s" if log.step else "rows {:.0f} to {:.0f}"
        decimals = 3 - math.floor(math.log10(log.step or 1))  # That is a thousandth of a step.
        spans = [form.format(*np.round(run, decimals)) for run in log.runs[:_LISTED_RUNS]]
        more = ", ..." if len(log.runs) > _LISTED_RUNS else ""
        lines.append(f"Runs: {len(log.runs)} ({', '.join(spans)}{more}).")
    return "\n".join([*lines, *(f"Note: {remark}" for remark in log.remarks)])


def _as_one_table(logs: list[Overview]) -> str:
    """Return text with a row for each log, and then each column with its range over all logs."""
    rows = [["log", "rows", "columns", "time", "step (s)", "runs", "gaps"]]
    by_name: dict[tuple[str, str], list[Column]] = {}
    for log in logs:
        size = f"{log.rows:,}", str(len(log.columns))
        step = f"{log.step:.6g}" if log.step else ""
        rows.append([log.source, *size, log.time or "", step, str(len(log.runs)), str(log.gaps)])
        for column in log.columns:
            by_name.setdefault((column.name or column.position, column.unit), []).append(column)
    lines = [format_table(rows), "", "Columns:"]
    for (name, unit), columns in by_name.items():
        ends = [end for column in columns for end in _range(column) or ()]
        span = f", {min(ends):.6g} to {max(ends):.6g}" if ends else ""
        rarity = f", in {len(columns)} of {len(logs)}" if len(columns) < len(logs) else ""
        lines.append(f"  {columns[0].position} {name}{unit and f' ({unit})'}{span}{rarity}")
    remarks = [(log.source, f"{remark.rstrip('.')}.") for log in logs for remark in log.remarks]
    return "\n".join([*lines, *(f"Note: {note}" for note in merged_notes(remarks))])


def _signals(log: Overview) -> list[tuple[str, np.ndarray]]:
    """Return the label and the values of each signal to draw. Time and text are left out."""
    signals = [
        (f"{column.name or column.position} {column.unit}".strip(), column.values)
        for column in log.columns
        if column.values is not None and column.remark != "time" and _range(column)
    ]
    if len(signals) > _DRAWN_SIGNALS:
        say(f"note: only the first {_DRAWN_SIGNALS} of {len(signals)} signals are drawn.")
    return signals[:_DRAWN_SIGNALS]


def _is_meant_as_model(path: Path) -> bool:
    """Return whether a file is a model, or begins as one does.

    A damaged model, or one from a later release, should be refused as a model and not read as a
    log.
    """
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(64)
    return (head.startswith(b"PK") and b"metadata.npy" in head) or is_model_file(path)


def _worth_as_dict(worth: SensorWorth) -> dict[str, Any]:
    """Return the result of --sensors for JSON, with each half-width under its parameter's name.

    The half-widths are those of the 95% interval: with all channels (`accuracy`), without one
    channel (`without`), and with only one of the outputs (`alone`).
    """
    return {
        "accuracy": _finite(worth.names, worth.accuracy),
        "verdicts": worth.verdicts,
        "notes": worth.notes,
        "without": {name: _finite(worth.names, widths) for name, widths in worth.without.items()},
        "alone": {name: _finite(worth.names, widths) for name, widths in worth.alone.items()},
    }


def _about_model(args: Namespace) -> None:
    """Print a model's equations, its accuracy without each sensor, or its report.

    --plot draws that accuracy if it was printed, and otherwise the cross-validation.
    """
    check_outputs([("plot", args.plot)], args.files, args.force)
    if len(args.files) > 1:
        raise ValueError("info describes one model at a time. Name only one.")
    model = dcl.load(args.files[0])
    worth = None
    if args.equations or args.threshold is not None:
        equations = model.equations(args.threshold or 0.0)
        print_json(dataclasses.asdict(equations)) if args.json else print(equations)
    elif args.sensors:
        worth = dcl.sensor_worth(model)
        print_json(_worth_as_dict(worth)) if args.json else print(worth)
    else:
        describe_model(model, args)
    if args.plot:
        figure = dcl.plots.plot_sensor_worth(worth) if worth else dcl.plots.plot_trial(model)
        save_plot(figure, args.plot)


def info(args: Namespace) -> int:
    """Describe a model, or show what is read from a log."""
    needs_model = args.equations or args.sensors or args.threshold is not None
    if needs_model or _is_meant_as_model(Path(args.files[0])):
        _about_model(args)
        return 0
    files = list_logs(args.files, encoding=args.encoding)
    logs = [
        overview(table, args.time, args.time_unit, args.run, (args.start, args.stop))
        for file in files
        for table in read_tables(file, Request(spelling=spelling_of(args)))
    ]
    paths = plot_paths(args.plot, len(logs))
    check_outputs([("plot", path) for path in paths], files, args.force)
    if args.json:
        print_json(_as_dict(logs[0]) if len(logs) == 1 else list(map(_as_dict, logs)))
    else:
        print(_as_one_table(logs) if len(files) > 1 else "\n\n".join(map(_as_text, logs)))
    for log, path in zip(logs, paths, strict=False):
        save_plot(dcl.plots.plot_signals(log.source, log.seconds, _signals(log)), path)
    return 0
