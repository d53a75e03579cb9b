"""From a text file's bytes to UTF-8 with plain line ends, within the limits on size."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from dcl_jax.io.cells import UNDECODED, UNDECODED_PATTERN
from dcl_jax.io.table import NoTable

# Limits that keep a wrong or a hostile file from filling the memory.
LONGEST_LINE = 2**22
_MOST_UNPACKED = 2**32
# The encoding is inferred from these.
_SAMPLE_BYTES = 2**17
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gb18030")
_BINARY = (b"PK\x03\x04", b"\x89HDF", b"\x93NUMPY", b"MATLAB 5.0", b"RIFF", b"PAR1\x15", b"TDSm")
_NO_BREAK_SPACE = 0xA0
# Half of the bytes of plain UTF-16 are zero, and none of other text.
_ZEROS_OF_UTF16 = 0.25


def _keep_apart(error: UnicodeError) -> tuple[str, int]:
    """One replacement character for all would merge labels that differ in such bytes."""
    assert isinstance(error, UnicodeDecodeError)
    bad = error.object[error.start : error.end]
    return "".join(chr(b if b == _NO_BREAK_SPACE else UNDECODED + b) for b in bad), error.end


codecs.register_error("dcl_jax.keep_apart", _keep_apart)


def _blocks(path: Path, file: io.BufferedIOBase, most_bytes: float) -> bytes:
    """Read a block at a time, so that an endless line is refused before it fills the memory."""
    content, unended = io.BytesIO(), 0
    while content.tell() < most_bytes and (block := file.read(LONGEST_LINE)):
        if not content.tell() and block.startswith(_BINARY):
            raise ValueError(
                f"{path} holds a binary file, which is read only as itself. Unpack or save it."
            )
        ends = [at for at in (block.find(b"\n"), block.find(b"\r")) if at >= 0]
        if unended + min(ends, default=len(block)) > LONGEST_LINE:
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


def load(path: Path, glance: bool = False) -> bytes:
    """Unpacked, if it is gzip. A glance takes only the beginning."""
    most_bytes = 2 * LONGEST_LINE if glance else float("inf")
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            return _blocks(path, file, most_bytes)
        try:
            raw = _blocks(path, gzip.GzipFile(fileobj=file), min(most_bytes, _MOST_UNPACKED))
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    if len(raw) >= _MOST_UNPACKED:
        raise ValueError(f"{path} unpacks to over {_MOST_UNPACKED >> 30} GB. Split it.")
    return raw


def require_content(source: str, raw: bytes) -> None:
    if not raw[:LONGEST_LINE].strip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"):
        raise NoTable(f"{source} is empty. It needs a header row, and data below it.")


def encodings(raw: bytes) -> Iterator[str]:
    """Likely encodings. Digits read alike in all code pages, so the column names decide."""
    head = raw[:_SAMPLE_BYTES]
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            yield encoding
            return
    if head.rstrip(b"\0").count(0) > _ZEROS_OF_UTF16 * len(head):
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        return
    yield "utf-8"
    if not head.isascii() and not head.startswith(codecs.BOM_UTF8):
        from charset_normalizer import from_bytes

        yield from _CODE_PAGES
        yield from (match.encoding for match in from_bytes(head))


def readings(text: str) -> list[str]:
    """What a cell may say, if its file's encoding did not explain it."""
    if not re.search(UNDECODED_PATTERN, text):
        return [text]
    raw = b"".join(
        bytes([ord(each) - UNDECODED]) if re.match(UNDECODED_PATTERN, each) else each.encode()
        for each in text
    )
    return [raw.decode(page, "replace") for page in _CODE_PAGES]


def as_utf8(raw: bytes, encoding: str) -> bytes:
    text = raw
    if encoding != "utf-8" or not raw.isascii():
        # Files that were joined have a byte-order mark at each seam.
        text = raw.decode(encoding, "dcl_jax.keep_apart").replace("\ufeff", "").encode()
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.rstrip(b"\x00\x1a")
