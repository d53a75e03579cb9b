"""This module defines the commands of `dcl-jax`, their options and their help texts.

Throughout, `sub` is one command's argparse parser, or a group of its options.
"""

import argparse
import math
import re
from collections.abc import Callable
from functools import partial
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
# These help texts are each shown in several places.
_FORMATS = "text, Excel, MAT, NumPy, HDF5, JSON, WAV, TDMS, MDF, ROS bags and more"
_LOGS = f"files ({_FORMATS}), or folders of them"
_NOISE = "each state's sensor noise (default: estimated)"
_REPORT = "write a test report, as one page to hand on"
_RUN = "tells the runs within one file apart"
_STRICT = "exit with 3 if there are warnings"
_TABLE = "write the table here, not to stdout"
_VERBOSE = "also print every member, setting and source"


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
    parser.set_defaults(parse=parser.parse_args)  # The demo runs other commands through this.
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for function, add_options in _COMMANDS.items():
        name, text = function.__name__, function.__doc__
        sub = subparsers.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=function)
        _flag(sub, "--json", "print JSON, and nothing else, on stdout")
        _flag(sub, "--force", "replace files that dcl-jax did not write")
        add_options(sub)
    return parser


def _value(sub: Any, name: str, metavar: str, text: str, **options: Any) -> None:
    """Add an argument that takes a value. --help shows it as `metavar`, and explains it by `text`.

    `name` may hold several spellings, as "-o --output" does.
    """
    sub.add_argument(*name.split(), metavar=metavar, help=text, **options)


def _flag(sub: Any, name: str, text: str) -> None:
    """Add an option that is off unless it is given."""
    sub.add_argument(name, action="store_true", help=text)


# These add options that may be given several times. The first gathers lists of column names, and
# the second gathers the pairs that its `type` parses.
_names = partial(_value, metavar="NAME,...", action="append", default=[])
_pairs = partial(_value, action="extend", default=[])


def _label_options(sub: Any) -> None:
    """Add the options that give the known parameters of logs without such columns."""
    text = "parameter values by file or folder name, for logs without such columns"
    _value(sub, "--param-table", "TABLE", text)
    text = "parameter values in file or folder names, as in 'run_{mass}kg_*'"
    _value(sub, "--param-pattern", "PATTERN", text)


def _plot_option(sub: Any, default: str, subject: str) -> None:
    """Add --plot. `default` is the file that it writes when the user gives no name."""
    text = f"draw {subject} (default: {default}); also PDF or SVG"
    _value(sub, "--plot", "PNG", text, nargs="?", const=default)


def _reading_options(sub: Any) -> None:
    """Add the options that say how a log is written, and which part of it to read."""
    sub.add_argument(
        "--time-unit",
        type=lambda text: unit_named(text) or text,
        choices=list(TIME_UNITS),
        help="of the time column's numbers (default: the log's own, or else s)",
    )
    text = "'.' or ',' where the numbers leave it open"
    _value(sub, "--decimal", "MARK", text, choices=[".", ","])
    _value(sub, "--sheet", "NAME", "of a workbook (default: all that have the columns)")
    _value(sub, "--encoding", "NAME", "of a text file, such as cp1251 (default: detected)")
    for name, end in ("--start", "from"), ("--stop", "up to"):
        text = f"read each log {end} this time after its first row"
        _value(sub, name, "SECONDS", text, type=float)


def _query_options(sub: Any, plot: str) -> None:
    """Add the arguments of every command that applies a model to a log.

    `plot` is the file that --plot writes when the user gives no name.
    """
    _value(sub, "model", "MODEL", "a file written by dcl-jax fit")
    text = "the confidence of the intervals (default: %(default)s)"
    _value(sub, "--level", "SHARE", text, type=_level, default=USUAL_LEVEL)
    _plot_option(sub, plot, "the result")
    _flag(sub, "--average", "bring a faster log to the model's step by plain means")
    _reading_options(sub)


def _estimate_options(sub: Any) -> None:
    """Add the options that `identify` and `score` share."""
    _value(sub, "-o --output", "CSV", "write the table here too; also JSON")
    text = "search within these, and cut the intervals there (default: the known range)"
    _pairs(sub, "--bounds", "NAME=LOW:HIGH,...", text, type=_bounds)
    _flag(sub, "--strict", _STRICT)


def _fit_options(sub: Any) -> None:
    _value(sub, "logs", "LOG", _LOGS, nargs="+")
    _value(sub, "-o --output", "MODEL", "the file to write", required=True)
    _plot_option(sub, "fit.png", "the estimates of runs left out against the truth")
    _value(sub, "--report", "HTML", _REPORT)
    _flag(sub, "--verbose", _VERBOSE)

    logs = sub.add_argument_group(
        "reading the logs",
        "@2 names the second column, and * stands for any text. Write a comma in a name as \\,",
    )
    _names(logs, "--state", text="measured states", required=True)
    _names(logs, "--control", text="inputs; a row's input acts until the next row")
    _names(logs, "--param", text="known parameters, to identify later", required=True)
    _label_options(logs)
    _value(logs, "--time", "NAME", "times or timestamps; needed to notice gaps and other rates")
    _value(logs, "--run", "NAME", _RUN)
    text = "the specimen, day or operator, in the logs or the parameter table"
    _value(logs, "--group", "NAME", f"{text}; the accuracy is then for a new one")
    rate = logs.add_mutually_exclusive_group()
    text = "resample to this step (default: the first log's)"
    _value(rate, "--step", "SECONDS", text, type=_positive)
    _value(rate, "--average", "SECONDS", "average down to this step", type=_positive)
    _flag(logs, "--input-within-row", "the state answers an input in the same row")
    _reading_options(logs)

    model = sub.add_argument_group("the model")
    text = "of summaries, windows, state_space and one_step (default: all)"
    _value(model, "--predictors", "KIND,...", text)
    _flag(model, "--exhaustive", "finish even the searches that are far behind")
    text = "past samples in the state of the one-step model"
    _value(model, "--delays", "DELAYS", text, type=int, default=0)
    _value(model, "--rank", "RANK", "most centres (default: 2048)", type=int)
    text = "budget for working arrays (default: 2)"
    _value(model, "--memory-gb", "MEMORY_GB", text, type=_positive, default=2.0)
    _flag(model, "--no-screen", "keep a run even if it disagrees with its label")
    _value(model, "--seed", "SEED", "default: 0", type=int, default=0)

    cluster = sub.add_argument_group("several processes, each reading its share of the logs")
    _value(cluster, "--coordinator", "HOST:PORT", "where process 0 listens")
    _value(cluster, "--processes", "N", "how many there are", type=int, default=1)
    _value(cluster, "--process-id", "I", "0 to N-1; 0 writes the model", type=int, default=0)
    text = "the wait for a process that is silent (default: 60) or has not started (300)"
    _value(cluster, "--timeout", "SECONDS", text, type=int)
    text = "this process's cards, where several processes share a host"
    _value(cluster, "--gpus", "I,...", text, type=_indices)


def _identify_options(sub: Any) -> None:
    _query_options(sub, "identify.png")
    _value(sub, "logs", "LOG", _LOGS, nargs="+")
    _estimate_options(sub)
    _flag(sub, "--joint", "one estimate from all logs, not one each")
    text = "ask the one-step model alone, with this loss (default: the ensemble)"
    sub.add_argument(
        "--loss", choices=["auto", "one_step", "simulation"], default="auto", help=text
    )
    for kind in ("gain", "offset"):
        text = f"estimate the {kind} of these columns too, for sensors that drift"
        _names(sub, f"--{kind}", text=text)
    _value(sub, "--noise", "STD,...", _NOISE, type=_positives)


def _score_options(sub: Any) -> None:
    _query_options(sub, "score.png")
    _value(sub, "logs", "LOG", f"{_LOGS}, with known parameters", nargs="+")
    _estimate_options(sub)
    _label_options(sub)
    _value(sub, "--report", "HTML", _REPORT)


def _predict_options(sub: Any) -> None:
    _query_options(sub, "predict.png")
    _value(sub, "log", "LOG", "the inputs, with the starting state in the first row(s)")
    _value(sub, "-o --output", "CSV", _TABLE)
    text = "the value of every parameter (with --past, default: identified from the past)"
    _pairs(sub, "--param", "NAME=VALUE,...", text, type=_assignments)
    text = "forecast with a band after this many measured rows (default: all that are)"
    # A bare --past gives 0, which the command takes for all the measured rows.
    _value(sub, "--past", "ROWS", text, type=int, nargs="?", const=0)


def _track_options(sub: Any) -> None:
    _query_options(sub, "track.png")
    _value(sub, "log", "LOG", f"a file ({_FORMATS})")
    _value(sub, "-o --output", "CSV", _TABLE)
    text = "how far each parameter wanders at random in a step (default: it jumps or ramps)"
    _value(sub, "--drift", "STD,...", text, type=_positives)
    _value(sub, "--noise", "STD,...", _NOISE, type=_positives)
    _flag(sub, "--strict", _STRICT)


def _info_options(sub: Any) -> None:
    _value(sub, "files", "MODEL|LOG", "a model, or logs, or folders of logs", nargs="+")
    _value(sub, "--time", "NAME", "a log's time column (default: guessed)")
    _value(sub, "--run", "NAME", _RUN)
    subject = sub.add_mutually_exclusive_group()
    _flag(subject, "--equations", "a model's differential equations")
    _flag(subject, "--sensors", "a model's accuracy without each channel")
    text = "fold small terms of the equations away, until a rate changes by this share, as 0.01"
    _value(sub, "--threshold", "SHARE", text, type=float)
    _flag(sub, "--verbose", _VERBOSE)
    _reading_options(sub)
    _plot_option(sub, "info.png", "a log's signals, or a model's cross-validation")


def _demo_options(sub: Any) -> None:
    _value(sub, "folder", "folder", "default: %(default)s", nargs="?", default="dcl-jax-demo")
    _flag(sub, "--logs-only", "write the logs, and stop")


# Each key carries out a command, and gives it its name and, by its docstring, its help text. The
# value adds that command's options.
_COMMANDS: dict[Callable[..., int], Callable[[Any], None]] = {
    commands.fit: _fit_options,
    commands.identify: _identify_options,
    commands.score: _score_options,
    commands.predict: _predict_options,
    commands.track: _track_options,
    info.info: _info_options,
    demo.demo: _demo_options,
}
