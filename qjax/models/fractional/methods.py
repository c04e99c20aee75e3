"""Chooses the method that suits each demand law, for the paper's three models."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.compiler import materialize
from qjax._numerics.partials import apart, by_partials
from qjax.dist import (
    Atoms,
    Discrete,
    Discretized,
    Exponential,
    Gamma,
    HyperExponential,
    Law,
    LogNormal,
    Pareto,
    Table,
    Weibull,
)
from qjax.models.fractional import inversion, lattice
from qjax.models.fractional.series import (
    exponential_mixture,
    exponential_walk,
    poisson_mixture,
    queue_mixture,
    walk_over,
)
from qjax.models.fractional.sums import Tails, sum_of_draws


def working_set(law: Law) -> int:
    """Return about how many numbers `limited` holds at one point."""
    if isinstance(law, Table | Discretized):
        return 4 * lattice.LENGTHS[1]
    if isinstance(law, Atoms):
        return 4 * inversion.NODES * max(law.values.shape[-1], 32)
    if isinstance(law, inversion.Inverted):
        return 4 * inversion.NODES * 128
    return 16 if isinstance(law, Exponential) else 256


def standardised(law: Law) -> tuple[Law, Any]:
    """Return the law in a unit of its own, and that unit: its mean if that is only a scale, and otherwise 1.

    The derivative in such a mean then follows from those in the amounts, and no series has to carry it.
    """
    if not isinstance(law, Exponential | Gamma | HyperExponential | LogNormal | Pareto | Weibull):
        return law, 1.0
    return law.unchecked(**law.parameters | {"mean": jnp.ones(())}), law.mean


def _has_pole(load: Array, law: Law, at: Array) -> Any:
    """Return whether the density of the occupied amount is infinite at `at`."""
    return isinstance(law, Gamma | Weibull) and (at == 0) & (law.shape < 1) & (load > 0)


def _occupation(load: Array, law: Law, at: Array) -> Tails:
    """Return the law at `at` of the amount occupied with no limit, for any demand law but the exponential.

    It has forward derivatives only.
    """
    if isinstance(law, inversion.Inverted):
        found = inversion.occupation(load, law, at)
        return found._replace(density=jnp.where(_has_pole(load, law, at), jnp.inf, found.density))
    discrete = isinstance(law, Discrete)
    x = jnp.floor(at) if discrete else at
    if isinstance(law, Table | Discretized):
        found = lattice.occupation(load, law, x)
    else:
        found = poisson_mixture(load, lambda k: sum_of_draws(law, k, x))
        empty = jnp.exp(-load)
        mass_of_empty = jnp.where(discrete & (x == 0), empty, 0)
        found = found._replace(cdf=found.cdf + empty, density=found.density + mass_of_empty)
    density = jnp.where(x == at, found.density, 0.0)  # a discrete law has no mass between whole units
    density = jnp.where(_has_pole(load, law, at), jnp.inf, density)
    return found._replace(density=density, error=lax.stop_gradient(found.error))


def occupation(load: Array, law: Law, at: Array) -> Tails:
    """Return the law of the occupied resources at the amount `at`, when there is no limit on them."""
    law, unit = standardised(law)
    if isinstance(law, Exponential):
        found = by_partials(exponential_mixture, load, at / unit, method=apart)
    else:
        found = by_partials(_occupation, load, law, at / unit)
    return found._replace(density=found.density / unit)


def _limited_exponential(load: Array, at: Array, capacity: Array) -> tuple[Array, Array, Array]:
    """Return the paper's cdf at `at`, its blocking and their error, for exponential demands of mean 1.

    It has forward derivatives only.
    """
    return queue_mixture(load, exponential_walk(at, capacity))


def _limited(max_capacity: int, load: Array, law: Law, at: Array, capacity: Array) -> tuple[Array, Array, Array]:
    """Return the paper's cdf at `at`, its blocking and their error, for any demand law but the exponential.

    It has forward derivatives only.
    """
    amounts = jnp.stack([jnp.floor(at) if isinstance(law, Discrete) else at, capacity])
    if isinstance(law, Table | Discretized):
        return lattice.limited(load, law, amounts, max_capacity)
    if isinstance(law, inversion.Inverted):
        return queue_mixture(load, inversion.walk(law, amounts))

    def sum_of(k: Array, memory: Any) -> tuple[Any, Tails]:
        return memory, materialize(sum_of_draws(law, k, amounts))

    return queue_mixture(load, walk_over(sum_of))


def limited(load: Array, law: Law, at: Array, capacity: Array, max_capacity: int) -> tuple[Array, Array, Array]:
    """Return the paper's cdf at `at`, its blocking, and an estimate of their error.

    A discrete law takes a whole capacity. `max_capacity` lengthens the tables of units beyond their usual length.
    """
    law, unit = standardised(law)
    if isinstance(law, Exponential):
        return by_partials(_limited_exponential, load, at / unit, capacity / unit, method=apart)
    return by_partials(partial(_limited, max_capacity), load, law, at / unit, capacity / unit)
