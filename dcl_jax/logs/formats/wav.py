"""The reader of WAV, which uses SciPy.

The channels are named `ch1`, `ch2`, ..., and samples that are whole numbers are scaled to ±1.
"""

import io
import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import wavfile

from dcl_jax.logs.limits import Allowance, Unreadable
from dcl_jax.logs.names import Request
from dcl_jax.logs.series import even_clock, on_demand

# The widest common sample has this many bytes, which gives a first count of the samples from the
# file's size. The exact count is checked once it is known.
_SAMPLE_BYTES = 4
# A chunk begins with its name and its size.
_CHUNK_HEAD = struct.Struct("<4sI")
# This matches the head of a chunk and captures its size, or matches that of an ID3 tag which a
# music program has added.
_CHUNK = re.compile(rb"(?s)[A-Za-z_][\w ]{3}(.{4})|ID3[\2-\4]\0")
# The format chunk gives the size of one sample of all channels at this offset, in bytes.
_FRAME_SIZE_OFFSET = 20


def _audio_chunks(raw: bytes) -> tuple[bytes, bool]:
    """Return the file with only its format and its samples, and whether its header was stale.

    A recorder that is cut off leaves a stale header, which gives the size at its last flush. SciPy
    would stop reading there. So the samples are taken to run to the end of the file, unless their
    stated size ends at another chunk. A file that is not plain RIFF is returned as it is.
    """
    offset = len(b"RIFF....WAVE")
    format_chunk = b""
    while raw.startswith(b"RIFF") and offset + _CHUNK_HEAD.size <= len(raw):
        name, size = _CHUNK_HEAD.unpack_from(raw, offset)
        start = offset + _CHUNK_HEAD.size
        end = start + size + size % 2
        if name == b"fmt ":
            format_chunk = raw[offset:end]
        elif name == b"data" and format_chunk:
            after = _CHUNK.match(raw, end)
            is_followed = after and end + int.from_bytes(after[1] or b"", "little") <= len(raw)
            is_stale = start + size > len(raw) or (end < len(raw) and not is_followed)
            if is_stale:
                (frame_bytes,) = struct.unpack_from("<H", format_chunk, _FRAME_SIZE_OFFSET)
                size = (len(raw) - start) // frame_bytes * frame_bytes
            head = b"WAVE" + format_chunk + _CHUNK_HEAD.pack(name, size)
            head = _CHUNK_HEAD.pack(b"RIFF", len(head) + size) + head
            return head + memoryview(raw)[start : start + size], is_stale
        offset = end
    return raw, False


def _scaled(samples: np.ndarray) -> np.ndarray:
    """Scale whole numbers to ±1. Unsigned samples have their zero in the middle of their range."""
    if samples.dtype.kind == "f":
        return samples
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    return samples / half - (samples.dtype.kind == "u")


def read(path: Path, request: Request) -> Iterator[pd.Series | str]:
    """Yield a series for each channel, and a remark for the user if the header was stale."""
    # A file of too many samples is refused before it is loaded.
    Allowance().take(path.stat().st_size // _SAMPLE_BYTES)
    raw, is_stale = _audio_chunks(path.read_bytes())
    try:
        rate, samples = wavfile.read(io.BytesIO(raw))
    except ValueError as error:
        if not str(error).startswith("Unknown wave file format"):
            raise
        raise Unreadable(f"is a compressed WAV file ({error}) Save it as PCM.") from None
    Allowance().take(samples.size)
    if rate <= 0:
        raise Unreadable(f"is damaged: its header gives a rate of {rate}. Export it again.")
    clock = even_clock(0.0, 1 / rate, len(samples))
    for number, counts in enumerate(np.atleast_2d(samples.T), 1):
        yield on_demand(request, f"ch{number}", partial(_scaled, counts), time=lambda: clock)
    if is_stale:
        yield "its header gives another length, as when it is cut off, so all of it is read"
