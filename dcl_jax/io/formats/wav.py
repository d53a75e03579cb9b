"""WAV, by SciPy. The channels are `ch1`, `ch2`, ..., and whole numbers are scaled to ±1."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Channel, Deferred, even_clock
from dcl_jax.io.limits import Allowance, within_count
from dcl_jax.io.table import Request, Table

# Of the widest common sample. The exact count is checked once it is known.
_SAMPLE_BYTES = 4


def _scaled(samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "f":
        return samples
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    return samples / half - (samples.dtype.kind == "u")


def read(path: Path, request: Request) -> list[Table]:
    Allowance(path).take(path.stat().st_size // _SAMPLE_BYTES)
    try:
        rate, samples = wavfile.read(path)
    except ValueError as error:
        if not str(error).startswith("Unknown wave file format"):
            raise
        raise ValueError(f"{path} is a compressed WAV file ({error}) Save it as PCM.") from None
    Allowance(path).take(samples.size)
    if rate <= 0:
        raise ValueError(f"{path} is damaged: its header gives a rate of {rate}. Export it again.")
    clock = even_clock(0.0, 1 / rate, len(samples))
    channels = (
        Channel("", f"ch{number}", Deferred(own.shape, partial(_scaled, own)), clock=clock)
        for number, own in enumerate(np.atleast_2d(samples.T), 1)
    )
    return tables_of(str(path), within_count(path, channels), request)
