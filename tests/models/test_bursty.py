"""A link with bursty and smooth classes, against its states one by one."""

import itertools

import jax
import mpmath
import numpy as np
import pytest

from qjax import design, multirate


def class_law(load, peakedness, max_calls):
    """Return the weight and the rate of new calls at each number of calls, in 50 digits."""
    load, peakedness = mpmath.mpf(str(load)), mpmath.mpf(str(peakedness))
    rates = [max(mpmath.chop(load + (peakedness - 1) * x, 1e-45), 0) / peakedness for x in range(max_calls + 1)]
    return list(itertools.accumulate(range(max_calls), lambda w, x: w * rates[x] / (x + 1), initial=1)), rates


def by_states(loads, peakedness, demands, capacity):
    """Return the time and call congestion, 1 − carried/offered, and Z × the rate of refusals/offered, by class."""
    laws = [class_law(a, z, capacity // t) for a, z, t in zip(loads, peakedness, demands, strict=True)]
    total, sums = 0, np.zeros((len(loads), 4), object)
    for calls in itertools.product(*(range(capacity // t + 1) for t in demands)):
        free = capacity - np.dot(calls, demands)
        if free >= 0:
            weight = mpmath.fprod(law[0][x] for law, x in zip(laws, calls, strict=True))
            total += weight
            for i, x in enumerate(calls):
                full, rate = int(free < demands[i]), laws[i][1][x]
                sums[i] += [weight * full, weight * rate * full, weight * rate, weight * x]
    time, refusals, starts, carried = sums.T / total
    return np.array([time, refusals / starts, 1 - carried / loads, refusals * peakedness / loads], float)


def test_worked_examples():
    smooth = multirate.bursty(loads=[1.2, 0.6], peakedness=0.8, demands=[1, 3], capacity=8)
    expected = [[0.0246139479, 0.1267051329], [0.0200556409, 0.0679771353], [0.0161091285, 0.0551312410]]
    np.testing.assert_allclose(smooth[:3], expected, atol=1e-10)
    peaked = multirate.bursty(loads=[6, 1.5], peakedness=[3, 1], demands=[1, 4], capacity=30)
    expected = [[0.0028222277, 0.0168779766], [0.0055142427, 0.0168779766], [0.0163622768, 0.0168779766]]
    np.testing.assert_allclose(peaked[:3], expected, atol=1e-10)
    assert peaked.lost_share == pytest.approx((0.0163622768 + 0.0168779766) / 2)
    assert peaked.mean_occupied == pytest.approx(12 * (1 - peaked.lost_share))


@pytest.mark.parametrize("seed", range(8))
def test_equals_the_sum_over_states(seed):
    rng, demands = np.random.default_rng(seed), [3, 1, 2]
    peakedness = rng.choice([0.1, 0.5, 0.8, 1, 1.5, 12], 3)
    sources_are_whole = seed % 2
    loads = np.round(rng.integers(1, 12, 3) * np.where(peakedness < 1, 1 - peakedness, 0.7), 9)
    loads = loads if sources_are_whole else np.round(loads * 0.83, 9)
    found = multirate.bursty(loads=loads, peakedness=peakedness, demands=demands, capacity=np.arange(15))
    for capacity in (0, 2, 7, 14):
        time, call, by_carried, by_refusals = by_states(loads, peakedness, demands, capacity)
        np.testing.assert_allclose(np.array(found[:3])[:, capacity], [time, call, by_refusals], rtol=1e-11)
        assert found.mean_occupied[capacity] == pytest.approx((loads * (1 - by_carried)) @ demands, rel=1e-11)
        if sources_are_whole:
            np.testing.assert_allclose(found.traffic_congestion[capacity], by_carried, rtol=1e-11, atol=1e-15)


def test_a_peakedness_of_one_is_the_poisson_link():
    link = {"loads": [[4, 9, 2], [0, 1e-9, 0], [0, 0, 0], [1, 1e307, 1]], "demands": [3, 1, 2], "capacity": 13.5}
    found, expected = multirate.bursty(**link, peakedness=1), multirate.link(**link)
    np.testing.assert_allclose(found[:3], [expected.blocking] * 3, rtol=1e-11, atol=1e-250)
    np.testing.assert_allclose(found.mean_occupied[:3], expected.mean_occupied[:3], rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("float64", "rtol", "atol"), [(True, 1e-9, 1e-250), (False, 1e-3, 1e-12)])
def test_keeps_its_digits_at_ten_thousand_units(float64, rtol, atol):
    loads = np.array([[5000, 120], [4000, 80], [9000, 400], [4800, 110.0]])
    peakedness, demands, capacity = np.array([[0.5, 0.25], [0.2, 2], [0.9, 0.5], [6, 1.5]]), [1, 40], 10_000
    with jax.enable_x64(float64):
        found = np.array(multirate.bursty(loads=loads, peakedness=peakedness, demands=demands, capacity=capacity)[:3])
    for row in range(len(loads)):
        (small, rates), (large, large_rates) = map(class_law, loads[row], peakedness[row], (capacity, capacity // 40))
        rooms = [capacity - 40 * x for x in range(len(large))]

        def total(weights, large_weights, top=capacity + 1, rooms=rooms):
            """Return the weight of the states with fewer than `top` free units."""
            below = [0, *itertools.accumulate(weights)]
            parts = [mpmath.fsum(weights[max(n + 1 - top, 0) : n + 1]) if top <= 40 else below[n + 1] for n in rooms]
            return mpmath.fdot(parts, large_weights)

        whole = total(small, large)
        arriving = (np.multiply(small, rates), large), (small, np.multiply(large, large_rates))
        for i, seen in enumerate(arriving):
            refusals = total(*seen, demands[i])
            traffic = refusals / whole * peakedness[row, i] / loads[row, i]
            expected = [total(small, large, demands[i]) / whole, refusals / total(*seen), traffic]
            np.testing.assert_allclose(found[:, row, i], np.array(expected, float), rtol, atol)


@pytest.mark.slow
def test_slopes_at_no_load_and_at_a_peakedness_of_one():
    def congestions(x):
        return jax.numpy.stack(multirate.bursty(loads=x[:2], peakedness=x[2:], demands=[1, 2], capacity=5)[:3])

    slopes = jax.jit(jax.jacrev(congestions))
    for x in np.array([[0, 1.3, 3, 0.7], [2.1, 0, 0.6, 0.5], [2, 1, 1, 1], [0, 0, 2, 0.5]]):
        ahead = [[congestions(x + k * step) for step in 1e-5 * np.eye(4)] for k in range(3)]
        expected = np.tensordot([-1.5e5, 2e5, -0.5e5], np.array(ahead), 1)
        np.testing.assert_allclose(np.moveaxis(slopes(x), -1, 0), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_the_required_capacity_rounds_up_to_the_smallest_and_has_a_gradient():
    def required(peakedness):
        fixed = {"loads": [58.7], "peakedness": peakedness[None], "demands": [1]}
        return design.required(multirate.bursty, "capacity", {"traffic_congestion": 0.01}, fixed, high=128)

    capacity, slope = jax.value_and_grad(required)(np.float64(2.6))
    fixed = {"loads": [58.7], "peakedness": 2.6, "demands": [1]}
    assert np.ceil(capacity) == design.smallest(multirate.bursty, "capacity", {"lost_share": 0.01}, fixed).value == 87
    np.testing.assert_allclose(slope, (required(np.float64(2.6001)) - required(np.float64(2.5999))) / 2e-4, rtol=1e-6)
