"""Reference cases and comparisons that several test files share."""

import json
from pathlib import Path

import numpy as np

from qjax import dist

ROOT = Path(__file__).parent.parent
_REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())


def slow_patterns():
    """The names and patterns in tests/slow.txt."""
    lines = (ROOT / "tests/slow.txt").read_text("utf-8").splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def build(value):
    if isinstance(value, dict):
        return getattr(dist, value["kind"])(**{key: v for key, v in value.items() if key != "kind"})
    return [build(entry) for entry in value] if isinstance(value, list) else value


def reference(name):
    """(inputs, expected) pairs. tests/data/README.md says how they were obtained."""
    return [({key: build(v) for key, v in case["inputs"].items()}, case["expected"]) for case in _REFERENCE[name]]


def assert_matches(result, expected, rtol=1e-9, atol=1e-250):
    """Compare a bare array with a value, or a result's fields with a dict."""
    if not isinstance(expected, dict):
        result, expected = {"value": result}, {"value": expected}
    for name, value in expected.items():
        found = result[name] if isinstance(result, dict) else getattr(result, name)
        np.testing.assert_allclose(found, value, rtol=rtol, atol=atol, equal_nan=False, err_msg=name)


def stationary(rates):
    """The stationary law of a rate matrix by state reduction (Grassmann, Taksar, Heyman), which never subtracts."""
    q = np.array(rates, dtype=np.longdouble)
    for k in range(len(q) - 1, 0, -1):
        q[:k, k] /= q[k, :k].sum()
        q[:k, :k] += np.outer(q[:k, k], q[k, :k])
    p = np.ones(len(q), dtype=np.longdouble)
    for k in range(1, len(q)):
        p[k] = p[:k] @ q[:k, k]
    return (p / p.sum()).astype(float)


def local_cluster(folder, processes=True):
    """Two Dask workers, which listen on loopback alone."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(folder / "dask"),
        silence_logs=50,
    )


def generator_of(up, within, down):
    """The rates of a chain of levels as one matrix."""
    levels, phases, _ = np.shape(within)
    rates = np.zeros((levels, phases, levels, phases))
    for n in range(levels):
        for step, block in ((1, up), (0, within), (-1, down)):
            if 0 <= n + step < levels:
                rates[n, :, n + step] = block[n]
    return rates.reshape(levels * phases, -1)
