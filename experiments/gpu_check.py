"""`make gpu-check`: compiles every model, its gradient and the sweep's kernel for an A100, with no GPU present.

XLA's compiler needs only a description of the card. What it emits shows the kernel launches of one batch, how often
the host must wait for the device, and the device memory. It shows no speed.
"""

import re
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from experiments.benchmarks.workloads import EVERY, PRIORITY, SIGNALS_CHAIN, Workload
from qjax._backend import devices
from qjax._backend.machine import readable_bytes
from qjax._messages import unknown
from qjax.models import catalogue
from qjax.sweep.job import Job

POINTS = 2**14
MEMORY = 79_050_250_240
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}
_LAUNCHED = {"fusion", "custom-call", "fft", "copy", "sort", "dot", "convolution", "scatter"}
# The options of a model that compile to another program than its benchmark does.
_VARIANTS = {
    'with `method="fast"`': SIGNALS_CHAIN.varied(POINTS, method="fast"),
    "with a whole jump table": replace(PRIORITY.varied(POINTS, jump=np.full((50, 51), 0.3)), axes={"jump.0.0": (0, 1)}),
}


def _on_card() -> jax.NamedSharding:
    card = " ".join(f"{key}: {value}" for key, value in A100.items())
    target = f'gpu_device_info {{ {card} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    found = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(np.array(found.devices), "card"), jax.P())


def launches_and_waits(module: str) -> tuple[int, int]:
    """The counts on the cheapest path through a module. A loop of unknown length counts as one trip and one wait."""
    counts: dict[str, np.ndarray] = {}
    total = np.zeros(2, int)
    for line in module.splitlines():  # a computation is printed before its callers, and the entry last
        if opening := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            total = counts[opening[1]] = np.zeros(2, int)
        elif operation := re.search(r" ([a-z-]+)\((?:%|\))", line):
            called = [counts[name] for name in re.findall(r"%([\w.-]+)", line[operation.end() :]) if name in counts]
            if operation[1] == "while":
                body, trips = counts[re.findall(r"body=%([\w.-]+)", line)[0]], re.findall(r'_count":\{"n":"(\d+)', line)
                total += body * int(trips[0]) if trips else body + 1
            elif operation[1] == "conditional":
                total += min(called, key=sum) + np.array([0, 1])
            elif operation[1] == "call":
                total += called[0]
            else:
                total[0] += operation[1] in _LAUNCHED
    return int(total[0]), int(total[1])


def _report(function: Callable[..., Any], *args: Any) -> str:
    place = _on_card()
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), args)
    compiled = jax.jit(function).lower(*shapes).compile()
    sizes = compiled.memory_analysis()
    held = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    return "{:,}, {:,}, {}".format(*launches_and_waits(compiled.as_text()), readable_bytes(held))


def _row(work: Workload) -> list[str]:
    card = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": MEMORY})
    with mock.patch.object(devices, "default_device", lambda: card):
        job = Job(work.model, work.varied(POINTS).grid, work.fixed, metrics=work.metric)
        (kernel,), (group,) = job.kernels(), job.plan.groups
        batch = {key: np.zeros(kernel.block) for key in work.axes}
        swept = {key: column[None] for key, column in batch.items()}
        return [
            f"{kernel.block:,}",
            _report(jax.vmap(work.at), batch),
            _report(jax.vmap(jax.grad(lambda point: work.at(point).sum())), batch),
            _report(kernel.compiled, group.operands, swept, {}, np.int32(1)),
        ]


def _example(name: str) -> Workload:
    """For a model that has no benchmark: its example, with one rate varied."""
    model = catalogue()[name]
    argument, value = next(iter(model.example.items()))
    indices = ["0"] * (np.ndim(value) - 1) + ["1"] if np.ndim(value) else []  # off a matrix's diagonal
    key = ".".join([argument, *indices])
    return Workload(name, model.example, {key: (1, 2)}, POINTS, next(iter(model.fields)), ())


def main(names: list[str]) -> None:
    """Print a row for each of these models, or for all."""
    for name in set(names) - set(catalogue()):
        sys.exit(unknown("model", name, catalogue()))
    works = {work.model: work for work in EVERY}
    print("Launches, waits of the host and device memory, for one block in float64.\n")
    print("| Model | Points | Value | Gradient | The sweep's kernel |\n|---|---|---|---|---|")
    for name in names or catalogue():
        rows = {f"`{name}`": works.get(name) or _example(name)}
        rows |= {f"`{name}` {option}": work for option, work in _VARIANTS.items() if work.model == name}
        for label, work in rows.items():
            print(f"| {label} | {' | '.join(_row(work))} |", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
