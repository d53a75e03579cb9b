"""This module reads public sets of measured runs from the user's own clones, and cuts folds.

docs/benchmarks/accuracy.md lists the sources.
"""

import dataclasses
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.ndimage import median_filter
from scipy.signal import resample_poly

import dcl_jax as dcl
from common import cloned_sets

Runs = list[dcl.Trajectory]


def dropbear(folder: Path) -> Runs:
    """0.7 s of ring-down after each move of the roller, at 1 kHz. The roller's position sensor
    gives only the label and the cuts."""
    visited = [1, 2, 3, 4, 5, 4, 3, 2, 1, 0]
    rings, readings = [], []
    for path in sorted(folder.glob("**/Slow Postional Displacement/**/10steps/test?.txt")):
        table = pd.read_csv(path, sep="\t", skiprows=9, header=None).to_numpy()
        acceleration, position = resample_poly(table[:, 0], 1, 5), median_filter(table[::5, 2], 21)
        low, high = np.median(position[:200]), np.percentile(position, 97)
        moves = np.flatnonzero(np.diff(np.round((position - low) / (high - low) * 5)))
        for move, level in zip(moves[np.r_[True, np.diff(moves) > 300]], visited, strict=True):
            rings.append((acceleration[move + 200 : move + 900], level))
            readings.append((np.median(position[move + 200 : move + 900]), level))
    volts = pd.DataFrame(readings, columns=["volts", "level"]).groupby("level").volts.median()
    columns = dcl.Columns("acceleration", (), "roller")
    return [dcl.Trajectory(ring, None, round(volts[at], 3), columns=columns) for ring, at in rings]


def mr_damper(folder: Path) -> Runs:
    """10 s from the start of the motion. The authors centred only some files, so all are centred.

    The files hold no voltage: these are model-labelled, by matching the authors' spreadsheet.
    """
    series = {0.0: "ensaio{}.1", 0.8712: "ensaio{}.2.2", 1.98: "ensaio.B.{}", 3.212: "ensaio.A.{}"}
    columns, runs = dcl.Columns("force", ["position", "velocity"], "voltage"), []
    for volts, name in series.items():
        paths = (folder / f"data/{name.format(number)}.mat" for number in range(1, 11))
        for path in filter(Path.exists, paths):
            table = loadmat(path)["x_F"]  # position, velocity, force
            table = table[np.argmax(abs(table[:, 1]) > 15) + 50 :][:1000]
            table[:, [0, 2]] -= np.percentile(table[:, [0, 2]], [2, 98], axis=0).mean(0)
            runs.append(dcl.Trajectory(table[:-1, 2], table[1:, :2], volts, columns=columns))
    return runs


def _flight_records(raw: bytes) -> Iterator[dict[str, float]]:
    """Bitcraze's SD-card log, version 2: event layouts, then (id, microseconds, fields) records,
    then a checksum."""
    at, layouts = 3, {}

    def text() -> str:
        nonlocal at
        start, at = at, raw.index(0, at) + 1
        return raw[start : at - 1].decode()

    def number() -> int:
        nonlocal at
        at += 2
        return struct.unpack_from("<H", raw, at - 2)[0]

    for _ in range(number()):
        key, event = number(), text()
        fields = [text() for _ in range(number())]  # Each is "name(type)".
        packing = struct.Struct("<Q" + "".join(field[-2] for field in fields))
        layouts[key] = event, ["t", *(field[:-3] for field in fields)], packing
    while at < len(raw) - 4:
        event, names, packing = layouts[number()]
        if event == "fixedFrequency":
            yield dict(zip(names, packing.unpack_from(raw, at), strict=True))
        at += packing.size


def crazyflie(folder: Path) -> Runs:
    """8 s of the return leg at 50 Hz. A folder's name ends with what is left of the 47 mm blade."""
    outputs = [f"stateEstimate.{name}" for name in ("vx", "vy", "vz", "roll", "yaw")]
    columns, runs = dcl.Columns(outputs, [f"motor.m{k}" for k in (1, 2, 3, 4)], "cut"), []
    flights = folder / "data/motor_data"
    for path in sorted([*flights.glob("cut_propeller_M3_*/E8*"), *flights.glob("normal*/E8*")]):
        log = pd.DataFrame(_flight_records(path.read_bytes()))
        seconds = (log.t.to_numpy() - log.t[0]) / 1e6
        takeoff = seconds[np.argmax((log["motor.m1"].to_numpy() > 0) & (seconds > 14))]
        times = takeoff + np.arange(100, 900) / 100
        table = np.column_stack(
            [np.interp(times, seconds, log[name]) for name in columns.names[:9]]
        )
        table = resample_poly(table - table.mean(0), 1, 2, axis=0, padtype="line") + table.mean(0)
        left = re.search(r"_([\d.]+)mm$", path.parent.name)
        cut = 47 - float(left[1]) if left else 0.0
        runs.append(dcl.Trajectory(table[:, :5], table[:, 5:] / 65535, cut, columns=columns))
    return runs


def induction_motor(folder: Path) -> Runs:
    """Shorts in phase C only: some runs of the other phases look mislabelled."""
    columns = dcl.Columns(["a", "b", "c"], (), "shorted")
    kinds = ["HLT", *(f"A0_B0_C{level}" for level in range(1, 5))]
    with zipfile.ZipFile(folder / "dataset/Cropped_Signals_SF.zip") as archive:
        files = {name.split("/")[-1]: name for name in archive.namelist() if "MACOSX" not in name}
        return [
            dcl.Trajectory(
                pd.read_csv(archive.open(files[f"SC_{kind}_00{repeat}.csv"]), header=None),
                None,
                10 * level,
                columns=columns,
            )
            for level, kind in enumerate(kinds)
            for repeat in range(1, 6)
        ]


def battery_files(folder: Path) -> dict[tuple[float, int], Path]:
    """Return the drive cycles' files, by (temperature, cycle)."""
    name = re.compile(r"(n?)(\d+)degC_Cycle_(\d)_Pan18650PF\.mat$")
    paths = {}
    for path in sorted(folder.rglob("*.mat")):
        if (match := name.search(path.name)) and "trise" not in path.name.lower():
            paths.setdefault((float(match[2]) * (-1 if match[1] else 1), int(match[3])), path)
    return paths


def battery(folder: Path) -> Runs:
    """The first 1,200 s at 1 Hz, since the cell heats itself later."""
    columns, runs = dcl.Columns("Voltage", "Current", "temperature"), []
    for (temperature, _), path in battery_files(folder).items():
        log = loadmat(path, simplify_cells=True)["meas"]
        first = np.argmax(np.diff(log["Time"]) < 1)  # Skips the soak, logged once a minute.
        volts, amps = (
            log[name][first:][:12000].reshape(-1, 10).mean(1) for name in columns.names[:2]
        )
        runs.append(dcl.Trajectory(volts[:-2], amps[1:-1], temperature, columns=columns))
    return runs


# Each reader, and the names that its clone may have.
SETS = {
    "dropbear": (dropbear, "Dataset-8-DROPBEAR-Acceleration-vs-Roller-Displacement"),
    "mr_damper": (mr_damper, "mr-damper"),
    "crazyflie": (crazyflie, "CrazyPAD"),
    "induction_motor": (induction_motor, "ITSC"),
    "battery": (battery, "Panasonic-18650PF-Data", "panasonic_18650pf"),
} | cloned_sets.SETS


def read_set(name: str, parent: Path) -> Runs:
    read, *clones = SETS[name]
    # A clone's name may begin with its owner's.
    for folder in (parent / name, *(path for end in clones for path in parent.glob(f"*{end}"))):
        if folder.is_dir() and (runs := read(folder)):
            return runs
    raise ValueError(
        f"No runs of {name} were found in {parent / clones[0]}. Clone it there "
        "(docs/benchmarks/accuracy.md lists the sources), pass --set folder=PATH, or leave it out "
        "of `sets`."
    )


def without_groups(runs: Runs) -> Runs:
    return [dataclasses.replace(run, group=None) for run in runs]


def group_folds(runs: Runs) -> list[tuple[Runs, Runs]]:
    """Return (known runs, queries) for up to four turns of leaving whole groups out.

    A turn has up to 16 queries, all inside the known range. A set without groups has no turns.
    """
    groups, turns = sorted({str(run.group) for run in runs if run.group is not None}), []
    for first in range(count := min(len(groups), 4)):
        known_runs = [run for run in runs if str(run.group) not in groups[first::count]]
        low, high = np.sort([run.params[0] for run in known_runs])[[0, -1]]
        others = [run for run in runs if str(run.group) in groups[first::count]]
        turns.append((known_runs, [run for run in others if low < run.params[0] < high][:16]))
    return [turn for turn in turns if turn[1]]


def folds(runs: Runs) -> list[tuple[Runs, Runs]]:
    """Return (known runs, queries) for each turn of leaving inner values out.

    They are left out one at a time where there are up to three, and otherwise every other one. Of
    pairs of values, each of two turns leaves out a random third of those that are not corners.
    """
    runs, points = without_groups(runs), np.unique([run.params for run in runs], axis=0)
    inner = points[~((points == points.min(0)) | (points == points.max(0))).all(1)]
    if points.shape[1] == 1:
        count = len(inner) if len(inner) <= 3 else 2
        turns = [inner[turn::count] for turn in range(count)]
    else:
        turns = [np.random.default_rng(0).permutation(inner)[turn::3] for turn in range(2)]
    return [
        (
            [run for run in runs if not (run.params == out).all(1).any()],
            [run for run in runs if (run.params == out).all(1).any()],
        )
        for out in turns
    ]
