"""Output files: checking a path before any work, and writing a file that appears whole or not at all."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from qjax._errors import TooLargeError
from qjax._messages import readable_bytes

_unfinished: set[Path] = set()
"""The temporary files that `whole_file` has handed out and not yet renamed or removed."""


def local_path(given: Any, what: str) -> Path:
    """Return `given` as a path. A URL is refused, also after `Path` has turned its two slashes into one."""
    text = str(given) if isinstance(given, str | os.PathLike) else ""
    if not text or "://" in text or re.match(r"[A-Za-z][\w+.-]+:[/:]", text):
        raise ValueError(f"{what} must be a path on a local or mounted disk, not a URL or empty, got {given!r:.80}")
    return Path(text).expanduser()


def require_disk(path: Path, needed: float, points: int) -> None:
    """Raise a TooLargeError if the disk of `path` has no room for `needed` bytes, the results at so many `points`."""
    target = path.resolve()
    free = shutil.disk_usage(next(place for place in (target, *target.parents) if place.exists())).free
    if needed > free:
        raise TooLargeError(
            f"the results at {points:,} points would need about {readable_bytes(needed)} in {path}, and its disk has "
            f"{readable_bytes(free)} free. Make room, write elsewhere, keep fewer metrics, or use a coarser grid."
        )


def _same_file(first: Path, second: Path) -> bool:
    """Return whether two resolved paths are one file, also through a hard link or in another letter case."""
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def check_output(path: Path | None, suffixes: Collection[str], inputs: Iterable[Path | None] = ()) -> None:
    """Raise a ValueError if `path` cannot be written, or if writing it would replace an input. Nothing is created."""
    if path is None:
        return
    # Resolving gives the path that will be written: `out/../p.csv` is `p.csv` even while `out` does not exist.
    target = path.resolve()
    for source in [source.resolve() for source in inputs if source is not None]:
        if _same_file(target, source):
            raise ValueError(f"{path} is an input of this command and would be overwritten. Choose another name.")
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"cannot tell which format to write to {path}: end its name with {', '.join(suffixes)}")
    if target.is_dir() and path.suffix.lower() != ".zarr":
        raise ValueError(f"cannot write {path}: it is a folder")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise ValueError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK | os.X_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ValueError(f"cannot write {path}: permission denied")


def flush(path: Path) -> None:
    """Wait until a file, or the entries of a folder, are on the disk. Not every system can do so for a folder."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not is_folder:
            raise


def hidden_sibling(target: Path, purpose: str = "partial") -> Path:
    """Return an unused hidden name in the folder of `target`, from which a rename to `target` is atomic."""
    return target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.{purpose}")


@contextlib.contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """Give an OSError in the block the name `path`, in place of none or of a temporary file's."""
    try:
        yield
    except OSError as error:
        is_unnamed = error.filename is None and not isinstance(error, ConnectionError | TimeoutError)
        if error.errno and (is_unnamed or ".partial" in str(error.filename)):
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
        raise


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which takes the name `path` only if the block succeeds. Folders are made."""
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = hidden_sibling(target)
    _unfinished.add(partial)
    try:
        with naming_failures(path):
            yield partial
            flush(partial)
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
            flush(target.parent)
    finally:
        partial.unlink(missing_ok=True)
        _unfinished.discard(partial)


def remove_unfinished() -> None:
    """Remove every file that is still being written, before the process ends without unwinding."""
    for partial in list(_unfinished):
        partial.unlink(missing_ok=True)
