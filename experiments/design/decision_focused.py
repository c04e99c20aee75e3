"""A forecaster of a link's traffic, trained on squared error or on the cost of the capacity that its forecast buys.

The days are synthetic. A spare unit costs 1 and a missing one 5. Every method has the same network, days and steps.

python -m experiments.design.decision_focused
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import qjax

DEMANDS, LIMITS, HIGH = (1, 4), {"blocking": 0.01}, 256
SPARE_COST, MISSING_COST = 1.0, 5.0
TYPICAL_LOADS = np.array([25.0, 5.0])
TYPICAL_UNITS = 70.0
HIDDEN, BATCH = 16, 128
MARGINS = np.linspace(1, 1.6, 61)

Network = dict[str, Array]


class Days(NamedTuple):
    """What is known the evening before, the loads that then came, and the real capacity that those needed."""

    features: Array
    loads: Array
    needed: Array


@jax.jit
def capacity(loads: Array) -> Array:
    """Return the real capacity that loads with axes (..., class) need."""
    return qjax.design.required("multirate.link", "capacity", LIMITS, {"loads": loads, "demands": DEMANDS}, high=HIGH)


def draw_days(rng: np.random.Generator, count: int, uneven: bool) -> Days:
    """Return days whose loads follow the season, the weekend and events.

    With `uneven`, the day of an event is far harder to foresee than the others. Otherwise all have the same noise.
    """
    season = rng.uniform(0, 2 * np.pi, count)
    weekend, event = rng.random(count) < 2 / 7, rng.random(count) < 0.2
    features = np.column_stack([np.sin(season), np.cos(season), weekend, event])
    effects = np.array([[0.15, 0.05], [0.0, 0.2], [-0.3, 0.25], [0.2, 0.3]])  # (feature, class)
    spread = np.where(event, 0.25, 0.05) if uneven else np.full(count, 0.12)
    noise = 0.8 * rng.standard_normal((count, 1)) + 0.6 * rng.standard_normal((count, 2))
    loads = jnp.asarray(TYPICAL_LOADS * np.exp(features @ effects + spread[:, None] * noise.clip(-3, 3)))
    return Days(jnp.asarray(features), loads, capacity(loads))


def factors(network: Network, features: Array) -> Array:
    """Return the network's two positive outputs for each day."""
    hidden = jnp.tanh(features @ network["in"] + network["hidden_bias"])
    return jnp.exp(hidden @ network["out"] + network["out_bias"])


def forecast(network: Network, features: Array) -> Array:
    """Return the forecast loads, with axes (day, class)."""
    return TYPICAL_LOADS * factors(network, features)


def cost(bought: Array, needed: Array) -> Array:
    """Return the mean cost of a day's spare and missing units."""
    return (SPARE_COST * jnp.maximum(bought - needed, 0) + MISSING_COST * jnp.maximum(needed - bought, 0)).mean()


def squared_error(network: Network, days: Days) -> Array:
    """Return the mean squared error of the forecast, in units of the link."""
    return jnp.square((forecast(network, days.features) - days.loads) * np.array(DEMANDS)).mean()


def decision_cost(network: Network, days: Days) -> Array:
    """Return the cost of buying what the forecast requires."""
    return cost(capacity(forecast(network, days.features)), days.needed)


def direct_capacity(network: Network, features: Array) -> Array:
    """Return the capacity that a network names itself, with no forecast and no model."""
    return TYPICAL_UNITS * factors(network, features)[:, 0]


def direct_cost(network: Network, days: Days) -> Array:
    """Return the cost of buying `direct_capacity`. Minimising it is quantile regression."""
    return cost(direct_capacity(network, days.features), days.needed)


@functools.partial(jax.jit, static_argnums=(0, 3))
def train(loss: Callable[[Network, Days], Array], days: Days, key: Array, steps: int) -> Network:
    """Return a network after so many steps of Adam on random batches of the days."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))
    network = {
        "in": jax.random.normal(key, (days.features.shape[1], HIDDEN)) / 2,
        "hidden_bias": jnp.zeros(HIDDEN),
        "out": jnp.zeros((HIDDEN, 2)),
        "out_bias": jnp.zeros(2),
    }

    def step(number: Array, state: tuple[Network, optax.OptState]) -> tuple[Network, optax.OptState]:
        network, optimizer_state = state
        chosen = jax.random.randint(jax.random.fold_in(key, number), (BATCH,), 0, len(days.needed))
        gradient = jax.grad(loss)(network, jax.tree.map(lambda column: column[chosen], days))
        updates, optimizer_state = optimizer.update(gradient, optimizer_state)
        return optax.apply_updates(network, updates), optimizer_state

    return jax.lax.fori_loop(0, steps, step, (network, optimizer.init(network)))[0]


def experiment(seed: int, uneven: bool, count: int = 2000, steps: int = 600) -> dict[str, float]:
    """Return each method's mean cost of a day, in whole units, on `count` held-out days. It trains on as many."""
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    training, held_out = draw_days(rng, count, uneven), draw_days(rng, count, uneven)

    def whole_cost(bought: Array, days: Days) -> float:
        return float(cost(jnp.ceil(bought), jnp.ceil(days.needed)))

    plain = train(squared_error, training, key, steps)
    margin = min(MARGINS, key=lambda m: whole_cost(capacity(m * forecast(plain, training.features)), training))
    plain_forecast = forecast(plain, held_out.features)
    bought = {
        "squared error": capacity(plain_forecast),
        "squared error, with a tuned margin": capacity(margin * plain_forecast),
        "through `required`": capacity(forecast(train(decision_cost, training, key, steps), held_out.features)),
        "quantile regression on capacity": direct_capacity(train(direct_cost, training, key, steps), held_out.features),
    }
    return {name: whole_cost(units, held_out) for name, units in bought.items()}


def main(seeds: int = 5) -> None:
    """Print each method's mean cost, and its standard deviation over the seeds."""
    for uneven in (True, False):
        print("Events are harder to foresee:" if uneven else "All days are equally hard to foresee:")
        runs = [experiment(seed, uneven) for seed in range(seeds)]
        for name in runs[0]:
            costs = [run[name] for run in runs]
            print(f"  {name:<36} {np.mean(costs):6.2f} ± {np.std(costs, ddof=1):.2f}", flush=True)


if __name__ == "__main__":
    main()
