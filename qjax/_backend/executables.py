"""Keeps whole compiled programs between runs of a command, so that a repeated command neither traces nor lowers.

JAX's own cache is keyed by the lowered program, so it saves only the compiling. An entry here is keyed by what the
program was made from: the source of qjax, the versions and settings of JAX, the device, and a description that the
caller gives. Only qjax's own code can be described; anything else is compiled as usual.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.extend
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from qjax._backend.devices import devices, on_cpu
from qjax._backend.machine import cores, memory_limit
from qjax._backend.sharding import is_on_mesh
from qjax._backend.tracing import is_staging, is_traced

Value = TypeVar("Value")
Serialised = tuple[bytes, Any, Any]
"""A compiled program as JAX stores it, with the structures of its input and its output."""

_folder: Path | None = None


class _UndescribableError(Exception):
    """A value may hide state, such as a user's code, so nothing that depends on it is stored."""


@contextlib.contextmanager
def stored_in(folder: Path | None) -> Iterator[None]:
    """Within this scope, and in every thread, keep programs in `folder`. None keeps nothing."""
    global _folder
    before, _folder = _folder, folder
    try:
        yield
    finally:
        _folder = before


@functools.cache
def _source_digest() -> str:
    """Return a hash of every source file of qjax, and of the versions of what computes for it."""
    digest = hashlib.sha256(repr((sys.version, jax.__version__, jaxlib.__version__, np.__version__)).encode())
    digest.update(repr([importlib.metadata.version(name) for name in ("scipy", "optax")]).encode())
    package = Path(__file__).parent.parent
    for path in sorted(package.rglob("*.py")):
        digest.update(str(path.relative_to(package)).encode() + path.read_bytes())
    return digest.hexdigest()


def _is_own(value: Any) -> bool:
    return str(getattr(value, "__module__", "")).startswith("qjax.")


def _describe(value: Any) -> Any:
    """Return plain data that differs for any two values that could lead to different programs."""
    if value is None or isinstance(value, bool | int | float | str | np.dtype | enum.Enum):
        return repr(value)
    if isinstance(value, jax.ShapeDtypeStruct):
        return value.shape, str(value.dtype), value.weak_type
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return [(_describe(key), _describe(entry)) for key, entry in value.items()]
    if isinstance(value, frozenset):
        return sorted(repr(_describe(entry)) for entry in value)
    if type(value) in (tuple, list):
        return type(value).__name__, [_describe(entry) for entry in value]
    if isinstance(value, type) or not _is_own(value):
        raise _UndescribableError
    if isinstance(value, types.FunctionType) or hasattr(value, "__wrapped__"):  # a function or a model
        if "<" in value.__qualname__:  # a lambda or a closure
            raise _UndescribableError
        return value.__module__, value.__qualname__, getattr(value, "name", None)
    return type(value).__module__, type(value).__qualname__, _describe(_parts_of(value))


def _parts_of(value: Any) -> Any:
    """Return all that an instance of one of qjax's named tuples, frozen dataclasses or pytrees consists of."""
    if isinstance(value, tuple):
        return list(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    structure: Any
    children, structure = jax.tree.flatten(value, is_leaf=lambda part: part is not value)
    node = structure.node_data()
    if node is None:
        raise _UndescribableError
    return [node[1], children]


def _entry_for(description: Any) -> Path | None:
    """Return the file that holds what was made from `description` on this machine, or None if nothing is stored."""
    if _folder is None:
        return None
    try:
        described = _describe(description)
    except _UndescribableError:
        return None
    device = devices()[0]
    machine = device.platform, device.device_kind, device.client.platform_version, cores(), memory_limit()
    variables = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items() if "default_device" not in name)
    key = repr((_source_digest(), machine, variables, settings, described))
    return _folder / f"{hashlib.sha256(key.encode()).hexdigest()}-cache"


def _read(entry: Path) -> Any:
    """Return the object in a file, or None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        content = entry.read_bytes()
        checksum, data = content[:32], content[32:]
        if hashlib.sha256(data).digest() == checksum:
            os.utime(entry)  # marks it as recently used
            return pickle.loads(data)
    return None


def _write(entry: Path, value: Any) -> None:
    """Store an object, whole or not at all. A cache that cannot be written is no error."""
    data = pickle.dumps(value)
    draft = entry.with_name(f"draft-{uuid.uuid4().hex}-cache")
    with contextlib.suppress(OSError):
        draft.write_bytes(hashlib.sha256(data).digest() + data)
        draft.replace(entry)


def remembered(description: Any, make: Callable[[], Value]) -> Value:
    """Return `make()`, which must follow from `description` alone, or what it returned in an earlier run."""
    entry = _entry_for(description)
    value = None if entry is None else _read(entry)
    if value is None:
        value = make()
        if entry is not None:
            _write(entry, value)
    return value  # type: ignore[no-any-return]


def stored_jit(
    function: Callable[..., Any],
    description: Any,
    static_argnums: Sequence[int] = (),
    options: Callable[[], dict[str, Any]] = dict,
    on_every_device: bool = False,
) -> Callable[..., Any]:
    """Return `jax.jit(function)`, whose compiled code is kept between runs inside a scope of `stored_in`.

    Args:
        function: takes positional arguments only.
        description: all that decides what `function` computes and how it is compiled, beyond its arguments.
        static_argnums: as for `jax.jit`.
        options: returns XLA's options. It is called only if something has to be compiled.
        on_every_device: whether each local device will call it. Those of one kind then share one compilation.
    """

    def jit(function: Callable[..., Any]) -> Any:
        return jax.jit(function, static_argnums=tuple(static_argnums), compiler_options=options() or None)

    jitted = functools.cache(lambda _on_cpu: jit(function))  # the options depend on the kind of device
    executables: dict[Any, Any] = {}  # by signature and device
    shared: dict[Any, Serialised | None] = {}  # by signature and kind of device
    loading = threading.Lock()

    def is_shared() -> bool:
        """Whether to hand a program from device to device. A cache of JAX's that the user has set up does that too."""
        if not on_every_device or jax.local_device_count(devices()[0].client) == 1:
            return False
        return _folder is not None or not jax.config.values["jax_compilation_cache_dir"]

    def executable_for(kind: Any, entry: Path | None, args: Sequence[Any]) -> Any:
        """Return the program for the default device: another device's, the one in the file `entry`, or a new one."""
        code = shared.get(kind) or (_read(entry) if entry else None)
        executable = code and _load(code)
        if not executable:
            executable, code = _compile(jit, function, args, entry)
        if is_shared():
            shared[kind] = code
        return executable

    def call(*args: Any) -> Any:
        if _folder is None and not is_shared():
            return jitted(on_cpu())(*args)
        static = tuple(args[i] for i in static_argnums)
        dynamic = [arg for i, arg in enumerate(args) if i not in static_argnums]
        if is_traced(dynamic) or is_staging() or is_on_mesh(dynamic):
            return jitted(on_cpu())(*args)
        leaves, structure = jax.tree.flatten(dynamic)
        shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves))
        signature = _folder, static, structure, shapes, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        key = signature, devices()[0]
        with loading:
            if key not in executables:
                entry = _entry_for((description, static, jax.tree.unflatten(structure, shapes)))
                kind = signature, devices()[0].device_kind
                executables[key] = executable_for(kind, entry, args) if entry or is_shared() else None
        return jitted(on_cpu())(*args) if executables[key] is None else executables[key](*dynamic)

    return call


@functools.cache
def _link_lapack() -> None:
    """Make JAX look up the LAPACK routines. It does so only as it lowers a call of one, and crashes without them."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


class _ForDevice(pickle.Unpickler):
    """Reads a serialised program for any device of its kind. JAX's own reader insists on the one it was made for."""

    def __init__(self, code: bytes, device: jax.Device) -> None:
        super().__init__(io.BytesIO(code))
        self.device = device

    def persistent_load(self, reference: Any) -> Any:
        if reference[0] != "exec":
            return self.device if reference[0] == "device" else self.device.client
        # JAX's cache moves a program between GPUs in the same way.
        options = jax.extend.backend.get_compile_options(1, 1, np.array([[self.device.id]]))
        return self.device.client.deserialize_executable(reference[1], [self.device], options)


def _load(serialised: Serialised) -> Any:
    """Return a serialised program as an executable on the default device, or None if it does not load."""
    code, input_tree, output_tree = serialised
    if b"lapack_" in code:
        _link_lapack()
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        parts = _ForDevice(code, devices()[0]).load()
        # Newer versions of JAX put a version number first, and the program's constants last.
        unloaded, inputs, no_kwargs, constants = (*parts, []) if len(parts) == 3 else parts[1:]
        return jax.stages.Compiled(unloaded.load(), constants, input_tree.unflatten(inputs), output_tree, no_kwargs)
    return None


def _compile(
    jit: Callable[..., Any], function: Callable[..., Any], args: Sequence[Any], entry: Path | None
) -> tuple[Any, Serialised | None]:
    """Return `jit(function)` compiled for `args`, and serialised if it can be. That is also stored in `entry`, if any.

    An executable that JAX has loaded from its own cache loses its machine code when it is stored again. The program
    therefore gets a name that is in no cache, and the entry that JAX then makes for it is dropped.
    """

    def renamed(*args: Any) -> Any:
        return function(*args)

    renamed.__name__ = f"qjax_{uuid.uuid4().hex}"
    executable, serialised = jit(renamed).lower(*args).compile(), None
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not all can be stored
        serialised = serialize_executable.serialize(executable)
    if entry and serialised:
        _write(entry, serialised)
    with contextlib.suppress(OSError):
        for duplicate in _folder.glob(f"jit_{renamed.__name__}-*") if _folder else ():
            duplicate.unlink()
    return executable, serialised
