"""What a traced program shows of its size and its cost, before anything is compiled."""

import math
from collections.abc import Iterator

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params, subjaxprs

_UNKNOWN_TRIPS = 8  # of a loop whose length is known only when it runs; most are searches for a root
_SLOW = {"div", "sqrt", "exp", "exp2", "expm1", "log", "log1p", "pow", "lgamma", "erf", "erfc", "sin", "cos", "tanh"}
_SLOW_OPERATIONS = 10  # that one of those counts as
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "stop_gradient", "dynamic_update_slice"}


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation of a jaxpr, at any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)


def _length(equation: JaxprEqn) -> int:
    """Return the numbers in an equation's largest output."""
    return max((math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars), default=0)


def longest(jaxpr: Jaxpr) -> int:
    """Return the numbers in the largest array on the way to the outputs."""
    return max(map(_length, _equations(jaxpr)), default=1)


def has_barriers(jaxpr: Jaxpr) -> bool:
    """Return whether the program uses `materialize`."""
    return any(equation.primitive.name == "optimization_barrier" for equation in _equations(jaxpr))


def _own_operations(equation: JaxprEqn) -> float:
    name, length = equation.primitive.name, _length(equation)
    inner = [operations(jaxpr) for jaxpr in jaxprs_in_params(equation.params)]
    if name == "cond":  # the costlier branch is usually the rare one
        return min(inner)
    if inner:
        return float(sum(inner) * {"scan": equation.params.get("length", 1), "while": _UNKNOWN_TRIPS}.get(name, 1))
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return length * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)  # type: ignore[attr-defined]
    if name == "fft":
        return 5 * length * math.log2(max(equation.params["fft_lengths"]))
    return 0 if name in _FREE else length * (_SLOW_OPERATIONS if name in _SLOW else 1)


def operations(jaxpr: Jaxpr) -> float:
    """Return about how many arithmetic operations a program takes, to within a factor of ten or so."""
    return sum(map(_own_operations, jaxpr.eqns))
