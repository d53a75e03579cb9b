"""This module records a fit's sources, date and settings, which the model keeps.

`fit` calls `provenance_of`. The runs' hashes let a later scoring tell if it was given a known run.
"""

import json
from datetime import UTC, datetime
from typing import Any

import numpy as np

import dcl_jax
from dcl_jax.data.provenance import Provenance, SourceFile, hash_of_array, short_names
from dcl_jax.data.recordings import Recording
from dcl_jax.data.stream import Source
from dcl_jax.runtime import processes

# This many hexadecimal digits of a run's hash are kept. More would only make the file larger.
_RUN_DIGITS = 16


def run_hash(recording: Recording) -> str:
    """Return a short hash of the recording's states, by which a known run can be recognised."""
    return hash_of_array(recording.states)[:_RUN_DIGITS]


def _as_plain(value: Any) -> Any:
    """Return a setting as plain values for JSON.

    A user's function or data is recorded only as having been given.
    """
    if isinstance(value, dict):
        return {str(key): _as_plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple) and all(map(np.isscalar, value)):
        return list(map(_as_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float) else "given"


def provenance_of(source: Source, settings: dict[str, Any]) -> Provenance:
    """Return the provenance of a fit on `source` with these arguments, less those that are None.

    In a JAX job on several hosts, it covers the runs of all processes.
    """
    # Processes exchange the runs' hashes as JSON. So each key is the JSON text of a source's name,
    # its hash, and whether it is a file.
    runs: dict[str, list[str]] = {}
    for name, recording in source.named():
        # A recording that was read from a file carries that file's path, hash and reading settings.
        if log := getattr(recording, "_log", None):
            key = json.dumps([log.path, log.sha256, True])
            settings = settings | log.settings
        else:
            key = json.dumps([name, hash_of_array(recording.states), False])
        runs.setdefault(key, []).append(run_hash(recording))
    for text in processes.gather(np.frombuffer(json.dumps(runs).encode(), np.uint8)):
        runs |= json.loads(text.tobytes())
    keys = list(map(json.loads, runs))
    paths = [name for name, _, is_file in keys if is_file]
    names = dict(zip(paths, short_names(paths), strict=True))
    sources = [
        SourceFile(names.get(name, name), sha256, tuple(hashes))
        for (name, sha256, _), hashes in zip(keys, runs.values(), strict=True)
    ]
    given = {name: _as_plain(value) for name, value in settings.items() if value is not None}
    return Provenance(str(datetime.now(UTC).date()), dcl_jax.__version__, given, tuple(sources))
