"""The list of log formats, and the detection of a file's format from its first bytes or suffix."""

import importlib.util
import json
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dcl_jax.logs.names import Request
from dcl_jax.logs.parts import tables_of


class Format(NamedTuple):
    """A file format, with the way to recognise it and to run its reader.

    The default pattern `(?!)` matches nothing.

    Attributes:
        module: the module in this package that has the format's function `read`.
        title: what messages call such a file.
        suffixes: the suffixes of its files, separated by spaces.
        mark: a pattern for the bytes that its files begin with.
        needs: the library that the reader imports, and the extra that installs it.
        is_isolated: whether the file is read in a worker process, since compiled code may crash
            on a damaged file.
        is_limited: whether the worker's memory is capped.
        run_groups: a pattern for the names of the groups of channels that may be runs.
    """

    module: str
    title: str
    suffixes: str
    mark: bytes = rb"(?!)"
    needs: tuple[str, str] | None = None
    is_isolated: bool = True
    is_limited: bool = False
    run_groups: str = "(?!)"

    def reader(self) -> Any:
        """Import the format's module, and return its function `read`."""
        return importlib.import_module(f"{__package__}.{self.module}").read

    def read_tables(self, path: Path, request: Request) -> list[pd.DataFrame]:
        return tables_of(str(path), self.reader()(path, request), request, self.run_groups)


# `_ZIP` is the pattern that a ZIP archive begins with. `_HEAD_BYTES` is the number of bytes that
# are read to recognise a format.
_ZIP, _HEAD_BYTES = rb"PK\x03\x04", 2**14
TEXT = Format("text.read", "a text file", ".csv .tsv .txt .dat .log .gz", is_isolated=False)
JSON = Format("json", "a JSON file", ".json .jsonl .ndjson", is_limited=True, run_groups=".+")
NPZ = Format("arrays", "an NPZ file", ".npz", _ZIP, is_isolated=False)
SHEETS = Format(
    "excel",
    "a spreadsheet",
    ".xlsx .xlsm .xlsb .xls .ods",
    _ZIP + rb"|\xd0\xcf\x11\xe0",
    ("python_calamine", "logs"),
)
BAG = Format(
    "ros",
    "a ROS bag",
    ".bag .mcap .db3",
    rb"#ROSBAG V|\x89MCAP|SQLite format 3\0(?=.*TABLE topics)",
    ("rosbags", "ros"),
    is_limited=True,
)
FORMATS = (
    TEXT,
    JSON,
    SHEETS,
    NPZ,
    BAG,
    Format("lvm", "a LabVIEW file", ".lvm", rb"LabVIEW Measurement", is_isolated=False),
    Format("matlab", "a MATLAB file", ".mat", rb"MATLAB (?:5\.0|7\.3) MAT", run_groups=r".*\)"),
    Format("parquet", "a Parquet file", ".parquet .pq", rb"PAR1\x15", ("pyarrow", "logs")),
    Format("tdms", "a TDMS file", ".tdms", rb"TDSm", ("nptdms", "logs"), run_groups=".+"),
    Format("ulog", "a PX4 ULog file", ".ulg", rb"ULog\x01", ("pyulog", "logs")),
    Format(
        "hdf5",
        "an HDF5 file",
        ".h5 .hdf5 .hdf .nc",
        rb"\x89HDF",
        ("h5py", "logs"),
        is_limited=True,
        run_groups=".+",
    ),
    *(
        Format(*fields, is_limited=True)
        for fields in [
            ("wav", "a WAV file", ".wav", rb"(?:RIF[FX]|RF64)....WAVE", None),
            ("arrays", "an NPY file", ".npy", rb"\x93NUMPY", None),
            ("uff", "a UFF file", ".uff .unv", rb" {4}-1 *\r?\n +\d+b?\s", ("pyuff", "logs")),
            ("mdf", "an ASAM MDF file", ".mf4 .mdf", rb"MDF {5}\d|UnFinMF ", ("asammdf", "mdf")),
        ]
    ),
)
SUFFIXES = tuple(suffix for kind in FORMATS for suffix in kind.suffixes.split())


def is_bag(folder: Path) -> bool:
    """Return whether a folder is a ROS 2 bag, which is one recording.

    ROS 2 may compress the bag's files, so the format's suffix need not be their last.
    """
    suffixes = (suffix.lower() for path in folder.iterdir() for suffix in path.suffixes)
    return (folder / "metadata.yaml").is_file() and not {*BAG.suffixes.split()}.isdisjoint(suffixes)


def _is_json(head: bytes) -> bool:
    """Return whether a file's first bytes are JSON records, and not a table with a JSON title."""
    first, *later_lines = head.removeprefix(b"\xef\xbb\xbf").lstrip().split(b"\n")
    if not re.match(rb'(?:\[\s*)?\{\s*"', b"".join([first, *later_lines])):
        return False
    try:
        json.loads(first)
    except (ValueError, RecursionError):
        return True
    return all(line.lstrip()[:1] in b"{" for line in later_lines[:2])


def _in_zip(path: Path) -> Format:
    """Tell an NPZ file from a spreadsheet by the names in the ZIP archive.

    An archive of any other kind goes to the text reader, which refuses every binary file. A damaged
    archive goes to the spreadsheet reader.
    """
    try:
        with zipfile.ZipFile(path) as file:
            names = file.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError):
        return SHEETS
    if names and all(name.endswith(".npy") for name in names):
        return NPZ
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return SHEETS
    return TEXT


def format_of(path: Path) -> Format:
    """Return a file's format, judged by how the file begins, or else by its suffix."""
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]] or [""]
    suffix = suffixes[-1]
    named = next((kind for kind in FORMATS if suffix in kind.suffixes.split()), TEXT)
    if path.is_dir() and is_bag(path):
        return BAG
    if not path.is_file():  # A pipe can be read only once.
        return named
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    marked = [kind for kind in FORMATS if re.match(kind.mark, head, re.DOTALL)]
    if named in marked:
        return named
    if marked:
        return _in_zip(path) if NPZ in marked else marked[0]
    is_packed_json = suffix == ".gz" and suffixes[0] in JSON.suffixes.split()
    if is_packed_json or (named == TEXT and _is_json(head)):
        return JSON
    # Loggers often call their text files .xls, and classic NetCDF is no HDF5.
    return TEXT if suffix in (".xls", ".nc", ".hdf") else named


def require(path: Path, title: str, library: str, extra: str) -> None:
    """Raise an error that names the extra to install, unless `library` is installed."""
    if not is_installed(library):
        raise ValueError(
            f"{path} is {title}, which needs the {extra} extra. Install it with "
            f'pip install "dcl-jax[{extra}]", or in a clone with pip install ".[{extra}]".'
        )


def is_installed(library: str) -> bool:
    try:
        return importlib.util.find_spec(library) is not None
    except ImportError:
        return False
