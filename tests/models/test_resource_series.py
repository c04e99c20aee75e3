"""The exponential series of a spectrum, against its terms added one by one."""

import jax
import numpy as np
import pytest

from qjax.models.resource.series import Spectrum, plain_series, spectrum_mean, spectrum_series


def parts(z):
    return Spectrum(z.real, z.imag)


# A small mass keeps every tile of the 151 frequencies, of which the last overlaps; a large one skips some.
@pytest.mark.parametrize(("n", "most", "mass"), [(0, 0, 2.0), (7, 9, 3.0), (110, 230, 150.0)])
@pytest.mark.parametrize("branch", ["cpu", "default"])
def test_the_series_their_mean_and_its_slope(monkeypatch, branch, n, most, mass):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **branches: branches[branch](*args))
    rng = np.random.default_rng(n)
    w = mass * np.fft.rfft(rng.dirichlet(np.ones(12)), 300)
    weights = rng.uniform(0.5, 1, 151) + 0.1j * rng.normal(size=151)
    terms = np.cumprod([np.ones(151), *(w / k for k in range(1, n + 1))], 0)
    law = (terms @ weights).real / (terms @ weights).real.sum()
    mean = law @ np.arange(n + 1)

    @jax.jit
    def found(w, n):
        slope = jax.jvp(lambda w: spectrum_mean(w, parts(weights), n, most, 33.0), (w,), (w,))
        return spectrum_series(w, n, most, 33.0), slope

    series, slope = found(parts(w), float(n))
    below, last = (np.asarray(x.real + 1j * x.imag) for x in series)
    expected = np.array([terms[:n].sum(0), terms[n]]) / terms[:, 0].sum()
    np.testing.assert_allclose(np.array([below, last]) / (below + last)[0], expected, atol=1e-12, rtol=0)
    np.testing.assert_allclose(np.array(plain_series(w, n)) / terms[:, 0].sum(), expected, atol=1e-12, rtol=0)
    np.testing.assert_allclose(slope, [mean, law @ (np.arange(n + 1) - mean) ** 2], rtol=1e-9, atol=1e-13)
