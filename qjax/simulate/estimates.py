"""From the totals of the replications to means and 95% intervals. Every estimate is a ratio of two totals."""

import math
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from scipy.special import stdtrit

from qjax._declare import Field, fields_of, result
from qjax._numerics.special import precision, ratio
from qjax.simulate.driver import Measured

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
    """For a field that is no probability, its size in one observation, which scales the bound of a field never seen.
    Without it that bound is NaN."""
    otherwise: Any = 0.0
    """The value where `bottom` is surely 0."""


def share(hits: Array, trials: Array, sure: Any) -> Ratio:
    """Return the share of calls that meet an outcome, from counts by replication. `sure` is as in `Ratio`."""
    return Ratio(hits, trials, sure, trials.sum(0))


def variance(weight: Array, first: Array, second: Array, sure: Any) -> Ratio:
    """Return a variance from each replication's totals of weight, value and squared value.

    Squares are taken about the pooled mean, whose own error is of second order.
    """
    mean = ratio(first.sum(0), weight.sum(0))
    return Ratio(jnp.maximum(second - mean * (2 * first - mean * weight), 0.0), weight, sure)


def _interval(totals: Ratio, field: Field, independent: Array) -> tuple[Array, Array, Array]:
    """Return the estimate of a field, the half-width of its interval, and whether the run saw enough of it.

    The estimate is the pooled ratio, which unlike a mean of ratios loses its bias as replications are added.
    `independent` is the effective sample size of the run.
    """
    count, noise = len(totals.top), 64 * precision().eps
    bottom = totals.bottom.reshape(totals.bottom.shape + (1,) * (totals.top.ndim - totals.bottom.ndim))
    total = bottom.sum(0)
    unmeasured = 0.0 if field.probability else jnp.nan
    mean = ratio(totals.top.sum(0), total, jnp.where(totals.sure, totals.otherwise, unmeasured))
    squared_residuals = ((totals.top - mean * bottom) ** 2).sum(0)
    error = ratio(jnp.sqrt(squared_residuals * (count / (count - 1))), total)
    varied = error > noise * mean
    width = jnp.where(varied, stdtrit(count - 1, 0.975) * error, 0.0)

    witnesses = (totals.top > 0).sum(0)
    if field.probability:
        witnesses = jnp.minimum(witnesses, (totals.top < bottom * (1 - noise)).sum(0))
    seen = totals.sure | (varied & (witnesses >= min(_WITNESSES, count)))
    # The rule of three: what n independent trials never show has a chance below 3/n, with 95% confidence.
    bound = 3 / jnp.maximum(jnp.minimum(totals.trials, independent), 3) * (1.0 if field.probability else totals.unit)
    width_if_rare = jnp.where(varied, jnp.fmax(width, bound), bound)
    return mean, jnp.where(seen, width, width_if_rare), seen


def summarise(kind: type, found: Measured, buffer_full: Any = False, **ratios: Ratio | None) -> Simulation:
    """Return the `Simulation` whose estimates are named tuples of type `kind`. A field with no ratio is None."""
    fields = fields_of(kind)
    means, half_widths, seen = (dict.fromkeys(fields) for _ in range(3))
    unseen = []
    for name, measured in ratios.items():
        if measured is not None:
            means[name], half_widths[name], enough = _interval(measured, fields[name], found.independent)
            seen[name] = enough
            if not fields[name].distribution:
                unseen.append(~enough.all())
    full = jnp.asarray(buffer_full)
    rare = jnp.stack(unseen).any()
    return Simulation(kind(**means), kind(**half_widths), kind(**seen), rare, full, found.settled & ~full)
