"""From the totals of the replications to means and 95% intervals. Every estimate is a ratio of two totals."""

import math
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy.special import stdtrit

from qjax._declare import Field, fields_of, result
from qjax._numerics.special import precision, ratio
from qjax.simulate.driver import Run

_WITNESSES = 5  # an event is rare if fewer replications than this saw it


@result
class Simulation(NamedTuple):
    """The outcome of a simulation. `mean`, `half_width` and `seen` each have the same fields."""

    mean: Annotated[Any, Field("the estimate of each field")]
    half_width: Annotated[Any, Field("half the width of its 95% interval; for an event never seen, an upper bound")]
    seen: Annotated[Any, Field("whether the run saw enough for that interval to hold")]
    rare: Annotated[Array, Field("whether the run was too short for some field, whole distributions aside")]
    buffer_full: Annotated[Array, Field("whether a buffer of the simulator itself filled, which biases the results")]
    converged: Annotated[Array, Field("whether the warm-up reached a steady state, and no such buffer filled")]


class Ratio(NamedTuple):
    """Σ top / Σ bottom over the first axis, the replications. `bottom` may lack the last axes of `top`."""

    top: Array
    bottom: Array
    sure: Any = False
    """Where the system's structure rules an outcome out, so that never seeing it is no sign of a short run."""
    trials: Any = math.inf
    """For a share of calls, their number in all replications."""
    unit: Any = math.nan
    """What one sighting is worth, for a field that is no probability. Without it an unseen field has no bound."""
    otherwise: Any = 0.0
    """The value where `bottom` is surely 0."""


def share(hits: Array, trials: Array, sure: Any) -> Ratio:
    """The share of some calls that meet an outcome."""
    return Ratio(hits, trials, sure, trials.sum(0))


def variance(weight: Array, first: Array, second: Array, sure: Any) -> Ratio:
    """A variance from totals of powers. Squares are taken about the pooled mean, whose own error is second order."""
    mean = ratio(first.sum(0), weight.sum(0))
    return Ratio(jnp.maximum(second - mean * (2 * first - mean * weight), 0.0), weight, sure)


def _interval(r: Ratio, field: Field, independent: Array) -> tuple[Array, Array, Array]:
    """The pooled ratio, which unlike a mean of ratios loses its bias as replications are added, and its interval."""
    count, noise = len(r.top), 64 * precision().eps
    bottom = r.bottom.reshape(r.bottom.shape + (1,) * (r.top.ndim - r.bottom.ndim))
    total = bottom.sum(0)
    mean = ratio(r.top.sum(0), total, jnp.where(r.sure, r.otherwise, 0.0 if field.probability else jnp.nan))
    error = ratio(jnp.sqrt(((r.top - mean * bottom) ** 2).sum(0) * (count / (count - 1))), total)
    varied = error > noise * mean
    width = jnp.where(varied, stdtrit(count - 1, 0.975) * error, 0.0)

    witnesses = (r.top > 0).sum(0)
    if field.probability:
        witnesses = jnp.minimum(witnesses, (r.top < bottom * (1 - noise)).sum(0))
    seen = r.sure | (varied & (witnesses >= min(_WITNESSES, count)))
    # The rule of three: what n independent trials never show has a chance below 3/n, with 95% confidence.
    bound = 3 / jnp.maximum(jnp.minimum(r.trials, independent), 3) * (1.0 if field.probability else r.unit)
    return mean, jnp.where(seen, width, jnp.where(varied, jnp.fmax(width, bound), bound)), seen


def summarise(kind: type, found: Run, buffer_full: Any = False, **ratios: Ratio | None) -> Simulation:
    """The result whose fields are those of the named tuple `kind`. A field that was not asked for is None."""
    fields = fields_of(kind)
    columns = {name: _interval(r, fields[name], found.independent) for name, r in ratios.items() if r is not None}
    mean, half_width, seen = (kind(*(columns[n][i] if n in columns else None for n in fields)) for i in range(3))
    rare = jnp.stack([~column[2].all() for name, column in columns.items() if not fields[name].distribution]).any()
    return Simulation(mean, half_width, seen, rare, jnp.asarray(buffer_full), found.settled & ~jnp.asarray(buffer_full))
