"""Tests run in float64; a float32 test opens its own `jax.enable_x64(False)` scope.

They run on the CPU, or with QJAX_TEST_DEVICE=default on JAX's default device.
"""

import fnmatch
import gc
import os
from pathlib import Path

import jax
import mpmath
import pytest

from tests.helpers import slow_patterns

mpmath.mp.dps = 50
jax.config.update("jax_enable_x64", True)
ON_DEFAULT_DEVICE = os.environ.get("QJAX_TEST_DEVICE") == "default"
if ON_DEFAULT_DEVICE:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share the card
    jax.config.update("jax_default_device", jax.default_backend())  # or qjax would keep such small work on the CPU
else:
    jax.config.update("jax_platforms", "cpu")

# Traced programs pile up in JAX's caches, and every full collection walks them all.
gc.set_threshold(50_000, 20, 100)

# Compiling is nearly all of the suite's time. QJAX_TEST_OPTIMISED=1 tests the code that users get, at twice that time.
if not (ON_DEFAULT_DEVICE or os.environ.get("QJAX_TEST_OPTIMISED")):
    jax.config.update("jax_disable_most_optimizations", True)
    flags = ["--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()

os.environ["QJAX_NO_CACHE"] = "1"  # the tests of the cache name a folder of their own


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Mark as slow the tests that tests/slow.txt names."""
    patterns = [pattern.replace("[", "[[]") for pattern in slow_patterns()]  # a bracket stands for itself
    for item in items:
        names = item.nodeid, item.nodeid.partition("[")[0]
        if any(fnmatch.fnmatchcase(name, pattern) for name in names for pattern in patterns):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_logreport(report):
    """Each compiled kernel maps memory of its own, and Linux aborts a process at 65,530 maps."""
    maps = Path("/proc/self/maps")
    if report.duration > 0.5 and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
