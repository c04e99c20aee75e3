"""`make gpu-check`: compiles every model, its gradient and its sweep for an H100, with no GPU present.

XLA and Mosaic need only a description of the card. What they emit shows the kernel launches of one block, how often
the host must wait for the device, the bytes that are written, and the device memory. It shows no speed.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from experiments.benchmarks.workloads import EVERY, PRIORITY, SIGNALS_CHAIN, Workload
from experiments.hlo_costs import costs
from qjax._backend import devices
from qjax._messages import readable_bytes, unknown
from qjax.models import catalogue
from qjax.sweep.job import Job

POINTS = 2**20
MEMORY = 84_929_347_584
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 3352 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
# The options of a model that compile to another program than its benchmark does.
_VARIANTS = {
    'with `method="fast"`': SIGNALS_CHAIN.varied(POINTS, method="fast"),
    "with a whole jump table": replace(PRIORITY.varied(POINTS, jump=np.full((50, 51), 0.3)), axes={"jump.0.0": (0, 1)}),
}


@dataclass(frozen=True)
class _Card:
    """Stands for an H100 wherever qjax plans for its device."""

    platform = "gpu"
    compute_capability = "9.0"
    client = None

    def memory_stats(self) -> dict[str, int]:
        """JAX takes three quarters of a card."""
        return {"bytes_limit": MEMORY * 3 // 4}


@contextlib.contextmanager
def _planning_for_card() -> Iterator[None]:
    with mock.patch.object(devices, "default_device", _Card):
        yield


def compile_for_card(function: Callable[..., Any], *args: Any) -> Any:
    """The function compiled for an H100, at arguments of these shapes."""
    card = " ".join(f"{key}: {value}" for key, value in H100.items())
    target = f'gpu_device_info {{ {card} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    found = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(found.devices), "card"), jax.P())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), args)
    return jax.jit(function).lower(*shapes).compile()


def compile_sweep(work: Workload, points: int = POINTS, **options: Any) -> tuple[Any, int]:
    """The program that a sweep of the work runs on an H100, and the points of its block. `options` are the sweep's."""
    with _planning_for_card():
        job = Job(work.model, work.varied(points).grid, work.fixed, **{"metrics": work.metric} | options)
        with job.settings():
            kernel, feed = job.plan.kernel(*job.plan.groups)
            arguments = feed.arguments(feed.grid.whole, kernel.capacity, _Card())
            return compile_for_card(kernel.compiled, *arguments), kernel.block


def _held(compiled: Any) -> int:
    sizes = compiled.memory_analysis()
    return int(sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes)


def _sweep_cells(work: Workload, **options: Any) -> list[str]:
    start = time.process_time()
    compiled, block = compile_sweep(work, **options)
    seconds, (launches, waits, written) = time.process_time() - start, costs(compiled.as_text())
    per_point = [readable_bytes(size / block) for size in (written, _held(compiled))]
    return [f"{block:,}", f"{launches:,}", f"{waits:,}", *per_point, f"{seconds:.0f} s"]


def _direct_cells(work: Workload) -> list[str]:
    """The launches of a caller's own `jit(vmap)` of the model and of its gradient, and the latter's memory a point."""
    points = min(work.points, 2**14)
    batch = {key: np.zeros(points) for key in work.axes}
    with _planning_for_card():
        value = compile_for_card(jax.vmap(work.at), batch)
        gradient = compile_for_card(jax.vmap(jax.grad(lambda point: work.at(point).sum())), batch)
    return [
        *(f"{costs(one.as_text()).launches:,}" for one in (value, gradient)),
        readable_bytes(_held(gradient) / points),
    ]


def _example(name: str) -> Workload:
    """For a model that has no benchmark: its example, with one rate varied."""
    model = catalogue()[name]
    argument, value = next(iter(model.example.items()))
    indices = ["0"] * (np.ndim(value) - 1) + ["1"] if np.ndim(value) else []  # off a matrix's diagonal
    key = ".".join([argument, *indices])
    return Workload(name, model.example, {key: (1, 2)}, POINTS, next(iter(model.fields)), ())


def _require_a_lean_priority_sweep() -> None:
    """Exit with a message unless a sweep of every metric of `priority.exact` costs what one fused kernel should."""
    compiled, block = compile_sweep(PRIORITY, metrics=None)
    launches, _, written = costs(compiled.as_text())
    figures = (
        f"A priority sweep of every metric takes {launches:,} launches and writes {written // block:,} bytes a point"
    )
    if launches >= 20 or written >= 200 * block:
        sys.exit(f"{figures}, and should stay under 20 and 200.")
    print(f"\n{figures}.")


def main(names: list[str]) -> None:
    """Print a row for each of these models, or for all."""
    for name in set(names) - set(catalogue()):
        sys.exit(unknown("model", name, catalogue()))
    works = {work.model: work for work in EVERY}
    sweep = ["Points", "Launches", "Waits", "Written a point", "Held a point", "Compiling"]
    header = ["Model", *sweep, "Launches of a direct call", "Of its gradient", "Which holds, a point"]
    print("One block of a sweep, in float64. Compiling is in seconds of this process, tracing included.\n")
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in names or catalogue():
        rows = {f"`{name}`": works.get(name) or _example(name)}
        rows |= {f"`{name}` {option}": work for option, work in _VARIANTS.items() if work.model == name}
        for label, work in rows.items():
            print(f"| {label} | {' | '.join(_sweep_cells(work) + _direct_cells(work))} |", flush=True)
        if catalogue()[name].fused:  # a kernel's gradients are a kernel of their own
            cells = _sweep_cells(works[name], gradients=list(works[name].axes))
            print(f"| `{name}` with its sweep's gradients | {' | '.join(cells)} | | | |", flush=True)
        jax.clear_caches()
    if PRIORITY.model in (names or catalogue()):
        _require_a_lean_priority_sweep()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
