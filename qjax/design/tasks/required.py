"""`required` and `admissible`: dimensioning as pure JAX functions, differentiated at the solution."""

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.sharding import off_mesh
from qjax._backend.tracing import is_traced, numpy_promotion
from qjax._declare import keys
from qjax._declare.classes import by_number, numbered, split_classes
from qjax._engine import Model, all_single, as_model
from qjax._engine.calls import broadcast_map
from qjax._limits import Swept
from qjax._numerics.ranges import REAL, as_numbers
from qjax._numerics.roots import implicit_root
from qjax._numerics.special import precision
from qjax._tables.quantities import quantity
from qjax.design.line.traced_bracket import Bracket, Trial, crossing, holds, narrow, untried
from qjax.design.problems.limits import TableLimits
from qjax.design.problems.traced import Metrics, Response, TracedProblems, trace_function, trace_model
from qjax.models import resolve

_MAX_BYTES = 2**28  # a batch that would hold more is worked through in blocks


class _Limited(NamedTuple):
    """What one limit applies to."""

    metric: str
    entry: tuple[int, ...]
    """The indices in a key such as `blocking.1`."""
    sign: int
    """1 for an upper limit and −1 for a lower one."""


def _read_limits(given: Any, problems: TracedProblems, classes: Sequence[str]) -> list[tuple[_Limited, Any, int]]:
    """Return each limit as what it applies to, its values, which may be traced, and the number of their batch axes."""
    one_result = jax.eval_shape(problems.response.metrics, problems.first_point(), 1.0)
    shapes = {name: value.shape for name, value in one_result.items()}
    stand_ins = jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, given)
    if not TableLimits(
        stand_ins, shapes, least=problems.more_is_better, classes=classes
    ).sides:  # which names any mistake
        raise ValueError(f"limits is empty: give the most for at least one of {', '.join(shapes)}")
    names_metrics = hasattr(given, "keys") and all(keys.root(key) in shapes for key in given)
    by_key = by_number(dict(given), classes) if names_metrics else dict.fromkeys(shapes, given)

    found = []
    for key, limit in {**problems.implied_limits, **by_key}.items():
        metric, *entry = key.split(".")
        own_axes = len(shapes[metric]) - len(entry)
        plain_side = "min" if metric in problems.more_is_better else "max"
        for side, value in limit.items() if isinstance(limit, Mapping) else [(plain_side, limit)]:
            if isinstance(value, Swept):
                value = value.values.reshape(value.values.shape + (1,) * own_axes)
            bound = as_numbers(key, jax.tree.map(quantity, value)).astype(precision().dtype)
            limited = _Limited(metric, tuple(map(int, entry)), 1 if side == "max" else -1)
            found.append((limited, bound, max(bound.ndim - own_axes, 0)))
    return found


def _excess(values: Array, bounds: Array) -> Array:
    """Return how far signed values lie beyond their bounds: above 0 where a limit fails.

    It is the logarithm of their ratio where that exists, which makes blocking nearly a straight line in a size.
    """
    ratio = values / bounds
    logarithm = jnp.sign(bounds) * jnp.log(jnp.maximum(ratio, 0))
    excess = jnp.where((bounds == 0) | jnp.isinf(bounds), values - bounds, logarithm)
    return jnp.where((bounds == jnp.inf) & ~jnp.isnan(values), -jnp.inf, excess)


@dataclasses.dataclass(frozen=True)
class _Inversion:
    """The search for one problem's answer. Equal ones share compiled code."""

    response: Response
    limited: tuple[_Limited, ...]
    seeks_min: bool
    """True for `required` and false for `admissible`."""

    def values(self, metrics: Metrics) -> Array:
        """Return the signed values that the limits apply to, with axes (limit,). NaN if the model did not converge."""
        values = jnp.concatenate([sign * jnp.ravel(metrics[name][entry]) for name, entry, sign in self.limited])
        return jnp.where(jnp.all(metrics.get("converged", True)), values.astype(float), jnp.nan)

    def bounds(self, point: Any, given: Sequence[Array]) -> Array:
        """Return the signed bound of each of the `values`."""
        metrics = jax.eval_shape(self.response.metrics, point, 1.0)
        is_idle = self.response.is_idle(point) & self.seeks_min
        found = []
        for (name, entry, sign), bound in zip(self.limited, given, strict=True):
            spread = sign * jnp.broadcast_to(bound, metrics[name].shape[len(entry) :]).ravel()
            # No call is lost or delayed where none comes, whatever the formula says of a first one.
            found.append(jnp.where(is_idle & (sign > 0) & ~jnp.isnan(spread), jnp.inf, spread))
        return jnp.concatenate(found)

    def whole_bracket(self, table: Metrics, bounds: Array) -> Bracket:
        """Return the two whole numbers around the answer, from the metrics at all of them, ripples or not."""
        low, high = self.response.low, self.response.high
        values = jax.vmap(self.values)(table)  # (number, limit)
        numbers = np.arange(len(values), dtype=float)
        tie = float(precision().eps) ** 0.85 * jnp.where(jnp.isinf(bounds), 0, abs(bounds))
        meets = jnp.all(values <= bounds + tie, axis=1) & (numbers >= low) & (numbers <= high)
        if self.seeks_min:
            holding = jnp.min(jnp.where(meets, numbers, math.floor(high) + 1))
            failing = holding - 1
        else:
            holding = jnp.max(jnp.where(meets, numbers, math.ceil(low) - 1))
            failing = holding + 1

        def trial(number: Array) -> Trial:
            row = values[jnp.clip(number, 0, len(values) - 1).astype(jnp.int32)]
            return Trial(jnp.clip(number, low, high), _excess(row, bounds))

        # An end that was clipped to the range is not a whole number of the table, and has yet to be evaluated.
        both_whole = (jnp.minimum(failing, holding) >= low) & (jnp.maximum(failing, holding) <= high)
        held = trial(holding)
        held = held._replace(excess=jnp.where(both_whole, jnp.minimum(held.excess, 0), jnp.nan))
        return Bracket(trial(failing), held, jnp.where(both_whole, 2, 0).astype(jnp.int32))

    def search(self, point: Any, bounds: Array) -> tuple[Array, Array, Array, Array]:
        """Return the answer, where to take its derivatives, the limit that binds, and whether any does."""
        response = self.response
        span = response.low, response.high
        table = response.at_whole_numbers(point)
        if table is None or any(limit.metric not in table for limit in self.limited):  # a pass has no distributions
            start = untried(*(span if self.seeks_min else span[::-1]), len(bounds))
        else:
            start = self.whole_bracket(table, bounds)
        valid = response.is_valid(point) & ~jnp.isnan(bounds).any()
        end, any_number = narrow(lambda x: _excess(self.values(response.metrics(point, x)), bounds), start, span, valid)

        met = holds(end.holding.excess)
        root, binding = crossing(end, end.failing, end.holding)
        binds = valid & met & (end.failing.value != end.holding.value) & jnp.isfinite(root)
        # A metric may have a kink at each end of the first bracket, so derivatives are taken strictly inside it.
        inner_failing = jnp.nextafter(start.failing.value, start.holding.value)
        inner_holding = jnp.nextafter(start.holding.value, start.failing.value)
        inside = jnp.clip(root, jnp.minimum(inner_failing, inner_holding), jnp.maximum(inner_failing, inner_holding))
        # Round-off must not lift a whole answer to the next one when it is rounded up.
        nearest = jnp.round(inside)
        is_whole = (abs(inside - nearest) <= float(precision().eps) ** 0.85 * nearest) & (
            nearest != start.failing.value
        )
        root = jnp.clip(jnp.where(is_whole, nearest, inside), *span)

        answer = jnp.where(binds, root, end.holding.value)
        answer = jnp.where(met, answer, jnp.inf if self.seeks_min else jnp.nan)
        answer = jnp.where(valid & any_number, answer, jnp.nan)
        return answer, jnp.where(binds, inside, response.high), binding, binds

    def solve(self, problem: tuple[Any, Sequence[Array]]) -> Array:
        """Return the answer of one problem, with the derivatives that keep the binding limit exactly met."""
        constant = lax.stop_gradient(problem)
        answer, inside, binding, binds = self.search(constant[0], self.bounds(*constant))

        # Where no limit binds, the model's derivatives may be NaN. Selecting keeps them from the arguments.
        point, given = jax.tree.map(lambda own, held: jnp.where(binds, own, held), problem, constant)
        bound = self.bounds(point, given)[binding]
        scale = lax.stop_gradient(jnp.where(bound == 0, 1, abs(bound)))

        def residual(number: Array) -> Array:
            return (self.values(self.response.metrics(point, number))[binding] - bound) / scale

        root = implicit_root(residual, inside)
        return jnp.where(binds, answer + (root - lax.stop_gradient(root)), answer)


@numpy_promotion()
def _solve_all(inversion: _Inversion, leading: tuple[tuple[int, ...], ...], block: int, problems: Any) -> Array:
    """Return the answer of each problem. The leaves of `problems` have these `leading` axes, which broadcast."""
    return off_mesh(lambda given: broadcast_map(inversion.solve, given, leading, block), problems, list(leading))  # type: ignore[no-any-return]


_solve_models = jax.jit(_solve_all, static_argnums=(0, 1, 2))


def _range_end(name: str, value: Any) -> float:
    if is_traced(value) or np.ndim(value):
        raise ValueError(f"{name} must be one Python number, since it bounds the search of every problem")
    REAL.check(name, as_numbers(name, value))
    return float(value)


def _invert(
    seeks_min: bool, model: Any, name: str, limits: Any, fixed: Any, span: tuple[Any, Any], vectors: Any
) -> Array:
    """Return the answer of `required` if `seeks_min`, and else of `admissible`, for each problem of a batch."""
    if not isinstance(name, str):
        raise ValueError(f"name must be the name of one argument, such as 'capacity', got {name!r:.60}")
    function = as_model(resolve(model))
    fixed, classes = split_classes(function, fixed or {})
    name = numbered(name, classes)
    low, high = _range_end("low", span[0]), _range_end("high", span[1])
    if isinstance(function, Model):
        problems, solve_all = trace_model(function, name, fixed, low, high), _solve_models
    else:  # a plain function is traced anew at each call, so its compiled code is not kept
        problems = trace_function(function, name, fixed, low, high, vectors)
        solve_all = jax.jit(functools.partial(_solve_all), static_argnums=(0, 1, 2))

    limited, bounds, batch_axes = zip(*_read_limits(limits, problems, classes), strict=True)
    leading = (*problems.leading, *(bound.shape[:axes] for bound, axes in zip(bounds, batch_axes, strict=True)))
    try:
        np.broadcast_shapes(*leading)
    except ValueError:
        listed = ", ".join(str(shape) for shape in leading if shape)
        raise ValueError(f"the leading axes of fixed and limits do not broadcast: {listed}") from None
    block = max(int(_MAX_BYTES / problems.footprint), 1)
    answer = solve_all(_Inversion(problems.response, limited, seeks_min), leading, block, (problems.points, bounds))
    return answer.astype(jnp.float32) if all_single({"fixed": fixed, "limits": limits}) else answer  # type: ignore[no-any-return]


def required(
    model: Any,
    name: str,
    limits: Any,
    fixed: Mapping[str, Any] | None = None,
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
    with numpy_promotion():
        return _invert(True, model, name, limits, fixed, (low, high), vectors)


def admissible(
    model: Any,
    name: str,
    limits: Any,
    fixed: Mapping[str, Any] | None = None,
    *,
    high: float,
    low: float = 0,
    vectors: Collection[str] | None = None,
) -> Array:
    """Return the greatest real value of one argument at which a model meets every limit, as a pure JAX function.

    It takes the arguments of `required`, and has derivatives as that has. It is `high` where the limits hold all the
    way, and NaN where nothing in the range meets them. They are assumed to change from holding to failing once.
    """
    with numpy_promotion():
        return _invert(False, model, name, limits, fixed, (low, high), vectors)
