"""The devices that qjax computes on: which they are, their memory, and the way of results back to the host."""

import collections
import contextlib
import os
import re
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from qjax._backend.machine import memory_limit, require_memory
from qjax._errors import FullDeviceError, TooLargeError
from qjax._messages import readable_bytes

HOST = "cpu"
"""The platform that is no accelerator. Tests change this, to take an accelerator's routes on a CPU."""

_UNSTATED_MEMORY = 2**32  # taken for an accelerator that does not tell its own
_MEMORY_VARIABLES = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
)
# cuBLAS and cuFFT allocate outside XLA's pool, and say only that they could not start.
_OUT_OF_MEMORY = re.compile(
    r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED|Blas support|Failed to create cuFFT|cublas handle", re.IGNORECASE
)
_FULL_DEVICE = (
    "the device ran out of memory. If another program is using it, wait for that or start it with "
    "XLA_PYTHON_CLIENT_PREALLOCATE=false. Otherwise use smaller sizes, or compute on the CPU with `--device cpu` or "
    'inside `jax.default_device("cpu")`.'
)

_launching: dict[jax.Device, threading.Lock] = collections.defaultdict(threading.Lock)


def default_device() -> jax.Device | str | None:
    """Return what `jax.default_device` names in this thread: a device, a platform or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined,no-any-return]


def devices() -> list[jax.Device]:
    """Return the devices to compute on.

    If `jax.default_device` names a device, that is the only one. Otherwise they are all the local devices of the
    platform that it names, or of JAX's default platform.
    """
    chosen = default_device()
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def is_cpu(device: jax.Device) -> bool:
    """Return whether a device is the CPU, and not an accelerator."""
    return bool(device.platform == HOST)


def on_cpu() -> bool:
    """Return whether qjax computes on the CPU, and not on an accelerator."""
    return is_cpu(devices()[0])


def device_memory(device: jax.Device) -> int:
    """Return the bytes that JAX may take on this device. By default that is three quarters of a GPU."""
    if is_cpu(device):
        return memory_limit()
    statistics = device.memory_stats() or {}
    return int(statistics.get("bytes_limit", _UNSTATED_MEMORY))


def require_device_memory(needed: float, what: str, advice: str) -> None:
    """Raise a TooLargeError that names `what` and gives `advice` if `needed` bytes cannot fit on the device."""
    device = devices()[0]
    if is_cpu(device):
        require_memory(needed, what, advice)
    elif needed > device_memory(device):
        raise TooLargeError(
            f"{what} would need about {readable_bytes(needed)} of memory, and JAX may take "
            f"{readable_bytes(device_memory(device))} of the device, the share that XLA_PYTHON_CLIENT_MEM_FRACTION "
            f"sets. {advice}"
        )


def take_memory_as_needed() -> None:
    """Keep JAX from reserving most of a GPU when it starts, unless the user has chosen how it takes memory.

    This changes the whole process, so it is only for the command and for Dask's workers.
    """
    if not any(name in os.environ for name in _MEMORY_VARIABLES):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


@contextlib.contextmanager
def explaining_full_device() -> Iterator[None]:
    """Turn XLA's error for a device that has no room into a FullDeviceError, which says what to do."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if _OUT_OF_MEMORY.search(str(error)):
            raise FullDeviceError(_FULL_DEVICE) from error
        raise


def turn_to_launch(device: jax.Device) -> contextlib.AbstractContextManager[Any]:
    """Return the scope in which a thread starts a program. On an accelerator, one thread is in it at a time.

    Programs run one after another there anyway, and so only one holds its working memory.
    """
    return contextlib.nullcontext() if is_cpu(device) else _launching[device]


def to_host(arrays: dict[str, jax.Array]) -> dict[str, np.ndarray]:
    """Return the arrays as NumPy's, which may be read-only views.

    An accelerator copies them into pinned memory, which it does three times as fast and while it computes.
    """
    device = devices()[0]
    if not is_cpu(device) and any(memory.kind == "pinned_host" for memory in device.addressable_memories()):
        pinned = {name: array.sharding.with_memory_kind("pinned_host") for name, array in arrays.items()}
        arrays = jax.device_put(arrays, pinned)
    return {name: np.asarray(array) for name, array in arrays.items()}
