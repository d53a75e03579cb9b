"""This module writes one table in each format that the readers take.

The table's first column is `time`, in seconds and evenly spaced. The others are numbers within ±1.
"""

import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_TIME = "time"


def _arrays(table: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: table[name].to_numpy() for name in table}


def _signals(table: pd.DataFrame) -> dict[str, np.ndarray]:
    return _arrays(table.drop(columns=_TIME))


def _step(table: pd.DataFrame) -> float:
    return float(table[_TIME][1] - table[_TIME][0])


def _ticks(table: pd.DataFrame, per_second: float) -> np.ndarray:
    return np.rint(per_second * (table[_TIME].to_numpy() + 1)).astype(np.int64)


def _long(table: pd.DataFrame, path: Path) -> None:
    table.melt(_TIME, var_name="channel").sort_values(_TIME, kind="stable").to_csv(
        path, index=False
    )


def _lvm(table: pd.DataFrame, path: Path) -> None:
    end = "***End_of_Header***\t"
    head = ["LabVIEW Measurement\t", "Separator\tTab", "X_Columns\tOne", end, "\t", end]
    rows = table.rename(columns={_TIME: "X_Value"}).to_csv(sep="\t", index=False)
    path.write_text("\n".join([*head, rows]))


def _mat(table: pd.DataFrame, path: Path) -> None:
    from scipy.io import savemat

    savemat(path, _arrays(table))


def _hdf5(table: pd.DataFrame, path: Path) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.update(_arrays(table))


def _tdms(table: pd.DataFrame, path: Path) -> None:
    from nptdms import ChannelObject, TdmsWriter

    timing = {"wf_increment": _step(table), "wf_start_offset": 0.0}
    with TdmsWriter(path) as writer:
        writer.write_segment(
            [ChannelObject("rig", *signal, timing) for signal in _signals(table).items()]
        )


def _ulog(table: pd.DataFrame, path: Path) -> None:
    def message(kind: bytes, payload: bytes) -> bytes:
        return struct.pack("<Hc", len(payload), kind) + payload

    signals = _signals(table)
    layout = "rig:uint64_t timestamp;" + "".join(f"double {name};" for name in signals)
    packing = struct.Struct(f"<HQ{len(signals)}d")
    rows = zip(_ticks(table, 1e6), *signals.values(), strict=True)
    head = b"ULog\x01\x12\x35\x01" + bytes(8) + message(b"F", layout.encode())
    samples = b"".join(message(b"D", packing.pack(0, *row)) for row in rows)
    path.write_bytes(head + message(b"A", bytes(3) + b"rig") + samples)


def _wav(table: pd.DataFrame, path: Path) -> None:
    from scipy.io import wavfile

    wavfile.write(path, round(1 / _step(table)), table.drop(columns=_TIME).to_numpy())


def _uff(table: pd.DataFrame, path: Path) -> None:
    import pyuff

    common = {"type": 58, "func_type": 1, "ref_node": 0, "ref_dir": 0, "rsp_dir": 1}
    common |= {"abscissa_spacing": 1, "abscissa_spec_data_type": 17, "orddenom_spec_data_type": 0}
    sets = [
        common | {"id1": name, "rsp_node": node, "data": values, "x": table[_TIME].to_numpy()}
        for node, (name, values) in enumerate(_signals(table).items(), 1)
    ]
    pyuff.UFF(str(path)).write_sets(sets, "overwrite")


def _mdf(table: pd.DataFrame, path: Path, version: str) -> None:
    from asammdf import MDF, Signal

    times = table[_TIME].to_numpy()
    with MDF(version=version) as file:
        file.append([Signal(values, times, name=name) for name, values in _signals(table).items()])
        file.save(path, overwrite=True)


def _bag(table: pd.DataFrame, path: Path, storage: str | None) -> None:
    """Write a ROS 2 bag in this `storage`, or a ROS 1 bag if there is none."""
    from rosbags import rosbag1, rosbag2
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    signals, kind, store = _signals(table), "rig/msg/Sample", get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg("\n".join(f"float64 {name}" for name in signals), kind))
    writer: Any
    if storage is None:
        writer, pack = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[storage]
        writer, pack = rosbag2.Writer(path, version=9, storage_plugin=plugin), store.serialize_cdr
    with writer:
        topic = writer.add_connection("/rig", kind, typestore=store)
        for stamp, *row in zip(_ticks(table, 1e9).tolist(), *signals.values(), strict=True):
            writer.write(topic, stamp, pack(store.types[kind](*row), kind))


# Each writer is listed under the name of its file.
WRITERS: dict[str, Callable[[pd.DataFrame, Path], Any]] = {
    "log.csv": lambda table, path: table.to_csv(path, index=False),
    "log.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "log.tsv": lambda table, path: table.to_csv(path, index=False, sep="\t", decimal=","),
    "long.csv": _long,
    "log.lvm": _lvm,
    "log.xlsx": lambda table, path: table.to_excel(path, index=False),
    "log.parquet": lambda table, path: table.to_parquet(path),
    "log.json": lambda table, path: table.to_json(path, orient="records"),
    "columns.json": lambda table, path: table.to_json(path),
    "log.jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "log.npz": lambda table, path: np.savez(path, **_arrays(table)),
    "log.npy": lambda table, path: np.save(path, table.to_numpy()),
    "fields.npy": lambda table, path: np.save(path, table.to_records(index=False)),
    "log.mat": _mat,
    "log.h5": _hdf5,
    "log.tdms": _tdms,
    "log.ulg": _ulog,
    "log.wav": _wav,
    "log.uff": _uff,
    "log.mf4": partial(_mdf, version="4.10"),
    "log.mdf": partial(_mdf, version="3.30"),
    "log.bag": partial(_bag, storage=None),
    "bag_in_sqlite": partial(_bag, storage="SQLITE3"),
    "bag_in_mcap": partial(_bag, storage="MCAP"),
}


def write(table: pd.DataFrame, folder: Path, name: str) -> Path:
    WRITERS[name](table, folder / name)
    return folder / name


def names_in(table: pd.DataFrame, name: str) -> list[str]:
    """Return the names of the table's columns in that file, since some formats keep none."""
    if name == "log.npy":
        return [f"data[{at}]" for at in range(table.shape[1])]
    if name == "log.wav":
        return [_TIME, *(f"ch{at}" for at in range(1, table.shape[1]))]
    return [{"log.lvm": "X_Value", "log.ulg": "timestamp"}.get(name, _TIME), *table.columns[1:]]
