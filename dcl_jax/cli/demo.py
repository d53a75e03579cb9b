"""`dcl-jax demo` writes logs of a cart on a spring, and identifies its mass from them.

The cart's position x obeys mass · ẍ = u - 0.6 ẋ - 3 x - x³ under a force u. The logs hold the force
and the noisy position and velocity, but the fit does not read the velocity.

Users' scripts may read these files, so their names, their columns and the row at which the mass
jumps must not change.
"""

import shlex
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.cli.outputs import check_outputs, say
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.storage.writing import csv_text, write_output
from dcl_jax.systems import Plant

# This is the time step, in seconds.
_STEP = 0.1
# This is the standard deviation of each sensor's noise.
_NOISE = 0.005
# A log at one mass has `_ROWS` steps. In changing.csv the mass jumps after `_JUMP_ROW` steps.
_ROWS, _JUMP_ROW = 600, 200
# The force keeps each of its random values for this many steps.
_HELD_STEPS = 5
# The fit learns from logs at the known masses, and unknown.csv is recorded at the unknown one.
_KNOWN_MASSES, _UNKNOWN_MASS = (1.0, 1.25, 1.5, 1.75, 2.0), 1.37
# The logs at these masses are kept out of the fit, for `dcl-jax score`.
_CHECKED_MASSES = 1.1, 1.4, 1.6, 1.9
# An empty file of this name marks a folder as the demo's own, so that it may be used again.
_MARKER = ".dcl-jax-demo"


def _cart(
    z: Float[AnyArray, "2"], u: Float[AnyArray, "1"], mass: Float[AnyArray, "1"]
) -> Float[Array, "2"]:
    """Return the time derivative of the state z = (position, velocity) under the force u."""
    return jnp.stack([z[1], (u[0] - 0.6 * z[1] - 3 * z[0] - z[0] ** 3) / mass[0]])


def _write_logs(folder: Path, force: bool) -> None:
    """Write the example logs. A folder of other files is used only with `force`."""
    is_foreign = folder.exists() and any(folder.iterdir()) and not (folder / _MARKER).exists()
    if is_foreign and not force:
        raise ValueError(
            f"{folder} holds other files, which the demo's would mix with. Name a new folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()
    # The three lists are the ranges of the states, the force and the mass.
    plant = Plant(_cart, [(-3, 3)] * 2, [(-3, 3)], [(1, 2)], dt=_STEP)
    rng = np.random.default_rng(0)

    def record(name: str, masses: list[float], amplitude: float, steps: int = _ROWS) -> None:
        """Write a log with this many steps at each of the masses in turn.

        The force takes random values within ±`amplitude`. Only the logs in the subfolders have a
        column for the mass.
        """
        rows = steps * len(masses) + 1
        inputs = np.repeat(rng.uniform(-amplitude, amplitude, rows), _HELD_STEPS)[:rows]
        states = np.zeros((1, 2))
        for part, mass in enumerate(masses):
            moved = plant.run(states[-1], inputs[steps * part :][:steps], mass)
            states = np.vstack([states, moved.states[1:]])
        readings = rng.normal(states, _NOISE).T
        table = {"t": _STEP * np.arange(rows), "x": readings[0], "v": readings[1], "u": inputs}
        path = folder / name
        if path.parent != folder:
            table["mass"] = np.full(rows, masses[0])
        path.parent.mkdir(exist_ok=True)
        check_outputs([("table", path)], [], force)
        write_output(path, csv_text(list(table), np.round(list(table.values()), 3).T).encode())

    for mass in _KNOWN_MASSES:
        for repeat in ("", "_again"):
            record(f"known/mass_{mass:.2f}{repeat}.csv", [mass], 3.0)
    record("unknown.csv", [_UNKNOWN_MASS], 2.5)
    record("changing.csv", [1.8, 1.2], 2.5, _JUMP_ROW)
    for mass in _CHECKED_MASSES:
        record(f"checks/mass_{mass:.2f}.csv", [mass], 2.5)


def demo(args: Namespace) -> int:
    """Write example logs, fit a model to them, and identify one more."""

    def run(*words: object) -> None:
        """Show a command line, and run it."""
        say(f"\n$ dcl-jax {shlex.join(map(str, words))}")
        parsed = args.parse(list(map(str, words)))  # This is the parser of `dcl-jax` itself.
        parsed.command(parsed)

    folder = Path(args.folder)
    _write_logs(folder, args.force)
    say(f"Wrote logs of a cart on a spring to {folder}")
    if args.logs_only:
        return 0
    model = folder / "model.npz"
    roles = shlex.split("--state x --control u --param mass --time t")
    with redirect_stdout(sys.stderr if args.json else sys.stdout):
        run("fit", folder / "known", *roles, "-o", model, *(["--force"] if args.force else []))
    run("identify", model, folder / "unknown.csv", *(["--json"] if args.json else []))
    say(f"\nThe true mass is {_UNKNOWN_MASS}.")
    return 0
