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
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from qjax._backend.devices import devices
from qjax._backend.machine import cores, memory_limit
from qjax._backend.sharding import is_on_mesh
from qjax._backend.tracing import is_staging, is_traced

Value = TypeVar("Value")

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
    import scipy

    digest = hashlib.sha256(repr((sys.version, jax.__version__, jaxlib.__version__, np.__version__)).encode())
    digest.update(scipy.__version__.encode())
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
    machine = device.platform, device.device_kind, device.id, device.client.platform_version, cores(), memory_limit()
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
) -> Callable[..., Any]:
    """Return `jax.jit(function)`, whose compiled code is kept between runs inside a scope of `stored_in`.

    Args:
        function: takes positional arguments only.
        description: all that decides what `function` computes and how it is compiled, beyond its arguments.
        static_argnums: as for `jax.jit`.
        options: returns XLA's options. It is called only if something has to be compiled.
    """

    def jit(function: Callable[..., Any]) -> Any:
        return jax.jit(function, static_argnums=tuple(static_argnums), compiler_options=options() or None)

    jitted = functools.cache(lambda: jit(function))
    executables: dict[Any, Any] = {}
    loading = threading.Lock()

    def call(*args: Any) -> Any:
        if _folder is None:
            return jitted()(*args)
        static = tuple(args[i] for i in static_argnums)
        dynamic = [arg for i, arg in enumerate(args) if i not in static_argnums]
        if is_traced(dynamic) or is_staging() or is_on_mesh(dynamic):
            return jitted()(*args)
        leaves, structure = jax.tree.flatten(dynamic)
        shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves))
        key = _folder, static, structure, shapes, devices()[0], jax.config.jax_enable_x64  # type: ignore[attr-defined]
        with loading:
            if key not in executables:
                entry = _entry_for((description, static, jax.tree.unflatten(structure, shapes)))
                executables[key] = entry and (_load(entry) or _compile_into(entry, jit, function, args))
        return jitted()(*args) if executables[key] is None else executables[key](*dynamic)

    return call


@functools.cache
def _link_lapack() -> None:
    """Make JAX look up the LAPACK routines. It does so only as it lowers a call of one, and crashes without them."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


def _load(entry: Path) -> Any:
    """Return the executable in the file `entry`, or None if there is none that loads."""
    stored, device = _read(entry), devices()[0]
    if stored is not None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            code, input_tree, output_tree = stored
            if b"lapack_" in code:
                _link_lapack()
            return serialize_executable.deserialize_and_load(code, input_tree, output_tree, device.client, [device])
    return None


def _compile_into(entry: Path, jit: Callable[..., Any], function: Callable[..., Any], args: Sequence[Any]) -> Any:
    """Compile `jit(function)` for `args`, store the executable in the file `entry`, and return it.

    An executable that JAX has loaded from its own cache loses its machine code when it is stored again. The program
    therefore gets a name that is in no cache, and the entry that JAX then makes for it is dropped.
    """

    def renamed(*args: Any) -> Any:
        return function(*args)

    renamed.__name__ = f"qjax_{uuid.uuid4().hex}"
    executable = jit(renamed).lower(*args).compile()
    with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not all can be stored
        _write(entry, serialize_executable.serialize(executable))
    with contextlib.suppress(OSError):
        for duplicate in entry.parent.glob(f"jit_{renamed.__name__}-*"):
            duplicate.unlink()
    return executable
