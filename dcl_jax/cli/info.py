"""`dcl-jax info` describes what a model holds, or what the readers see in a log."""

import dataclasses
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import dcl_jax as dcl
from dcl_jax.cli.outputs import check_outputs, plot_output, plot_paths, print_json, save_plot, say
from dcl_jax.data.provenance import Provenance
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


def describe_model(model: dcl.Model, args: Namespace) -> None:
    """Print the fit's report with the model's columns, time step and sources, as text or JSON."""
    columns, report = model.columns, model.report
    if args.json:
        widths = {
            name: width if math.isfinite(width) else None for name, width in report.widths.items()
        }
        print_json(
            {"columns": dataclasses.asdict(columns), "delays": model.delays}
            | dataclasses.asdict(report)
            | {
                "widths": widths,
                "provenance": model.provenance and _provenance_as_dict(model.provenance),
            }
        )
        return
    step = "not known, so a wrong rate goes unnoticed"
    if columns.step:
        step = f"{columns.step:.6g} s" + ", if its logs were in seconds" * (
            columns.time_unit == AS_LOGGED
        )
    print(report.verbose() if args.verbose else report, end="\n\n")
    print(
        f"States: {', '.join(columns.states)}. Controls: {', '.join(columns.controls) or 'none'}. "
        f"Parameters: {', '.join(columns.params) or 'none'}."
    )
    print(
        f"Time step: {step}{', by averaging' if columns.average else ''}. Delays: {model.delays}."
    )
    if record := model.provenance:
        print(
            f"Fitted on {record.date} by dcl-jax {record.version}, on {len(record.sources)} "
            "source(s)."
        )
        if args.verbose:
            print(
                "Settings: "
                f"{', '.join(f'{name}={value}' for name, value in record.settings.items())}.\n"
            )
            print(
                format_table(
                    [
                        ["source", "SHA-256"],
                        *([source.name, source.sha256] for source in record.sources),
                    ]
                )
            )


def _provenance_as_dict(record: Provenance) -> dict[str, Any]:
    """Return the record of a model's sources for JSON, without the hashes of single runs."""
    sources = [{"name": source.name, "sha256": source.sha256} for source in record.sources]
    return dataclasses.asdict(record) | {"sources": sources}


def _range(column: Column) -> list[float] | None:
    """Return a column's least and greatest value, or None if it holds no numbers."""
    if column.values is None or np.isnan(column.values).all():
        return None
    return [float(np.nanmin(column.values)), float(np.nanmax(column.values))]


def _as_dict(seen: Overview) -> dict[str, Any]:
    """Return a log's overview for JSON, with each column's range in place of its samples."""

    def plain(record: Any, without: str) -> dict[str, Any]:
        return {key: value for key, value in record._asdict().items() if key != without}

    columns = [plain(column, "values") | {"range": _range(column)} for column in seen.columns]
    return plain(seen, "seconds") | {"columns": columns}


def _as_text(seen: Overview) -> str:
    """Return one log's overview as text: its columns, its time step, its runs and any notes."""
    rows = [["", "name", "unit", "range", "blank", ""]]
    for column in seen.columns:
        span = "{:.6g} to {:.6g}".format(*ends) if (ends := _range(column)) else ""
        remarks = [column.remark, f"every {column.step:.4g} s" if column.step else ""]
        remark = ", ".join(filter(None, remarks))
        rows.append(
            [column.position, column.name, column.unit, span, str(column.missing or ""), remark]
        )
    lines = [
        f"{seen.source}: {seen.rows:,} rows, {len(seen.columns):,} columns",
        format_table(rows),
    ]
    if seen.step:
        lines.append(
            f"Time: {seen.time!r}, in {seen.time_unit}. Step: {seen.step:.6g} s "
            f"({1 / seen.step:.6g} Hz). Gaps: {seen.gaps}."
        )
    elif seen.time is None:
        lines.append("No time column was recognised. Name it with --time.")
    if seen.runs:
        form = "{:.12g} to {:.12g} s" if seen.step else "rows {:.0f} to {:.0f}"
        spans = [
            form.format(*np.round(run, 3 - math.floor(math.log10(seen.step or 1))))
            for run in seen.runs[:_LISTED_RUNS]
        ]
        more = ", ..." * (len(seen.runs) > _LISTED_RUNS)
        lines.append(f"Runs: {len(seen.runs)} ({', '.join(spans)}{more}).")
    return "\n".join([*lines, *(f"Note: {remark}" for remark in seen.remarks)])


def _as_one_table(seen: list[Overview]) -> str:
    """Return text with a row for each log, and then each column with its range over all logs."""
    rows = [["log", "rows", "columns", "time", "step (s)", "runs", "gaps"]]
    by_name: dict[tuple[str, str], list[Column]] = {}
    for log in seen:
        counts = (
            f"{log.rows:,}",
            str(len(log.columns)),
            log.time or "",
            f"{log.step:.6g}" if log.step else "",
        )
        rows.append([log.source, *counts, str(len(log.runs)), str(log.gaps)])
        for column in log.columns:
            by_name.setdefault((column.name or column.position, column.unit), []).append(column)
    lines = [format_table(rows), "", "Columns:"]
    for (name, unit), columns in by_name.items():
        ends = [end for column in columns for end in _range(column) or ()]
        span = f", {min(ends):.6g} to {max(ends):.6g}" if ends else ""
        rarity = f", in {len(columns)} of {len(seen)}" if len(columns) < len(seen) else ""
        lines.append(f"  {columns[0].position} {name}{unit and f' ({unit})'}{span}{rarity}")
    notes = merged_notes(
        [(log.source, f"{remark.rstrip('.')}.") for log in seen for remark in log.remarks]
    )
    return "\n".join([*lines, *(f"Note: {note}" for note in notes)])


def _signals(seen: Overview) -> list[tuple[str, np.ndarray]]:
    """Return the label and the values of each signal to draw. Time and text are left out."""
    signals = [
        (f"{column.name or column.position} {column.unit}".strip(), column.values)
        for column in seen.columns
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
    """Return the sensors' worth for JSON, where a half-width that is not finite becomes None."""

    def named(widths: np.ndarray) -> dict[str, float | None]:
        pairs = zip(worth.names, widths.tolist(), strict=True)
        return {name: width if math.isfinite(width) else None for name, width in pairs}

    tables = {"without": worth.without, "alone": worth.alone}
    return {"accuracy": named(worth.accuracy), "verdicts": worth.verdicts, "notes": worth.notes} | {
        key: {name: named(half_widths) for name, half_widths in table.items()}
        for key, table in tables.items()
    }


def _about_model(args: Namespace) -> None:
    """Print a model's equations, its sensors' worth or its report, and draw any plot asked for."""
    check_outputs([plot_output(args.plot)], args.files, args.force)
    if len(args.files) > 1:
        raise ValueError("info describes one model at a time. Name only one.")
    model, worth = dcl.load(args.files[0]), None
    if args.equations or args.threshold is not None:
        equations = model.equations(args.threshold or 0.0)
        print_json(dataclasses.asdict(equations)) if args.json else print(equations)
    elif args.sensors:
        worth = dcl.sensor_worth(model)
        print_json(_worth_as_dict(worth)) if args.json else print(worth)
    else:
        describe_model(model, args)
    if args.plot:
        from dcl_jax import plots

        save_plot(plots.plot_sensor_worth(worth) if worth else plots.plot_trial(model), args.plot)


def info(args: Namespace) -> int:
    """Describe a model, or show what is read from a log."""
    if args.equations or args.sensors or _is_meant_as_model(Path(args.files[0])):
        _about_model(args)
        return 0
    logs = list_logs(args.files, encoding=args.encoding)
    tables = (
        table for log in logs for table in read_tables(log, Request(spelling=spelling_of(args)))
    )
    given = args.time, args.time_unit, args.run, (args.start, args.stop)
    seen = [overview(table, *given) for table in tables]
    paths = plot_paths(args.plot, len(seen))
    check_outputs([plot_output(path) for path in paths], logs, args.force)
    if args.json:
        print_json(
            _as_dict(seen[0])
            if len(seen) == 1
            else [_as_dict(log_overview) for log_overview in seen]
        )
    else:
        print(_as_one_table(seen) if len(logs) > 1 else "\n\n".join(map(_as_text, seen)))
    for log_overview, path in zip(seen, paths, strict=False):
        from dcl_jax.plots import plot_signals

        save_plot(
            plot_signals(log_overview.source, log_overview.seconds, _signals(log_overview)), path
        )
    return 0
