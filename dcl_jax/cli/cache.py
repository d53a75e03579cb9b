"""`dcl-jax` keeps JAX's compiled code on disk, so that later commands need not compile it again.

JAX keeps the cache within its size by removing the least recently used entries. For that it needs
the `filelock` package, and a file beside every entry with the time of its last use. An entry that
was written without a limit has no such file, so the cache has a subfolder to itself.
"""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

# The cache holds at most this many bytes. A fit and its queries leave a few megabytes, so that is
# the code of many models.
_MOST_BYTES = 2**29
# The entries lie in this subfolder. The folder above it may hold the user's own files.
_SUBFOLDER = "dcl-jax-programs"
# JAX's warning begins like this when it cannot read or write an entry.
_DAMAGE = "Error (reading|writing) persistent compilation cache entry"


def private_folder() -> Path | None:
    """Create and return the folder for the entries, or return None if there is to be no cache.

    The variable DCL_JAX_CACHE names its parent, and an empty value turns the cache off. The cache
    holds machine code that will be run, so a folder that others can write to is not used.
    """
    setting = os.environ.get("DCL_JAX_CACHE")
    if setting == "":
        return None
    try:
        parent = Path(setting or platformdirs.user_cache_dir("dcl-jax")).expanduser()
        if not (setting or parent.is_absolute()):
            return None
        for folder in (parent, parent / _SUBFOLDER):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
                warnings.warn(
                    f"Others can write to {folder}, so compiled code is not cached there. Run "
                    "chmod 700 on it, or set DCL_JAX_CACHE to a folder of your own.",
                    stacklevel=1,
                )
                return None
    # RuntimeError and KeyError arise where there is no home folder.
    except (OSError, RuntimeError, KeyError):
        return None
    return folder


def enable_cache() -> None:
    """Have JAX cache all that it compiles, if there is a safe folder for that.

    A command that is killed can leave an entry cut off, or without its time of use. JAX never
    replaces the first kind, and the second kind stops all further writing. It only warns of either,
    so the cache is emptied on that warning and then fills again.
    """
    if (folder := private_folder()) is None:
        return
    show = warnings.showwarning

    def empty_or_show(message: Any, *rest: Any, **options: Any) -> None:
        if not re.match(_DAMAGE, str(message)):
            return show(message, *rest, **options)
        with contextlib.suppress(OSError):
            for path in [*folder.glob("*-cache"), *folder.glob("*-atime")]:
                path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _DAMAGE)
    warnings.showwarning = empty_or_show
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
