"""Traced programs on disk. JAX's own cache saves compiling them, but not tracing them."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax import export
from jax.sharding import Mesh

from dcl_jax.io.atomic import replacing
from dcl_jax.models.one_step.search import Search
from dcl_jax.models.one_step.simulation_fit import SimulationFit
from dcl_jax.models.one_step.weighting import Solution
from dcl_jax.runtime.devices import run_on_mesh
from dcl_jax.runtime.memory import block_bytes

_DIGEST_BYTES = hashlib.sha256().digest_size

for _result in (Search, SimulationFit, Solution):
    export.register_namedtuple_serialization(_result, serialized_name=f"dcl_jax.{_result.__name__}")


@cache
def _code_version() -> str:
    """Any edit to the package retires its programs."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class ProgramStore:
    """A stand-in for `run_on_mesh`, for models from files: they hold no code of the user's."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Path, Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any], mesh: Mesh, *arguments: Any) -> Any:
        if mesh.size > 1:
            return run_on_mesh(function, mesh, *arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        key = (
            function.__name__,
            structure,
            shapes,
            _code_version(),
            jax.__version__,
            jax.default_backend(),
            block_bytes(),
        )
        path = self._folder / f"program-{hashlib.sha256(repr(key).encode()).hexdigest()}"
        if path not in self._loaded:
            flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
            program = _read(path) or _write(path, export.export(flat)(*shapes).serialize())
            self._loaded[path] = jax.jit(export.deserialize(bytearray(program)).call)
        return self._loaded[path](*leaves)


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    return None


def _write(path: Path, program: bytearray) -> bytes:
    # A full disk costs the next run its head start, and nothing else.
    with contextlib.suppress(OSError), replacing(path) as file:
        file.write(hashlib.sha256(program).digest() + program)
    return bytes(program)
