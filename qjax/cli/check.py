"""`qjax check`: whether the default device gives the CPU's answers, and how fast it sweeps."""

import argparse
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax import models
from qjax._backend.compiler import compiler_options
from qjax._backend.devices import device_memory, devices
from qjax._backend.machine import cores, memory_limit
from qjax._declare import Number, keys, named_leaves
from qjax._engine import Model, in_threads
from qjax._engine.fusing import MIN_POINTS
from qjax._messages import readable_bytes, unknown
from qjax._version import __version__
from qjax.dist import Geometric
from qjax.sweep import sweep as run_sweep
from qjax.sweep.job import Job

_TIMED_SECONDS = 0.25  # a sweep grows until it takes this long, so that its fixed costs are small
_GROWTH = 8
_MAX_POINTS = 2**24
_COMPILING_BYTES = 2**31  # allowed for each model that is being compiled

Figures = tuple[jax.Array, jax.Array]
"""Some results as one vector, and their derivatives as another."""


class Tolerances(NamedTuple):
    """How far a result in one precision may lie from the CPU's in float64, as a share of the CPU's."""

    values: float
    gradients: float
    floor: float
    """A value smaller than this is compared as a share of this."""


_TOLERANCES = {"float64": Tolerances(1e-8, 1e-6, 1e-5), "float32": Tolerances(1e-3, 1e-2, 1e-12)}


class TimedSweep(NamedTuple):
    """A sweep of one rate, from half of its value in `fixed` up to that value."""

    model: str
    size: str
    fixed: dict[str, Any]
    key: str
    metric: str
    first_points: int


_LINK = {"loads": [40, 20, 8, 4], "demands": [1, 2, 5, 10], "capacity": 200}
_BUFFERS = {"high_rate": 0.6, "low_rate": 0.35, "service_rate": 1, "high_buffer": 50, "low_buffer": 50, "jump": 0.3}
_CELL = {"arrival_rate": 50, "service_rate": 1, "signal_rate": 5, "servers": 100, "capacity": 200}
_CELL_LAWS = {"demand": Geometric(4), "signal_demand": Geometric(3)}
_SWEEPS = (
    TimedSweep("erlang_b", "100 servers", {"load": 120, "servers": 100}, "load", "erlang_b", 2**21),
    TimedSweep("multirate.link", "4 classes, 200 units", _LINK, "loads.0", "blocking", 2**18),
    TimedSweep("priority.exact", "buffers of 50", _BUFFERS, "high_rate", "low_loss", 2**15),
    TimedSweep("resource.signals", "100 servers, 200 units", _CELL | _CELL_LAWS, "arrival_rate", "termination", 2**14),
)


def _selected(names: Sequence[str]) -> dict[str, Model]:
    """Return the models that have an example and are named in `names` or belong to a family there; by default all."""
    known = {name: model for name, model in models.catalogue().items() if model.example}
    selected: dict[str, Model] = {}
    for wanted in names:
        matches = {name: model for name, model in known.items() if wanted in (name, name.partition(".")[0])}
        if not matches:
            raise ValueError(unknown("model with an example", wanted, known))
        selected |= matches
    return selected or known


def _flattened(tree: Any) -> jax.Array:
    """Return all the real numbers of a result or a gradient as one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree) if leaf.dtype.kind == "f"])


def _real_arguments(model: Model) -> dict[str, Any]:
    """Return the rates and laws of the model's example as float arrays. Sizes and whole numbers are left out."""
    values = model.read(model.bind(**model.example))
    real = {}
    for name, kind in model.parameters.items():
        is_whole = isinstance(kind, Number) and kind.range.whole
        if not (kind.static or is_whole or name in model.sizes):
            real[name] = jax.tree.map(lambda leaf: np.asarray(leaf, float), values[name])
    return real


def example_and_gradient(model: Model, device: Any, dtype: str) -> tuple[jax.Array, jax.Array]:
    """Return the results of the model's example on `device`, and the gradient of a weighted sum of them, as vectors."""

    def results(arguments: dict[str, Any]) -> jax.Array:
        return _flattened(model(**model.example | arguments))

    def weighted_sum(arguments: dict[str, Any]) -> jax.Array:
        """The weights are unequal, since a distribution always sums to 1, and make small results count too."""
        found = results(arguments)
        found = jnp.where(jnp.isfinite(found), found, 0.0)
        weights = jnp.cos(jnp.arange(len(found))) / (jax.lax.stop_gradient(jnp.abs(found)) + 1e-3)
        return (weights * found).sum()

    def both(arguments: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        twice = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), arguments)  # a batch runs the kernels that sweeps do
        return results(twice), _flattened([jax.grad(weighted_sum)(arguments), jnp.zeros(0)])

    with jax.default_device(device), jax.enable_x64(dtype == "float64"):
        # One program, which a CPU does not optimise: compiling is nearly all of this command's time.
        values, gradient = jax.jit(both, compiler_options=compiler_options(0))(_real_arguments(model))
    return values, gradient


def _difference(found: Any, expected: Any, floor: float) -> float:
    """Return the greatest difference as a share of the expected value, or of `floor` if that is more. NaN spreads."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    with np.errstate(invalid="ignore"):
        shares = np.abs(found - expected) / np.maximum(np.abs(expected), floor)
    return float(np.where(found == expected, 0.0, shares).max(initial=0.0))


def _example_on_both(model: Model, device: Any, cpu: Any, dtype: str) -> tuple[Figures, Figures]:
    """Return the figures of the model's example on `device`, and those on the CPU in float64."""
    expected = example_and_gradient(model, cpu, "float64")
    return expected if (device, dtype) == (cpu, "float64") else example_and_gradient(model, device, dtype), expected


def _kernel_on_both(model: Model, device: Any, cpu: Any, dtype: str) -> tuple[Figures, Figures] | None:
    """Return the figures of sweeps by the model's fused kernel on `device`, and those of the model itself on the CPU.

    The sweeps take the first number of the example down to a half. Returns None if they would not use the kernel.
    """
    assert model.fused is not None
    name, first = next(iter(_real_arguments(model).items()))
    key, fields = ".".join([name, *"0" * first.ndim]), model.fused.fields
    numbers = first.flat[0] * np.linspace(0.5, 1, MIN_POINTS)
    arguments: dict[str, Any] = {"grid": {key: numbers}, "fixed": model.example, "metrics": fields, "dtype": dtype}
    with jax.default_device(device):
        if not any(kernel.program.is_fused for kernel in Job(model, **arguments).kernels()):
            return None
        values = run_sweep(model, **arguments, progress=False)
        slopes = run_sweep(model, **arguments, gradients=key, progress=False)  # by a kernel of its own

    def results(number: jax.Array) -> list[jax.Array]:
        found = model(**keys.put(model.example, {key: number}))
        by_name = {field: value for field, value, _ in named_leaves(found, model.result_name)}
        return [by_name[field] for field in fields]

    with jax.default_device(cpu), jax.enable_x64(True):
        with_slopes = jax.vmap(lambda number: jax.jvp(results, (number,), (jnp.ones_like(number),)))
        expected = jax.jit(with_slopes, compiler_options=compiler_options(0))(numbers)
        swept = [values[field].data for field in fields], [slopes[f"d_{field}_d_{key}"].data for field in fields]
        return (_flattened(swept[0]), _flattened(swept[1])), (_flattened(expected[0]), _flattened(expected[1]))


def _compare(on_both: Callable[[], tuple[Figures, Figures] | None], dtype: str) -> tuple[bool, str]:
    """Return whether the figures that `on_both` finds agree with those that it expects, and the text of their row."""
    allowed = _TOLERANCES[dtype]
    try:
        figures = on_both()
    except Exception as error:  # one model that the device cannot run must not hide the others
        first_line = str(error).partition("\n")[0]
        return False, f"FAILED: {type(error).__name__}: {first_line}"
    if figures is None:
        return True, "not used here"
    (values, gradient), (expected_values, expected_gradient) = figures
    value_error = _difference(values, expected_values, allowed.floor)
    largest_derivative = np.abs(np.asarray(expected_gradient)).max(initial=allowed.floor)
    gradient_error = _difference(gradient, expected_gradient, largest_derivative)
    agrees = value_error <= allowed.values and gradient_error <= allowed.gradients
    return agrees, f"{value_error:<10.1e}{gradient_error:<10.1e}{'ok' if agrees else 'FAILED'}"


def _time_sweep(sweep: TimedSweep, cpu: Any, dtype: str) -> tuple[bool, str]:
    """Return whether the sweep's last point agrees with a direct call on the CPU, and the text of its row."""
    greatest = np.ravel(sweep.fixed[sweep.key.partition(".")[0]])[0]
    points = sweep.first_points
    while True:
        grid = {sweep.key: np.linspace(greatest / 2, greatest, points)}
        seconds = math.inf
        for _ in range(2):  # the first run compiles
            start = time.perf_counter()
            found = run_sweep(sweep.model, grid, sweep.fixed, metrics=sweep.metric, dtype=dtype, progress=False)
            seconds = min(seconds, time.perf_counter() - start)
        if seconds >= _TIMED_SECONDS or points * _GROWTH > _MAX_POINTS:
            break
        points *= _GROWTH
    with jax.default_device(cpu), jax.enable_x64(True):
        direct = models.find(sweep.model)(**sweep.fixed)
    expected = np.asarray(getattr(direct, sweep.metric, direct))
    allowed = _TOLERANCES[dtype]
    agrees = _difference(found[sweep.metric].values[-1], expected, allowed.floor) <= allowed.values
    return agrees, f"{sweep.size:<24}{points:>12,}{points / seconds:>17,.0f}  {'ok' if agrees else 'FAILED'}"


def _describe_machine(cpu: Any, dtype: str) -> None:
    device = devices()[0]
    hardware = f"{cores()} cores" if device.platform == "cpu" else device.device_kind
    print(f"qjax {__version__}, JAX {jax.__version__}")
    memory = f"{readable_bytes(device_memory(device))} for JAX to use"
    print(f"Device: {device} ({hardware}, {memory}); sweeps use {len(devices())} in all")
    print(f"Precision: {dtype}, against float64 on {cpu}")
    if device.platform == "cpu":
        print("JAX's default device is the CPU. If this machine has a GPU, install qjax with the extra [cuda].")
    if (device, dtype) == (cpu, "float64"):
        print("The examples then show only that each model and its gradient run, and give numbers.")


def run(args: argparse.Namespace) -> int:
    """Print the report, a row as soon as it is known, and return 1 if anything failed."""
    selected = _selected(args.models)
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError("the check needs the CPU too: add it to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu") from None
    _describe_machine(cpu, args.dtype)
    width = max(map(len, [*selected, "Model"])) + 2
    allowed = _TOLERANCES[args.dtype]
    failed = []

    print(f"\nRelative differences; allowed are {allowed.values:.0e} in values, {allowed.gradients:.0e} in gradients")
    print(f"{'Model':<{width}}{'Values':<10}Gradient", flush=True)
    device = devices()[0]

    def compare(name: str) -> tuple[bool, str]:
        return _compare(functools.partial(_example_on_both, selected[name], device, cpu, args.dtype), args.dtype)

    def report(name: str, outcome: tuple[bool, str]) -> None:
        agrees, row = outcome
        print(f"{name:<{width}}{row}", flush=True)
        if not agrees:
            failed.append(name)
        jax.clear_caches()  # the compiled code of all models together is more than some systems let a process map

    # Nearly all the time is compiling, which takes one core a model. The first runs alone, and starts the device.
    first, *others = selected
    report(first, compare(first))
    in_threads(compare, others, report, max(min(cores(), memory_limit() // _COMPILING_BYTES), 1))

    with_kernels = [name for name, model in selected.items() if model.fused and name not in failed]
    if with_kernels:
        print(f"\n{'Fused kernel':<{width}}{'Values':<10}Gradient", flush=True)
    for name in with_kernels:
        report(name, _compare(functools.partial(_kernel_on_both, selected[name], device, cpu, args.dtype), args.dtype))

    sweeps = [sweep for sweep in _SWEEPS if sweep.model in selected and sweep.model not in failed]
    if sweeps and not args.no_sweeps:
        print(f"\n{'Sweep':<{width}}{'Size':<24}{'Points':>12}{'Points a second':>17}", flush=True)
        for sweep in sweeps:
            agrees, row = _time_sweep(sweep, cpu, args.dtype)
            print(f"{sweep.model:<{width}}{row}", flush=True)
            if not agrees:
                failed.append(sweep.model)

    print(f"\n{len(selected) - len(failed)} of {len(selected)} models passed.")
    if failed:
        print(f"Failed: {', '.join(failed)}")
    return 1 if failed else 0
