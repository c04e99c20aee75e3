"""A neural network that maps traffic to a jump table, trained through `priority.exact` in float32.

It never sees an optimal table: the loss is the model's own cost at the table it proposes.

python -m experiments.design.train_policy [FIGURE]
"""

import itertools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import qjax

WEIGHTS = {"low_loss": 1.0, "high_loss": 5.0}
LIGHTEST, HEAVIEST = 0.15, 0.75
Layers = list[tuple[jax.Array, jax.Array]]


class Report(NamedTuple):
    """The training loss at each step, and each policy's relative gap to the optimum in each held-out case."""

    losses: np.ndarray
    gaps: dict[str, np.ndarray]


def traffic(key: jax.Array, count: int) -> jax.Array:
    """Rates of H-calls and L-calls, a row for each case."""
    return jax.random.uniform(key, (count, 2), minval=LIGHTEST, maxval=HEAVIEST)


def system(rates: Any, buffer: int) -> dict[str, Any]:
    """The model's arguments, less the jump table."""
    sizes = {"service_rate": 1, "high_buffer": buffer, "low_buffer": buffer}
    return {"high_rate": rates[:, 0], "low_rate": rates[:, 1], **sizes}


def cost(rates: jax.Array, jump: Any, buffer: int) -> jax.Array:
    """The weighted loss of calls in each case."""
    result = qjax.priority.exact(**system(rates, buffer), jump=jump)
    return sum(weight * getattr(result, name) for name, weight in WEIGHTS.items())


def propose(layers: Layers, rates: jax.Array, buffer: int) -> jax.Array:
    """The network's table for each case."""
    x = 4 * (rates - (LIGHTEST + HEAVIEST) / 2) / (HEAVIEST - LIGHTEST)
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return jax.nn.sigmoid(x @ layers[-1][0] + layers[-1][1]).reshape(-1, buffer, buffer + 1)


def train(key: jax.Array, buffer: int, steps: int) -> tuple[Layers, jax.Array]:
    """Adam on the mean logarithm of the cost, with fresh traffic at every step."""
    widths, (start, draws) = (2, 32, 32, buffer * (buffer + 1)), jax.random.split(key)
    layers = [
        (jax.random.normal(jax.random.fold_in(start, i), shape) / np.sqrt(shape[0]).item(), jnp.zeros(shape[1]))
        for i, shape in enumerate(itertools.pairwise(widths))
    ]
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps), b2=0.99)

    def loss(layers: Layers, rates: jax.Array) -> jax.Array:
        return jnp.log(cost(rates, propose(layers, rates, buffer), buffer)).mean()

    def step(carry: tuple[Layers, Any], key: jax.Array) -> tuple[tuple[Layers, Any], jax.Array]:
        value, slopes = jax.value_and_grad(loss)(carry[0], traffic(key, 64))
        updates, state = optimizer.update(slopes, carry[1])
        return (optax.apply_updates(carry[0], updates), state), value

    (layers, _), losses = jax.lax.scan(step, (layers, optimizer.init(layers)), jax.random.split(draws, steps))
    return layers, losses


def experiment(buffer: int = 8, steps: int = 5000, cases: int = 100) -> Report:
    """Train, then compare with `jump_probabilities` on traffic that training did not draw."""
    layers, losses = train(jax.random.key(0), buffer, steps)
    rates = traffic(jax.random.key(1), cases)
    best = qjax.design.jump_probabilities(**system(np.asarray(rates), buffer), minimize=WEIGHTS, limits={})
    proposed = propose(layers, rates, buffer)
    middle = np.linalg.norm(rates - rates.mean(0), axis=1).argmin()
    policies = {"network": proposed, "the best table for average traffic": best.jump[middle], "no jumps": 0 * proposed}
    gaps = {
        name: np.asarray(cost(rates, jnp.broadcast_to(jump, proposed.shape), buffer)) / best.objective - 1
        for name, jump in policies.items()
    }
    return Report(np.asarray(losses), gaps)


def main(figure: str | None = None) -> None:
    """Print the gaps, and draw them if a file is named."""
    report = experiment()
    print(f"{len(report.losses)} steps in {report.losses.dtype}; gap to each case's optimum on held-out traffic:")
    for name, gaps in report.gaps.items():
        print(f"  {name:<36} mean {gaps.mean():8.3%}   worst {gaps.max():8.3%}")
    if figure:
        from qjax._tables.plots import new_figure

        panel = new_figure(5.6, 3.6).add_subplot()
        for name, gaps in report.gaps.items():
            panel.ecdf(100 * np.maximum(gaps, 1e-6), label=name)
        panel.set(xscale="log", xlabel="gap to the optimum, %", ylabel="share of held-out cases within it")
        panel.grid(alpha=0.3)
        panel.figure.legend(loc="outside upper center", ncols=3, fontsize=8)
        panel.figure.savefig(figure, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
