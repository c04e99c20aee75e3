"""A sweep, checked and cut into chunks. It holds only the axes, so it is small enough to send to a worker."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax import models
from qjax._backend.devices import devices, on_cpu
from qjax._backend.machine import cores, memory_limit, require_memory
from qjax._backend.placement import Work
from qjax._backend.tracing import own_settings
from qjax._declare import Key, keys
from qjax._declare.classes import CLASS, by_number, numbered, require_named, split_classes
from qjax._engine import as_model, blocks
from qjax._engine.grid import Region
from qjax._engine.kernel import Arrays, Kernel
from qjax._engine.plan import Plan
from qjax._engine.program import Program
from qjax._errors import SweepWarning
from qjax._messages import unknown
from qjax._tables.meanings import likely_meant
from qjax._tables.points import Points, read_table
from qjax._tables.quantities import quantities
from qjax.sweep.space import POINT, Space

__all__ = ["Arrays", "Job", "Pace", "as_names"]

_LIGHT_CALLS = 8
"""The most calls of compiled code in one chunk of a light model, which is one whose blocks have the largest size.
One such call is too brief to be worth handing to a thread."""

_LIGHT_THREADS = 2
"""Threads for each core with a light model. One computes while the other waits to be woken with its results."""

_ACCELERATOR_THREADS = 8
"""Threads for each accelerator. Copying results into new pages is the slowest step, and one thread cannot keep up."""

_BULK_CALLS = 16
"""Calls of compiled code in a chunk that is stored or sent, so that its file or message costs little beside them."""

_MANY_CHUNKS = 10**5
"""Beyond this many stored chunks, they grow towards `MAX_CHUNK_BYTES` however long each takes."""


class Pace(NamedTuple):
    """How much a device computes at a time. The size of chunks follows from it."""

    block_points: int
    call_points: int
    is_light: bool
    """Whether a call on a CPU is so brief that a chunk should take several."""


def as_names(given: Sequence[str] | str | None) -> tuple[str, ...]:
    """Return one name, several or none as a tuple without repeats."""
    if given is None:
        return ()
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))


def _check_options(grid: Any, fixed: Any, dtype: np.dtype, chunk_size: int | None) -> None:
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, got {dtype}")
    if chunk_size is not None and (chunk_size < 1 or chunk_size != int(chunk_size)):
        raise ValueError(f"chunk_size must be a whole number >= 1, got {chunk_size}")
    for name, given in (("grid", grid), ("fixed", fixed)):
        if given is not None and not (isinstance(given, Mapping) and all(isinstance(key, str) for key in given)):
            raise ValueError(f"{name} must be a dict whose keys are the names of arguments, got {given!r:.60}")


class Job:
    """Everything about a sweep but where it runs and where its results go.

    It takes the arguments of `qjax.sweep`, and `judged`: further results to compute, for limits to bear on.
    """

    max_block_bytes: float = blocks.MAX_CHUNK_BYTES
    """The most input and output of a block on an accelerator."""

    def __init__(
        self,
        model: Callable[..., Any] | str,
        grid: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Any] | None = None,
        points: Any = None,
        metrics: Sequence[str] | str | None = None,
        gradients: Sequence[str] | str = (),
        static: Sequence[str] | str = (),
        dtype: Any = "float64",
        chunk_size: int | None = None,
        columns: Mapping[str, Any] | None = None,
        judged: Sequence[str] = (),
    ) -> None:
        """Read and check the arguments, plan the evaluation, and name the outputs."""
        self.function = as_model(models.resolve(model))
        self.name, self.dtype, self.chunk_size = self.function.name, np.dtype(dtype), chunk_size
        _check_options(grid, fixed, self.dtype, chunk_size)
        self.fixed, self.classes = split_classes(self.function, fixed or {})
        self.space = Space(by_number(grid, self.classes), self._read_points(points, columns))
        self.metrics = tuple(name for name in as_names(metrics) if name != "status") or None
        self.gradients = tuple(numbered(key, self.classes) for key in as_names(gradients))
        self.inputs = self._inputs()
        self._require_known(
            {"fixed argument": self.fixed, "gradient key": self.gradients, "static key": as_names(static)}
        )

        options: dict[str, Any] = {"metrics": self.metrics, "gradients": self.gradients, "static": as_names(static)}
        fixed = self._vectors_from_entries() | self.fixed
        with self.settings():
            self.plan = Plan(self.function, fixed, self.space, self.inputs, judged=tuple(judged), **options)
        if chunk_size:
            self.plan.chunk_box = self._box(chunk_size, in_order=False)
        # An output that shares its name with an input gets another.
        taken = (*self.inputs, POINT)
        self.labels = {name: f"{name}_result" if name in taken else name for name in self.plan.variables}
        self.variables = {self.labels[name]: variable for name, variable in self.plan.variables.items()}
        for variable in self.variables.values():
            if CLASS in variable.field.axes:
                require_named(self.classes, variable.shape[variable.field.axes.index(CLASS)])
        self.point_bytes = sum(math.prod(v.shape) * v.dtype.itemsize for v in self.variables.values())
        if chunk_size and chunk_size < self.space.size:
            needed = min(3 * cores() * chunk_size, self.space.size) * self.point_bytes
            require_memory(needed, f"chunks of {chunk_size:,} points", "Use a smaller chunk size, or the default.")

    def _read_points(self, points: Any, columns: Mapping[str, Any] | None) -> Points | None:
        if points is None:
            if columns:
                raise ValueError("columns names the headers of points, and there are no points")
            return None
        mapped = [keys.root(key) for key in columns] if isinstance(columns, Mapping) else []
        arguments = dict.fromkeys([*self.function.__signature__.parameters, *filter(self.function.accepts, mapped)])
        return read_table(points, arguments, columns, self.classes, function=self.function, fixed=self.fixed)

    def _inputs(self) -> dict[str, np.ndarray]:
        """Return the swept columns that the function takes. Other columns of `points` are only labels."""
        named = self.function.__signature__.parameters
        inputs = {}
        for key, column in self.space.columns.items():
            is_own_header = key in self.space.headers.values() and keys.root(key) not in named
            if is_own_header:
                continue
            if self.function.accepts(keys.root(key)):
                inputs[key] = quantities(column) if self.function.is_declared else column
            elif self.space.dims[self.space.axis_of[key]] != POINT:
                raise ValueError(f"{self.name}: " + unknown("grid key", keys.root(key), named))
            elif meant := likely_meant(key, [name for name in named if name not in self.space.columns]):
                message = f"column {key!r} is not an argument and is only passed through. Did you mean {meant!r}?"
                warnings.warn(message, SweepWarning, stacklevel=4)
        return inputs

    def _vectors_from_entries(self) -> dict[str, np.ndarray]:
        """Return a placeholder for each vector of a plain function that is given only entry by entry."""
        if self.function.is_declared:
            return {}
        given = [*self.fixed, *self.inputs]
        vectors = {name: keys.assembled(name, given) for name in sorted(set(map(keys.root, given)) - set(given))}
        for name, vector in vectors.items():
            parameter = self.function.__signature__.parameters.get(name)
            if parameter and np.size(parameter.default) > vector.size:
                raise ValueError(f"the keys set only a part of {name!r}, so {name!r} must be given as fixed")
        return vectors

    def _require_known(self, keys_by_role: Mapping[str, Any]) -> None:
        for role, given in keys_by_role.items():
            for name in map(keys.root, given):
                if not self.function.accepts(name):
                    raise ValueError(f"{self.name}: " + unknown(role, name, self.function.__signature__.parameters))

    def settings(self) -> contextlib.AbstractContextManager[Any]:
        """Return the scope in which this job computes. It is local to a thread."""
        return own_settings(self.dtype == np.float64)

    def kernels(self) -> list[Kernel]:
        """Return the compiled code of each group of points, for the kind of device that is chosen now."""
        with self.settings():
            return self.plan.kernels(self.max_block_bytes)

    @property
    def programs(self) -> list[Program]:
        """What is compiled: one program for each group of points that is in range."""
        return [group.program for group in self.plan.groups if group is not None]

    def work(self) -> Work:
        """Return the size of the job, by which its device is chosen. A simulator's steps never repay an accelerator."""
        if any(isinstance(kind, Key) for kind in self.function.parameters.values()):
            return Work(0.0, 0)
        with self.settings():
            return self.plan.work()

    def pace(self) -> Pace:
        """Return how much the default device computes at a time."""
        kernels = self.kernels()
        return Pace(
            min(kernel.block * math.prod(kernel.traced.crossed_shape) for kernel in kernels),
            min(kernel.capacity * math.prod(kernel.traced.crossed_shape) for kernel in kernels),
            on_cpu() and min(kernel.block for kernel in kernels) == blocks.MAX_CPU_BLOCK,
        )

    def threads(self) -> int:
        """Return how many threads compute this job. A CPU gets one or two for each core, as far as memory allows."""
        if not on_cpu():
            return len(devices()) * int(np.clip(cores() // len(devices()), 2, _ACCELERATOR_THREADS))
        wanted = max(cores() * (_LIGHT_THREADS if self.pace().is_light else 1), len(devices()))
        block_bytes = max(kernel.traced.held * kernel.block for kernel in self.kernels())
        return max(min(wanted, int(memory_limit() / (4 * block_bytes))), 1)

    def box(self, in_order: bool = True) -> tuple[int, ...]:
        """Return the shape of a chunk: enough points for a call or a few, but few enough to share out among the cores.

        With `in_order` each chunk is a run of points in row-major order, as the rows of a file must be. Without it, a
        chunk spans the axis that the model serves in one pass, wherever that axis is.
        """
        pace, calls = self.pace(), 1
        if pace.is_light:
            calls = int(np.clip(blocks.MAX_CHUNK_BYTES // (pace.call_points * self.point_bytes), 1, _LIGHT_CALLS))
        shared_out = self.space.size // (4 * max(cores(), len(devices())))
        return self._box(min(calls * pace.call_points, max(pace.block_points, shared_out)), in_order)

    def bulk_box(self, workers: int, in_order: bool = True, pace: Pace | None = None) -> tuple[int, ...]:
        """Return the shape of chunks that each cost a file or a message: larger than `box`, but enough to share out.

        `pace` is that of the workers' devices, if they are not this machine's.
        """
        size, pace = self.space.size, pace or self.pace()
        efficient = max(_BULK_CALLS * pace.call_points, size // _MANY_CHUNKS)
        shared_out = size // max(16, 4 * workers)
        wanted = min(max(min(efficient, shared_out), pace.block_points), blocks.MAX_CHUNK_BYTES // self.point_bytes)
        whole_blocks = wanted - wanted % pace.block_points  # the rest of a block would be padding
        return self._box(whole_blocks or wanted, in_order)

    def _box(self, max_points: int, in_order: bool) -> tuple[int, ...]:
        return self.space.box(int(self.chunk_size or max_points), None if in_order else self.plan.size_axis)

    def allocate(self, shape: tuple[int, ...]) -> Arrays:
        """Return uninitialised arrays for every output at points of this shape."""
        return {self.labels[name]: array for name, array in self.plan.allocate(shape).items()}

    def compute(self, region: Region, device: Any = None, into: Arrays | None = None) -> Arrays:
        """Return every output in `region`. `into` gives arrays of its shape to fill."""
        targets = into and {name: into[label] for name, label in self.labels.items()}
        with self.settings(), jax.default_device(device or devices()[0]):
            outputs = self.plan.compute(region, targets)
        if self.space.skipped:
            rows = np.arange(region[0].start, region[0].stop)
            self.plan.blank(outputs, np.isin(rows, list(self.space.skipped)))
        return {self.labels[name]: array for name, array in outputs.items()}

    def explain(self, index: tuple[int, ...]) -> str:
        """Return the inputs at one point as text and, if the model can tell, why they are out of range."""
        if self.space.skipped and index[0] in self.space.skipped:
            return self.space.skipped[index[0]]
        point = {key: column[index[self.space.axis_of[key]]] for key, column in self.inputs.items()}
        inputs = ", ".join(f"{key}={value}" for key, value in point.items())
        complaint = self.function.complaint(self.fixed, point)
        return f"{inputs} ({complaint})" if complaint else inputs
