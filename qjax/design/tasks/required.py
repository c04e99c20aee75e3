"""`required` and `admissible`: dimensioning as pure JAX functions, differentiated at the solution."""

import functools
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.sharding import off_mesh
from qjax._backend.tracing import is_traced, numpy_promotion
from qjax._declare.classes import split_classes
from qjax._engine import all_single
from qjax._engine.calls import broadcast_map
from qjax._limits import LimitsLike, Numbers
from qjax._numerics.ranges import REAL, as_numbers
from qjax._numerics.special import precision
from qjax.design.line.traced_search import TracedSearch
from qjax.design.problems import ModelLike, Values
from qjax.design.problems.given import read_searched
from qjax.design.problems.limits import read_limits
from qjax.design.problems.traced import Operands, trace_problems

_MAX_BYTES = 2**28  # a batch that would hold more is worked through in blocks, as in a direct call of a model


@numpy_promotion()
def _solve_all(
    search: TracedSearch, leading: tuple[tuple[int, ...], ...], block: int, problems: tuple[Operands, Sequence[Numbers]]
) -> Array:
    """Return the answer of each problem. The leaves of `problems` have these `leading` axes, which broadcast."""
    return off_mesh(lambda given: broadcast_map(search.solve, given, leading, block), problems, list(leading))


_solve_models = jax.jit(_solve_all, static_argnums=(0, 1, 2))


def _range_end(name: str, value: float) -> float:
    if is_traced(value) or np.ndim(value):
        raise ValueError(f"{name} must be one Python number, since it bounds the search of every problem")
    REAL.check(name, as_numbers(name, value))
    return float(value)


@numpy_promotion()
def _invert(
    seeks_min: bool,
    model: ModelLike,
    name: str,
    limits: LimitsLike,
    fixed: Values | None,
    span: tuple[float, float],
    vectors: Collection[str] | None,
) -> Array:
    """Return the answer of `required` if `seeks_min`, and else of `admissible`, for each problem of a batch."""
    function, name = read_searched(model, name, fixed)
    fixed, classes = split_classes(function, fixed or {})
    problems = trace_problems(function, name, fixed, (_range_end("low", span[0]), _range_end("high", span[1])), vectors)
    limited = read_limits(function, limits, problems.metric_shapes(), classes, searched=name)
    bounds = tuple(side.astype(precision().dtype) for side in limited.flat_bounds())
    leading = (*problems.leading, *(side.shape[:-1] for side in bounds))
    try:
        jnp.broadcast_shapes(*leading)
    except ValueError:
        listed = ", ".join(str(shape) for shape in leading if shape)
        raise ValueError(f"the leading axes of fixed and limits do not broadcast: {listed}") from None

    search = TracedSearch(problems.response, limited.sides, tuple(limited.is_stated.tolist()), seeks_min)
    solve_all = _solve_models
    if not function.is_declared:  # a plain function is traced anew at each call, so its compiled code is not kept
        solve_all = jax.jit(functools.partial(_solve_all), static_argnums=(0, 1, 2))
    answer = solve_all(search, leading, max(int(_MAX_BYTES / problems.footprint), 1), (problems.operands, bounds))
    return answer.astype(jnp.float32) if all_single({"fixed": fixed, "limits": limits}) else answer


def required(
    model: ModelLike,
    name: str,
    limits: LimitsLike,
    fixed: Values | None = None,
    *,
    high: float,
    low: float = 0,
    vectors: Collection[str] | None = None,
) -> Array:
    """Return the least real value of one argument at which a model meets every limit, as a pure JAX function.

    It works under `jit`, `vmap` and `grad`, in the caller's precision. Its derivatives in `fixed` and `limits` are
    those that keep the binding limit exactly met, and 0 where none binds. It is `inf` where nothing in the range meets
    the limits, and NaN for a problem with NaN among its values.

    For the capacity of `multirate.link`, rounding it up gives the answer of `smallest`, even where blocking ripples.
    Elsewhere the limits are assumed to change from failing to holding once.

    Args:
        model: a qjax model, its dotted name, or a function of keyword arguments that JAX can trace.
        name: the argument to decide, or a part of one such as `"demand.mean"`. For a vector such as `loads`, the
            answer is the factor on its value in `fixed`.
        limits: the most for each metric, or `at_least(x)`, as for `smallest`.
        fixed: the other arguments. These and the limits may be traced, and their leading axes broadcast. Pass sharded
            values here, and do not let a plain function close over them.
        high, low: the range to search, as Python numbers. For a size, `high` also bounds the arrays and so the work.
        vectors: the arrays in `fixed` that a plain function takes whole, as for `smallest`.
    """
    return _invert(True, model, name, limits, fixed, (low, high), vectors)


def admissible(
    model: ModelLike,
    name: str,
    limits: LimitsLike,
    fixed: Values | None = None,
    *,
    high: float,
    low: float = 0,
    vectors: Collection[str] | None = None,
) -> Array:
    """Return the greatest real value of one argument at which a model meets every limit, as a pure JAX function.

    It takes the arguments of `required`, and has derivatives as that has. It is `high` where the limits hold all the
    way, and NaN where nothing in the range meets them. They are assumed to change from holding to failing once.
    """
    return _invert(False, model, name, limits, fixed, (low, high), vectors)
