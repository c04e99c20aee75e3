"""A training step in float32 through `design.required`, beside one through the link itself."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qjax
from experiments.benchmarks.timing import duration, race

LINKS, DEMANDS, LIMITS, HIGH = 1024, (1, 8), {"blocking": [0.01, 0.02]}, 256


def _step(loss: Callable[[jax.Array], jax.Array], loads: jax.Array) -> Callable[[], Any]:
    """Return a function that takes one compiled step of Adam on the loads."""
    optimizer = optax.adam(1e-3)

    @jax.jit
    def step(loads: jax.Array, state: Any) -> Any:
        value, gradient = jax.value_and_grad(loss)(loads)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(loads, updates), state, value

    state = optimizer.init(loads)
    return lambda: jax.block_until_ready(step(loads, state))


def steps() -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Return the step through `required`, and that through links of the whole capacities that it finds."""
    loads = jnp.asarray(np.random.default_rng(0).uniform([5, 0.5], [80, 8], (LINKS, 2)), jnp.float32)

    def needed(loads: jax.Array) -> jax.Array:
        return qjax.design.required(
            "multirate.link", "capacity", LIMITS, {"loads": loads, "demands": DEMANDS}, high=HIGH
        )

    units = np.ceil(needed(loads)).astype(int)
    exact = qjax.design.smallest("multirate.link", "capacity", LIMITS, {"loads": np.array(loads), "demands": DEMANDS})
    assert (units != exact.value).sum() <= 1  # float32 may round a near tie the other way

    def blocking(loads: jax.Array) -> jax.Array:
        return qjax.multirate.link(loads=loads, demands=DEMANDS, capacity=units, max_capacity=HIGH).blocking

    return _step(lambda x: needed(x).mean(), loads), _step(lambda x: blocking(x).mean(), loads)


def run() -> Iterator[tuple[str, str]]:
    """Rows of label and figure."""
    with jax.enable_x64(False):
        (through_required, _), (through_link, _) = race(*steps())
    figure = f"{duration(through_required)}, {through_required / through_link:.1f}× a step through the link"
    yield f"a training step on {LINKS:,} links through `design.required`", figure
