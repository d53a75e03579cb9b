"""This module gives every experiment its command line, its config and the files that it writes."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from matplotlib.figure import Figure
from pydantic import Field, NonNegativeInt

from common.config import Section, load_config

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
# A study returns its numbers and its figures, both by name.
Outcome = tuple[dict[str, Any], dict[str, Figure]]


class Study(Section):
    """The keys that every config has."""

    seed: NonNegativeInt = 0
    device: Literal["auto", "cpu", "gpu"] = "auto"

    def seed_range(self, count: int) -> range:
        """Return this many seeds, from `seed` upward."""
        return range(self.seed, self.seed + count)


class InParts(Study):
    """A study of several parts, of which only those in `parts` are run."""

    parts: list[str] = Field(min_length=1)


def require_among(names: Iterable[str], choices: Iterable[str], key: str) -> None:
    if unknown := set(names) - set(choices):
        raise ValueError(f"{key} names {sorted(unknown)}, but the {key} are {list(choices)}.")


def main(
    study: Callable[[Any], Outcome] | dict[str, Callable[[Any], Outcome]],
    schema: type[Study],
    default: str = "",
) -> None:
    """Run a study on the config that the command line names, and write what it returns.

    A study in parts is a dict of functions. Each part is written to a folder of its own as soon as
    it ends, so parts can be run at different times. The default config has the script's name.
    """
    script = sys.modules[schema.__module__]
    default = default or f"{Path(script.__file__).stem}.toml"
    parser = argparse.ArgumentParser(
        description=script.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "config",
        nargs="?",
        type=Path,
        default=CONFIGS / default,
        help=f"a TOML file (default: configs/{default})",
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a config value"
    )
    parser.add_argument("--device", choices=["auto", "cpu", "gpu"])
    parser.add_argument("--output", type=Path, help="folder (default: results/<config name>)")
    args = parser.parse_args()
    folder = args.output or Path("results") / args.config.stem
    try:
        overrides = args.set + ([f"device={args.device}"] if args.device else [])
        config = load_config(args.config, schema, overrides)
        sys.path.insert(0, str(args.config.resolve().parent))  # It may name modules beside it.
        start_jax(config.device)
        if isinstance(study, dict):
            require_among(config.parts, study, "parts")
            for part in config.parts:
                _run_and_write(study[part], config, folder / part)
        else:
            _run_and_write(study, config, folder)
    except (ValueError, OSError, MemoryError) as error:
        sys.exit(f"error: {error}")


def _run_and_write(study: Callable[[Any], Outcome], config: Study, folder: Path) -> None:
    """Write the study's numbers and figures beside the resolved config.

    A study that ran to its end and found a fault says so among its numbers, under "failure".
    """
    folder.mkdir(parents=True, exist_ok=True)
    numbers, figures = study(config)
    for name, content in (("results", numbers), ("config", config.model_dump() | _environment())):
        (folder / f"{name}.json").write_text(json.dumps(_plain(content), indent=1) + "\n")
    for name, drawing in figures.items():
        drawing.savefig(folder / f"{name}.png", dpi=110)
        drawing.savefig(folder / f"{name}.pdf")
    print(f"\nWrote {folder}")
    if "failure" in numbers:
        sys.exit(f"error: {numbers['failure']}")


def start_jax(device: str) -> None:
    # Some studies measure in child processes, which need the card too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if device == "gpu" and jax.default_backend() != "gpu":
        raise ValueError(
            "JAX finds no GPU. Install the cuda12 or cuda13 extra, or use --device cpu."
        )


def _environment() -> dict[str, Any]:
    packages = ("dcl-jax", "jax", "jaxlib", "equinox", "optax", "diffrax", "numpy", "scipy")
    return {
        "versions": {"python": platform.python_version()}
        | {p: metadata.version(p) for p in packages},
        "devices": [device.device_kind for device in jax.devices()],
        "cpu_count": os.cpu_count(),
    }


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity, so a failed measurement becomes null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    begin = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - begin


def warm_seconds(function: Callable[..., Any], *args: Any) -> float:
    """Return the time of a second call, which leaves compilation out."""
    timed(function, *args)
    return timed(function, *args)[1]


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call the function in a new process, so that it starts cold and its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_gb() -> float:
    """Return the peak resident memory of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def matmul_rate(size: int = 2000) -> float:
    """Return the flops per second of a float64 matrix product, at the best of five warm calls."""
    matrix = jax.random.normal(jax.random.key(0), (size, size))
    product = jax.jit(lambda a: a @ a)
    return 2 * size**3 / min(timed(product, matrix)[1] for _ in range(6))


def print_table(rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> str:
        if isinstance(value, list | tuple | np.ndarray):
            return "(" + ", ".join(f"{entry:.5g}" for entry in value) + ")"
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0])] + [[cell(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print()
    for line in lines:
        print(
            "  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)).rstrip()
        )


def figure(columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    drawing = Figure(figsize=(1.4 + 4.8 * columns, 1.6 + 2.4 * rows), layout="constrained")
    return drawing, drawing.subplots(rows, columns, **options)
