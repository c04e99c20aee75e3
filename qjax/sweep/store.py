"""Streams chunks to a Zarr store, so that a sweep can be killed at any moment and resumed.

A chunk is one uncompressed file for each variable. Its files are written to a draft folder, and their final names are
made as links into a folder that does not exist yet. Renaming the draft to that folder shows them all in one step;
each file then takes the place of its link. Until then a reader finds no file, and so the fill value.
"""

import contextlib
import errno
import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qjax._engine.grid import Region, region_shape
from qjax._tables.disk import require_disk
from qjax.sweep import layout
from qjax.sweep.identity import identity
from qjax.sweep.job import Arrays, Job
from qjax.sweep.run import Run

_DRAFT = ".draft"
_CHUNKS_COMPARED = 16


class _Chunks:
    """The chunk files of one store."""

    def __init__(self, path: Path, job: Job, box: tuple[int, ...]) -> None:
        self.path, self.job, self.box = path, job, box
        self.work, self.folders = path / layout.WORK, layout.folders(job, path)
        self.sizes = {name: math.prod(box + v.shape) * v.dtype.itemsize for name, v in job.variables.items()}

    def _key(self, region: Region) -> str:
        """Return Zarr's name for the chunk at `region`, such as `c.0.3`."""
        return ".".join(["c", *(str(part.start // side) for part, side in zip(region, self.box, strict=True))])

    def _file(self, name: str, key: str) -> Path:
        """Return the file of one variable in one chunk. Each of the variable's own axes is a single chunk."""
        return self.path.joinpath(self.folders[name], key + ".0" * len(self.job.variables[name].shape))

    def has(self, region: Region) -> bool:
        """Whether every file of the chunk is there, at its full length."""
        key = self._key(region)
        try:
            return all(self._file(name, key).stat().st_size == size for name, size in self.sizes.items())
        except FileNotFoundError:
            return False

    def lacks(self, region: Region) -> bool:
        """Whether the chunk has yet to be computed."""
        return not self.has(region)

    def read(self, name: str, region: Region) -> np.ndarray:
        """Return one variable of a finished chunk."""
        variable = self.job.variables[name]
        values = np.fromfile(self._file(name, self._key(region)), variable.dtype.newbyteorder("<"))
        return values.reshape(self.box + variable.shape)[tuple(map(slice, region_shape(region)))]

    def reproduces(self) -> bool:
        """Whether the job gives the stored results again, in some finished chunks spread evenly over the store."""
        finished = list(filter(self.has, self.job.space.regions(self.box)))
        tolerance = 1e-7 if self.job.dtype == np.float64 else 1e-3
        for region in finished[:: math.ceil(len(finished) / _CHUNKS_COMPARED) or 1]:
            for name, values in self.job.compute(region).items():
                if not np.allclose(values, self.read(name, region), rtol=tolerance, atol=1e-250, equal_nan=True):
                    return False
        return bool(finished) or not any(self.path.glob("*/c*"))  # chunks of another length are another sweep's

    def write(self, region: Region, arrays: Arrays) -> None:
        """Add a chunk. Threads may add different chunks at once."""
        key = self._key(region)
        draft = self.work / (key + _DRAFT)
        draft.mkdir()
        for name, folder in self.folders.items():
            values = arrays[name]
            if region_shape(region) != self.box:
                margins = [(0, full - own) for full, own in zip(self.box, values.shape, strict=False)]
                values = np.pad(values, margins + [(0, 0)] * (values.ndim - len(margins)))
            (draft / folder).write_bytes(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)
        for name, folder in reversed(self.folders.items()):
            link = self._file(name, key)
            link.unlink(missing_ok=True)
            # Where there are no links, a kill can leave right values at points that are still pending.
            with contextlib.suppress(OSError):
                link.symlink_to(Path("..", layout.WORK, key, folder))
        draft.rename(self.work / key)
        self._settle(key)

    def _settle(self, key: str) -> None:
        """Move each file of a chunk that readers already see into the place of its link."""
        for name, folder in self.folders.items():
            with contextlib.suppress(FileNotFoundError):  # settled before a kill
                (self.work / key / folder).replace(self._file(name, key))
        (self.work / key).rmdir()

    def tidy(self) -> None:
        """Finish the chunks that a stopped writer had shown, and drop its drafts."""
        for left in list(self.work.glob("c*")):
            if left.suffix == _DRAFT:
                for name in self.folders:
                    link = self._file(name, left.stem)
                    if link.is_symlink():
                        link.unlink()
                shutil.rmtree(left)
            else:
                self._settle(left.name)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the store's lock, and tidy up before and after. The system releases it when its process ends."""
        import filelock

        lock = filelock.FileLock(self.path / "status" / ".lock", blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise layout.StoreError(
                f"{self.path} is locked: another sweep is writing to it. Let that one finish, or stop it. If none is, "
                f"as after a crash on a disk without flock, delete {lock.lock_file}"
            ) from None
        with contextlib.ExitStack() as stack:
            stack.callback(lock.release)
            self.work.mkdir(exist_ok=True)
            stack.callback(shutil.rmtree, self.work, ignore_errors=True)
            stack.callback(self.tidy)
            self.tidy()
            yield


def run_to_store(run: Run, path: Path) -> None:
    """Compute the chunks that the store at `path` lacks, making it first if need be."""
    job, path = run.job, path.resolve()
    sweep = identity(job)
    if not layout.is_taken(path):
        require_disk(path, job.space.size * job.point_bytes, job.space.size)
        layout.create(path, job, run.bulk_box(in_order=False), sweep)
    chunks = _Chunks(path, job, layout.recognise(path, job, sweep, lambda box: _Chunks(path, job, box).reproduces()))
    advice = f"The finished chunks are safe in {path}; run the same sweep again to resume."

    def missing() -> Iterator[Region]:
        return filter(chunks.lacks, job.space.regions(chunks.box))

    try:
        with contextlib.ExitStack() as stack:
            if chunks.work.exists() or next(missing(), None) is not None:  # a whole store may be read-only
                stack.enter_context(chunks.writing())
            left = sum(math.prod(region_shape(region)) for region in missing())
            require_disk(path, left * job.point_bytes, left)
            if left < job.space.size:
                _review(run, chunks)
            if left:
                layout.record_version(path, sweep)
                run.chunks(chunks.box, chunks.write, is_missing=chunks.lacks, done=job.space.size - left)
    except KeyboardInterrupt as stop:
        stop.add_note(advice)
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(error.errno, f"{os.strerror(error.errno)}. {advice}") from error
        raise


def _review(run: Run, chunks: _Chunks) -> None:
    """Show the chunks of earlier runs to this one, so that its warning and its watchers cover the whole sweep."""
    names = run.job.variables if run.watchers else ["status"]
    for region in filter(chunks.has, run.job.space.regions(chunks.box)):
        run.see(region, {name: chunks.read(name, region) for name in names})
