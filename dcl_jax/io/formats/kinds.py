"""The formats that are read, those that are only known, and how a file shows which it is in."""

import importlib.util
import json
import re
import zipfile
from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    """
    Attributes:
        module: beside this one, with `read(path, request) -> list[Table]`.
        mark: a pattern for how its files begin.
        needs: the module that it imports, and the extra that installs it.
        is_isolated: read in a helper process, since compiled code may crash on a damaged file.
        is_limited: the helper's memory is capped.
    """

    module: str
    title: str
    suffixes: str
    mark: bytes = rb"(?!)"
    needs: tuple[str, str] | None = None
    is_isolated: bool = True
    is_limited: bool = False


_ZIP, _HEAD_BYTES = rb"PK\x03\x04", 2**14
TEXT = Format("text.read", "a text file", ".csv .tsv .txt .dat .log .gz", is_isolated=False)
JSON = Format("json", "a JSON file", ".json .jsonl .ndjson", is_limited=True)
NPZ = Format("npz", "an NPZ file", ".npz", _ZIP, is_isolated=False)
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
    Format("matlab", "a MATLAB file", ".mat", rb"MATLAB (?:5\.0|7\.3) MAT"),
    Format("parquet", "a Parquet file", ".parquet .pq", rb"PAR1\x15", ("pyarrow", "logs")),
    Format("tdms", "a TDMS file", ".tdms", rb"TDSm", ("nptdms", "logs")),
    Format("ulog", "a PX4 ULog file", ".ulg", rb"ULog\x01", ("pyulog", "logs")),
    *(
        Format(*each, is_limited=True)
        for each in [
            ("wav", "a WAV file", ".wav", rb"(?:RIF[FX]|RF64)....WAVE", None),
            ("npy", "an NPY file", ".npy", rb"\x93NUMPY", None),
            ("hdf5", "an HDF5 file", ".h5 .hdf5 .hdf .nc", rb"\x89HDF", ("h5py", "logs")),
            ("uff", "a UFF file", ".uff .unv", rb" {4}-1 *\r?\n +\d+b?\s", ("pyuff", "logs")),
            ("mdf", "an ASAM MDF file", ".mf4 .mdf", rb"MDF {5}\d|UnFinMF ", ("asammdf", "mdf")),
        ]
    ),
)
SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.suffixes.split())

_EXPORT, _UNPACK = "Export it as CSV.", "Unpack it."
# With no reader: the format's name, how its files begin, its suffixes, and the cure.
_KNOWN = (
    ("a Git LFS pointer", rb"version https://git-lfs", "", "Fetch the file with git lfs pull."),
    ("classic NetCDF", rb"CDF[\x01\x02\x05]", "", "Save it as NetCDF-4, which is HDF5."),
    ("HDF4", rb"\x0e\x03\x13\x01", "", "Convert it to HDF5."),
    ("Arrow or Feather", rb"ARROW1|FEA1", ".arrow .feather", "Save it as Parquet."),
    ("Avro", rb"Obj\x01", "", _EXPORT),
    ("ORC", rb"ORC[\0-\x1f]", ".orc", _EXPORT),
    ("an SQLite database", rb"SQLite format 3\0", "", _EXPORT),
    ("an Access database", rb"....Standard (?:Jet|ACE) DB", "", _EXPORT),
    ("a Python pickle", rb"\x80[\x02-\x05]", ".pkl .pickle", "It could run code. Save it as NPZ."),
    ("R's data", rb"RD[XA]\d\n", ".rds .rdata .rda", _EXPORT),
    ("Octave's own", rb"Octave-1-", "", "Save it with -v7."),
    ("XML", rb"(?:\xef\xbb\xbf)?<\?xml", "", _EXPORT),
    ("HTML", rb"(?i:\s*<(?:!doctype )?html)", "", "Download the file itself, or export it as CSV."),
    ("FLAC", rb"fLaC", "", "Convert it to WAV."),
    ("Ogg", rb"OggS\0", "", "Convert it to WAV."),
    ("MP3", rb"ID3[\x02-\x04]", ".mp3", "Convert it to WAV."),
    ("MP4", rb"....ftyp", "", "Convert its sound to WAV."),
    ("AIFF", rb"FORM....AIF", "", "Convert it to WAV."),
    ("Vector's BLF", rb"LOGG.\0\0\0", ".blf", "Decode it with its DBC file, to MDF or CSV."),
    ("Dewesoft's", rb"MULTI_STREAM_FILE", ".dxd .dxz .d7d .d7z", _EXPORT),
    ("imc FAMOS", rb"\|CF,\d|\|imc3", "", _EXPORT),
    ("RPC III", rb"FORMAT[\0 ]{26}", ".rsp .rpc", _EXPORT),
    ("ArduPilot's DataFlash", rb"\xa3\x95\x80", "", _EXPORT),
    ("a MAVLink log", rb"(?!)", ".tlog", _EXPORT),
    ("Betaflight's Blackbox", rb"H Product:Blackbox", ".bbl .bfl", "Decode it to CSV."),
    ("WPILib's log", rb"WPILOG\0", "", _EXPORT),
    ("BioLogic's MPR", rb"BIO-LOGIC MODULAR FILE", "", _EXPORT),
    ("Neware's NDA", rb"NEWARE\d", ".nda .ndax", _EXPORT),
    ("LeCroy's TRC", rb"(?:#9\d{9})?WAVEDESC", "", _EXPORT),
    ("an oscilloscope's WFM or ISF", rb"..:WFM#|:WFMP", ".wfm .isf", _EXPORT),
    ("EDF or BDF", rb"\xffBIOSEMI", ".edf .bdf", _EXPORT),
    ("C3D", rb"(?!)", ".c3d", _EXPORT),
    ("Simulink's own", rb"(?!)", ".slx .mldatx", "Save the signals as a MAT file."),
    ("a picture", rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "", "Save the samples themselves."),
    ("PDF", rb"%PDF-", "", "Save the samples themselves."),
    ("a bzip2 archive", rb"BZh\d1AY", "", _UNPACK),
    ("an xz archive", rb"\xfd7zXZ", "", _UNPACK),
    ("a Zstandard archive", rb"\x28\xb5\x2f\xfd", "", _UNPACK),
    ("a 7-Zip archive", rb"7z\xbc\xaf", "", _UNPACK),
    ("a RAR archive", rb"Rar!\x1a", "", _UNPACK),
    ("a tar archive", rb".{257}ustar", ".tgz", _UNPACK),
)


def is_bag(folder: Path) -> bool:
    """ROS 2 keeps one recording in a folder."""
    is_described = (folder / "metadata.yaml").is_file()
    return is_described and any(each.suffix in BAG.suffixes.split() for each in folder.iterdir())


def _is_json(head: bytes) -> bool:
    """A table may have one line of JSON for a title."""
    first, *others = head.removeprefix(b"\xef\xbb\xbf").lstrip().split(b"\n")
    if not re.match(rb'(?:\[\s*)?\{\s*"', b"".join([first, *others])):
        return False
    try:
        json.loads(first)
    except (ValueError, RecursionError):
        return True
    return all(line.lstrip()[:1] in b"{" for line in others[:2])


def _in_zip(path: Path) -> Format:
    try:
        with zipfile.ZipFile(path) as file:
            names = file.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError):
        return SHEETS
    if names and all(name.endswith(".npy") for name in names):
        return NPZ
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return SHEETS
    raise _no_reader(path, "a ZIP archive", _UNPACK)


def _no_reader(path: Path, name: str, cure: str) -> ValueError:
    return ValueError(f"{path} is in a format that has no reader: {name}. {cure}")


def format_of(path: Path) -> Format:
    """By how the file begins, or else by its suffix."""
    suffixes = [each.lower() for each in path.suffixes[-2:]] or [""]
    suffix = suffixes[-1]
    named = next((each for each in FORMATS if suffix in each.suffixes.split()), TEXT)
    if path.is_dir() and is_bag(path):
        return BAG
    if not path.is_file():  # A pipe can be read only once.
        return named
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    marked = [each for each in FORMATS if re.match(each.mark, head, re.DOTALL)]
    if named in marked:
        return named
    is_binary = b"\0" in head or head.startswith(b"\x1f\x8b")
    for name, mark, endings, cure in _KNOWN:
        has_mark = not marked and re.match(mark, head, re.DOTALL)
        if has_mark or (is_binary and suffix in endings.split() and marked[:1] in ([], [SHEETS])):
            raise _no_reader(path, name, cure)
    if marked:
        return _in_zip(path) if NPZ in marked else marked[0]
    is_packed_json = suffix == ".gz" and suffixes[0] in JSON.suffixes.split()
    if is_packed_json or (named == TEXT and _is_json(head)):
        return JSON
    # Loggers often call their text files .xls.
    return TEXT if suffix == ".xls" else named


def require(path: Path, title: str, library: str, extra: str) -> None:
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
