"""The cache of compiled code, in a folder of the user's own. Only the command line turns it on.

The folder holds JAX's entries, which save compiling, and those of `executables`, which save tracing too. No lock guards
it, so commands that run at once never wait for each other.
"""

import contextlib
import glob
import hashlib
import os
import platform
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from qjax._backend.executables import stored_in

MAX_BYTES = 2**29
"""Beyond this, the entries that were used least recently are dropped."""


def _processor() -> str:
    """Return a name for this kind of processor. Code compiled for one may crash another that shares the home folder."""
    features = platform.processor() if platform.system() != "Linux" else ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        features = next((line for line in info if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def _others_may_write(folder: Path) -> bool:
    if not hasattr(os, "getuid"):
        return False
    status = folder.stat()
    return status.st_uid != os.getuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def private_folder() -> Path | None:
    """Return the cache's folder, made if need be, or None if it cannot be written or others could put code in it."""
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "qjax" / _processor()
        for part in (folder.parent, folder):
            part.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _others_may_write(part):
                return None
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _trim(folder: Path) -> None:
    """Drop the entries that were used least recently, until the rest fit in `MAX_BYTES`."""
    entries = []
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another command may have dropped it
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            _remove(entry)


def _remove(entry: Path) -> None:
    with contextlib.suppress(OSError):
        entry.unlink()


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """Hide JAX's warnings about the cache, and drop the entries of a program that it could not read.

    JAX compiles as if there were no such entry, but it never writes over one.
    """
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        failure = re.match(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'", str(message))
        if failure is None:
            show(message, *details, **more)
        elif failure[1] == "reading":
            for entry in folder.glob(f"{glob.escape(failure[2])}-*-cache"):
                _remove(entry)

    with warnings.catch_warnings():
        warnings.showwarning = mend_or_show
        yield


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@contextlib.contextmanager
def compilation_cached() -> Iterator[None]:
    """Within this scope, keep compiled code between runs, unless the user has set up JAX's cache or turned it off."""
    settings = jax.config.values
    user_has_chosen = settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]
    folder = None if user_has_chosen else private_folder()
    if folder is None:
        yield
        return
    wanted = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": -1,  # with a limit of its own, JAX takes a lock for every entry
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: settings[name] for name in wanted}
    _configure(wanted)
    try:
        with _mending(folder), stored_in(folder):
            yield
    finally:
        _configure(before)
        _trim(folder)
