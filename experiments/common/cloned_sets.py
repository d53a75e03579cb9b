"""Fourteen public sets of measured runs, read at fixed commits from the user's own git clones, bare
or not. docs/benchmarks/accuracy.md credits their makers."""

import io
import re
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.signal import resample_poly

import dcl_jax as dcl

Runs = list[dcl.Trajectory]


class Clone(NamedTuple):
    git_folder: Path
    commit: str

    def _git(self, *arguments: str) -> bytes:
        command = ["git", f"--git-dir={self.git_folder}", *arguments]
        done = subprocess.run(command, capture_output=True, check=False)
        if done.returncode:
            raise ValueError(
                f"git cannot read commit {self.commit} in {self.git_folder}. Clone it with all of "
                f"its history. git said: {done.stderr.decode(errors='replace').strip()}"
            )
        return done.stdout

    def open(self, path: str) -> io.BytesIO:
        return io.BytesIO(self._git("show", f"{self.commit}:{path}"))

    def files(self, pattern: str) -> Iterator[re.Match[str]]:
        """The paths that match as a whole."""
        listed = self._git("ls-tree", "-rz", "--name-only", self.commit).decode().split("\0")
        return filter(None, map(re.compile(pattern).fullmatch, listed))


def _run(outputs: Any, inputs: Any, value: Any, group: Any) -> dcl.Trajectory:
    """The group is the specimen or the working point."""
    return dcl.Trajectory(outputs, inputs, float(value), group=group)


def _pieces(record: np.ndarray, count: int, rows: int, value: Any, group: str | None) -> Runs:
    """Spread over one recording, each less its mean: a sensor's offset gives the label away."""
    parts = [record[at : at + rows] for at in np.linspace(0, len(record) - rows, count).astype(int)]
    return [_run(part - part.mean(0), None, value, group) for part in parts]


def piston(clone: Clone) -> Runs:
    """50 s at 20 Hz, without the pressure's own channel. The mean force is pressure times area, so
    it is removed too."""
    runs, times = {}, np.arange(2000, 53000, 10)
    for path in clone.files(r".*/friction/(?:.*/)?(?:\d_)?([^/]+)_(\d)bar[^/]*\.csv"):
        table = np.loadtxt(file := clone.open(path[0]))
        signals = np.column_stack([np.interp(times, table[:, 0], table[:, at]) for at in (4, 6)])
        signals = resample_poly(signals, 1, 5, axis=0, padtype="line")[10:-10]
        # Some files are copies of others.
        runs.setdefault(file.getvalue(), _run(signals - signals.mean(0), None, path[2], path[1]))
    return list(runs.values())


def diver(clone: Clone) -> Runs:
    """0.35 s at 2 kHz from just before entry. The coil's current and force saturate at the label,
    and are left out."""
    runs = []
    for path in clone.files(r"data/nonlinear/.*?(\d+)nthreshold_(\d)mps.*"):
        table = np.frombuffer(clone.open(path[0]).getvalue(), "<f4", offset=14720).reshape(-1, 11)
        signals = resample_poly(table[:, [3, 7]].astype(float), 1, 25, axis=0, padtype="line")
        start = round(2000 * (int(path[2]) / 9.81 - 0.015))
        runs.append(_run(signals[start : start + 700], None, path[1], path[2]))
    return runs


def gearbox(clone: Clone) -> Runs:
    paths = clone.files(r"Dataset/Gear Orginal/([^/]+)/.*?hz(\d+).*\.csv")
    tables = [(pd.read_csv(clone.open(path[0])).to_numpy(), path) for path in paths]
    return [run for table, path in tables for run in _pieces(table, 3, 4000, path[2], path[1])]


def bearing(clone: Clone) -> Runs:
    runs = []
    for path in clone.files(".*/([^_/]+)_vload.*"):
        log = loadmat(clone.open(path[0]), simplify_cells=True)["bearing"]
        runs += _pieces(log["gs"], 4, 4000, log["load"], path[1])
    return runs


def generator(clone: Clone) -> Runs:
    """From when the contactor closes. The neutral's and the fault's own channels give the label
    away, and are left out."""
    places = {1: 0.46, 4: 12.5, 6: 14.8, 7: 22.2, 9: 29.6, 10: 32.4, 11: 42.2, 12: 44.9}
    places |= {13: 50.0, 16: 61.6, 18: 64.8, 19: 72.2, 21: 79.6, 22: 82.4, 23: 92.1, 24: 94.9}
    machine, runs = "2KVA_4_SALIENT_POLES_FIXED_SPEED", []
    for path in clone.files(rf".*{machine}/FAULT_GER_ZN_009_TYPE_AG_POS_D(\d\d)_GND_(.*)_INC000.*"):
        table = pd.read_csv(clone.open(path[0])).to_numpy()[170:]
        runs.append(_run(table[:, [8, 9, 10, 12]], table[:, 1:4], places[int(path[1])], path[2]))
    return runs


def cold_cell(clone: Clone) -> Runs:
    """Six drive cycles of each recording. The current acts within the row."""
    runs = []
    for path in clone.files(r"dyn_data.*_([NP])(\d+)_s1[^_]*"):
        log = pd.read_csv(clone.open(path[0]), skipinitialspace=True)
        degrees = int(path[2]) * (-1 if path[1] == "N" else 1)
        for cycle in range(1, 12, 2):
            part = log[["voltage", "current"]].to_numpy()[1950 + 2100 * cycle :][:1401]
            runs.append(_run(part[:-1, 0], part[1:, 1], degrees, cycle))
    return runs


def ageing_cell(clone: Clone) -> Runs:
    """Every sixth discharge, cut to 1,600 s under load: the time to the cut-off is the label."""
    index = pd.read_csv(clone.open("data/cleaned_dataset/metadata/metadata.csv"))
    cells = index.battery_id.isin(["B0005", "B0006", "B0007", "B0018"])
    index, runs = index[cells & (index.type == "discharge")], []
    index = index[index.groupby("battery_id").cumcount() % 6 == 2].set_index("filename")
    for path in clone.files(f".*/({'|'.join(map(re.escape, index.index))})"):
        log = pd.read_csv(clone.open(path[0])).query("Current_measured < -1.5")
        times, names = log.Time.iloc[0] + 20 * np.arange(80), ("Voltage", "Temperature")
        volts, heat = (np.interp(times, log.Time, log[f"{name}_measured"]) for name in names)
        # The first temperature differs from run to run.
        outputs, row = np.column_stack([volts, heat - heat[0]]), index.loc[path[1]]
        runs.append(_run(outputs, None, row.Capacity, row.battery_id))
    return runs


def voltammetry(clone: Clone) -> Runs:
    """The sixth sweep. A row is 10 mV, so the scan rate is not in the log. The potential acts
    within the row."""
    name, runs = r"_([\d.]+)mM_CV_(20|50|100|200|400)mVpS_(E\d)", []
    for path in clone.files(rf"Test_data/Palmsens/.*?{name}.*scan_06\.csv"):
        if path.groups() != ("10", "50", "E1"):  # That one is a copy.
            table = pd.read_csv(clone.open(path[0]), skiprows=1).to_numpy()
            runs.append(_run(table[:-1, 1:], table[1:, :1], np.log10(float(path[1])), path[2]))
    return runs


def hydraulic(clone: Clone) -> Runs:
    """Stable cycles with a sound cooler and no leak. The pre-charge is confounded with drift."""
    cooler, valve, leak, charge, unstable = np.loadtxt(clone.open("data/profile.txt")).T
    sensors = "PS1", "PS2", "PS3", "FS1", "EPS1"
    files = [clone.open(f"data_compressed_1hz/{name}_normalized.csv") for name in sensors]
    cycles = np.stack(list(map(np.loadtxt, files)), axis=-1)
    kept = np.flatnonzero((cooler == 100) & (leak == 0) & (unstable == 0))
    return [_run(cycles[at], None, charge[at], valve[at]) for at in kept]


def _slower(table: np.ndarray, factor: int) -> np.ndarray:
    """Every factor-th row after a low-pass filter, without the ends that the filter spoils."""
    return resample_poly(table, 1, factor, axis=0, padtype="line")[10:-10]


def flutter(clone: Clone) -> Runs:
    """Heave and pitch, each less its mean, since the sag follows the wind. The input is the file's
    third row, which has no name there and is probably the shaker's force."""
    runs = []
    for path in clone.files(r".*CBC_(\w+)_v(\d\d)_(\d)\.mat"):
        table = loadmat(clone.open(path[0]), simplify_cells=True)["data"][[0, 3, 2]].T
        for piece in _pieces(_slower(table, 50), 4, 490, f"{path[2]}.{path[3]}", path[1]):
            runs.append(_run(piece.states[:, :2], piece.states[:, 2:], piece.params[0], path[1]))
    return runs


def rijke_tube(clone: Clone) -> Runs:
    """Sound pressure at 2.5 kHz. The tube sings from about 600 W up, and only hisses below."""
    folder = "test_empirical/thermoacoustic/data/thermo_experiments/quasi_static_experiments"
    powers, runs = np.loadtxt(clone.open(f"{folder}/control parameter/Heater_power_in_W.txt")), []
    for number, watts in enumerate(powers, 1):
        if number not in (11, 12):  # One of these is a copy of the other.
            sound = np.loadtxt(clone.open(f"{folder}/{number}.txt"))[:, 1]
            runs += _pieces(_slower(sound, 4), 3, 2400, watts, None)
    return runs


def hot_metal(clone: Clone) -> Runs:
    """Cylinders that are squeezed at 10/s, at 2.5 kHz from just before the touch. The jaw's travel
    acts within the row. The thermocouple's and the heater's channels are left out."""
    folder, runs = "examples/dan-msc-case-studies/CS3", []
    index = pd.read_excel(clone.open(f"{folder}/info/01 raw info.xlsx"), engine="calamine")
    for test in index[index.rate == 10].itertuples():
        log = pd.read_csv(clone.open(f"{folder}/data/01 raw data/{test.test_id}.csv"))
        seconds, force, jaw = log[["Time(sec)", "Force(kN)", "Jaw(mm)"]].to_numpy().T
        touch = np.flatnonzero(force[: force.argmax()] < 3)[-1]
        times = seconds[touch] + np.arange(-25, 351) / 2500
        table = np.column_stack([np.interp(times, seconds, signal) for signal in (force, jaw)])
        table -= table[:10].mean(0)
        runs.append(_run(table[:-1, :1], table[1:, 1:], test.temperature, test.material))
    return runs


def sand(clone: Clone) -> Runs:
    """Drained triaxial tests. A row is 0.1% of axial strain, which is the input. The void ratio's
    and the mean stress's channels are the labels, and are left out."""
    strain, pressures, runs = np.arange(201) / 10, (50, 100, 200, 300, 400), []
    for at in range(25):
        table = np.loadtxt(clone.open(f"TMD-all/TMD{at + 1}.dat"), skiprows=3)
        reached = np.maximum.accumulate(table[:, 0])
        outputs = np.column_stack([np.interp(strain, reached, table[:, k]) for k in (5, 1)])
        label = round(table[0, 4], 3), pressures[at % len(pressures)]
        runs.append(dcl.Trajectory(outputs[:-1] - outputs[0], strain[1:], label))
    return runs


def assisted_bicycle(clone: Clone) -> Runs:
    """The first 0.8 s after a push, at 100 Hz. Nine slow runs are shorter, and are left out."""
    runs = []
    for path in clone.files(r"finalized_logs/.*gain-(\d+)-speed-(\d+)-gyro.*"):
        rates = pd.read_csv(clone.open(path[0]))[["gyro_x", "gyro_y", "gyro_z"]].to_numpy()
        if len(rates) >= 80:
            runs.append(dcl.Trajectory(rates[:80], None, [float(path[2]), float(path[1])]))
    return runs


def _at(commit: str, read: Callable[[Clone], Runs]) -> Callable[[Path], Runs]:
    def from_folder(folder: Path) -> Runs:
        heads = [*folder.glob("HEAD"), *folder.glob("*/HEAD")]
        return read(Clone(heads[0].parent, commit)) if heads else []

    return from_folder


# Each reader, and the name of its clone.
SETS = {
    read.__name__: (_at(commit, read), name)
    for read, commit, name in [
        (piston, "6e0bcb4633bd", "3D-printed-pneumatic-actuator"),
        (diver, "85fb9d6bf771", "CyberDiver"),
        (
            gearbox,
            "f86d24084230",
            "Enhanced-Gearbox-Fault-Diagnosis-with-Fusion-LSTM-CNN-Network-ISAV_2023",
        ),
        (bearing, "d3efefb6ce84", "RollingElementBearingFaultDiagnosis-Data"),
        (generator, "76b6438bf4c6", "MitDev-Eletrica"),
        (cold_cell, "e82af551ff09", "esctoolbox-python"),
        (ageing_cell, "5cceebb92c83", "Battery-Aging-Analysis-Project-Done"),
        (voltammetry, "c3a7971a4587", "H743Poten-Web"),
        (hydraulic, "7d2af1342f5d", "Hydraulic-systems"),
        (flutter, "b8ce1fd5768e", "ML_Hopf.jl"),
        (rijke_tube, "221f020976f4", "deep-early-warnings-pnas"),
        (hot_metal, "77357000ebe4", "paramaterial-examples"),
        (sand, "1372ef2edf61", "mechanics-sand-model"),
        (assisted_bicycle, "1670ec85902c", "find_eigenvalues"),
    ]
}
