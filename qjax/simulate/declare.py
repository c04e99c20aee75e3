"""Declares a simulator: a model that also takes a key and a run length, works in float64 and warns of trouble."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.placement import cpu_first
from qjax._backend.sharding import is_on_mesh
from qjax._backend.tracing import custom_jvp, is_staging, is_traced
from qjax._declare import Key, Number, Parameter, Requirement, Setup, Size, Static, fields_of
from qjax._engine import Model, Point
from qjax._numerics.ranges import WHOLE, Range
from qjax._numerics.special import precision
from qjax.simulate.driver import BLOCK
from qjax.simulate.estimates import Simulation

EVENTS: Any = 100_000
REPLICATIONS = 32
BLOCK_NUMBERS = 12 * BLOCK
"""About how many numbers the draws and records of one replication hold."""

_RUN_PARAMETERS = {
    "key": Key("source of the random numbers"),
    "events": Number(
        f"events counted in each replication, rounded up to a multiple of {BLOCK}", Range(1, 1e10, whole=True)
    ),
    "replications": Static("independent runs, from whose spread the intervals come", Range(2, whole=True)),
}


class SimulationWarning(UserWarning):
    """A run was too short, never settled, or filled a buffer of the simulator."""


def with_whole_sizes(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's argument kinds with its sizes made whole, since a real system has no fraction of a server."""
    return {name: dataclasses.replace(p, range=WHOLE) if isinstance(p, Size) else p for name, p in parameters.items()}


@custom_jvp
def _constant(operands: Any) -> Any:
    """Return the operands as they are. Differentiating through this raises an error."""
    return operands


@_constant.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise ValueError("a simulation has no derivative, as its events are discrete: differentiate the model instead")


def troubles(rare: Sequence[str], buffer_full: bool, unsettled: bool) -> str:
    """Return the warning about a run, given the names of its rare fields and its flags; "" if all is well."""
    sentences = []
    if rare:
        sentences.append(
            f"the run was too short to measure {', '.join(rare)}: half_width is only a rough bound there, or NaN. "
            "Raise events"
        )
    if buffer_full:
        sentences.append("the simulator ran out of places for customers, which biases the results. Raise max_customers")
    if unsettled:
        sentences.append(
            "the system reached no steady state: it is unstable, has several regimes, or needs more events. "
            "The intervals do not hold"
        )
    return "; ".join(sentences)


class Simulator(Model):
    """A public simulator. Made by `simulator`."""

    def point(self, setup: Setup, operands: Mapping[str, Any]) -> Point:
        return super().point(setup, _constant(operands))

    def quietly(self, *args: Any, **kwargs: Any) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""
        in_float64 = precision().bits == 64
        # A caller's `jit` lowers its program after this scope has ended, and so in its own precision.
        with jax.enable_x64(in_float64 or not is_staging()), _placed((args, kwargs)):
            found = super().__call__(*args, **kwargs)
            if in_float64:
                return found
            # Outside this scope JAX would round float64 arrays of its own on first use, but not NumPy's.
            return jax.tree.map(_as_float32 if is_traced(found) else np.asarray, found)

    def __call__(self, *args: Any, **kwargs: Any) -> Simulation:
        found = self.quietly(*args, **kwargs)
        message = "" if is_traced(found) else _warning(jax.tree.map(np.asarray, found))
        if message:
            warnings.warn(f"{self.name}: {message}", SimulationWarning, stacklevel=2)
        return found


def _placed(arguments: Any) -> contextlib.AbstractContextManager[None]:
    """Return the scope of a simulation. Its events come one by one, so it runs on the CPU unless it is traced."""
    is_callers = is_staging() or is_traced(arguments) or is_on_mesh(arguments)
    return contextlib.nullcontext() if is_callers else cpu_first()


def _as_float32(array: Array) -> Array:
    return array.astype(jnp.float32) if array.dtype.kind == "f" else array


def _warning(found: Simulation) -> str:
    """Return the warning about a finished simulation, or "" if all is well."""
    seen = {name: getattr(found.seen, name) for name, f in fields_of(type(found.seen)).items() if not f.distribution}
    rare = [name for name, flags in seen.items() if flags is not None and not flags.all()]
    unsettled = ~found.converged & ~found.buffer_full
    return troubles(rare, bool(found.buffer_full.any()), bool(unsettled.any()))


def simulator(
    name: str,
    *,
    example: dict[str, Any],
    footprint: Callable[..., float],
    requires: Sequence[Requirement] = (),
    **parameters: Parameter,
) -> Callable[[Callable[..., Simulation]], Simulator]:
    """Declare a simulator as `model` declares a model. `key`, `events` and `replications` need no declaring."""
    kinds, example = parameters | _RUN_PARAMETERS, {"key": 0} | example

    def declare(function: Callable[..., Simulation]) -> Simulator:
        return Simulator(f"simulate.{name}", function, kinds, example, requires=requires, footprint_formula=footprint)

    return declare
