"""Jump tables by `qjax.design`, beside SciPy's SLSQP with finite differences on the same compiled model.

Quality is the gap to the linear programme's optimum.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import qjax
from experiments.benchmarks.timing import timed
from experiments.design.oracles import best_low_loss

HIGH_RATE, LOW_RATE = 0.5, 0.45
LIMITS = {8: 1e-2, 50: 1e-6}
"""The most `high_loss` for each length of both buffers."""
SLSQP_BUFFERS = (8,)  # its cost for each iteration grows as the cube of the number of entries


def _system(buffer: int) -> dict[str, Any]:
    return {
        "high_rate": HIGH_RATE,
        "low_rate": LOW_RATE,
        "service_rate": 1,
        "high_buffer": buffer,
        "low_buffer": buffer,
    }


def _descent(buffer: int) -> Callable[[], np.ndarray]:
    return lambda: qjax.design.jump_probabilities(**_system(buffer), limits={"high_loss": LIMITS[buffer]}).jump


def _slsqp(buffer: int) -> Callable[[], np.ndarray]:
    """SLSQP gets the logarithms of both losses too, so that it is as well scaled."""
    shape = (buffer, buffer + 1)

    @jax.jit
    def logs(flat: jax.Array) -> jax.Array:
        result = qjax.priority.exact(**_system(buffer), jump=jnp.clip(flat, 0, 1).reshape(shape))
        return jnp.log(jnp.stack([result.low_loss, LIMITS[buffer] / result.high_loss]))

    def solve() -> np.ndarray:
        found = minimize(
            lambda x: np.asarray(logs(x))[0],
            np.full(np.prod(shape), 0.5),
            method="SLSQP",
            bounds=[(0, 1)] * np.prod(shape),
            constraints={"type": "ineq", "fun": lambda x: np.asarray(logs(x))[1]},
            options={"maxiter": 500, "ftol": 1e-9},
        )
        return np.clip(found.x, 0, 1).reshape(shape)

    return solve


def _row(label: str, buffer: int, solve: Callable[[], np.ndarray]) -> tuple[str, str]:
    (cold, _), (warm, jump) = timed(solve), timed(solve)
    result = qjax.priority.exact(**_system(buffer), jump=jump)
    gap = float(result.low_loss) / best_low_loss(HIGH_RATE, LOW_RATE, buffer, buffer, LIMITS[buffer]) - 1
    over = float(result.high_loss) / LIMITS[buffer] - 1
    verdict = "limit met" if over <= 0 else f"limit exceeded by {over:.0e} of itself"
    figures = f"{warm:.2f} s, {cold:.1f} s with compiling; gap {gap:.0e}, {verdict}"
    return f"{buffer} × {buffer + 1} jump table, {label}", figures


def run() -> list[tuple[str, str]]:
    """Time and quality of each method at each size."""
    rows = []
    with jax.enable_x64(True):
        for buffer in LIMITS:
            rows.append(_row("qjax.design", buffer, _descent(buffer)))
            if buffer in SLSQP_BUFFERS:
                rows.append(_row("SLSQP", buffer, _slsqp(buffer)))
    return rows
