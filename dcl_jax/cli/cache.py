"""JAX's compilation cache, in a folder that only the user can write to."""

import os
import warnings
from pathlib import Path

import jax
import platformdirs

from dcl_jax.cli.programs import ProgramStore
from dcl_jax.runtime.devices import item_runner


def private_folder() -> Path | None:
    """The cache holds machine code that will be run, so a folder open to others is not used."""
    setting = os.environ.get("DCL_JAX_CACHE")
    if setting == "":
        return None
    folder = Path(setting or platformdirs.user_cache_dir("dcl-jax"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        warnings.warn(
            f"Others can write to {folder}, so compiled code is not cached there. Run chmod 700 "
            "on it, or set DCL_JAX_CACHE to a folder of your own.",
            stacklevel=1,
        )
        return None
    return folder


def enable_caches() -> None:
    if (folder := private_folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        item_runner.set(ProgramStore(folder))
