"""Evaluates one function at many rows, for direct calls, sweeps and searches alike.

A row is one point: a value for each key that varies. The function is a declared `Model`, or a user's plain function
that `as_model` has wrapped. A `Plan` sorts the rows into groups that can share compiled code: equal static values and
similar sizes. Each group has a `Program`, which says what to compute at one row, and a `Kernel`, which compiles that
program and runs it on blocks of rows. `in_threads` spreads chunks of rows over the cores, and stops them on Ctrl-C.
"""

from qjax._engine.evaluation import (
    call_rows,
    check_rows,
    cost,
    evaluate,
    evaluate_sizes,
    has_one_pass,
    seconds_per_row,
    traceable,
)
from qjax._engine.interface import AnyModel, Point
from qjax._engine.model import Model, ModelCall, all_single, model, models_called
from qjax._engine.plain import PlainFunction, as_model
from qjax._engine.progress import progress_bar
from qjax._engine.rows import Rows, count_rows, in_blocks, join_groups, take
from qjax._engine.threads import in_threads, raise_if_stopped

__all__ = [
    "AnyModel",
    "Model",
    "ModelCall",
    "PlainFunction",
    "Point",
    "Rows",
    "all_single",
    "as_model",
    "call_rows",
    "check_rows",
    "cost",
    "count_rows",
    "evaluate",
    "evaluate_sizes",
    "has_one_pass",
    "in_blocks",
    "in_threads",
    "join_groups",
    "model",
    "models_called",
    "progress_bar",
    "raise_if_stopped",
    "seconds_per_row",
    "take",
    "traceable",
]
