"""The list of log formats, and the detection of a file's format from its first bytes or suffix."""

import importlib
import json
import re
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dcl_jax.logs.names import Request
from dcl_jax.logs.parts import tables_of

# A ZIP archive begins with this pattern, and an old Excel file with the next.
_ZIP = rb"PK\x03\x04"
_OLE = rb"\xd0\xcf\x11\xe0"
# A format is recognised from this many of a file's first bytes.
_HEAD_BYTES = 2**14


class Format(NamedTuple):
    """A file format, with the way to recognise it and to run its reader.

    The default pattern `(?!)` matches nothing.

    Attributes:
        module: the module in this package that has the format's function `read`.
        title: what messages call such a file.
        suffixes: the suffixes of its files, separated by spaces.
        mark: a pattern for the bytes that its files begin with.
        extra: the pip extra of dcl-jax that installs the reader's library, if that is missing.
        is_isolated: whether the file is read in a worker process, since compiled code may crash
            on a damaged file.
        is_limited: whether the worker's memory is capped.
        run_groups: a pattern for the names of those groups of channels within a file that may each
            be a run. Any group of an HDF5 file may be one. In a MATLAB file only an array's
            elements may, which have names such as `test(2)`.
    """

    module: str
    title: str
    suffixes: str
    mark: bytes = rb"(?!)"
    extra: str = "logs"
    is_isolated: bool = True
    is_limited: bool = False
    run_groups: str = "(?!)"

    def reader(self) -> Any:
        """Import the format's module, and return its function `read`."""
        return importlib.import_module(f"{__package__}.{self.module}").read

    def read_tables(self, path: Path, request: Request) -> list[pd.DataFrame]:
        """Read a file in this process, and return its tables of the requested columns."""
        return tables_of(str(path), self.reader()(path, request), request, self.run_groups)


_TEXT = Format("text.read", "a text file", ".csv .tsv .txt .dat .log .gz", is_isolated=False)
_JSON = Format("json", "a JSON file", ".json .jsonl .ndjson", is_limited=True, run_groups=".+")
_SHEETS = Format("excel", "a spreadsheet", ".xlsx .xlsm .xlsb .xls .ods", _ZIP + b"|" + _OLE)
_NPZ = Format("arrays", "an NPZ file", ".npz", _ZIP, is_isolated=False)
_BAG_MARK = rb"#ROSBAG V|\x89MCAP|SQLite format 3\0(?=.*TABLE topics)"
_BAG = Format("ros", "a ROS bag", ".bag .mcap .db3", _BAG_MARK, "ros", is_limited=True)
FORMATS = (
    _TEXT,
    _JSON,
    _SHEETS,
    _NPZ,
    _BAG,
    Format("lvm", "a LabVIEW file", ".lvm", rb"LabVIEW Measurement", is_isolated=False),
    Format("matlab", "a MATLAB file", ".mat", rb"MATLAB (?:5\.0|7\.3) MAT", run_groups=r".*\)"),
    Format("parquet", "a Parquet file", ".parquet .pq", rb"PAR1\x15"),
    Format("tdms", "a TDMS file", ".tdms", rb"TDSm", run_groups=".+"),
    Format("ulog", "a PX4 ULog file", ".ulg", rb"ULog\x01"),
    Format(
        "hdf5", "an HDF5 file", ".h5 .hdf5 .hdf .nc", rb"\x89HDF", is_limited=True, run_groups=".+"
    ),
    Format("wav", "a WAV file", ".wav", rb"(?:RIF[FX]|RF64)....WAVE", is_limited=True),
    Format("arrays", "an NPY file", ".npy", rb"\x93NUMPY", is_limited=True),
    Format("uff", "a UFF file", ".uff .unv", rb" {4}-1 *\r?\n +\d+b?\s", is_limited=True),
    Format("mdf", "an ASAM MDF file", ".mf4 .mdf", rb"MDF {5}\d|UnFinMF ", "mdf", is_limited=True),
)
SUFFIXES = tuple(suffix for kind in FORMATS for suffix in kind.suffixes.split())


def is_bag(folder: Path) -> bool:
    """Return whether a folder is a ROS 2 bag, which is one recording.

    ROS 2 may compress the bag's files, so the format's suffix need not be their last.
    """
    suffixes = {suffix.lower() for path in folder.iterdir() for suffix in path.suffixes}
    return (folder / "metadata.yaml").is_file() and not suffixes.isdisjoint(_BAG.suffixes.split())


def _is_json(head: bytes) -> bool:
    """Return whether a file's first bytes are JSON records, and not a table with a JSON title."""
    first, *later_lines = head.removeprefix(b"\xef\xbb\xbf").lstrip().split(b"\n")
    if not re.match(rb'(?:\[\s*)?\{\s*"', b"".join([first, *later_lines])):
        return False
    try:
        json.loads(first)
    except (ValueError, RecursionError):  # A value that spans lines is no title.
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
        return _SHEETS
    if names and all(name.endswith(".npy") for name in names):
        return _NPZ
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return _SHEETS
    return _TEXT


def _by_suffix(path: Path) -> Format:
    """Return the format that a file's suffix names. A file with an unknown suffix is text."""
    return next((kind for kind in FORMATS if path.suffix.lower() in kind.suffixes.split()), _TEXT)


def format_of(path: Path) -> Format:
    """Return a file's format, judged by how the file begins, or else by its suffix."""
    if path.is_dir() and is_bag(path):
        return _BAG
    named = _by_suffix(path)
    if not path.is_file():  # A pipe can be read only once.
        return named
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    marked = [kind for kind in FORMATS if re.match(kind.mark, head, re.DOTALL)]
    if named in marked:
        return named
    if marked:
        return _in_zip(path) if _NPZ in marked else marked[0]
    is_packed_json = path.suffix.lower() == ".gz" and _by_suffix(Path(path.stem)) == _JSON
    if is_packed_json or (named == _TEXT and _is_json(head)):
        return _JSON
    # Loggers often call their text files .xls, and classic NetCDF is no HDF5.
    return _TEXT if path.suffix.lower() in (".xls", ".nc", ".hdf") else named
