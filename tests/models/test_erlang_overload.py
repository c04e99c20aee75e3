"""The queues with impatient callers keep their digits where nearly every call is refused or gives up."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest

import qjax
from tests.helpers import assert_matches

CASES = [(2e5, 3e-6), (1e13, 1e-8), (1e10, 1e-7), (1e8, 1e-3), *itertools.product([0.5, 40, 1e4], [1e-7, 1e-3, 1.0])]
"""Erlangs, and the patience in handle times."""


def exact(load, patience, agents, within):
    """Return the fields of `call_centre` for a handle time of 1, from incomplete gamma functions in 90 digits."""
    with mp.workdps(90):
        a, theta, n = mp.mpf(load), 1 / mp.mpf(patience), mp.mpf(agents)

        def integral(rate, end):
            power, start = rate / theta, a / theta
            part = mp.gammainc(power, 0, start) - mp.gammainc(power, 0, start * mp.exp(-min(theta * end, 1e5)))
            return mp.exp(start) * start**-power * part / theta

        whole = mp.exp(a / theta) * (a / theta) ** (-n / theta) * mp.gammainc(n / theta, 0, a / theta) / theta
        odds = mp.gammainc(n + 1, a) * mp.exp(a) / a**n - 1
        waiting, prompt = n * whole / (n * whole + odds), odds / (n * whole + odds)
        answered = prompt + waiting * integral(n + theta, mp.inf) / whole
        level = prompt + waiting * integral(n + theta, within) / whole
        return [float(x) for x in (level, waiting, 1 - answered, (1 - answered) / theta, a * answered / n)]


@pytest.mark.parametrize("agents", [4, 0.5])
def test_a_call_centre_in_any_overload(agents):
    load, patience = np.array(CASES).T
    expected = np.array([exact(*case, agents, 0.1) for case in CASES])
    found = qjax.call_centre(load, 1, 1, agents, 0.1, patience)
    assert_matches(np.stack(found, -1), expected)
    assert_matches(np.stack(qjax.erlang_a(load, 1, 1 / patience, agents), -1), expected[:, 1:4])


@pytest.mark.slow
def test_a_sweep_at_one_number_of_agents_and_float32_keep_their_digits_too():
    load, patience = np.array(CASES).T
    expected = np.array([exact(*case, 4, 0.1) for case in CASES])
    fixed = {"period": 1, "handle_time": 1, "agents": 4, "within": 0.1}
    found = qjax.sweep("call_centre", points={"calls": load, "patience": patience}, fixed=fixed)
    assert_matches(np.stack([found[name] for name in qjax.call_centre.fields], -1), expected)
    with jax.enable_x64(False):
        assert_matches(qjax.call_centre(calls=load, patience=patience, **fixed).occupancy, expected[:, 4], rtol=1e-3)
