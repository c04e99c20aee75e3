"""A network of 20 primaries and 4 classes, far past enumeration: `capacity_split` on the chain.

It is compared with the best proportional split, and with every affordable split one unit away.

python -m experiments.design.large_split [FIGURE]
"""

import itertools
import sys
from typing import Any

import jax
import numpy as np

import qjax
from experiments.benchmarks.timing import timed

DEMANDS = np.array([1, 2, 5, 10])
SECONDARY_SHARES = np.linspace(0.02, 0.4, 20)


def network(primaries: int = 20) -> dict[str, Any]:
    """Return the arguments for sites of unequal size and mix. A unit of the secondary costs twice one of a primary."""
    rng = np.random.default_rng(0)
    offered = rng.uniform(15, 70, (primaries, 1)) * rng.dirichlet(2 * np.ones(len(DEMANDS)), primaries)
    costs, budget = np.append(np.ones(primaries), 2.0), round(1.4 * offered.sum())
    return {"loads": offered / DEMANDS, "demands": DEMANDS, "queues": 10, "budget": budget, "costs": costs}


def lost_share(problem: dict[str, Any], splits: np.ndarray) -> np.ndarray:
    """Return the chain's loss at each split, by direct calls. A split ends with the secondary."""
    given = {key: problem[key] for key in ("loads", "demands", "queues")}
    given |= {"max_capacity": int(splits[:, :-1].max()), "max_secondary_capacity": int(splits[:, -1].max())}
    results = [qjax.multirate.overflow_chain(**given, capacities=x[:-1], secondary_capacity=x[-1]) for x in splits]
    return np.array([result.lost_share for result in results])


def proportional(problem: dict[str, Any], shares: np.ndarray) -> np.ndarray:
    """Return the splits in which the secondary gets each share of the budget, and primaries the rest by traffic."""
    offered, costs, budget = problem["loads"] @ DEMANDS, problem["costs"], problem["budget"]
    per_offered_unit = (1 - shares) * budget / (offered @ costs[:-1])
    capacities = np.maximum(np.round(per_offered_unit[:, None] * offered), DEMANDS.max())
    secondary = (budget - capacities @ costs[:-1]) // costs[-1]
    return np.column_stack([capacities, secondary])[secondary >= DEMANDS.max()].astype(int)


def neighbours(problem: dict[str, Any], split: np.ndarray) -> np.ndarray:
    """Return the affordable splits with one unit added, removed or moved."""
    units = np.vstack([np.eye(len(split), dtype=int), np.zeros(len(split), int)])
    near = np.array([split + added - removed for added, removed in itertools.permutations(units, 2)])
    return near[(near @ problem["costs"] <= problem["budget"]) & (near.min(1) >= DEMANDS.max())]


def main(figure: str | None = None, primaries: int = 20) -> None:
    """Print the losses, and draw the split if a file is named."""
    problem = network(primaries)
    seconds, found = timed(lambda: qjax.design.capacity_split(**problem, model="multirate.overflow_chain"))
    print(f"{found.summary}\n\n{seconds:.0f} s with compiling; lost share {found.objective:.7f}", flush=True)
    near, plain = (
        neighbours(problem, np.append(found.capacities, found.secondary_capacity)),
        proportional(problem, SECONDARY_SHARES),
    )
    lost = lost_share(problem, np.vstack([near, plain]))
    print(f"the best of its {len(near)} neighbours: {lost[: len(near)].min():.7f}")
    print(f"proportional, with the best of {len(plain)} sizes of the secondary: {lost[len(near) :].min():.7f}")
    if figure:
        found.plot().savefig(figure, dpi=100)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(*sys.argv[1:2])
