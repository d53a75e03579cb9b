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
# This matches the head of a chunk, with its name and its size, or that of an ID3 tag which a music
# program has added.
_CHUNK = re.compile(rb"(?s)([A-Za-z_][\w ]{3})(.{4})|ID3[\2-\4]\0")


def _sound_chunks(raw: bytes) -> tuple[bytes, str]:
    """Return the file with only its format and its samples, and a remark if its header was stale.

    A recorder that is cut off leaves the sizes of its last flush, where SciPy would stop. So the
    samples are taken to run to the end of the file, unless their stated size ends there or at
    another chunk. A file that is not plain RIFF is returned as it is.
    """
    at, layout = 12, b""
    while raw.startswith(b"RIFF") and at + 8 <= len(raw):
        name, size = struct.unpack_from("<4sI", raw, at)
        end = at + 8 + size + size % 2
        if name == b"data" and layout:
            after, remark = _CHUNK.match(raw, end), ""
            is_whole = after and end + int.from_bytes(after[2] or b"", "little") <= len(raw)
            if end - size % 2 > len(raw) or (end < len(raw) and not is_whole):
                frame = struct.unpack_from("<H", layout, 20)[0]
                size = (len(raw) - at - 8) // frame * frame
                remark = (
                    "its header gives another length, as when it is cut off, so all of it is read"
                )
            head = b"WAVE" + layout + struct.pack("<4sI", name, size)
            return b"".join(
                [
                    b"RIFF",
                    struct.pack("<I", len(head) + size),
                    head,
                    memoryview(raw)[at + 8 :][:size],
                ]
            ), remark
        layout, at = raw[at:end] if name == b"fmt " else layout, end
    return raw, ""


def _scaled(samples: np.ndarray) -> np.ndarray:
    """Scale whole numbers to ±1. Unsigned samples have their zero in the middle of their range."""
    if samples.dtype.kind == "f":
        return samples
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    return samples / half - (samples.dtype.kind == "u")


def read(path: Path, request: Request) -> Iterator[pd.Series | str]:
    Allowance().take(path.stat().st_size // _SAMPLE_BYTES)
    raw, remark = _sound_chunks(path.read_bytes())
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
    yield from filter(None, [remark])
