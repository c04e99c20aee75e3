"""The three resource models in product form, at whole sizes, each by direct convolution or by the FFT."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import Attempt, Field, result
from qjax._numerics.fixed_point import anderson, implicit_fixed_point
from qjax._numerics.roots import Solution, implicit_root, search_root, without_derivatives
from qjax._numerics.scaled import sums_after
from qjax._numerics.special import precision, ratio
from qjax.models.resource.product_form import (
    FLOAT64,
    Cell,
    Demand,
    FftPath,
    State,
    Tilt,
    Tolerance,
    directly,
    find_tilt,
)

_CUSTOMERS, _OCCUPIED = Field("mean number of customers"), Field("mean number of occupied units")


@result
class Loss(NamedTuple):
    """A loss system with random demands."""

    blocking: Annotated[Array, Field("chance that an arrival finds no server or no room", ("class",), probability=True)]
    mean_customers: Annotated[Array, _CUSTOMERS]
    mean_occupied: Annotated[Array, _OCCUPIED]
    occupancy: Annotated[Array, Field("law of the occupied units", ("units",), probability=True, distribution=True)]


@result
class Signals(NamedTuple):
    """A loss system whose customers draw a new demand at each signal."""

    blocking: Annotated[Array, Field("B1, chance that an arrival is turned away", probability=True)]
    signal_blocking: Annotated[Array, Field("B2, chance that the demand after a signal does not fit", probability=True)]
    termination: Annotated[Array, Field("B3, chance that an accepted customer is dropped", probability=True)]
    mean_customers: Annotated[Array, _CUSTOMERS]
    mean_occupied: Annotated[Array, _OCCUPIED]
    converged: Annotated[Array, Field("whether the fixed point was reached")]
    iterations: Annotated[Array, Field("steps that the fixed point took")]


class Estimate(NamedTuple):
    """A result, and what the FFT path knows of its errors. On the direct path those fields are None."""

    result: Any
    sound: Array | None = None
    """Whether the errors are within tolerance."""
    size: Annotated[Array | None, Field(greatest=True)] = None
    """Each probability, divided by the value at which the absolute and the relative tolerance are equal."""
    relative_error: Annotated[Array | None, Field(greatest=True)] = None
    """The relative error of each probability, divided by the relative tolerance."""

    @classmethod
    def of(
        cls, result: Any, sound: Array, values: Array, errors: Array, fft: Tolerance, gains: Any = 1.0
    ) -> "Estimate":
        """Return the estimate for the probabilities `values`, whose `errors` may grow by `gains` in other results."""
        values, errors, gains = lax.stop_gradient((values, errors, gains))
        relative = jnp.where(errors < values, errors / values, errors > 0) / fft.relative
        size = values * gains * fft.relative / fft.absolute
        return cls(result, sound & fft.allows(errors, values, gains), size, relative)

    def attempt(self, blended: bool) -> Attempt[Any]:
        """Return the result as an attempt, which asks for the direct path if it is out of tolerance.

        `blended` says that it was interpolated between whole sizes. A geometric blend has the relative error of its
        worse end, however small that end is.
        """
        if self.sound is None or self.size is None or self.relative_error is None:
            return Attempt(self.result, 0)
        magnified = (self.relative_error > 0.5) & (self.size * self.relative_error > 1)
        needs_direct = ~self.sound | (blended & magnified.any())
        return Attempt(self.result, needs_direct.astype(jnp.int8))


def _fixed_tilt(cell: Cell, w: Array) -> Tilt:
    """Return the tilt for the load `w`, which is by units asked for."""
    return find_tilt(cell, [w], jnp.ones_like, w.sum())[0]


def _by_fft(cell: Cell, w: Array, tilt: Tilt, fft: Tolerance) -> State:
    """Return the stationary law by the FFT. `w` (units,) is the load that asks for each number of units."""
    transform = FftPath(cell, w, tilt, fft, stretch=4)
    return transform.state(transform.of(w), transform.first_moment(w))


def loss(loads: Array, cell: Cell, demands: list[Demand], fft: Tolerance | None) -> Estimate:
    """Return the results of `resource.loss`. `loads` is by class, and `fft` is None for the direct path."""
    w = sum((loads[i] * demand.pmf for i, demand in enumerate(demands)), jnp.zeros(()))
    tilt = _fixed_tilt(cell, w)

    def results(state: State) -> Loss:
        customers = (state.open * jnp.cumsum(w)).sum()
        blocking = jnp.stack([state.blocking(demand) for demand in demands])
        return Loss(blocking, customers, state.mean_occupied(cell, w), cell.mirror(state.open + state.full))

    if fft is None:
        return Estimate(results(directly(cell, w, tilt)))
    state = _by_fft(cell, w, tilt, fft)
    assert state.errors is not None
    found = results(state)
    noise, full_noise, wrapped, decay = state.errors
    trusted = fft.allows((noise + full_noise + wrapped) * decay, state.open + state.full)
    errors = jnp.stack([state.blocking_error(demand, fft) for demand in demands])
    return Estimate.of(found, trusted, found.blocking, errors, fft)


class Traffic(NamedTuple):
    """Arrivals and signals, with the service rate as the unit of time."""

    load: Array  # λ/μ
    signals: Array  # γ/μ, the rate of signals to one customer
    demand: Demand
    signal_demand: Demand

    def loads(self, customers: Array) -> tuple[Array, Array]:
        """Return the loads ρ1 of arrivals and ρ2 of signalled customers. A stay ends with a service or a signal."""
        return self.load / (1 + self.signals), customers * (self.signals / (1 + self.signals))

    def mix(self, customers: Array, first: Any, second: Any) -> Any:
        """Return ρ1 first + ρ2 second, at this mean number of customers."""
        fresh, signalled = self.loads(customers)
        return jax.tree.map(lambda a, b: fresh * a + signalled * b, first, second)

    def offered(self, customers: Array) -> Array:
        """Return w, the load by units asked for, at this mean number of customers."""
        return self.mix(customers, self.demand.pmf, self.signal_demand.pmf)

    def flows(self, state: State, customers: Array, dropped: Array) -> tuple[Array, Array]:
        """Return the rates at which customers leave and enter: Ñ (μ + γ B2) and λ (1 − B1)."""
        return customers * (1 + self.signals * dropped), self.load * state.acceptance(self.demand)

    def results(self, state: State, occupied: Array, dropped: Array, found: Solution) -> Signals:
        """Return the results at the fixed point `found`, whose value is the mean number of customers."""
        dropped = dropped - lax.stop_gradient(jnp.minimum(dropped, 0))  # round-off may have left it below 0
        # Equation (9) is γ B2/(μ + γ B2) at the fixed point, a form that holds at no load too.
        termination = self.signals * dropped / (1 + self.signals * dropped)
        return Signals(state.blocking(self.demand), dropped, termination, found.value, occupied, *found[1:])

    def estimate(self, state: State, found: Signals, fft: Tolerance, balanced: Any = True) -> Estimate:
        """Return a result of the FFT path with its errors. `balanced` says whether the flows were found to agree."""
        errors = jnp.stack([state.blocking_error(demand, fft) for demand in (self.demand, self.signal_demand)])
        values = jnp.stack([found.blocking, found.signal_blocking])
        gains = jnp.stack([1.0, jnp.maximum(self.signals, 1)])  # `termination` is about γ/μ times B2
        return Estimate.of(found, found.converged & balanced, values, errors, fft, gains)


def _fluid(cell: Cell, traffic: Traffic) -> tuple[Tilt, Array, Array]:
    """Return the tilt, a first guess of the mean number of customers by a fluid approximation, and a bound on it."""
    max_customers = jnp.minimum(traffic.load, cell.servers)

    def customers(mass: Array) -> Array:
        """Return the mean number of customers, if each demand fits with the chance that its tilted mass gives."""
        rate_of_leaving = 1 + traffic.signals * jnp.maximum(1 - mass[1], 0)
        return jnp.minimum(traffic.load * mass[0] / rate_of_leaving, max_customers)

    pmfs = [traffic.demand.pmf, traffic.signal_demand.pmf]
    tilt, mass = find_tilt(cell, pmfs, lambda mass: jnp.stack(traffic.loads(customers(mass))), traffic.load)
    return tilt, *lax.stop_gradient((customers(mass), max_customers))


def two_flow(cell: Cell, traffic: Traffic, fft: Tolerance | None) -> Estimate:
    """Return the results of `resource.signals`: the paper's fixed point, at which as many customers leave as enter."""
    tilt, guess, max_customers = _fluid(cell, traffic)

    def flows(state: State, customers: Array) -> tuple[Array, Array]:
        return traffic.flows(state, customers, state.blocking(traffic.signal_demand))

    def finish(state_at: Callable[[Array], State], found: Solution) -> tuple[Signals, State]:
        """Return the results and the law at the root `found`, with their derivatives."""
        customers = implicit_root(lambda x: jnp.subtract(*flows(state_at(x), x)), found.value)
        state, found = state_at(customers), found._replace(value=customers)
        occupied = state.mean_occupied(cell, traffic.offered(customers))
        return traffic.results(state, occupied, state.blocking(traffic.signal_demand), found), state

    def direct() -> Signals:
        def state_at(customers: Array) -> State:
            return directly(cell, traffic.offered(customers), tilt)

        def residual(x: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: jnp.subtract(*flows(state_at(x), x)), (x,), (jnp.ones_like(x),))

        rtol = float(precision().eps) ** 0.6
        root = without_derivatives(lambda: search_root(residual, guess, 0, max_customers, rtol=rtol))
        return finish(state_at, root)[0]

    if fft is None:
        return Estimate(direct())

    # The spectrum is linear in Ñ, so two transforms serve every step.
    transform = FftPath(cell, traffic.offered(guess), tilt, fft, stretch=2.45)
    pmfs = traffic.demand.pmf, traffic.signal_demand.pmf
    spectra = [transform.of(pmf) for pmf in pmfs]
    moments = [transform.first_moment(pmf) for pmf in pmfs]

    def search() -> Solution:
        mean = transform.mean_customers()

        def residual(x: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: x - mean(traffic.mix(x, *spectra)), (x,), (jnp.ones_like(x),))

        rough = search_root(residual, guess, 0, max_customers, rtol=3e-7, cap=20)
        return rough._replace(value=jnp.where(rough.converged, rough.value, guess))

    rough = without_derivatives(search)
    found, state = finish(lambda x: transform.state(traffic.mix(x, *spectra), traffic.mix(x, *moments)), rough)
    leaving, entering = flows(state, rough.value)
    return traffic.estimate(state, found, fft, jnp.abs(leaving - entering) <= fft.relative / 100 * entering)


def refined(cell: Cell, traffic: Traffic, fft: Tolerance | None) -> Estimate:
    """Return the results of `resource.signals_refined`, which balances the flow into each holding size j.

    The unknown (units,) is Σ_i w_i g_max(i,j) / g_j, the mean number of customers who could move to j units. Here w_i
    is the load that asks for i units, and g_j the chance that j more units fit.
    """
    tilt, guess, _ = _fluid(cell, traffic)
    decay = jnp.exp(tilt.log * cell.units)
    # A size matters by how often it is drawn and fits. The iteration sees each unknown scaled by the root of that.
    often = lax.stop_gradient(traffic.signal_demand.pmf * decay)
    scale = jnp.sqrt(ratio(often, often.sum()) + precision().eps ** 2) / (guess + precision().eps)

    def solve(law: Callable[[Cell, Array, Tilt], State], noise: float) -> tuple[Signals, State]:
        """Return the results and the law, with `law` as the path, whose probabilities err by `noise`."""

        def step(y: Array) -> Array:
            """Return the next scaled unknowns of the fixed point."""
            w = traffic.offered(y / scale)
            free = law(cell, w, tilt).open
            fits = sums_after(free) + free
            floor = noise * lax.stop_gradient(fits[0]) * decay  # keeps a ratio of two round-offs out
            return scale * (jnp.cumsum(w) + ratio(sums_after(w * fits), jnp.abs(fits) + floor))

        def outcome(y: Array) -> tuple[State, Array, Array]:
            """Return the law, the mean number of customers, and the chance that a signal drops its customer."""
            w = traffic.offered(y / scale)
            state = law(cell, w, tilt)
            movers = state.open * jnp.cumsum(w)  # by the units that they would have, their own included
            alone = traffic.signal_demand.tail[jnp.asarray(cell.capacity).astype(int)]
            dropped = ratio((movers * traffic.signal_demand.tail).sum(), movers.sum(), alone)
            return state, movers.sum(), dropped

        def search() -> Solution:
            rtol = float(precision().eps) ** 0.7
            found = anderson(step, scale * guess, rtol=rtol, positive=True)
            if precision().bits == 64:
                return found

            # Frequent signals magnify round-off in the overall level by γ/μ, but not in the balance of all customers.
            def imbalance(level: Array) -> Array:
                leaving, entering = traffic.flows(*outcome(level * found.value))
                return ratio(leaving - entering, entering)

            return found._replace(value=found.value * search_root(imbalance, 1, 0.5, 2, first_derivative=1.0).value)

        found = without_derivatives(search)
        y = implicit_fixed_point(step, found.value)
        state, customers, dropped = outcome(y)
        occupied = state.mean_occupied(cell, traffic.offered(y / scale))
        return traffic.results(state, occupied, dropped, found._replace(value=customers)), state

    if fft is None:
        return Estimate(solve(directly, 0.0)[0])
    found, state = solve(functools.partial(_by_fft, fft=fft), FLOAT64.absolute)
    return traffic.estimate(state, found, fft)
