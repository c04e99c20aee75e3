"""Models beside the simulation of their system, over a grid, as one table."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from qjax import simulate
from qjax._declare import Field, keys, named_leaves
from qjax._declare.classes import CLASS, require_named, split_classes
from qjax._engine import Model, as_model, in_threads, progress_bar
from qjax._errors import TooLargeError
from qjax._messages import unknown
from qjax._tables.labels import as_text
from qjax.simulate.declare import Simulator
from qjax.sweep.space import Space

SIMULATORS: dict[str, Any] = {
    **dict.fromkeys(("resource.signals", "resource.signals_refined", "resource.signals_chain"), simulate.signals),
    **dict.fromkeys(("multirate.overflow", "multirate.overflow_chain"), simulate.overflow),
    **dict.fromkeys(("fractional.unlimited", "fractional.limited"), simulate.fractional),
    "fractional.queue": simulate.queue,
    **dict.fromkeys(("retrial.exact", "retrial.asymptotic", "retrial.retrials", "retrial.delays"), simulate.retrial),
    **dict.fromkeys(("priority.exact", "priority.merged"), simulate.priority),
    "network.loss": simulate.network,
    "radio.cell": simulate.cell,
}
"""The simulator of each model's real system."""
MAX_RUNS = 10_000
RARE, BUFFER_FULL, UNSETTLED = "too rare", "buffer full", "not settled"
_SHARE_A_RUN = {"at": ("cdf", "real_cdf", "survival", "density", "waiting_cdf", "response_cdf"), "count": ("pmf",)}
"""Arguments whose values are all measured in one run, and the results that depend on them."""

Predictions = dict[str, dict[str, np.ndarray]]
"""By a model's label, its results under the simulator's names."""


class Comparison(NamedTuple):
    """A row for each point and each number of each result."""

    table: pd.DataFrame
    """The columns are `axes`, result, entry, `models`, simulated, half_width and note."""
    axes: list[str]
    models: list[str]
    fields: dict[str, Field]


def simulator_for(models: Sequence[Any]) -> Simulator:
    """Return the simulator of the one system that all these models describe."""
    names = [as_model(model).name for model in models]
    for name in names:
        if name not in SIMULATORS:
            raise ValueError(f"{name} has no simulator. These models have one: {', '.join(SIMULATORS)}")
        if keys.root(name) != keys.root(names[0]):
            raise ValueError(f"{name} and {names[0]} describe different systems")
    return SIMULATORS[names[0]]


def _arguments(model: Model, fixed: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """Return the checked arguments that `model` takes at one point. Those of other models are left out."""

    def own(given: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in given.items() if model.accepts(keys.root(key))}

    values = model.read_point(own(fixed), own(point))
    for name, shapes in model.batch_shapes(model.operands(values)).items():
        shares_a_run = name in _SHARE_A_RUN and name in point
        if any(shapes) and not shares_a_run:
            raise ValueError(f"{name} has extra axes {max(shapes)}: a point takes one value, so list them in the grid")
    return values


def _predictions(models: Sequence[Model], arguments: Sequence[dict[str, Any]]) -> Predictions:
    """Return each model's results at its own arguments. Any limit law that one gives is labelled "limit"."""
    predictions = {}
    for model, values in zip(models, arguments, strict=True):
        results = {name: np.asarray(value) for name, value, _ in named_leaves(model(**values), "")}
        # What `retrial.retrials` calls its mean, the simulator calls `mean_retrials`.
        results |= {f"{name}_retrials": results[name] for name in ("mean", "limit_mean") if name in results}
        predictions[model.name] = results
        limit_law = {name.removeprefix("limit_"): results[name] for name in results if name.startswith("limit_")}
        if limit_law:
            predictions["limit"] = limit_law
    return predictions


def _shown_fields(fields: dict[str, Field], metrics: Sequence[str] | None, shared: str | None) -> dict[str, Field]:
    """Return the fields that `metrics` name; by default those that depend on `shared`, or all but distributions."""
    if metrics:
        for name in metrics:
            if name not in fields:
                raise ValueError(unknown("simulated metric", name, fields))
        return {name: fields[name] for name in metrics}
    if shared:
        return {name: field for name, field in fields.items() if name in _SHARE_A_RUN[shared]}
    return {name: field for name, field in fields.items() if not field.distribution}


def _trouble_of_run(found: simulate.Simulation) -> str:
    """Return the note that applies to every number of a run, or "" if there is none."""
    if np.any(found.buffer_full):
        return BUFFER_FULL
    return "" if np.all(found.converged) else UNSETTLED


def _rows(
    found: simulate.Simulation,
    predictions: Predictions,
    fields: dict[str, Field],
    place: tuple[int, ...],
    classes: Sequence[str],
) -> Iterator[dict[str, Any]]:
    """Yield a row for each number of one point. `place` is the point's index among those that share the run."""
    trouble = _trouble_of_run(found)
    for name, field in fields.items():
        mean, half_width, seen = (np.asarray(getattr(part, name))[place] for part in found[:3])
        predicted = {label: results[name] for label, results in predictions.items() if name in results}
        predicted = {label: value[place] if value.ndim > mean.ndim else value for label, value in predicted.items()}
        for index, entry in zip(np.ndindex(mean.shape), field.entries("", mean.shape, classes), strict=True):
            rare = "" if seen[index] else RARE
            yield {
                "result": name,
                "entry": entry.removeprefix("."),
                **{label: value[index] for label, value in predicted.items()},
                "simulated": mean[index],
                "half_width": half_width[index],
                "note": trouble or rare,
            }


def _simulate_all(simulator: Simulator, calls: Sequence[dict[str, Any]]) -> list[simulate.Simulation]:
    """Return the simulation of each set of arguments, in order. The runs share the cores."""
    outcomes = []

    def simulate_one(arguments: dict[str, Any]) -> simulate.Simulation:
        return jax.tree.map(np.asarray, simulator.quietly(**arguments))

    with progress_bar(simulator.name, len(calls), "runs", None) as advance:

        def collect(_: Any, outcome: simulate.Simulation) -> None:
            outcomes.append(outcome)
            advance(1)

        collect(calls[0], simulate_one(calls[0]))  # alone, since it compiles what the others use
        in_threads(simulate_one, calls[1:], collect)
    return outcomes


def compare(
    models: Sequence[Model],
    grid: Mapping[str, Any],
    fixed: Mapping[str, Any],
    metrics: Sequence[str] | None = None,
    check_rows: Callable[[int], None] | None = None,
) -> Comparison:
    """Evaluate `models` and simulate their system at each point. `fixed` also holds the key and the run length.

    `check_rows` is told the length of the table before any work, and may refuse it.
    """
    fixed, classes = split_classes(models[0], fixed)
    simulator = simulator_for(models)
    columns = Space(grid, None).columns
    accepted = [name for model in (simulator, *models) for name in model.__signature__.parameters]
    for key in (*fixed, *grid):
        if keys.root(key) not in accepted:
            raise ValueError(unknown("argument", keys.root(key), accepted))

    shared = next((key for key in _SHARE_A_RUN if key in columns), None)
    within_run = {shared: columns[shared]} if shared else {}
    between_runs = {key: column for key, column in columns.items() if key != shared}
    runs = Space(between_runs, None).size
    if runs > MAX_RUNS:
        raise TooLargeError(f"the grid asks for {runs:,} simulations and the limit is {MAX_RUNS:,}. Use fewer values.")
    points = [dict(zip(between_runs, values, strict=True)) for values in itertools.product(*between_runs.values())]

    with jax.enable_x64(True):
        simulator_calls = [_arguments(simulator, fixed, point | within_run) for point in points]
        model_calls = [[_arguments(model, fixed, point | within_run) for model in models] for point in points]
        shapes = jax.eval_shape(lambda: simulator.quietly(**simulator_calls[0]))
        measured = list(named_leaves(shapes.mean, ""))
        fields = _shown_fields({name: field for name, _, field in measured}, metrics, shared)
        if check_rows:
            check_rows(runs * sum(leaf.size for name, leaf, _ in measured if name in fields))
        lengths = dict(simulator.setup(simulator_calls[0]).lengths)
        require_named(classes, lengths.get(CLASS, len(classes)))
        predictions = [_predictions(models, arguments) for arguments in model_calls]
        outcomes = _simulate_all(simulator, simulator_calls)

    rows = []
    for point, predicted, found in zip(points, predictions, outcomes, strict=True):
        for place in np.ndindex(*map(len, within_run.values())):
            values = point | {key: column[place] for key, column in within_run.items()}
            labels = {key: values[key] if np.isscalar(values[key]) else as_text(values[key]) for key in columns}
            rows += [labels | row for row in _rows(found, predicted, fields, place, classes)]
    names = list(predictions[0])
    table = pd.DataFrame(rows, columns=[*columns, "result", "entry", *names, "simulated", "half_width", "note"])
    return Comparison(table, list(columns), names, fields)
