"""A replay equals a plain event loop in exact arithmetic."""

import itertools
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import design, replay
from qjax.models.replay import refusals

SIX = {"arrivals": [0, 1, 2, 3, 5, 6], "durations": [5, 2, 4, 1, 1, 3], "demands": [2, 1, 3, 1, 4, 1]}
BURSTS = {"arrivals": (60 * np.arange(60)[:, None] + 0.25 * np.arange(30)).ravel(), "durations": 4}
COUNT = 40  # requests in each random log, so that they share compiled code
CAPACITIES = np.arange(13)


def in_order(log, growth):
    """Return each request as (arrival, duration, demand), with the decimals as written."""
    rows = zip(*(np.asarray(log[key]).tolist() for key in ("arrivals", "durations", "demands")), strict=True)
    exact = [(Fraction(str(at)) / Fraction(str(growth)), Fraction(str(span)), k) for at, span, k in rows]
    return sorted(exact, key=lambda request: request[0])


def loss_loop(requests, capacity):
    running, refused = [], []
    for at, span, units in requests:
        running = [(end, held) for end, held in running if end > at]
        if sum(held for _, held in running) + units <= capacity:
            running.append((at + span, units))
        else:
            refused.append(span * units)
    return len(refused) / len(requests), float(sum(refused) / (sum(span * k for _, span, k in requests) or 1))


def queue_loop(requests, capacity, within):
    running, waits, now = [], [], requests[0][0]
    for at, span, units in requests:
        if units <= capacity:
            now = max(now, at)
            while sum(held for end, held in running if end > now) + units > capacity:
                now = min(end for end, _ in running if end > now)
            running.append((now + span, units))
            waits.append(now - at)
    count, served = len(requests), len(waits) or 1
    in_time = sum(wait <= Fraction(str(within)) for wait in waits)
    return in_time / count, sum(w > 0 for w in waits) / served, float(sum(waits) / served), 1 - len(waits) / count


def offered_loop(requests):
    times = sorted({time for at, span, _ in requests for time in (at, at + span)})
    steps = [(b - a, sum(k for at, span, k in requests if at <= a < at + span)) for a, b in itertools.pairwise(times)]
    load = sum(span * held for span, held in steps) / (times[-1] - times[0])
    variance = sum(span * (held - load) ** 2 for span, held in steps) / (times[-1] - times[0])
    return float(load), float(variance / load), max(held for _, held in steps)


def random_log(seed, origin=0):
    """Return a shuffled log in tenths, with many ties, zero durations, and demands of 0 and above any capacity."""
    rng = np.random.default_rng(seed)
    return {
        "arrivals": (10 * origin + rng.integers(0, 30, COUNT)) / 10,
        "durations": rng.integers(0, 9, COUNT) / 10,
        "demands": rng.choice([0, 1, 1, 1, 2, 3, 5, 20], COUNT),
    }


def test_worked_examples():
    assert replay.loss(**SIX, capacity=4) == pytest.approx((1 / 6, 12 / 32))
    assert replay.queue(**SIX, capacity=4, within=2) == pytest.approx((3 / 6, 4 / 6, 13 / 6, 0))
    assert replay.loss(**BURSTS, capacity=5).blocking == pytest.approx(2 / 3)
    queue = replay.queue(**BURSTS, capacity=5, within=1)
    assert (queue.service_level, queue.mean_wait) == pytest.approx((1 / 6, 6.875))


@pytest.mark.parametrize("origin", [0, -2, 1_700_000_000])
@pytest.mark.parametrize("seed", range(4))
def test_random_logs_equal_an_event_loop(seed, origin):
    log, growths = random_log(seed, origin), np.array([0.5, 1, 3])
    grid = {"growth": growths[:, None], "capacity": CAPACITIES}
    lost, waited = np.array(replay.loss(**log, **grid)), np.array(replay.queue(**log, **grid, within=0.3))
    offered = np.array(replay.offered(**log, growth=growths))
    rtol = 1e-5 if origin > 0 else 1e-12  # a float64 holds a time since 1970 to 0.2 µs
    for i, growth in enumerate(growths):
        requests = in_order(log, growth)
        np.testing.assert_allclose(offered[:, i], offered_loop(requests), rtol)
        np.testing.assert_allclose(lost[:, i].T, [loss_loop(requests, c) for c in CAPACITIES], 1e-12)
        np.testing.assert_allclose(waited[:, i].T, [queue_loop(requests, c, 0.3) for c in CAPACITIES], rtol)


@pytest.mark.slow
def test_one_request():
    one = {"arrivals": 1.7e9, "durations": 2.0, "demands": 3}
    assert replay.offered(**one) == (3, 0, 3)
    assert replay.offered(**one | {"durations": 0}) == (0, 1, 0)
    np.testing.assert_array_equal(replay.loss(**one, capacity=[2, 3]), [[1, 0], [1, 0]])
    np.testing.assert_array_equal(replay.queue(**one, capacity=[2, 3], within=0), [[0, 1], [0, 0], [0, 0], [1, 0]])


def test_requests_at_one_instant_collide_however_slow_the_traffic():
    log = {"arrivals": [0, 5, 5], "durations": 1, "growth": 1e-20, "capacity": 1}
    assert replay.loss(**log).blocking == replay.queue(**log, within=0).waiting == pytest.approx(1 / 3)


@pytest.mark.slow
def test_float32_keeps_times_since_1970():
    log = random_log(0, 1_700_000_000)
    exact = replay.loss(**log, capacity=CAPACITIES)
    dated = BURSTS | {"arrivals": BURSTS["arrivals"] + 1.7e9}
    with jax.enable_x64(False):
        rough = replay.loss(**log, capacity=CAPACITIES)
        assert jax.jit(lambda c: replay.loss(**dated, capacity=c).blocking)(5) == pytest.approx(2 / 3)
    assert rough.blocking.dtype == np.float32
    np.testing.assert_allclose(rough, exact, rtol=1e-6)
    swept = qjax.sweep(replay.loss, {"arrivals": [dated["arrivals"]]}, {"durations": 4, "capacity": 5}, dtype="float32")
    assert swept.blocking.item() == pytest.approx(2 / 3)


def test_dates_and_time_spans_are_read_as_seconds():
    stamps = pd.Series(pd.Timestamp("2024-03-31 01:59:58", tz="Europe/Paris") + pd.to_timedelta(SIX["arrivals"], "s"))
    log = SIX | {"arrivals": stamps, "durations": pd.to_timedelta(SIX["durations"], "s")}
    assert replay.queue(**log, capacity=4, within=2).mean_wait == pytest.approx(13 / 6)
    with pytest.raises(ValueError, match=r"arrivals must .* at index 2"):
        replay.offered(**log | {"arrivals": stamps.where(stamps.index != 2)})


@pytest.mark.parametrize(
    ("name", "bad"), [("durations", -1), ("durations", np.nan), ("arrivals", np.nan), ("demands", 1.5)]
)
def test_a_bad_request_is_refused_by_its_row(name, bad):
    with pytest.raises(ValueError, match=f"{name} must .*got {bad} at index 3"):
        replay.loss(**SIX | {name: [1, 1, 1, bad, 1, 1]}, capacity=4)


@pytest.mark.slow
def test_several_logs_and_several_passes(monkeypatch):
    monkeypatch.setattr(refusals, "_MAX_WIDTH", 3)
    logs = [random_log(seed) for seed in range(3)]
    stacked = {key: np.stack([log[key] for log in logs])[:, None] for key in logs[0]}
    expected = np.array([[loss_loop(in_order(log, 1), c) for c in range(8)] for log in logs])
    np.testing.assert_allclose(np.stack(replay.loss(**stacked, capacity=np.arange(8)), -1), expected)
    np.testing.assert_allclose(np.stack(replay.loss(**logs[0], capacity=np.arange(8)), -1), expected[0])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 700])
def test_smallest_finds_the_least_capacity_although_more_units_refuse_more(unit):
    # From 5 units on the long request gets in, and shuts out the short ones until there are 7.
    log = {"arrivals": range(10), "durations": [100] + [0.5] * 9, "demands": unit * np.array([5] + [2] * 9)}
    assert replay.loss(**log, capacity=unit * np.array([2, 5, 7])).blocking.tolist() == [0.1, 0.9, 0]
    found = design.smallest(replay.loss, "capacity", {"blocking": np.array([0.1, 0.0])}, log)
    assert found.value.tolist() == [2 * unit, 7 * unit]


@pytest.mark.slow
def test_smallest_goes_on_until_a_far_larger_request_fits():
    log = {"arrivals": range(10), "durations": [0.5] * 10, "demands": [9000] + [1] * 9}
    assert design.smallest(replay.loss, "capacity", {"blocking": 0}, log).value == 9000
    assert design.smallest(replay.queue, "capacity", {"service_level": 1}, log | {"within": 0}).value == 9000


@pytest.mark.slow
def test_sweeps_and_searches_equal_an_event_loop():
    log, growths = random_log(5), [0.5, 1, 2, 3, 4]
    lost = np.array([[loss_loop(in_order(log, g), c)[0] for c in range(60)] for g in growths])
    np.testing.assert_allclose(qjax.sweep(replay.loss, {"growth": growths, "capacity": range(60)}, log).blocking, lost)
    least = design.smallest(replay.loss, "capacity", {"blocking": 0.2}, log | {"growth": np.array(growths)})
    np.testing.assert_array_equal(least.value, (lost <= 0.2).argmax(1))

    worst = qjax.aggregate(replay.loss, {"growth": growths, "capacity": range(60)}, log, over="growth")
    np.testing.assert_allclose(worst.blocking_max, lost.max(0))

    levels = np.array([queue_loop(in_order(log, 1), c, 0.3)[0] for c in range(60)])
    least = design.smallest(replay.queue, "capacity", {"service_level": 0.6}, log | {"within": 0.3})
    assert least.value == (levels >= 0.6).argmax()
    headroom = design.largest(replay.loss, "growth", {"blocking": 0}, BURSTS | {"capacity": 20})
    assert headroom.value == pytest.approx(1.25)  # the 21st request of a burst then comes as the first one ends
