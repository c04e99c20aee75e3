"""A weighted sum of a model's metrics to minimise under limits on others: what jump tables and splits share."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from qjax._declare import keys
from qjax._declare.classes import numbered
from qjax._engine import AnyModel
from qjax._limits import Swept, excess, names_metrics
from qjax.design.problems.limits import TableLimits
from qjax.design.problems.table import Batched, Problems, Rows
from qjax.design.problems.types import PyTree, RowMetrics, Values

T = TypeVar("T")
_SLACK = 1e-3  # a limit whose metric stays this share inside it does not bind


def with_stand_ins(metrics: Mapping[str, T], stand_ins: tuple[tuple[str, str], ...]) -> dict[str, T]:
    """Return the metrics, with each that they lack taken from its stand-in."""
    return {name: metrics[other] for name, other in stand_ins if other in metrics} | dict(metrics)


def _is_one_limit(given: Any, own_axes: int) -> bool:
    """Return whether a user's limit is one number for all the entries of a metric with so many axes."""
    if isinstance(given, Mapping):
        return all(_is_one_limit(side, own_axes) for side in given.values())
    return isinstance(given, Swept) or all(length == 1 for length in np.shape(given)[::-1][:own_axes])


@dataclasses.dataclass(frozen=True)
class Goal:
    """An objective and limits for each of a table of problems. A row is one of the problems that are solved."""

    problems: Problems
    label: str
    """What the objective is called."""
    terms: TableLimits
    limits: TableLimits
    weights: np.ndarray
    """With axes (row, term)."""
    bounds: np.ndarray
    """The signed bounds, with axes (row, limit)."""
    stated: Mapping[str, Any]
    """The limits as the user gave them, by key."""
    stand_ins: tuple[tuple[str, str], ...] = ()
    """Pairs of a metric that the model lacks, and the one to use in its place."""
    in_blocks: bool = False
    """Whether trials come in such numbers that even a costly model evaluates them in blocks, padding included."""

    @classmethod
    def read(cls, problems: Problems, minimize: Any, limits: Any, others: Batched) -> "Goal":
        """Read the user's `minimize` and `limits`, and lay out the table. `others` are further batched inputs."""
        label = minimize if isinstance(minimize, str) else "weighted sum"
        terms = problems.limits({minimize: 1} if isinstance(minimize, str) else minimize, "weight")
        limited = problems.limits(limits)
        if not terms.sides:
            raise ValueError("minimize must name a metric, or be a dict of weights by metric")
        limits = {} if limits is None else limits
        stated = dict(limits) if names_metrics(limits) else dict.fromkeys(problems.shapes, limits)  # the only metric
        for key, column in problems.option_parts("limits").items():
            stated[key.removesuffix(".min").removesuffix(".max")] = Swept(column) if column.ndim == 1 else column
        batched = {**terms.batched, **limited.batched, **others}
        problems = problems.broadcast_with(batched, [name for name, _ in terms.sides + limited.sides])
        weights = np.nan_to_num(terms.bounds(problems.layout))
        return cls(problems, label, terms, limited, weights, limited.bounds(problems.layout), stated)

    def on(self, model: AnyModel, **stand_ins: str) -> "Goal":
        """Return this goal for another model with the same arguments.

        `stand_ins` name, for each metric that only one of the two models has, the one to use in its place.
        """
        problems = self.problems
        shapes = {name: problems.shapes[stand_ins.get(name, name)] for name in model.fields}
        wanted = frozenset(name if name in shapes else stand_ins[name] for name in problems.wanted)
        arguments = problems.arguments._replace(shapes=shapes)
        problems = dataclasses.replace(problems, model=model, arguments=arguments, wanted=wanted)
        return dataclasses.replace(self, problems=problems, stand_ins=tuple(stand_ins.items()))

    def with_values(self, changes: Values) -> "Goal":
        """Return this goal with other values for some arguments that all problems share."""
        return dataclasses.replace(self, problems=self.problems.with_values(changes))

    def without(self, reasons: Mapping[int, str]) -> "Goal":
        """Return this goal with these rows skipped too. If that leaves none, the first reason is raised."""
        weights, bounds = (np.delete(array, list(reasons), 0) for array in (self.weights, self.bounds))
        return dataclasses.replace(self, problems=self.problems.without(reasons), weights=weights, bounds=bounds)

    def only(self, rows: np.ndarray) -> "Goal":
        """Return this goal for some of its rows, given in rising order. The others count as skipped."""
        return self.without(dict.fromkeys(np.delete(self.rows, rows).tolist(), "it is solved apart"))

    @property
    def rows(self) -> np.ndarray:
        """The numbers 0, 1, ... of the rows."""
        return np.arange(self.problems.layout.count)

    def objective(self, rows: np.ndarray, metrics: RowMetrics) -> np.ndarray:
        """Return the weighted sum of the metrics, whose first axis runs over these `rows`."""
        return (self.weights[rows] * self.terms.values(metrics, len(rows))).sum(1)  # type: ignore[no-any-return]

    def evaluate(self, rows: np.ndarray, trial: Rows) -> dict[str, np.ndarray]:
        """Return the metrics of problem `rows[i]` at entry i of `trial`, for each i."""
        return self.problems.evaluate(rows, trial, one_by_one=False if self.in_blocks else None)

    def measure(self, rows: np.ndarray, trial: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective at each row of a trial, and the signed values that the limits apply to, (row, limit)."""
        metrics = with_stand_ins(self.evaluate(rows, trial), self.stand_ins)
        return self.objective(rows, metrics), self.limits.values(metrics, len(rows))

    def score(self, rows: np.ndarray, trial: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return the violation and the objective at each row of a trial. A value that ties with its limit meets it."""
        objective, values = self.measure(rows, trial)
        return np.maximum(excess(values, self.bounds[rows], margin=0), 0).sum(1), objective

    def outcome(self, output: PyTree) -> dict[str, Any]:
        """Return the fields of a result that follow from the model's output, which has a row for each problem."""
        metrics, layout = self.problems.named(output), self.problems.layout
        found = {"objective": self.objective(self.rows, metrics), "metrics": output}
        return self.limits.judge(metrics, layout) | layout.shaped(found) | {"layout": layout}

    def prices_at(self, multipliers: np.ndarray, metrics: RowMetrics) -> np.ndarray:
        """Return the change of the best objective per unit of each limit, (row, limit), from a run's multipliers."""
        bounds = np.where(np.isinf(self.bounds), 0, self.bounds)
        step = 1e-6 * np.where(bounds == 0, 1, abs(bounds))
        excess_per_unit = excess(bounds + step, bounds, margin=0) / step
        binds = excess(self.limits.values(metrics, len(bounds)), self.bounds) > -_SLACK
        return np.where(binds, -multipliers * excess_per_unit * self.limits.signs, 0.0)

    def prices_by_key(self, prices: np.ndarray) -> dict[str, np.ndarray]:
        """Return prices with axes (row, limit) under the user's keys. One limit on several entries has one price."""
        found = {}
        for key, given in self.stated.items():
            metric, *entry = numbered(key, self.problems.layout.classes).split(".")
            shape = self.problems.shapes[metric]
            own = [keys.root(label) == metric for label in self.limits.labels]
            both_sides = prices[:, own].reshape(len(prices), -1, *shape).sum(1)
            price = both_sides[(slice(None), *map(int, entry))]
            found[key] = price.reshape(len(price), -1).sum(1) if _is_one_limit(given, price.ndim - 1) else price
        return found
