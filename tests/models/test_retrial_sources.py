"""The retrial models with a number of sources that is batched, traced or real."""

import jax
import numpy as np
import pytest

from qjax import dist, retrial

# Columns: λ, σ, γ0, γ1, γ2. There is no traffic, light traffic, heavy traffic, and a server that hardly ever succeeds.
RATES = np.array([[0, 2, 0.1, 0.2, 1], [1e-4, 5, 0, 0, 0], [0.8, 2, 0.1, 0.2, 1], [3, 60, 5, 1, 0.01]])
NAMES = ("arrival_rate", "retrial_rate", "idle_failure_rate", "busy_failure_rate", "repair_rate")


def with_derivative(model, sources, **more):
    """Return the float fields of a model at `RATES`, and their derivatives as all the rates grow."""

    def fields(rates):
        found = model(**dict(zip(NAMES, rates.T, strict=True)), sources=sources, service=dist.Uniform(0.5, 1.5), **more)
        return {name: value for name, value in found._asdict().items() if value.dtype.kind == "f"}

    return jax.device_get(jax.jit(lambda rates: jax.jvp(fields, (rates,), (RATES + np.eye(5)[0],)))(RATES))


@pytest.mark.parametrize(
    ("model", "more", "counts"),
    [
        pytest.param(retrial.exact, {}, [1, 4], id="exact"),
        pytest.param(retrial.asymptotic, {}, [4], id="asymptotic", marks=pytest.mark.slow),
        pytest.param(retrial.retrials, {"count": 3}, [4], id="retrials", marks=pytest.mark.slow),
        pytest.param(retrial.delays, {"at": 6.0}, [4], id="delays", marks=pytest.mark.slow),
    ],
)
def test_a_batch_of_sources_under_a_far_bound_equals_each_alone(model, more, counts):
    batch = with_derivative(model, np.array(counts)[:, None], **more, max_sources=140)
    for i, sources in enumerate(counts):
        for found, expected in zip(batch, with_derivative(model, sources, **more), strict=True):
            for name, value in expected.items():
                padded = np.pad(value, [(0, 0), (0, 140 - sources)]) if name == "distribution" else value
                floor = 1e-10 if name.endswith("cdf") else 1e-250
                np.testing.assert_allclose(found[name][i], padded, 1e-9, floor, equal_nan=False, err_msg=name)


@pytest.mark.slow
def test_real_sources_lie_between_the_whole_ones():
    def response(sources, **bound):
        return retrial.exact(**retrial.exact.example | {"sources": sources}, **bound).mean_response

    one, two, three = response(np.array([1, 2, 3]))
    between = jax.jit(jax.vmap(jax.value_and_grad(lambda sources: response(sources, max_sources=3))))
    values, gradients = between(np.array([1.0, 2.25, 3.0, 0.5, 3.5]))
    np.testing.assert_allclose(values, [one, 0.75 * two + 0.25 * three, three, np.nan, np.nan], rtol=1e-12)
    np.testing.assert_allclose(gradients[:3], [two - one, three - two, three - two], rtol=1e-12)
