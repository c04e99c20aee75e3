"""Best-first search among whole points."""

import heapq
from collections.abc import Callable

import numpy as np

_GAIN = 1e-7  # a smaller improvement is kept, but buys the search no more time
_BATCH = 256


def explore(
    starts: np.ndarray,
    neighbours: Callable[[np.ndarray], np.ndarray],
    score: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    patience: int,
) -> np.ndarray:
    """The best point found by always trying the neighbours of the best point whose own are not yet tried.

    Points are rows. `score` gives their violation, which counts first, and their objective. Worse points are tried too,
    so the search crosses ripples; it ends when `patience` candidates in a row bring no gain.
    """
    seen: set[tuple[int, ...]] = set()
    frontier: list[tuple[float, float, tuple[int, ...]]] = []
    best, idle = (np.inf, np.inf, tuple(starts[0].tolist())), 0

    def unseen(points: np.ndarray) -> list[tuple[int, ...]]:
        new = [point for point in dict.fromkeys(map(tuple, points.tolist())) if point not in seen]
        seen.update(new)
        return new

    waiting = unseen(starts)
    while waiting:
        scores = (np.where(np.isnan(column), np.inf, column).tolist() for column in score(np.array(waiting)))
        for entry in zip(*scores, waiting, strict=True):
            heapq.heappush(frontier, entry)
        idle += len(waiting)
        if (top := frontier[0])[:2] < best[:2]:
            if top[0] < (1 - _GAIN) * best[0] or top[1] < best[1] - _GAIN * abs(top[1]):
                idle = 0
            best = top
        waiting = []
        while frontier and idle < patience and len(waiting) < min(_BATCH, patience):
            waiting += unseen(neighbours(np.array(heapq.heappop(frontier)[2])))
    return np.array(best[2])


def steps(point: np.ndarray) -> np.ndarray:
    """The points one unit up or down in one entry."""
    unit = np.eye(len(point), dtype=int)
    return np.concatenate([point + unit, point - unit])
