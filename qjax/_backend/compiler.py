"""What qjax asks of XLA for its own programs. Nothing global is set, and no option changes a result."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

from qjax._backend.devices import on_cpu

Tree = TypeVar("Tree")

FUSES_LOOPS = jax.__version_info__ >= (0, 12)
"""Whether XLA makes one CPU kernel of a loop over vectors. Older versions do so only for a loop over a few numbers."""

QUICK_BYTES = 2**24
"""Work whose points together hold fewer bytes than this takes longer to optimise than to run unoptimised."""

_FAST_RUN = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # one thread runs the kernels in order
    "xla_cpu_experimental_ynn_fusion_type": "",  # short sums are faster compiled than in this library
}
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
"""The options of a model with hundreds of small kernels. These emitters compile them in a third of the time."""
LARGE_PRODUCTS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""The options of a model whose time goes into products of matrices, which that library computes twice as fast."""
_QUICK_START = {"xla_backend_optimization_level": 0, **OLDER_EMITTERS}
# Before JAX 0.11.2 the first of these passes removes the barriers of `materialize` before they count. The second makes
# one kernel of a loop over a few numbers, and fails to compile if a barrier is left in it. So both run, or neither.
_AGAINST_BARRIERS = ["cse_barrier_expander", "small-while-loop-hoisting"] if jax.__version_info__ < (0, 11, 2) else []
_SPLITS_KERNELS = "cpu-parallel-task-assigner"


def by_platform(*args: Any, cpu: Callable[..., Tree], accelerator: Callable[..., Tree]) -> Tree:
    """Return `cpu(*args)` or `accelerator(*args)`, whichever suits the platform that the program is compiled for.

    Both must give the same values. They differ in speed, since an accelerator pays for each kernel that it launches.
    """
    return jax.lax.platform_dependent(*args, cpu=cpu, default=accelerator)


def materialize(values: Tree) -> Tree:
    """Return `values` unchanged, but make XLA store them and their derivatives on a CPU.

    Without this barrier XLA computes a shared value again in each kernel that uses it.
    """
    return by_platform(values, cpu=jax.lax.optimization_barrier, accelerator=lambda same: same)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Return whether this version of XLA accepts the option, by compiling a trivial program with it."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(
    held: float, more: Mapping[str, Any] | None = None, *, one_core: bool = False, barriers: bool = False
) -> dict[str, Any]:
    """Return XLA's options for a program: a quick start for little work, a fast run for much, none on an accelerator.

    Options come and go between versions of JAX, so those that this one lacks are left out.

    Args:
        held: the bytes that all the points of the work hold together.
        more: a model's own options for a long run.
        one_core: whether the caller runs the program on every core at once, so that splitting a kernel only adds waits.
        barriers: whether the program uses `materialize`.
    """
    if not on_cpu():
        return {}
    quick = held < QUICK_BYTES
    wanted: dict[str, Any] = _QUICK_START if quick else {**_FAST_RUN, **(more or {})}
    options = {option: value for option, value in wanted.items() if _is_known(option, value)}
    disabled_passes = []
    if barriers and not quick:
        disabled_passes.extend(_AGAINST_BARRIERS)
    if one_core:
        disabled_passes.append(_SPLITS_KERNELS)
    if disabled_passes:
        options["xla_disable_hlo_passes"] = ",".join(disabled_passes)
    return options
