"""`dcl-jax demo` writes logs of a cart on a spring, and identifies its mass from them.

The cart obeys mass · ẍ = u - 0.6 ẋ - 3 x - x³. The logs hold its noisy position and velocity, but
the fit reads only the position.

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

from dcl_jax.cli.outputs import check_outputs, say, table_output
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.storage.writing import write_csv
from dcl_jax.systems import Plant

# `_STEP` is the time step in seconds, and `_NOISE` is each sensor's standard deviation. A log at
# one mass has `_ROWS` steps. In changing.csv the mass jumps after `_JUMP_ROW` steps.
_STEP, _NOISE, _ROWS, _JUMP_ROW = 0.1, 0.005, 600, 200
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


def write_logs(folder: Path, force: bool) -> None:
    """Write the example logs. A folder of other files is used only with `force`."""
    is_foreign = folder.exists() and any(folder.iterdir()) and not (folder / _MARKER).exists()
    if is_foreign and not force:
        raise ValueError(
            f"{folder} holds other files, which the demo's would mix with. Name a new folder."
        )
    (folder / "known").mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).touch()
    plant = Plant(_cart, [(-3, 3)] * 2, [(-3, 3)], [(1, 2)], dt=_STEP)
    rng = np.random.default_rng(0)

    def record(
        name: str, masses: list[float], amplitude: float, steps: int, known: bool = False
    ) -> None:
        """Write a log with this many steps at each of the masses in turn.

        The force takes a new random value within ±`amplitude` twice a second. The log has a column
        for the mass only if that is `known`.
        """
        rows = steps * len(masses) + 1
        inputs = np.repeat(rng.uniform(-amplitude, amplitude, rows), 5)[:rows]
        states = np.zeros((1, 2))
        for part, mass in enumerate(masses):
            moved = plant.run(states[-1], inputs[steps * part :][:steps], mass)
            states = np.vstack([states, moved.states[1:]])
        readings = rng.normal(states, _NOISE).T
        table = {"t": _STEP * np.arange(rows), "x": readings[0], "v": readings[1], "u": inputs}
        table |= {"mass": np.full(rows, masses[0])} if known else {}
        check_outputs([table_output(folder / name)], [], force)
        write_csv(folder / name, list(table), np.round(list(table.values()), 3).T)

    for mass in _KNOWN_MASSES:
        for repeat in ("", "_again"):
            record(f"known/mass_{mass:.2f}{repeat}.csv", [mass], 3.0, _ROWS, known=True)
    record("unknown.csv", [_UNKNOWN_MASS], 2.5, _ROWS)
    record("changing.csv", [1.8, 1.2], 2.5, _JUMP_ROW)
    (folder / "checks").mkdir(exist_ok=True)
    for mass in _CHECKED_MASSES:
        record(f"checks/mass_{mass:.2f}.csv", [mass], 2.5, _ROWS, known=True)


def demo(args: Namespace) -> int:
    """Write example logs, fit a model to them, and identify one more."""

    def run(*words: object) -> None:
        """Show a command line, and run it."""
        say(f"\n$ dcl-jax {shlex.join(map(str, words))}")
        parsed = args.parse(list(map(str, words)))
        parsed.command(parsed)

    folder = Path(args.folder)
    write_logs(folder, args.force)
    say(f"Wrote logs of a cart on a spring to {folder}")
    if args.logs_only:
        return 0
    model = folder / "model.npz"
    with redirect_stdout(sys.stderr if args.json else sys.stdout):
        run(
            "fit",
            folder / "known",
            "--state",
            "x",
            "--control",
            "u",
            "--param",
            "mass",
            "--time",
            "t",
            "-o",
            model,
            *["--force"] * args.force,
        )
    run("identify", model, folder / "unknown.csv", *["--json"] * args.json)
    say(f"\nThe true mass is {_UNKNOWN_MASS}.")
    return 0
