"""The model's own result at the answers of `smallest` and `largest`.

A few cheap problems get a call such as a user would make. That compiles for each number of rows and each size, so a
large table or a costly model is evaluated by the engine instead, and its distributions are filled in at the end.
"""

import numpy as np

from qjax._declare import Size, fields_of, keys
from qjax._engine import Model, in_threads
from qjax._limits import MARGIN, Shapes, excess
from qjax.design.line.trials import Trials
from qjax.design.problems import FEW_ROWS, Problems, PyTree, RowMetrics
from qjax.design.problems.arguments import metric_shapes

_CHUNK_NUMBERS = 2**20  # in the distributions of one chunk of rows: 8 MB for each thread
_COSTLY_CHUNK = 16  # rows that take milliseconds each, so that every core gets some


def _model_for_engine(problems: Problems) -> Model | None:
    """Return the model if its results are to be put together from the engine's metrics, as flat ones can be."""
    model = problems.model
    if not (isinstance(model, Model) and problems.shapes.keys() <= model.fields.keys()):
        return None
    if problems.distributions and not fields_of(model.returns):
        return None
    return model if model.tuning.costly or problems.layout.count > FEW_ROWS else None


def results_at(trials: Trials, rows: np.ndarray, numbers: np.ndarray) -> PyTree:
    """Return the model's result for these rows at these numbers. `with_distributions` completes it."""
    problems, decision = trials.problems, trials.argument(rows, numbers)
    model = _model_for_engine(problems)
    if model is None:
        return problems.results(decision, rows)
    metrics = trials.with_bound_for(problems, numbers).evaluate(rows, decision, trials.one_by_one)
    distance = abs(excess(trials.limits.values(metrics, len(rows)), trials.bounds[rows], margin=0))
    if trials.whole and (distance < 10 * MARGIN).any():  # a tie with a limit is decided by the user's own call
        return problems.results(decision, rows, without=problems.distributions - problems.wanted)
    if not fields_of(model.returns):
        return metrics[model.result_name]
    return model.returns(**{name: metrics.get(name) for name in model.fields})  # type: ignore[misc]


def _shapes_at_greatest_sizes(model: Model, trials: Trials, numbers: np.ndarray) -> Shapes:
    """Return the shape of each metric at the greatest sizes of all rows, which is what a user's own call would give."""
    problems, rows = trials.problems, np.arange(len(numbers))
    columns = problems.rows_of(rows, trials.argument(rows, numbers))
    kinds = {key: model.parameters[keys.root(key)] for key in columns}
    shaping = [key for key, kind in kinds.items() if kind.static or (isinstance(kind, Size) and kind.bounds)]
    sizes = {key: columns[key] for key in shaping}
    return metric_shapes(model, model.read(keys.greatest(problems.values, sizes))) if sizes else problems.shapes


def with_distributions(results: PyTree, trials: Trials, numbers: np.ndarray) -> PyTree:
    """Return the results of all rows with the distributions that `results_at` left out. A table of points gets none."""
    problems, model = trials.problems, _model_for_engine(trials.problems)
    missing = (problems.distributions - problems.wanted) & problems.shapes.keys()
    if problems.layout.points or not missing or model is None:
        return results
    shapes = _shapes_at_greatest_sizes(model, trials, numbers)
    filled = {name: np.zeros((len(numbers), *shapes[name])) for name in missing}

    def evaluate(rows: np.ndarray) -> RowMetrics:
        table = trials.with_bound_for(problems, numbers[rows])  # a costly model keeps the code of its trials
        if trials.bound_keyword and not model.tuning.costly:  # any other compiles once for all the chunks
            table = problems.with_values({trials.bound_keyword: int(np.ceil(numbers.max()))})
        return table.evaluate(rows, trials.argument(rows, numbers[rows]), trials.one_by_one, distributions=True)

    def fill(rows: np.ndarray, metrics: RowMetrics) -> None:
        for name in missing:  # the array bound may be above or below the greatest size; no weight lies beyond a size
            common = tuple(map(slice, np.minimum(shapes[name], metrics[name].shape[1:])))
            filled[name][(slice(rows[0], rows[-1] + 1), *common)] = metrics[name][(slice(None), *common)]

    numbers_per_row = sum(array[0].size for array in filled.values())
    chunk = _COSTLY_CHUNK if model.tuning.costly else max(_CHUNK_NUMBERS // numbers_per_row, 1)
    all_rows = np.arange(len(numbers))
    in_threads(evaluate, np.split(all_rows, all_rows[chunk::chunk]), fill)
    return results._replace(**filled)
