"""Radio coverage against mpmath and a quadrature over the disc, the CQI tables as published, and cells as chains."""

import doctest

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special

import qjax
from qjax import radio, resource
from qjax.dist import Table
from qjax.models.radio import blocks, cqi
from tests.helpers import assert_matches

THRESHOLDS = np.array([-6.0, 0.0, 8.0, 16.0])
TRAFFIC = {"arrival_rate": 4.0, "service_rate": 1.0, "signal_rate": 2.0, "servers": 8, "capacity": 24, "guard": 2}

# The column "efficiency" of 3GPP TS 38.214, tables 5.2.2.1-2 to 5.2.2.1-5; docs/models/radio.md names the sources.
EFFICIENCIES = {
    1: ".1523 .2344 .3770 .6016 .8770 1.1758 1.4766 1.9141 2.4063 2.7305 3.3223 3.9023 4.5234 5.1152 5.5547",
    2: ".1523 .3770 .8770 1.4766 1.9141 2.4063 2.7305 3.3223 3.9023 4.5234 5.1152 5.5547 6.2266 6.9141 7.4063",
    3: ".0586 .0977 .1523 .2344 .3770 .6016 .8770 1.1758 1.4766 1.9141 2.4063 2.7305 3.3223 3.9023 4.5234",
    4: ".1523 .3770 .8770 1.4766 2.4063 3.3223 3.9023 4.5234 5.1152 5.5547 6.2266 6.9141 7.4063 8.3301 9.2578",
}


def shares(edge_sinr, exponent, shadowing, thresholds=THRESHOLDS):
    return radio.coverage(edge_sinr=edge_sinr, exponent=exponent, shadowing=shadowing, thresholds=thresholds).shares


def exact_shares(edge_sinr, exponent, shadowing):
    with mpmath.workdps(400):
        gain, sigma = 5 * mpmath.mpf(exponent) / mpmath.log(10), mpmath.mpf(shadowing)
        below = [0]
        for threshold in THRESHOLDS:
            z, k = (threshold - mpmath.mpf(edge_sinr)) / sigma, sigma / gain
            below.append(mpmath.ncdf(z) - mpmath.exp(k * k / 2 - k * z) * mpmath.ncdf(z - k))
        return np.diff([*below, 1]).astype(float)


def test_coverage_has_the_known_values_and_equals_a_quadrature_over_the_disc():
    found = radio.coverage(edge_sinr=3, exponent=3.5, shadowing=7, thresholds=THRESHOLDS)
    known = [0.0310173616, 0.1022240832, 0.2982729016, 0.3088009822, 0.2596846714]
    np.testing.assert_allclose(found.shares, known, rtol=1e-8)
    assert found.outage == found.shares[0]
    below, _ = integrate.quad_vec(lambda d: 2 * d * special.ndtr((THRESHOLDS - 3 + 35 * np.log10(d)) / 7), 0, 1)
    np.testing.assert_allclose(np.cumsum(found.shares)[:-1], below, rtol=1e-8)


def test_coverage_keeps_its_digits_in_both_tails_and_with_little_shadowing():
    rng = np.random.default_rng(0)
    shadowing, exponent = 10 ** rng.uniform(-5, 1.5, 60), 10 ** rng.uniform(-0.5, 0.8, 60)
    edge = np.append(-6 + shadowing[:40] * rng.uniform(-8, 30, 40), rng.uniform(-300, 40, 20))
    edge, exponent, shadowing = (x.astype(np.float32).astype(float) for x in (edge, exponent, shadowing))
    exact = np.array([exact_shares(*point) for point in zip(edge, exponent, shadowing, strict=True)])
    np.testing.assert_allclose(shares(edge, exponent, shadowing), exact, rtol=1e-9, atol=1e-250)
    with jax.enable_x64(False):
        np.testing.assert_allclose(shares(edge, exponent, shadowing), exact, rtol=1e-3, atol=1e-15)


def test_without_shadowing_the_bands_are_rings_and_the_gradients_are_right():
    def rings(edge):
        return np.diff([1, *np.minimum(10 ** (2 * (edge - THRESHOLDS) / 35), 1), 0]) * -1

    np.testing.assert_allclose(shares(3.0, 3.5, 0.0), rings(3), rtol=1e-13)
    np.testing.assert_allclose(shares(0.0, 3.5, 0.0), rings(0), rtol=1e-13)
    gradients = jax.jit(jax.jacrev(shares, (0, 2)))
    by_edge, by_shadowing = gradients(3.0, 3.5, 0.0)
    np.testing.assert_allclose(by_edge, (rings(3 + 1e-6) - rings(3 - 1e-6)) / 2e-6, atol=1e-9)
    np.testing.assert_allclose(by_shadowing, 0, atol=1e-100)
    # With a threshold exactly at the edge's mean, a little shadowing puts a share in proportion below it.
    np.testing.assert_allclose(gradients(0.0, 3.5, 0.0)[1][1], exact_shares(0, 3.5, 1e-9)[1] / 1e-9, rtol=1e-8)


def test_equal_thresholds_leave_a_band_empty_and_falling_ones_are_refused():
    assert shares(3.0, 3.5, 7.0, np.array([-6.0, 0.0, 0.0, 16.0]))[2] == 0
    with pytest.raises(ValueError, match="thresholds must be in rising order, got -1 at index 2"):
        shares(3.0, 3.5, 7.0, [-6, 0, -1, 16])


@pytest.mark.parametrize("table", EFFICIENCIES)
def test_block_rates_follow_the_published_tables(table):
    published = np.array(["0", *EFFICIENCIES[table].split()], float)
    np.testing.assert_allclose(radio.block_rates(table, 15e3, overhead=0) / 168_000, published, atol=5.1e-5)
    both = radio.block_rates(table, [30e3, 120e3], layers=2)
    np.testing.assert_allclose(both / (168_000 * 2 * 0.86) / [[2], [8]], [published] * 2, atol=5.1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: radio.block_rates(5, 30e3), r"table must be a whole number in \[1, 4\], got 5"),
        (lambda: radio.block_rates(1, 30), "spacing must be in Hz"),
        (lambda: radio.block_rates(1, 30e3, overhead=14), "overhead must"),
        (lambda: radio.demand([1, 2], [1, 2, 3], 1), "an entry for every band"),
        (lambda: radio.demand([0, 0], [1, 2], 1), "shares must have an entry above 0"),
        (lambda: radio.cell(**TRAFFIC, shares=[0, 0], block_rates=[1, 2], bitrate=1), "shares must have an entry"),
        (lambda: radio.cell(**TRAFFIC, shares=[1, 1, 1], block_rates=[1, 2], bitrate=1), "3 entries along the band"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_examples_in_the_help_run():
    assert [tuple(doctest.testmod(module)) for module in (blocks, cqi)] == [(0, 2), (0, 2)]


def test_demand_rounds_up_counts_outage_and_broadcasts():
    law = radio.demand([10, 20, 0, 30, 40], [0, 0.3, 0.4, 0.5, 0.9], [0.9, 1.0])
    np.testing.assert_allclose(law.pmf(5), [[0, 0.4, 0.3, 0.2, 0], [0, 0, 0.7, 0, 0.2]])
    np.testing.assert_allclose(law.tail(5)[0], [1, 0.6, 0.3, 0.1, 0.1])
    assert np.isinf(law.mean).all()
    assert radio.demand([0, 1, 1], [0, 1, 3], 3).mean == 2
    draws = law.sample(jax.random.key(0), (4000, 2))[:, 0]
    np.testing.assert_allclose([np.mean(draws == k) for k in (1, 2, 3, np.inf)], [0.4, 0.3, 0.2, 0.1], atol=0.03)


def test_demand_works_in_a_resource_model_as_the_table_does():
    law, table = radio.demand([1, 3, 6], [0, 1e5, 4e5], 3e5), np.zeros(30)
    table[[29, 3, 1]] = 0.1, 0.3, 0.6
    sizes = {"loads": [4.0], "servers": 8, "capacity": 12}
    swept = qjax.sweep(resource.loss, {"demands.0.bitrate": [3e5]}, sizes | {"demands": [law]})
    np.testing.assert_allclose(swept.blocking[0], resource.loss(**sizes, demands=[Table(table)]).blocking, rtol=1e-12)


@pytest.mark.parametrize("method", ["fast", pytest.param("elimination", marks=pytest.mark.slow)])
def test_a_cell_with_one_band_is_the_chain_with_a_constant_demand_and_so_erlangs_system(method):
    found = radio.cell(**TRAFFIC, shares=[0, 7, 0], block_rates=[0, 3e5, 9e5], bitrate=1e6, method=method)
    np.testing.assert_allclose(found.blocking, qjax.erlang_b(4.0, 5), rtol=1e-8)
    assert found.termination <= 1e-15


@pytest.mark.slow
def test_a_cell_equals_the_chain_on_its_table_of_blocks():
    for bands, rates, table in ([1], [3e5], {4: 1}), ([1, 3, 6], [0, 3e5, 9e5], {25: 0.1, 4: 0.3, 2: 0.6}):
        law = Table([table.get(units, 0) for units in range(26)])
        chain = resource.signals_chain(**TRAFFIC, demand=law, signal_demand=law, method="fast")
        found = radio.cell(**TRAFFIC, shares=bands, block_rates=rates, bitrate=1e6)
        assert_matches(found, chain._asdict(), atol=1e-15)


def test_with_all_users_in_outage_all_are_blocked():
    found = radio.cell(**TRAFFIC, shares=[5, 0, 0], block_rates=[0, 3e5, 9e5], bitrate=1e6, method="fast")
    assert (found.blocking, found.mean_customers, found.mean_occupied) == (1, 0, 0)
    assert np.isfinite(jnp.hstack(found)).all()


@pytest.mark.slow
@pytest.mark.parametrize("bands", [[0.0, 3.0, 6.0], [1.0, 0.0, 6.0], [5.0, 0.0, 0.0]])
def test_the_gradient_in_an_empty_band_is_the_one_sided_one(bands):
    def blocking(counts):
        return radio.cell(**TRAFFIC, shares=counts, block_rates=[0, 3e5, 9e5], bitrate=1e6).blocking

    bands = np.array(bands)
    differences = [(blocking(bands + step) - blocking(bands)) / 1e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(blocking)(bands), differences, rtol=1e-3, atol=1e-7)


def test_a_model_with_no_formula_for_a_radio_demand_says_what_to_pass():
    with pytest.raises(ValueError, match=r"no formula for a RadioDemand\. Pass qjax\.dist\.Table"):
        qjax.fractional.unlimited(load=1, demand=qjax.radio.demand([1, 3], [1e5, 3e5], 6e5), at=10)
