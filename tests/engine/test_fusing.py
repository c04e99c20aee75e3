"""When the engine takes a model's fused kernel, each reason not to, and the results on every route."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from qjax import declare
from qjax._backend import devices, jaxprs, mosaic
from qjax._declare import registry
from qjax._engine.fusing import MIN_POINTS
from qjax._numerics.special import quotient
from qjax.sweep.job import Job
from tests.helpers import assert_matches

SYSTEM = qjax.priority.exact.example
RATES = {"high_rate": np.linspace(0, 2, 64), "low_rate": np.linspace(0, 1, MIN_POINTS // 64)}


@dataclass(frozen=True)
class Card:
    compute_capability: str | None = "9.0"
    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 2**36}


@pytest.fixture
def on_card(monkeypatch):
    """Plans are made for a card, with this JAX taken as checked and the function left as it is."""
    monkeypatch.setattr(mosaic, "CHECKED_JAX", (jax.__version__,))
    monkeypatch.setattr(mosaic, "_mosaic", lambda: None)
    monkeypatch.setattr(mosaic, "as_kernel", lambda function: function)
    yield lambda card: monkeypatch.setattr(devices, "default_device", lambda: card)
    qjax._engine.kernel._cached_trace.cache_clear()


@pytest.fixture
def as_card(on_card, monkeypatch):
    """The CPU takes a card's route, kernels included."""
    monkeypatch.setattr(devices, "HOST", "another")
    monkeypatch.setattr(mosaic, "has_kernels", lambda _: True)


def route(grid=RATES, fixed=(), **options):
    (kernel,) = Job("priority.exact", grid, SYSTEM | dict(fixed), **options).kernels()
    fusion = kernel.program.setup.fusion
    return "model" if fusion is None else "GPU kernel" if fusion.for_gpu else "function"


def test_a_large_sweep_takes_the_kernel_on_a_checked_card_and_the_function_on_a_cpu(on_card):
    assert route() == "function" and route(gradients="jump") == "model"
    on_card(Card())
    assert route() == route(gradients="jump") == route(dtype="float32") == "GPU kernel"


@pytest.mark.parametrize("capability", ["8.0", "8.9", "10.0", "gfx942", None])
def test_another_card_runs_the_model(on_card, capability):
    on_card(Card(capability))
    assert route() == "model"


def test_another_jax_runs_the_model(on_card, monkeypatch):
    on_card(Card())
    monkeypatch.setattr(mosaic, "CHECKED_JAX", ("0.0.1",))
    assert route() == "model"


def test_the_switch_runs_the_model(on_card, monkeypatch):
    monkeypatch.setenv("QJAX_KERNELS", "off")
    assert route() == "model"
    on_card(Card())
    assert route() == "model"
    monkeypatch.setenv("QJAX_KERNELS", "0")
    with pytest.raises(ValueError, match="QJAX_KERNELS must be on or off, got '0'"):
        route()


def test_a_state_too_large_for_a_thread_runs_the_model(on_card):
    on_card(Card())
    assert route(fixed={"high_buffer": 114, "low_buffer": 1000}, metrics="high_loss") == "GPU kernel"
    assert route(fixed={"high_buffer": 115}) == "model"
    assert route(fixed={"high_buffer": 55}, gradients="jump", metrics="high_loss") == "model"


@pytest.mark.parametrize(
    "options",
    [
        {"grid": {"high_rate": np.linspace(0, 1, MIN_POINTS - 1)}},
        {"grid": RATES | {"high_buffer": [3, 4]}},
        {"grid": RATES | {"low_buffer": range(8)}},
        {"fixed": {"jump": np.full((4, 6), 0.3)}},
        {"fixed": {"low_buffer": 0}},
        {"fixed": {"low_buffer": 2.5}},
        {"metrics": ["low_loss", "distribution"]},
    ],
    ids=["little work", "varying size", "one pass", "table", "no buffer", "real size", "distribution"],
)
def test_what_the_kernel_does_not_serve_runs_the_model(on_card, options):
    on_card(Card())
    assert route(**options) == "model"


@pytest.mark.slow
def test_an_aggregate_counts_the_points_that_the_kernel_gives_up():
    grid = RATES | {"low_rate": np.r_[RATES["low_rate"], 1e-200]}
    found = qjax.aggregate("priority.exact", grid, SYSTEM, over="high_rate", progress=False)
    swept = qjax.sweep("priority.exact", grid, SYSTEM, progress=False)
    assert (found["count"] == 64).all() and found.mean_low_max[-1] > 0
    assert_matches(found.mean_low_mean, swept.mean_low.mean("high_rate"))


def test_a_direct_call_stays_plain(on_card):
    on_card(Card())
    call = jax.make_jaxpr(lambda rates: qjax.priority.exact(**SYSTEM | {"high_rate": rates}))(np.ones(2 * MIN_POINTS))
    assert jaxprs.longest(call.jaxpr) >= 2 * MIN_POINTS * 30  # whole distributions, which no kernel holds


def with_and_without(monkeypatch, call, *args, **options):
    found = call("priority.exact", *args, SYSTEM, progress=False, **options)
    monkeypatch.setenv("QJAX_KERNELS", "off")
    return found, call("priority.exact", *args, SYSTEM, progress=False, **options)


@pytest.mark.filterwarnings("ignore::qjax.SweepWarning")
@pytest.mark.parametrize("host", ["cpu", "another"])
def test_a_sweep_beside_bad_points_and_points_that_the_kernel_gives_up(on_card, monkeypatch, host):
    monkeypatch.setattr(devices, "HOST", host)
    monkeypatch.setattr(mosaic, "has_kernels", lambda _: True)
    grid = {key: np.r_[rates, -1, np.nan, 1e-200, 1e200] for key, rates in RATES.items()}
    assert route(grid) != "model"
    found, expected = with_and_without(monkeypatch, qjax.sweep, grid)
    assert set(np.unique(found.status[-2:, -2:])) == {0} and np.isnan(found.low_loss[-4]).all()
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12, atol=1e-250, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qjax.SweepWarning")
def test_a_sweeps_gradients_equal_the_models(as_card, monkeypatch):
    grid = {"high_rate": np.r_[RATES["high_rate"], -1], "low_rate": np.r_[RATES["low_rate"], 1e-60]}
    options = {"metrics": ["low_loss", "mean_low"], "gradients": ["low_rate", "service_rate", "jump"]}
    assert route(grid, **options) == "GPU kernel"
    found, expected = with_and_without(monkeypatch, qjax.sweep, grid, **options)
    assert np.isfinite(found.d_mean_low_d_low_rate[:-1]).all()
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.slow
def test_a_link_takes_its_kernel_on_a_card_alone_and_gives_the_models_sweep(request):
    link, grid = qjax.multirate.link, {"loads.1": np.r_[np.linspace(0, 30, MIN_POINTS), 1e30]}

    def is_fused(**changes):
        return Job(link, grid, link.example | changes).kernels()[0].program.is_fused

    assert not is_fused()
    expected = qjax.sweep(link, grid, link.example, gradients="loads", progress=False)
    request.getfixturevalue("as_card")
    assert is_fused() and not is_fused(reservation=[1, 0]) and not is_fused(demands=[1, 300], capacity=400)
    found = qjax.sweep(link, grid, link.example, gradients="loads", progress=False)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-13, err_msg=name)


def test_a_model_of_ones_own_with_a_class_axis_and_a_tangent_that_overflows(as_card, monkeypatch):
    monkeypatch.setattr(registry, "register", lambda *_: None)

    def in_lanes(loads, power):  # the marker 1e-3 shows where this was used
        return [quotient(load**power, load ** (power - 1)) + 1e-3 for load in loads]

    fused = declare.Fused(in_lanes, ("same",), state=lambda: 4)

    @declare.model("same", loads=declare.Number("", axes=("class",)), power=declare.Static(""), fused=fused)
    def same(loads, power):
        return loads

    loads = np.r_[np.linspace(1, 1.5, MIN_POINTS), 2]
    found = qjax.sweep(same, {"loads.1": loads}, {"loads": [1, 1], "power": 1020}, gradients="loads.1", progress=False)
    assert_matches(found.same[:-1], np.c_[np.ones(MIN_POINTS), loads[:-1]] + 1e-3)
    assert_matches(found.same[-1], [1, 2])
    assert_matches(found["d_same_d_loads.1"], np.tile([0, 1], (len(loads), 1)))


@pytest.mark.slow
def test_float32_keeps_three_digits():
    single = qjax.sweep("priority.exact", RATES, SYSTEM, dtype="float32", progress=False)
    double = qjax.sweep("priority.exact", RATES, SYSTEM, progress=False)
    assert_matches(dict(single.data_vars), dict(double.data_vars), rtol=1e-3, atol=1e-12)


def with_tangent(*vectors):
    def low_loss(high_rate):
        rates = dict(zip(["low_rate", "service_rate", "jump"], vectors[1:], strict=True), high_rate=high_rate)
        return qjax.priority.exact.fused.function(**rates, high_buffer=3, low_buffer=4).low_loss

    return jax.jvp(low_loss, vectors[:1], (jnp.ones_like(vectors[0]),))


VECTORS = np.random.default_rng(0).uniform(0.1, 1, (4, 3, 50))


def test_the_form_for_mosaic_gives_the_same_values():
    traced = jax.make_jaxpr(with_tangent)(*VECTORS)
    portable = mosaic._portable(traced)
    for primitive in ("add_any", "stop_gradient", "custom_jvp_call"):
        assert primitive in str(traced) and primitive not in str(portable)
    found = jax.jit(jax.extend.core.jaxpr_as_fun(portable))(*VECTORS)
    assert_matches(np.array(found), np.array(jax.jit(with_tangent)(*VECTORS)), rtol=1e-14)


@pytest.mark.slow
def test_the_wrapper_lowers_for_a_gpu_as_one_kernel():
    traced = jax.jit(mosaic.as_kernel(with_tangent)).trace(*VECTORS)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("custom_call @mosaic_gpu") == 1 and "stablehlo.while" not in text


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older interpreters lack `load`")
def test_the_wrapper_gives_each_point_its_own_result_in_mosaics_interpreter(monkeypatch):
    from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams

    pallas = mosaic._mosaic()
    monkeypatch.setattr(pallas, "kernel", functools.partial(pallas.kernel, interpret=InterpretGPUParams()))
    found = jax.jit(mosaic.as_kernel(with_tangent))(*VECTORS)
    assert_matches(np.array(found), np.array(jax.jit(with_tangent)(*VECTORS)), rtol=1e-13)
