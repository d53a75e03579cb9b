"""The loading of a log in text, for the readers of delimited text and of LabVIEW's files.

The file is unpacked and decoded to UTF-8 with plain line ends, within the limits on size.
"""

import gzip
import io
import re
import zlib
from pathlib import Path

from charset_normalizer import from_bytes

from dcl_jax.logs.limits import Unreadable
from dcl_jax.logs.names import Request

# These limits, in bytes, keep a wrong or a hostile file from filling the memory. The first is on
# one line, and the second on what a gzip file unpacks to.
LONGEST_LINE = 2**22
_MOST_UNPACKED = 2**32
# The encoding is guessed among these only. With more code pages, a few names above columns of
# numbers are taken for Chinese or Arabic as often as for what they are.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# charset-normalizer rejects an encoding under which the text scores as messier than a threshold.
# This one is so high that no table of numbers is rejected.
_ANY_MESS = 9
# A file is binary if control characters, which `_CONTROL` matches, make up more than the share
# `_MOST_CONTROL` of its first `_PROBED` characters.
_CONTROL = re.compile(r"[\0-\b\x0e-\x19]")
_MOST_CONTROL = 0.05
_PROBED = 4096
_BINARY = (
    "is a binary file of a kind that has no reader. Unpack it or export it as CSV, or open it with "
    "its own library and pass the DataFrame: dcl.read_logs(frame, columns)."
)


def _blocks(path: Path, file: io.BufferedIOBase, most_bytes: float) -> bytes:
    """Read a file until it ends, or until at least `most_bytes` have been read.

    It is read a block at a time, so that an endless line is refused before it fills the memory.
    """
    content = io.BytesIO()
    unended = 0  # This many bytes have been read since the last line's end.
    while content.tell() < most_bytes and (block := file.read(LONGEST_LINE)):
        ends = [end for end in (block.find(b"\n"), block.find(b"\r")) if end >= 0]
        if unended + min(ends, default=len(block)) > LONGEST_LINE:
            if _is_binary(block[:_PROBED].decode("latin_1")):
                raise Unreadable(_BINARY)
            before = content.getvalue()
            line = 1 + max(before.count(b"\n"), before.count(b"\r"))
            raise ValueError(
                f"{path}, line {line}: it is longer than the limit of {LONGEST_LINE >> 20} MB. "
                "Each sample needs a line of its own."
            )
        last = max(block.rfind(b"\n"), block.rfind(b"\r"))
        unended = len(block) - 1 - last + (unended if last < 0 else 0)
        content.write(block)
    return content.getvalue()


def _is_binary(text: str) -> bool:
    head = text[:_PROBED].rstrip("\0")
    return len(_CONTROL.findall(head)) > _MOST_CONTROL * len(head)


def _unpacked(path: Path, most_bytes: float) -> bytes:
    """Return a file's bytes, which are unpacked if it is gzip."""
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            return _blocks(path, file, most_bytes)
        try:
            raw = _blocks(path, gzip.GzipFile(fileobj=file), min(most_bytes, _MOST_UNPACKED))
        except (OSError, EOFError, zlib.error) as error:
            raise Unreadable(f"is truncated or damaged ({error}). Copy it again.") from None
    if len(raw) >= _MOST_UNPACKED:
        raise Unreadable(f"unpacks to over {_MOST_UNPACKED >> 30} GB. Split it.")
    return raw


def load(path: Path, request: Request) -> bytes:
    """Return a file's text as UTF-8, with a line feed at each line's end.

    The encoding is guessed unless the request names it, and a binary file is refused. If the
    request is for the names alone, only the file's beginning is read.
    """
    raw = _unpacked(path, 2 * LONGEST_LINE if request.names_only else float("inf"))
    encoding = request.spelling.encoding
    try:
        if encoding:
            text = raw.decode(encoding)
        else:
            text = str(from_bytes(raw, threshold=_ANY_MESS, cp_isolation=_ENCODINGS).best())
    except (LookupError, UnicodeDecodeError) as error:
        raise Unreadable(f"cannot be read as {encoding} ({error}). Check --encoding.") from None
    if _is_binary(text):
        raise Unreadable(_BINARY)
    # Files that were joined have a byte-order mark at each seam.
    raw = text.replace("\ufeff", "").encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Zero bytes of padding, or the end-of-file mark of DOS, may follow the text.
    return raw.rstrip(b"\0\x1a")
