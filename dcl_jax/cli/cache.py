"""The command keeps JAX's compiled code on disk, in a folder that only the user can write to."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

# The cache is trimmed to this many bytes. A fit and its queries leave a few megabytes, so it holds
# the code of many models.
_MOST_BYTES = 2**29
# Cache entries have these names, of which the second form comes from earlier releases. The folder
# may be the user's own, so nothing else in it is ever removed.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache|program-[0-9a-f]{64}")
# JAX's warnings begin like this when it cannot read an entry, and when it cannot write one.
_UNREADABLE = r"Error reading persistent compilation cache entry for '([^']*)'"
_UNWRITABLE = "Error writing persistent compilation cache entry"


def private_folder() -> Path | None:
    """Create and return the cache's folder, or return None if there is to be no cache.

    The variable DCL_JAX_CACHE names the folder, and an empty value turns the cache off. The cache
    holds machine code that will be run, so a folder that others can write to is not used.
    """
    setting = os.environ.get("DCL_JAX_CACHE")
    if setting == "":
        return None
    try:
        folder = Path(setting or platformdirs.user_cache_dir("dcl-jax")).expanduser()
        if not (setting or folder.is_absolute()):
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    # RuntimeError and KeyError arise where there is no home folder.
    except (OSError, RuntimeError, KeyError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        warnings.warn(
            f"Others can write to {folder}, so compiled code is not cached there. Run chmod 700 "
            "on it, or set DCL_JAX_CACHE to a folder of your own.",
            stacklevel=1,
        )
        return None
    return folder


def _trim(folder: Path) -> None:
    """Remove the least recently used entries until the cache is within its size.

    JAX has a limit of its own, but that fails on entries that were written without it.
    """
    with contextlib.suppress(OSError):  # Another command may be trimming too.
        entries = {path: path.stat() for path in folder.iterdir() if _ENTRY.fullmatch(path.name)}
        size = sum(status.st_size for status in entries.values())
        for path in sorted(
            entries, key=lambda entry: max(entries[entry].st_atime, entries[entry].st_mtime)
        ):
            if size <= _MOST_BYTES:
                break
            path.unlink(missing_ok=True)
            size -= entries[path].st_size


def _heal_on_warning(folder: Path) -> None:
    """Remove a function's cache entries whenever JAX warns that it cannot read one of them.

    JAX only warns of an entry that was cut off, and never writes over one. The warning names the
    function and comes before JAX compiles it anew, so a sound entry then takes the old one's place.
    """
    show = warnings.showwarning

    def heal_or_show(message: Any, *rest: Any, **options: Any) -> None:
        if not (unreadable := re.match(_UNREADABLE, str(message))):
            return show(message, *rest, **options)
        with contextlib.suppress(OSError):
            for path in folder.iterdir():
                if _ENTRY.fullmatch(path.name) and path.name.startswith(f"{unreadable[1]}-"):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.filterwarnings("ignore", _UNWRITABLE)
    warnings.showwarning = heal_or_show


def enable_caches() -> None:
    """Have JAX cache all that it compiles, if there is a safe folder for that."""
    if (folder := private_folder()) is not None:
        _trim(folder)
        _heal_on_warning(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
