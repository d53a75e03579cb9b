"""This module defines the commands, their options and their help texts."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any

import dcl_jax
from dcl_jax.cli import commands, demo, info
from dcl_jax.data.time_units import TIME_UNITS, unit_named
from dcl_jax.runtime.numbers import USUAL_LEVEL

_EPILOG = """\
example:
  dcl-jax fit logs/ --state x --control u --param mass --time t -o model.npz
  dcl-jax identify model.npz new.csv

exit codes: 0 done, 1 a problem with the files or data, 2 a wrong command line,
3 an estimate or a track has warnings (only with --strict)"""
_FORMATS = "text, Excel, MAT, NumPy, HDF5, JSON, WAV, TDMS, MDF, ROS bags and more"
_LOGS = f"files ({_FORMATS}), or folders of them"


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _level(text: str) -> float:
    """Parse a confidence level, which lies strictly between 0 and 1."""
    if (value := _positive(text)) >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share below 1, such as 0.95")
    return value


def _positives(text: str) -> Any:
    """Parse one positive number, or a comma-separated list of them."""
    values = [_positive(part) for part in text.split(",")]
    return values[0] if len(values) == 1 else values


def _indices(text: str) -> list[int]:
    """Parse a list of whole numbers, such as "0,1"."""
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form 0,1")
    return [int(part) for part in text.split(",")]


def _assignments(text: str) -> list[tuple[str, float]]:
    """Parse "mass=1.2,offset=0" into pairs of a name and a value. A name may hold a comma."""
    try:
        # A part without a value is the beginning of the next name.
        parts = ",".join(part + "\n" * ("=" in part) for part in text.split(",")).split("\n,")
        pairs = (part.rsplit("=", 1) for part in parts)
        return [(name.strip(" \"'").replace("\\,", ","), float(value)) for name, value in pairs]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form mass=1.2,offset=0") from None


def _bounds(text: str) -> list[tuple[str, tuple[float, float]]]:
    """Parse "mass=1:2,offset=0:1" into names and ranges. A name that is left off is empty."""
    parts = re.findall(r"(?:(.+?)=)?([^,:=]+):([^,:=]+)(?:,|$)", text)
    try:
        if len(parts) == text.count(":") > 0 and "," not in text.rpartition(":")[2]:
            return [(name.strip(" \"'"), (float(low), float(high))) for name, low, high in parts]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not of the form mass=1:2")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. In its result, `command` is the function that does the work."""
    parser = argparse.ArgumentParser(
        prog="dcl-jax",
        description="Identify a machine's parameters from recordings, without its equations.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dcl-jax {dcl_jax.__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(function: Callable[..., int], reads_model: bool = True) -> argparse.ArgumentParser:
        """Add a command with the function's name and docstring, and the options that all share."""
        sub = subparsers.add_parser(
            function.__name__,
            help=function.__doc__,
            description=function.__doc__,
            allow_abbrev=False,
        )
        sub.set_defaults(command=function)
        if reads_model:
            sub.add_argument("model", metavar="MODEL", help="a file written by dcl-jax fit")
        sub.add_argument(
            "--json", action="store_true", help="print JSON, and nothing else, on stdout"
        )
        sub.add_argument(
            "--force", action="store_true", help="replace files that dcl-jax did not write"
        )
        return sub

    _fit_options(command(commands.fit, reads_model=False))

    identify = command(commands.identify)
    identify.add_argument("logs", nargs="+", metavar="LOG", help=_LOGS)
    identify.add_argument(
        "--joint", action="store_true", help="one estimate from all logs, not one each"
    )
    identify.add_argument(
        "--loss",
        choices=["auto", "one_step", "simulation"],
        default="auto",
        help="ask the one-step model alone, with this loss (default: the ensemble)",
    )
    for kind in ("gain", "offset"):
        identify.add_argument(
            f"--{kind}",
            action="append",
            default=[],
            metavar="NAME,...",
            help=f"estimate the {kind} of these columns too, for sensors that drift",
        )

    score = command(commands.score)
    score.add_argument("logs", nargs="+", metavar="LOG", help=f"{_LOGS}, with known parameters")
    _label_options(score)
    _report_option(score)
    for sub in (identify, score):
        sub.add_argument(
            "-o", "--output", metavar="CSV", help="write the table here too; also JSON"
        )
        sub.add_argument(
            "--bounds",
            type=_bounds,
            action="extend",
            default=[],
            metavar="NAME=LOW:HIGH,...",
            help="search within these, and cut the intervals there (default: the known range)",
        )

    predict = command(commands.predict)
    predict.add_argument(
        "log", metavar="LOG", help="the inputs, with the starting state in the first row(s)"
    )
    predict.add_argument(
        "--param",
        type=_assignments,
        action="extend",
        default=[],
        metavar="NAME=VALUE,...",
        help="the value of every parameter (with --past, default: identified from the past)",
    )
    predict.add_argument(
        "--past",
        type=int,
        nargs="?",
        const=0,
        metavar="ROWS",
        help="forecast with a band after this many measured rows (default: all that are)",
    )

    track = command(commands.track)
    track.add_argument("log", metavar="LOG", help=f"a file ({_FORMATS})")
    track.add_argument(
        "--drift",
        type=_positives,
        metavar="STD,...",
        help="how far each parameter wanders at random in a step (default: it jumps or ramps)",
    )

    for sub in (identify, score, track):
        sub.add_argument("--strict", action="store_true", help="exit with 3 if there are warnings")
    for sub in (identify, track):
        sub.add_argument(
            "--noise",
            type=_positives,
            metavar="STD,...",
            help="each state's sensor noise (default: estimated)",
        )
    for sub in (predict, track):
        sub.add_argument(
            "-o", "--output", metavar="CSV", help="write the table here, not to stdout"
        )
    for name, sub in {
        "identify": identify,
        "score": score,
        "predict": predict,
        "track": track,
    }.items():
        sub.add_argument(
            "--level",
            type=_level,
            default=USUAL_LEVEL,
            metavar="SHARE",
            help="the confidence of the intervals (default: %(default)s)",
        )
        _plot_option(sub, f"{name}.png", "the result")
        sub.add_argument(
            "--average",
            action="store_true",
            help="bring a faster log to the model's step by plain means",
        )
        _spelling_options(sub)

    about = command(info.info, reads_model=False)
    about.add_argument(
        "files", nargs="+", metavar="MODEL|LOG", help="a model, or logs, or folders of logs"
    )
    about.add_argument("--time", metavar="NAME", help="a log's time column (default: guessed)")
    about.add_argument("--run", metavar="NAME", help="tells the runs within one file apart")
    shown = about.add_mutually_exclusive_group()
    shown.add_argument("--equations", action="store_true", help="a model's differential equations")
    shown.add_argument(
        "--sensors", action="store_true", help="a model's accuracy without each channel"
    )
    about.add_argument(
        "--threshold",
        type=float,
        metavar="SHARE",
        help="fold small terms of the equations away, until a rate changes by this share, as 0.01",
    )
    _verbose_option(about)
    _spelling_options(about)
    _plot_option(about, "info.png", "a log's signals, or a model's cross-validation")

    example = command(demo.demo, reads_model=False)
    example.set_defaults(parse=parser.parse_args)
    example.add_argument("folder", nargs="?", default="dcl-jax-demo", help="default: %(default)s")
    example.add_argument("--logs-only", action="store_true", help="write the logs, and stop")
    return parser


def _label_options(sub: Any) -> None:
    """Add the options that give the known parameters of logs without such columns."""
    sub.add_argument(
        "--param-table",
        metavar="TABLE",
        help="parameter values by file or folder name, for logs without such columns",
    )
    sub.add_argument(
        "--param-pattern",
        metavar="PATTERN",
        help="parameter values in file or folder names, as in 'run_{mass}kg_*'",
    )


def _report_option(sub: Any) -> None:
    sub.add_argument("--report", metavar="HTML", help="write a test report, as one page to hand on")


def _verbose_option(sub: Any) -> None:
    sub.add_argument(
        "--verbose", action="store_true", help="also print every member, setting and source"
    )


def _plot_option(sub: Any, default: str, subject: str) -> None:
    """Add --plot. `default` is the file that it writes when the user gives no name."""
    sub.add_argument(
        "--plot",
        nargs="?",
        const=default,
        metavar="PNG",
        help=f"draw {subject} (default: {default}); also PDF or SVG",
    )


def _spelling_options(sub: Any) -> None:
    """Add the options that say how a log is written, and which part of it to read."""
    sub.add_argument(
        "--time-unit",
        type=lambda text: unit_named(text) or text,
        choices=list(TIME_UNITS),
        help="of the time column's numbers (default: the log's own, or else s)",
    )
    sub.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',' where the numbers leave it open",
    )
    sub.add_argument(
        "--sheet", metavar="NAME", help="of a workbook (default: all that have the columns)"
    )
    sub.add_argument(
        "--encoding", metavar="NAME", help="of a text file, such as cp1251 (default: detected)"
    )
    for option, end in ("--start", "from"), ("--stop", "up to"):
        sub.add_argument(
            option,
            type=float,
            metavar="SECONDS",
            help=f"read each log {end} this time after its first row",
        )


def _fit_options(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("logs", nargs="+", metavar="LOG", help=_LOGS)
    fit.add_argument("-o", "--output", required=True, metavar="MODEL", help="the file to write")
    _plot_option(fit, "fit.png", "the estimates of runs left out against the truth")
    _report_option(fit)
    _verbose_option(fit)
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME,..."}
    logs = fit.add_argument_group(
        "reading the logs",
        "@2 names the second column, and * stands for any text. Write a comma in a name as \\,",
    )
    logs.add_argument("--state", required=True, help="measured states", **names)
    logs.add_argument("--control", help="inputs; a row's input acts until the next row", **names)
    logs.add_argument("--param", required=True, help="known parameters, to identify later", **names)
    _label_options(logs)
    logs.add_argument(
        "--time",
        metavar="NAME",
        help="times or timestamps; needed to notice gaps and other rates",
    )
    logs.add_argument("--run", metavar="NAME", help="tells the runs within one file apart")
    logs.add_argument(
        "--group",
        metavar="NAME",
        help="the specimen, day or operator, in the logs or the parameter table; "
        "the accuracy is then for a new one",
    )
    rate = logs.add_mutually_exclusive_group()
    rate.add_argument(
        "--step",
        type=_positive,
        metavar="SECONDS",
        help="resample to this step (default: the first log's)",
    )
    rate.add_argument(
        "--average", type=_positive, metavar="SECONDS", help="average down to this step"
    )
    logs.add_argument(
        "--input-within-row", action="store_true", help="the state answers an input in the same row"
    )
    _spelling_options(logs)
    model = fit.add_argument_group("the model")
    model.add_argument(
        "--predictors",
        metavar="KIND,...",
        help="of summaries, windows, state_space and one_step (default: all)",
    )
    model.add_argument(
        "--exhaustive", action="store_true", help="finish even the searches that are far behind"
    )
    model.add_argument(
        "--delays",
        type=int,
        default=0,
        help="past samples in the state of the one-step model",
    )
    model.add_argument("--rank", type=int, help="most centres (default: 2048)")
    model.add_argument(
        "--memory-gb", type=_positive, default=2.0, help="budget for working arrays (default: 2)"
    )
    model.add_argument(
        "--no-screen",
        dest="screen",
        action="store_false",
        help="keep a run even if it disagrees with its label",
    )
    model.add_argument("--seed", type=int, default=0, help="default: 0")
    cluster = fit.add_argument_group("several processes, each reading its share of the logs")
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    cluster.add_argument("--processes", type=int, default=1, metavar="N", help="how many there are")
    cluster.add_argument(
        "--process-id", type=int, default=0, metavar="I", help="0 to N-1; 0 writes the model"
    )
    cluster.add_argument(
        "--timeout",
        type=int,
        metavar="SECONDS",
        help="the wait for a process that is silent (default: 60) or has not started (300)",
    )
    cluster.add_argument(
        "--gpus",
        type=_indices,
        metavar="I,...",
        help="this process's cards, where several processes share a host",
    )
