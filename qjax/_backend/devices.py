"""The devices that qjax computes on, and their memory."""

from typing import Any

import jax

from qjax._backend.machine import memory_limit, require_memory

_UNSTATED_MEMORY = 2**32  # taken for an accelerator that does not tell its own


def default_device() -> Any:
    """Return what `jax.default_device` names in this thread: a device, a platform or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def devices() -> list[Any]:
    """Return the devices to compute on.

    If `jax.default_device` names a device, that is the only one. Otherwise they are all the local devices of the
    platform that it names, or of JAX's default platform.
    """
    chosen = default_device()
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    """Return whether qjax computes on the CPU, and not on an accelerator."""
    return bool(devices()[0].platform == "cpu")


def device_memory(device: Any) -> int:
    """Return the bytes that a computation on this device may hold."""
    if device.platform == "cpu":
        return memory_limit()
    statistics = device.memory_stats() or {}
    return int(statistics.get("bytes_limit", _UNSTATED_MEMORY))


def require_device_memory(needed: float, what: str, advice: str) -> None:
    """Raise a TooLargeError that names `what` and gives `advice` if `needed` bytes cannot fit on the device."""
    device = devices()[0]
    require_memory(needed, what, advice, None if device.platform == "cpu" else device_memory(device))
