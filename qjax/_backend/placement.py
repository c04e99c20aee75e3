"""Chooses between the CPU and an accelerator, by the estimated work and never by the clock.

Work that qjax runs from start to end begins on the CPU, in `cpu_first`. Once its size is known, `placed` moves it to
the accelerator if that pays. A device that the caller has named with `jax.default_device` overrules both.
"""

import contextlib
import contextvars
import dataclasses
import importlib.util
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.extend

from qjax._backend.devices import default_device, device_memory, devices, is_cpu, take_memory_as_needed
from qjax._backend.machine import cores

_MIN_CORE_SECONDS = 0.1
"""Less work than this is over on the CPU before an accelerator has launched its kernels and sent the results."""

_MIN_COMMAND_SECONDS = 5.0
"""What a command loses by starting CUDA and by the longer compiling, which it pays for a single piece of work."""

_MIN_LANES_PER_CORE = 32
"""One step of a loop takes an accelerator about as long as a core takes for that step at this many points."""


class Work(NamedTuple):
    """The size of a computation."""

    core_seconds: float
    """About how long one core of a CPU would take."""
    lanes: int
    """How many independent points can be computed at once."""
    held: float = 0.0
    """The bytes that one of them holds."""


@dataclasses.dataclass
class Placement:
    """The state of qjax's choice of device, for one command or one call of the library."""

    is_command: bool = False
    start: str | None = None
    """The default device that `cpu_first` left in force. Any other has been named by the caller."""
    held_back: bool = False
    """Whether JAX has been kept from starting anything but the CPU."""
    platforms: str | None = None
    """The user's own `jax_platforms`, while it is held back."""
    used: str = ""
    """A description of the accelerator, once work has moved there."""

    def accelerator(self) -> str | None:
        """Return the platform of JAX's accelerator, which is started now if it was held back, or None."""
        if self.held_back:
            self.held_back = False
            jax.config.update("jax_platforms", self.platforms)
            jax.extend.backend.clear_backends()
        return None if jax.default_backend() == "cpu" else jax.default_backend()


_placement: contextvars.ContextVar[Placement | None] = contextvars.ContextVar("placement", default=None)


def _has_cpu() -> bool:
    """Return whether JAX may use the CPU: `JAX_PLATFORMS=cuda` forbids that, and so names the device."""
    platforms = jax.config.values["jax_platforms"]
    return not platforms or "cpu" in platforms.split(",")


@contextlib.contextmanager
def _starting_on(placement: Placement) -> Iterator[None]:
    token = _placement.set(placement)
    try:
        with jax.default_device(placement.start):
            yield
    finally:
        _placement.reset(token)


def cpu_first() -> contextlib.AbstractContextManager[None]:
    """Return a scope in which work runs on the CPU until `placed` moves it, unless the caller has named a device."""
    placement = Placement()
    if default_device() is not None or not _has_cpu() or placement.accelerator() is None:
        return contextlib.nullcontext()
    placement.start = "cpu"
    return _starting_on(placement)


def _worthwhile_accelerator(estimate: Callable[[], Work]) -> str | None:
    """Return the platform to which work should move, or None if it should stay where it is."""
    placement = _placement.get()
    if placement is None or default_device() != placement.start:  # the caller has named a device
        return None
    if not placement.held_back and placement.accelerator() is None:
        return None
    work, least_lanes = estimate(), _MIN_LANES_PER_CORE * cores()
    least_seconds = _MIN_COMMAND_SECONDS * cores() if placement.is_command else _MIN_CORE_SECONDS
    platform = placement.accelerator() if work.core_seconds >= least_seconds and work.lanes >= least_lanes else None
    if platform is None:
        return None
    with jax.default_device(platform):
        if work.held * least_lanes > device_memory(devices()[0]):
            return None
        placement.used = describe_devices()
    return platform


def placed(estimate: Callable[[], Work]) -> contextlib.AbstractContextManager[object]:
    """Within `cpu_first`, return a scope on the accelerator if the work that `estimate` returns repays one."""
    platform = _worthwhile_accelerator(estimate)
    return jax.default_device(platform) if platform else contextlib.nullcontext()


def describe_devices() -> str:
    """Return the devices that qjax computes on now, in words: `the CPU (8 cores)` or `2 × NVIDIA H100`."""
    available = devices()
    if is_cpu(available[0]):
        return f"the CPU ({cores()} {'core' if cores() == 1 else 'cores'})"
    return f"{len(available)} × {available[0].device_kind}" if len(available) > 1 else available[0].device_kind


def describe_used() -> str:
    """Return the devices that this command's work ran on, in words."""
    placement = _placement.get()
    return (placement and placement.used) or describe_devices()


@contextlib.contextmanager
def for_command(device: str, owns_process: bool) -> Iterator[None]:
    """Run a command on the `device` that `--device` names: "cpu", "gpu", "auto", or "default" for JAX's own choice.

    A command that `owns_process` takes a GPU's memory as it needs it, and starts CUDA only once it has work for it.
    """
    placement = Placement(is_command=True, start="cpu", platforms=jax.config.values["jax_platforms"])
    if owns_process:
        take_memory_as_needed()
        has_plugin = importlib.util.find_spec("jax_plugins") is not None
        if device in ("auto", "cpu") and has_plugin and _has_cpu() and placement.platforms != "cpu":
            jax.config.update("jax_platforms", "cpu")
            placement.held_back = True

    scope: contextlib.AbstractContextManager[object] = contextlib.nullcontext()
    if device in ("cpu", "gpu"):
        try:
            jax.local_devices(backend=device)
        except RuntimeError:
            advice = "qjax is installed with the extra [cuda], and " if device == "gpu" else ""
            raise ValueError(
                f"--device {device}: JAX finds no {device.upper()}. Check that {advice}JAX_PLATFORMS does not leave "
                "it out"
            ) from None
        scope = jax.default_device(device)
    elif device == "auto" and default_device() is None and _has_cpu():
        scope = _starting_on(placement)
    with scope:
        yield
