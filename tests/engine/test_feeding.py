"""The engine's routes for an accelerator, taken on the CPU and checked by value."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import qjax
from qjax._backend import devices
from qjax._engine.kernel import Kernel
from qjax.sweep.job import Job, Pace
from qjax.sweep.run import Run


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(devices, "HOST", "none")


def place(x, y, z):
    return 1e6 * x + 1e3 * y + z


@pytest.mark.parametrize("host", ["cpu", "none"])
@pytest.mark.parametrize("seed", range(3))
def test_every_point_lands_in_its_place(monkeypatch, host, seed):
    monkeypatch.setattr(devices, "HOST", host)
    rng = np.random.default_rng(seed)
    grid = {
        key: rng.permutation(length).astype(float) for key, length in zip("xyz", rng.integers(1, 90, 3), strict=True)
    }
    found = qjax.sweep(place, grid, chunk_size=int(rng.integers(500, 5000)))
    np.testing.assert_array_equal(found.place, place(*np.meshgrid(*grid.values(), indexing="ij")))


def test_one_pass_gradients_and_a_store_are_as_on_the_cpu(monkeypatch, tmp_path):
    arguments = (
        "multirate.link",
        {"capacity": range(1, 30), "loads.0": [1.0, 4, 9]},
        {"loads": [1, 2], "demands": [1, 3]},
    )
    expected = qjax.sweep(*arguments, metrics="blocking", gradients="loads.1")
    monkeypatch.setattr(devices, "HOST", "none")
    found = qjax.sweep(*arguments, metrics="blocking", gradients="loads.1", store=tmp_path / "store")
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("function", [qjax.sweep, qjax.aggregate])
def test_the_bytes_sent_do_not_grow_with_the_points(accelerator, monkeypatch, function):
    sent, put, launch = [], jax.device_put, Kernel.launch

    def counted(arrays, *where):
        sent.extend(leaf.nbytes for leaf in jax.tree.leaves(arrays) if isinstance(leaf, np.ndarray))
        return put(arrays, *where)

    def checked(kernel, feed, region):
        operands, tile, _ = feed.arguments(region, kernel.capacity, devices.devices()[0])
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((operands, tile.windows)))
        return launch(kernel, feed, region)

    def bytes_for(side):
        sent.clear()
        function(place, {"x": np.arange(side * 1.0), "y": np.arange(1024.0)}, {"z": 1.0}, chunk_size=2**15)
        return sum(sent)

    monkeypatch.setattr(jax, "device_put", counted)
    monkeypatch.setattr(Kernel, "launch", checked)
    monkeypatch.setattr(Job, "threads", lambda _: 1)
    assert 0 < bytes_for(64) == bytes_for(2048)


def _with_room_for(monkeypatch, rows):
    launch = Kernel.launch

    def launch_if_it_fits(kernel, *arguments):
        if kernel.block > rows:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 GiB")
        return launch(kernel, *arguments)

    monkeypatch.setattr(Kernel, "launch", launch_if_it_fits)


def test_a_full_device_gets_smaller_blocks(accelerator, monkeypatch):
    _with_room_for(monkeypatch, 100)
    grid = {"x": np.arange(30.0), "y": np.arange(50.0)}
    expected = np.outer(*grid.values())
    np.testing.assert_array_equal(qjax.sweep(lambda x, y: x * y, grid).value, expected)
    np.testing.assert_allclose(qjax.aggregate(lambda x, y: x * y, grid, over="x").value_std, expected.std(0), 1e-13)


def test_a_device_with_no_room_at_all_says_what_to_do(accelerator, monkeypatch):
    _with_room_for(monkeypatch, 0)
    with pytest.raises(ValueError, match=r"ran out of memory.*--device cpu"):
        qjax.sweep(lambda x: jnp.sin(x), {"x": np.arange(30.0)})


def test_chunks_and_a_workers_blocks_fit_each_other(accelerator):
    job = Job(place, {"x": np.arange(3000.0), "y": np.arange(3000.0)}, {"z": 0.0}, chunk_size=1000)
    assert 1000 <= job.kernels()[0].block < 2000

    class ClusterOfGpus:
        def ask(self, _):
            return Pace(block_points=2**19, call_points=2**19, is_light=False)

        def threads(self):
            return 64

    run = Run(Job(place, {"x": np.arange(3000.0), "y": np.arange(3000.0)}, {"z": 0.0}))
    run.cluster = ClusterOfGpus()
    assert 0.9 * 2**19 < np.prod(run.bulk_box()) <= 2**19


ON_THREE_DEVICES = """
import json, jax, numpy as np, qjax
from qjax._backend import devices, executables
from qjax._engine.kernel import Kernel
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 3)
compiled, used, compile_anew, launch = [], set(), executables._compile, Kernel.launch
executables._compile = lambda *args: compiled.append(1) or compile_anew(*args)

def noting_the_device(*args):
    outputs = launch(*args)
    used.update(device.id for device in outputs["status"].devices())
    return outputs

Kernel.launch = noting_the_device
found = qjax.aggregate(lambda x: x * x, {"x": np.arange(100.0)}, chunk_size=4)
print(json.dumps([len(compiled), sorted(used), float(found.value_mean)]))
"""


@pytest.mark.slow
def test_devices_of_one_kind_share_what_is_compiled():
    done = subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == [2, [0, 1, 2], pytest.approx(3283.5, 1e-14)]  # the model, and the reduction
