"""`qjax check`, on virtual CPU devices and with a device that is made to go wrong."""

import dataclasses
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import qjax
from qjax._engine import kernel
from qjax.cli import check

ON_A_SECOND_DEVICE = """
import sys, jax
from qjax.cli import check, main
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
computed, used = check.example_and_gradient, set()

def noting_the_device(*arguments):
    found = computed(*arguments)
    used.update(device.id for device in found[1].devices())
    return found

check.example_and_gradient, check._MAX_POINTS = noting_the_device, 1
with jax.default_device(jax.devices()[1]):
    status = main(["check", "multirate.link", "--dtype", sys.argv[1]])
print("used", sorted(used))
sys.exit(status)
"""


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_second_device_is_compared_with_the_first_and_timed(dtype):
    done = subprocess.run([sys.executable, "-c", ON_A_SECOND_DEVICE, dtype], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"^Device: \S+1 ", done.stdout, re.MULTILINE)
    assert f"Precision: {dtype}" in done.stdout
    assert re.search(r"^multirate.link +4 classes, 200 units +262,144 +[1-9][\d,]+  ok$", done.stdout, re.MULTILINE)
    assert done.stdout.endswith("1 of 1 models passed.\nused [0, 1]\n")
    difference = float(re.search(r"^multirate.link +(\d\.\de\S+)", done.stdout, re.MULTILINE)[1])
    assert (difference > 1e-9) == (dtype == "float32")


def test_the_gradient_is_that_of_the_example():
    load, servers = qjax.erlang_b.example["load"], qjax.erlang_b.example["servers"]
    values, gradient = check.example_and_gradient(qjax.erlang_b, jax.devices()[0], "float64")
    blocking = qjax.erlang_b(load, servers)
    np.testing.assert_allclose(values, [blocking, blocking])
    np.testing.assert_allclose(gradient, blocking * (servers / load - 1 + blocking) / (blocking + 1e-3))


def refuse(values, gradient):
    raise RuntimeError("no such kernel\nand a long dump")


@pytest.mark.parametrize(
    "spoil",
    [lambda v, g: (v * 1.002, g), lambda v, g: (v, g * 1.02), lambda v, g: (v, g * np.nan), refuse],
    ids=["value", "gradient", "nan", "error"],
)
def test_a_wrong_device_fails_and_the_other_models_are_still_checked(command, monkeypatch, spoil):
    calls = []

    def on_a_faulty_device(model, device, dtype):
        calls.append(model.name)
        found = np.array([0.2, np.inf, 0.0]), np.array([1.0, 0.0])
        return spoil(*found) if calls == ["erlang_b", "erlang_b"] else found

    monkeypatch.setattr(check, "example_and_gradient", on_a_faulty_device)
    monkeypatch.setattr(check.jax, "clear_caches", lambda: None)
    monkeypatch.setenv("QJAX_KERNELS", "off")
    printed = command("check erlang_b priority --no-sweeps --dtype float32", status=1).out
    assert re.search(r"^erlang_b .*FAILED", printed, re.MULTILINE) and "dump" not in printed
    assert printed.endswith("2 of 3 models passed.\nFailed: erlang_b\n")


@pytest.mark.slow
@pytest.mark.parametrize(("error", "verdict"), [(0, "ok"), (1e-6, "FAILED")])
def test_a_kernel_is_compared_with_its_model(command, monkeypatch, error, verdict):
    model, fused = qjax.priority.exact, qjax.priority.exact.fused

    def in_lanes(**arguments):
        return jax.tree.map(lambda field: field * (1 + error), fused.function(**arguments))

    monkeypatch.setattr(model, "fused", dataclasses.replace(fused, function=in_lanes))
    monkeypatch.setattr(check, "example_and_gradient", lambda *_: (np.ones(1), np.ones(1)))
    monkeypatch.setattr(check.jax, "clear_caches", lambda: None)
    kernel._cached_trace.cache_clear()
    printed = command("check priority.exact multirate.link --no-sweeps", status=int(error > 0)).out
    kernel._cached_trace.cache_clear()
    assert re.search(rf"^Fused kernel .*\npriority.exact .* {verdict}\nmultirate.link +not used here$", printed, re.M)


def test_an_unknown_model_is_refused_with_a_suggestion(command):
    assert "Did you mean 'erlang_b'" in command("check erlang_bb", status=1).err
