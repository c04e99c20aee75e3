"""When a model's pass over all sizes (see `AllSizes`) replaces its evaluation point by point, and with what program."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qjax._declare import keys
from qjax._engine.program import Program, UnknownMetricError
from qjax._engine.rows import Rows

_STEPS_PER_POINT = 64
"""If a size shapes no array, a point takes the same time at any size: about this many steps of a pass."""

_MAX_SIZE = 2**20


def takes_one_pass(program: Program, operands: dict[str, Any], columns: Rows) -> bool:
    """Whether the model's pass over all sizes is right for these points, and faster than evaluating them one by one.

    `columns` holds the size that the model's `AllSizes` names, and is crossed with the other columns.
    """
    declared = program.model.all_sizes
    assert declared is not None
    sizes = columns[declared.size]
    if sizes.ndim > 1 or not np.all((sizes == sizes.round()) & (sizes >= 0) & (sizes <= _MAX_SIZE)):
        return False
    shapes_arrays = bool(program.model.sizes[declared.size].bounds)
    if not shapes_arrays and sizes.max() > _STEPS_PER_POINT * len(sizes):
        return False
    # A pass that applies only at some values of an argument, as at no reservation, has no gradient in that argument.
    without_gradient = {declared.size, *inspect.signature(declared.applies).parameters}
    if without_gradient & set(map(keys.root, program.gradients)):
        return False

    greatest = keys.greatest(operands, columns) | dict(program.setup.static)

    def at_greatest(formula: Callable[..., Any]) -> Any:
        return formula(**{name: greatest[name] for name in inspect.signature(formula).parameters})

    return bool(at_greatest(declared.applies) and len(sizes) >= at_greatest(declared.cost))


def one_pass_program(program: Program, sizes: np.ndarray) -> Program:
    """Return a copy of `program` that looks its results up in one pass up to the greatest of `sizes`.

    Raises an UnknownMetricError, here or once it is traced, if the pass leaves out a metric of the program.
    """
    fields = program.model.fields
    metrics = program.metrics or tuple(name for name, field in fields.items() if not field.distribution)
    if any(name in fields and fields[name].distribution for name in (*metrics, *program.judged)):
        raise UnknownMetricError("a pass over all sizes gives no whole distribution")
    assert program.model.all_sizes is not None
    greatest = max(int(sizes.max()), 1)
    bound = dict(program.setup.extents)[program.model.all_sizes.size].bound  # 0 if the size shapes no array
    setup = program.setup._replace(one_pass=min(greatest, bound or greatest), effort=None)
    return replace(program, setup=setup, metrics=metrics)
