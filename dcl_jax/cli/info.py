"""`dcl-jax info`: what a model holds, or what the readers see in a log."""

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
from dcl_jax.io.folders import list_logs
from dcl_jax.io.formats import read_tables
from dcl_jax.io.logs import merged_notes
from dcl_jax.io.names import Request, Spelling
from dcl_jax.io.overview import Column, Overview, overview
from dcl_jax.runtime.display import format_table
from dcl_jax.storage.model_file import is_model_file

_LISTED_RUNS, _DRAWN_SIGNALS = 10, 16


def spelling_of(args: Namespace) -> Spelling:
    return Spelling(args.decimal, args.sheet, args.encoding)


def describe_model(model: dcl.Model, args: Namespace) -> None:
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
                    [["source", "SHA-256"], *([each.name, each.sha256] for each in record.sources)]
                )
            )


def _provenance_as_dict(record: Provenance) -> dict[str, Any]:
    sources = [{"name": each.name, "sha256": each.sha256} for each in record.sources]
    return dataclasses.asdict(record) | {"sources": sources}


def _range(column: Column) -> list[float] | None:
    if column.values is None or np.isnan(column.values).all():
        return None
    return [float(np.nanmin(column.values)), float(np.nanmax(column.values))]


def _as_dict(seen: Overview) -> dict[str, Any]:
    def plain(record: Any, without: str) -> dict[str, Any]:
        return {key: value for key, value in record._asdict().items() if key != without}

    columns = [plain(each, "values") | {"range": _range(each)} for each in seen.columns]
    return plain(seen, "seconds") | {"columns": columns}


def _as_text(seen: Overview) -> str:
    rows = [["", "name", "unit", "range", "blank", ""]]
    for each in seen.columns:
        span = "{:.6g} to {:.6g}".format(*found) if (found := _range(each)) else ""
        remarks = [each.remark, f"every {each.step:.4g} s" if each.step else ""]
        remark = ", ".join(filter(None, remarks))
        rows.append([each.position, each.name, each.unit, span, str(each.missing or ""), remark])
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
    """A row for each log, and then the columns that the logs have, with their whole range."""
    rows = [["log", "rows", "columns", "time", "step (s)", "runs", "gaps"]]
    by_name: dict[tuple[str, str], list[Column]] = {}
    for each in seen:
        counts = (
            f"{each.rows:,}",
            str(len(each.columns)),
            each.time or "",
            f"{each.step:.6g}" if each.step else "",
        )
        rows.append([each.source, *counts, str(len(each.runs)), str(each.gaps)])
        for column in each.columns:
            by_name.setdefault((column.name or column.position, column.unit), []).append(column)
    lines = [format_table(rows), "", "Columns:"]
    for (name, unit), columns in by_name.items():
        ends = [end for column in columns for end in _range(column) or ()]
        span = f", {min(ends):.6g} to {max(ends):.6g}" if ends else ""
        rarity = f", in {len(columns)} of {len(seen)}" if len(columns) < len(seen) else ""
        lines.append(f"  {columns[0].position} {name}{unit and f' ({unit})'}{span}{rarity}")
    notes = merged_notes(
        [(each.source, f"{remark.rstrip('.')}.") for each in seen for remark in each.remarks]
    )
    return "\n".join([*lines, *(f"Note: {note}" for note in notes)])


def _signals(seen: Overview) -> list[tuple[str, np.ndarray]]:
    found = [
        (f"{each.name or each.position} {each.unit}".strip(), each.values)
        for each in seen.columns
        if each.values is not None and each.remark != "time" and _range(each)
    ]
    if len(found) > _DRAWN_SIGNALS:
        say(f"note: only the first {_DRAWN_SIGNALS} of {len(found)} signals are drawn.")
    return found[:_DRAWN_SIGNALS]


def _is_meant_as_model(path: Path) -> bool:
    """A damaged model, or one from a later release, should be refused as a model."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(64)
    return (head.startswith(b"PK") and b"metadata.npy" in head) or is_model_file(path)


def _worth_as_dict(worth: SensorWorth) -> dict[str, Any]:
    def named(widths: np.ndarray) -> dict[str, float | None]:
        pairs = zip(worth.names, widths.tolist(), strict=True)
        return {name: width if math.isfinite(width) else None for name, width in pairs}

    tables = {"without": worth.without, "alone": worth.alone}
    return {"accuracy": named(worth.accuracy), "verdicts": worth.verdicts, "notes": worth.notes} | {
        key: {name: named(own) for name, own in table.items()} for key, table in tables.items()
    }


def _about_model(args: Namespace) -> None:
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
        print_json(_as_dict(seen[0]) if len(seen) == 1 else [_as_dict(each) for each in seen])
    else:
        print(_as_one_table(seen) if len(logs) > 1 else "\n\n".join(map(_as_text, seen)))
    for each, path in zip(seen, paths, strict=False):
        from dcl_jax.plots import plot_signals

        save_plot(plot_signals(each.source, each.seconds, _signals(each)), path)
    return 0
