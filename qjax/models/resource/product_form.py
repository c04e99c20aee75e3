"""The product form (1) of a loss system with random demands, by direct convolution or by a tilted FFT.

With w[j] the load that asks for j units, k customers hold r units with weight w^{*k}[r]/k!. Both paths work on
w[j] θ^j, with θ chosen so that the bulk of the weight lies within the capacity. θ carries no derivative.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.averages import mean_decay
from qjax._numerics.roots import search_root, without_derivatives
from qjax._numerics.special import precision
from qjax.models.resource.series import Spectrum, sequence_series, spectrum_mean, spectrum_series

_LIFT = 10.0  # the log of the most by which a tilt above 1 raises the top of the law


class Tolerance(NamedTuple):
    """What the FFT path owes its caller: each probability within `absolute` + `relative` × its value."""

    absolute: float
    relative: float
    depth: float
    """Wrap-around and skipped frequencies are aimed at e^−depth."""
    lifts: bool
    """Whether a law that seldom reaches the capacity is tilted towards it."""

    def allows(self, errors: Array, values: Array, gains: Any = 1.0) -> Array:
        """Whether estimated errors, which may grow by `gains` in other results, are within half of this."""
        return jnp.all(errors <= (self.absolute / gains + self.relative * values) / 2)


FLOAT64 = Tolerance(1e-13, 1e-8, depth=33.0, lifts=False)
FLOAT32 = Tolerance(1e-15, 5e-4, depth=38.0, lifts=True)  # three digits down to 1e-12


class Cell(NamedTuple):
    """The servers and the capacity as whole numbers, which may be traced, and the bounds that shape the arrays."""

    servers: Array
    capacity: Any
    max_servers: int
    max_capacity: int

    @property
    def units(self) -> np.ndarray:
        """The numbers of units from 0 to `max_capacity`."""
        return np.arange(self.max_capacity + 1.0)

    def within(self, x: Array) -> Array:
        """Return `x`, which is by units, with zeros beyond the capacity."""
        return x if isinstance(self.capacity, int) else jnp.where(self.units <= self.capacity, x, 0.0)

    def mirror(self, x: Array) -> Array:
        """Return x[capacity − k] for each k. That turns units occupied into units free, and back."""
        x = x[: self.max_capacity + 1][::-1]
        if isinstance(self.capacity, int):
            return x
        unused = (self.max_capacity - self.capacity).astype(int)
        return lax.dynamic_slice_in_dim(jnp.pad(x, (0, len(x))), unused, len(x))


class Demand(NamedTuple):
    """A demand law on a system's units."""

    pmf: Array  # zero beyond the capacity
    tail: Array  # P(demand > k)


class Errors(NamedTuple):
    """Estimated errors of the FFT path, as probabilities."""

    noise: Array  # round-off in an entry of `open` with no units free
    full_noise: Array  # round-off in an entry of `full` with no units free
    wrapped: Array  # all the weight that wrapped around
    decay: Array  # by the units free: the factor by which the three errors above fall


class State(NamedTuple):
    """The stationary law, by the number of free units."""

    open: Array  # with a server free
    full: Array  # with every server busy
    errors: Errors | None

    def blocking(self, demand: Demand) -> Array:
        """Return the chance that this demand is turned away: equations (5) and (6), as a sum of positive terms."""
        return (self.full + self.open * demand.tail).sum()

    def acceptance(self, demand: Demand) -> Array:
        """Return the chance that this demand is let in, as a sum of positive terms."""
        fits = jnp.where(demand.tail < 0.5, 1 - demand.tail, jnp.cumsum(demand.pmf))
        return (self.open * fits).sum()

    def mean_occupied(self, cell: Cell, w: Array) -> Array:
        """Return the mean of the occupied units, equation (7). `w` is the load by units asked for."""
        mean = ((self.open + self.full) * (cell.capacity - cell.units)).sum()
        if self.errors is None:
            return mean
        # At light load the FFT's round-off would swamp that sum, so the units that are admitted are counted instead.
        offered = w * cell.units
        light = offered.sum() < 1
        admitted = (self.open * jnp.cumsum(jnp.where(light, offered, 0))).sum()
        return jnp.where(light, admitted, mean)

    def blocking_error(self, demand: Demand, tolerance: Tolerance) -> Array:
        """Return the estimated error of `blocking` on the FFT path. It is infinite if the whole law is in doubt."""
        assert self.errors is not None
        noise, full_noise, wrapped, decay = self.errors
        # Round-off adds up over the entries as the root of the sum of its squares.
        spread = jnp.sqrt(jnp.maximum(decay, decay**2).sum())
        in_tail = jnp.sqrt(jnp.maximum(demand.tail, (demand.tail * decay) ** 2).sum())
        error = noise * in_tail + full_noise * spread + wrapped * jnp.maximum((demand.tail * decay).max(), 1)
        overall = (noise + full_noise) * spread + wrapped * decay.max()
        return jnp.where(overall <= tolerance.relative / 10, error, jnp.inf)


class Tilt(NamedTuple):
    """log θ, and the mean and the spread of the occupancy under it."""

    log: Array
    mean: Array
    dispersion: Array  # variance over twice the mean: the mean demand, if demands were exponential


def find_tilt(
    cell: Cell, pmfs: Sequence[Array], loads: Callable[[Array], Array], max_load: Array
) -> tuple[Tilt, Array]:
    """Return the tilt that brings the mean occupancy down to the capacity, and each class's tilted mass.

    `loads` gives each class's load from the classes' tilted masses; `max_load` bounds their sum.
    """
    servers, target = jnp.maximum(cell.servers, 1), jnp.maximum(cell.capacity, 1.0)
    powers = np.stack([cell.units**k for k in range(3)], -1)

    def moments(s: Array) -> Array:
        """Return Σ j^k pmf[j] e^(sj) by (k, class), for k = 0, 1 and 2."""
        tilt = jnp.exp(s * cell.units)
        return jnp.stack([jnp.matmul(pmf * tilt, powers, precision=lax.Precision.HIGHEST) for pmf in pmfs], -1)

    def excess(mass: Array, first: Array) -> Array:
        """Return the logarithm of the mean occupancy over the capacity, from each class's tilted mass and mean."""
        rates = loads(mass)
        share_served = jnp.minimum(1, servers / (rates * mass).sum())
        return jnp.log((rates * first).sum() * share_served / target)

    def residual(s: Array) -> tuple[Array, Array]:
        """Return the excess at the log tilt s, or 0 within a third of a standard deviation, and its derivative."""
        m = moments(s)
        value, derivative = jax.jvp(excess, (m[0], m[1]), (m[1], m[2]))
        mass, first, second = (m * loads(m[0])).sum(-1)
        variance = second / first - jnp.where(mass > servers, first / mass, 0.0)
        return jnp.where(value**2 < 0.1 * variance / target + 1e-10, 0.0, value), derivative

    def search() -> tuple[Tilt, Array]:
        s = search_root(residual, 0.0, -jnp.log1p(max_load), 0.0, rtol=1e-5).value
        m = moments(s)
        mass, first, second = (m * loads(m[0])).sum(-1) + precision().tiny
        return Tilt(s, first * jnp.minimum(1, servers / mass), second / (2 * first)), m[0]

    return without_derivatives(search)


def lifted(cell: Cell, w: Array, tilt: Tilt) -> Tilt:
    """Return `tilt`, or a tilt above 1 if the capacity is seldom reached.

    Lifting the top of the law keeps it above the round-off in the bulk. Chernoff's bound at a steeper tilt shows that
    the capacity is seldom reached, and that little of the tilted law wraps around. The bulk rises less than twofold,
    or its round-off would hide the bottom instead.
    """
    w, step = lax.stop_gradient((w, _LIFT / jnp.maximum(cell.capacity, 1.0)))
    growth = (w * jnp.expm1(2.5 * step * jnp.minimum(cell.units, cell.capacity))).sum()
    growth = jnp.minimum(growth, cell.servers * jnp.log1p(growth / (w.sum() + precision().tiny)))
    return tilt._replace(log=jnp.where(growth < 1.5 * _LIFT, jnp.minimum(step, 0.5 / tilt.mean), tilt.log))


def _state(cell: Cell, below: Array, last: Array, log_tilt: Array, errors: Any = None) -> State:
    """Return the stationary law from the weights of the states with a server free (`below`) and with none (`last`).

    Both are by occupied units r, and carry the tilt exp(r × `log_tilt`).
    `errors` are the first three fields of `Errors` on the scale of the series, or None on the direct path.
    """
    below, last = cell.mirror(below), cell.mirror(last)
    # Gapped demands may seldom fill the last units, and untilting from there would lose range in extreme overload.
    peak: Any = 0.0
    if errors is None:
        peak = (jnp.log(lax.stop_gradient(below + last)) + log_tilt * cell.units).max()
    decay = jnp.exp(jnp.minimum(log_tilt * cell.units - peak, 0.6 * precision().maxexp))
    below, last = below * decay, last * decay
    total = (below + last).sum()
    # Dividing in two steps keeps the square of a tiny total out of the derivative.
    size = lax.stop_gradient(jnp.where(total > 0, total, 1.0))
    share = 1 / jnp.where(total > 0, total / size, 1.0)
    if errors is not None:
        noise, full_noise, wrapped = (jnp.where(total > 0, error / size, 1.0) for error in errors)
        errors = Errors(noise, full_noise, wrapped, decay)
    return State(below * (1 / size) * share, last * (1 / size) * share, errors)


def directly(cell: Cell, w: Array, tilt: Tilt) -> State:
    """Return the stationary law by convolutions, in O(servers × capacity²). Even its smallest entries are accurate.

    `w` (units,) is the load that asks for each number of units.
    """
    below, last = sequence_series(w * jnp.exp(tilt.log * cell.units), cell.servers)
    return _state(cell, below, last, tilt.log)


def _fast_length(min_length: float) -> int:
    """Return a length of at least `min_length` that is a multiple of 4 and has no prime factor above 5."""
    odd_parts = [3**a * 5**b for a, b in itertools.product(range(4), repeat=2)]
    return min(odd * 2 ** max(math.ceil(math.log2(min_length / odd)), 2) for odd in odd_parts)


class FftPath:
    """The FFT path: transforms `stretch` times as long as the capacity, tilted further to damp their wrap-around."""

    def __init__(self, cell: Cell, w: Array, tilt: Tilt, tolerance: Tolerance, stretch: float) -> None:
        """Choose the length and the tilt, for a load by units asked for that is about `w`."""
        self.cell, self.depth = cell, tolerance.depth
        self.length = _fast_length(stretch * (cell.max_capacity + 1))
        tilt = lifted(cell, w, tilt) if tolerance.lifts else tilt
        at_wrap = (math.sqrt(self.length) - jnp.sqrt(tilt.mean)) ** 2 / tilt.dispersion  # Chernoff's exponent
        self.log_tilt = tilt.log - jnp.maximum(self.depth - at_wrap, 0) / self.length

    def of(self, w: Array) -> Spectrum:
        """Return the spectrum of the sequence w, after tilting it."""
        spectrum = jnp.fft.rfft(w * jnp.exp(self.log_tilt * self.cell.units), self.length)
        return Spectrum(spectrum.real, spectrum.imag)

    def state(self, w: Spectrum, first_moment: Array) -> State:
        """Return the stationary law from the spectrum of w, with its errors. `first_moment` is Σ j w[j] θ^j."""
        cell, mass = self.cell, lax.stop_gradient(w.real[0])
        spectra = spectrum_series(w, cell.servers, cell.max_servers, self.depth)
        below, last = (jnp.fft.irfft(lax.complex(*spectrum), self.length) for spectrum in spectra)

        # Weight that wraps around lowers the first moment by the length each time, and that moment is known.
        below_sum, last_sum, sequence = lax.stop_gradient((spectra[0].real[0], spectra[1].real[0], below + last))
        rounding = precision().eps * (4 + jnp.minimum(mass, cell.servers))
        true_moment = lax.stop_gradient(first_moment) * below_sum
        wrapped = (true_moment - (sequence * np.arange(self.length)).sum()) / self.length
        wrapped = jnp.maximum(wrapped - rounding * (below_sum + last_sum), 0)

        def noise(total: Array, series: Array) -> Array:
            """Return the round-off in one entry of a series whose sum is `total`."""
            # Each frequency errs by a few eps of frequency 0, and by eps of itself for each customer.
            from_customers = jnp.minimum(mass, cell.servers) * jnp.linalg.norm(lax.stop_gradient(series))
            return precision().eps * (4 * total + from_customers) / math.sqrt(self.length)  # type: ignore[no-any-return]

        return _state(cell, below, last, self.log_tilt, (noise(below_sum, below), noise(last_sum, last), wrapped))

    def first_moment(self, w: Array) -> Array:
        """Return Σ j w[j] θ^j, the first moment of the tilted sequence."""
        return (w * jnp.exp(self.log_tilt * self.cell.units) * self.cell.units).sum()

    def mean_customers(self) -> Callable[[Spectrum], Array]:
        """Return a function from the spectrum of w to the mean number of customers, equation (8).

        It needs no inverse transform, and is good to about 1e-11.
        """
        cell, states = self.cell, self.cell.capacity + 1
        k = np.arange(self.length // 2 + 1)
        turn, tilt = 2 * np.pi / self.length, jnp.exp(self.log_tilt)
        # The sum over r <= R of θ^(R − r) e^(iωr). The infinite geometric sum would count what lies beyond R.
        far = turn * (k * states % self.length)
        xp = np if isinstance(states, int) else jnp
        top = Spectrum(xp.cos(far) - jnp.exp(self.log_tilt * states), xp.sin(far))
        bottom = Spectrum(-tilt + np.cos(turn * k) + (k == 0), jnp.asarray(-np.sin(turn * k)))
        weight = jnp.where(2 * k == self.length, 1.0, 2.0) / (bottom.real**2 + bottom.imag**2)
        real, imag = (weight * part for part in top.times(bottom))
        at_zero = states * mean_decay(-self.log_tilt * states, 0) / mean_decay(-self.log_tilt, 0)
        real = jnp.where(k == 0, at_zero, real)
        return lambda w: spectrum_mean(w, Spectrum(real, imag), cell.servers, cell.max_servers, self.depth - 9)
