"""Best-first search among points with whole coordinates."""

import heapq
from collections.abc import Callable

import numpy as np

_GAIN = 1e-7  # a smaller improvement is kept, but buys the search no more time
_BATCH = 256  # points that are scored at once, since one call of compiled code costs as much as many points in it

_Scored = tuple[float, float, tuple[int, ...]]  # violation, objective, point


def _is_gain(new: _Scored, old: _Scored) -> bool:
    """Return whether a better point is better by enough to count."""
    return new[0] < (1 - _GAIN) * old[0] or new[1] < old[1] - _GAIN * abs(new[1])


def explore(
    starts: np.ndarray,
    neighbours: Callable[[np.ndarray], np.ndarray],
    score: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    patience: int,
    batch: int = _BATCH,
) -> np.ndarray:
    """Return the best point found by always trying the neighbours of the best point whose own are not yet tried.

    Points have axes (point, coordinate). `score` gives their violation, which counts first, and their objective. Worse
    points are tried too, so the search crosses ripples; it ends when `patience` candidates in a row bring no gain.
    About `batch` of them are scored at once.
    """
    seen: set[tuple[int, ...]] = set()
    frontier: list[_Scored] = []
    best: _Scored = (np.inf, np.inf, tuple(starts[0].tolist()))
    without_gain = 0

    def unseen(points: np.ndarray) -> list[tuple[int, ...]]:
        new = [point for point in dict.fromkeys(map(tuple, points.tolist())) if point not in seen]
        seen.update(new)
        return new

    waiting = unseen(starts)
    while waiting:
        violations, objectives = (np.where(np.isnan(x), np.inf, x).tolist() for x in score(np.array(waiting)))
        for entry in zip(violations, objectives, waiting, strict=True):
            heapq.heappush(frontier, entry)
        without_gain += len(waiting)
        if frontier[0][:2] < best[:2]:
            if _is_gain(frontier[0], best):
                without_gain = 0
            best = frontier[0]
        waiting = []
        while frontier and without_gain < patience and len(waiting) < min(batch, patience):
            _, _, point = heapq.heappop(frontier)
            waiting += unseen(neighbours(np.array(point)))
    return np.array(best[2])


def steps(point: np.ndarray) -> np.ndarray:
    """Return the points that are one unit up in one coordinate, and then those that are one unit down."""
    unit = np.eye(len(point), dtype=int)
    return np.concatenate([point + unit, point - unit])
