"""`grid=` for the searches that take one problem at a time: each point is solved in turn, and the answers stacked."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from qjax._engine import take
from qjax._limits import LimitsLike
from qjax.design.problems.grid import crossed, read_grid
from qjax.design.problems.layout import Layout
from qjax.design.problems.types import GridValues, PyTree
from qjax.design.reports.progress import watching
from qjax.design.reports.results import Design

Found = TypeVar("Found", bound=Design)

_LIMITS = "limits."


def split_limits(point: Mapping[str, Any], limits: LimitsLike | None) -> tuple[dict[str, Any], LimitsLike | None]:
    """Return the arguments at a point of a grid, and `limits` with those that keys such as `limits.blocking` set."""
    arguments = {key: value for key, value in point.items() if not key.startswith(_LIMITS)}
    own = {key.removeprefix(_LIMITS): value for key, value in point.items() if key not in arguments}
    if not own:
        return arguments, limits
    given = dict(limits) if isinstance(limits, Mapping) else {}
    for metric, value in own.items():  # a lone lower limit stays a lower one
        earlier = given.get(metric)
        is_lower = isinstance(earlier, Mapping) and list(earlier) == ["min"]
        given[metric] = {"min": value} if is_lower else value
    return arguments, given


def solve_each(name: str, solve: Callable[[dict[str, Any]], Found], grid: GridValues, progress: bool | None) -> Found:
    """Return the results of `solve(point)` as one, whose arrays lead with the grid's axes. `name` labels the bar."""
    axes = read_grid(grid)
    points, shape = crossed(None, axes, ())
    answers: list[Found] = []
    with watching(name, progress, len(points), "problems") as watch:
        for row in range(len(points)):
            answers.append(solve(take(points.columns, row)))
            watch.advance()

    def stacked(parts: list[PyTree]) -> PyTree:
        return jax.tree.map(lambda *leaves: np.reshape(leaves, shape + np.shape(leaves[0])), *parts)

    first, rounds = answers[0], max(answer.history.objective.shape[-1] for answer in answers)
    places = zip(np.ndindex(shape), answers, strict=True)
    special = {
        "layout": Layout(shape, points=points, grid=axes),
        "violations": [one._replace(problem=place) for place, answer in places for one in answer.violations],
        "history": stacked([answer.history.lengthened(rounds) for answer in answers]),
        "headline": (first.headline[0], stacked([answer.headline[1] for answer in answers])),
    }
    names = [field.name for field in dataclasses.fields(first) if field.name not in special]
    return type(first)(**special, **{name: stacked([getattr(answer, name) for answer in answers]) for name in names})
