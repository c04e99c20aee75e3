"""Every law against SciPy: probabilities, batches, draws, derivatives and bad input."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest
from scipy import stats

import qjax
from qjax import dist
from tests.helpers import ROOT


def lognormal(mean, cv):
    return stats.lognorm(np.sqrt(np.log1p(cv**2)), scale=mean / np.sqrt(1 + cv**2))


class TwoPhases:
    """Two exponentials that each carry half of the mean."""

    def __init__(self, mean, cv):
        first = (1 + np.sqrt((cv**2 - 1) / (cv**2 + 1))) / 2
        self.phases = [(p, stats.expon(scale=mean / (2 * p))) for p in (first, 1 - first)]

    def __getattr__(self, method):
        return lambda *x: sum(p * getattr(phase, method)(*x) for p, phase in self.phases)


def finite(values, weights):
    return stats.rv_discrete(values=(values, weights))


# A batch of two laws, and SciPy's version of each.
CONTINUOUS = [
    (dist.Exponential([2, 0.5]), [stats.expon(scale=2), stats.expon(scale=0.5)]),
    (dist.Gamma(3, [0.2, 40]), [stats.gamma(0.2, scale=15), stats.gamma(40, scale=0.075)]),
    (dist.Uniform([0, 1], 4), [stats.uniform(0, 4), stats.uniform(1, 3)]),
    (dist.LogNormal(2, [0.3, 10]), [lognormal(2, 0.3), lognormal(2, 10)]),
    (dist.HyperExponential(2, [1, 5]), [stats.expon(scale=2), TwoPhases(2, 5)]),
    (dist.Pareto(2, [1.2, 30]), [stats.lomax(1.2, scale=0.4), stats.lomax(30, scale=58)]),
    (dist.Weibull(2, [0.5, 2]), [stats.weibull_min(0.5), stats.weibull_min(2, scale=4 / np.sqrt(np.pi))]),
    (dist.Deterministic([1, 2.5]), [finite([1], [1]), finite([2.5], [1])]),
    (
        dist.Atoms([[0, 2.5], [1, 3]], [[0.3, 0.7], [0.9, 0.1]]),
        [finite([0, 2.5], [0.3, 0.7]), finite([1, 3], [0.9, 0.1])],
    ),
]
DISCRETE = [
    (dist.Geometric([4, 1.5], [1, 0]), [stats.geom(0.25), stats.geom(0.4, loc=-1)]),
    (dist.Poisson([0.3, 70]), [stats.poisson(0.3), stats.poisson(70)]),
    (dist.Binomial([6, 10**6], [6, 20]), [stats.binom(6, 1), stats.binom(10**6, 2e-5)]),
    (dist.Table([[0.2, 0, 0.8], [0, 0.5, 0.5]]), [finite([0, 2], [0.2, 0.8]), finite([1, 2], [0.5, 0.5])]),
    (dist.discretize(dist.Exponential(2), [0.5, 3]), [stats.geom(-np.expm1(-0.25)), stats.geom(-np.expm1(-1.5))]),
]


def each(cases):
    return pytest.mark.parametrize(("law", "references"), cases, ids=[type(law).__name__ for law, _ in cases])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-250)


@each(CONTINUOUS)
def test_both_tails_of_a_continuous_law(law, references):
    x = [[-1], [0], [1e-9], [1], [2.5], [3.5], [300], [np.inf]]
    cdf, survival = jax.jit(lambda law: (law.cdf(x), law.survival(x)))(law)
    assert_close(cdf, np.hstack([r.cdf(x) for r in references]))
    assert_close(survival, np.hstack([r.sf(x) for r in references]))
    assert_close(law.mean, [r.mean() for r in references])


@each(DISCRETE)
def test_table_and_tail_of_a_discrete_law(law, references):
    pmf, tail, mean = jax.jit(lambda law: (law.pmf(60), law.tail(60), law.mean))(law)
    assert_close(pmf, [r.pmf(np.arange(60)) for r in references])
    assert_close(tail, [r.sf(np.arange(60)) for r in references])
    assert_close(mean, [r.mean() for r in references])


@each(CONTINUOUS + DISCRETE)
def test_draws_follow_the_law(law, references):
    draws = np.asarray(jax.jit(lambda law: law.sample(jax.random.key(1), (10_000, 2)))(law))
    for column, reference in zip(draws.T, references, strict=True):
        x = np.quantile(column, np.linspace(0.01, 0.99, 30))
        # By the Dvoretzky-Kiefer-Wolfowitz inequality, a true law is further off once in a thousand.
        assert np.abs((column[:, None] <= x).mean(0) - reference.cdf(x)).max() < 0.02


def test_the_gamma_law_at_every_scale():
    rng = np.random.default_rng(0)
    shape = 10 ** rng.uniform(-3, 5, 2000)
    x = np.abs(shape + np.sqrt(shape) * rng.normal(size=2000) * rng.choice([0.3, 3, 10], 2000))
    shape, x = np.float32(shape).astype(float), np.float32(x).astype(float)
    expected = [stats.gamma.cdf(x, shape), stats.gamma.sf(x, shape)]
    tails = jax.jit(lambda law, x: (law.cdf(x), law.survival(x)))
    assert_close(tails(dist.Gamma(shape, shape), x), expected)
    with jax.enable_x64(False):
        usual = shape > 0.01
        found = np.array(tails(dist.Gamma(shape, shape), x))
    np.testing.assert_allclose(found[:, usual], np.array(expected)[:, usual], rtol=1e-3, atol=1e-15)


def test_the_gamma_law_has_two_derivatives_in_its_shape():
    points = np.array([(0.3, 0.01), (0.3, 9), (4, 0.9), (30, 0.7), (30, 1.4)])
    slopes = jax.value_and_grad(jax.grad(lambda shape, x: dist.Gamma(1, shape).cdf(x)))
    for (shape, x), found in zip(points, np.transpose(jax.jit(jax.vmap(slopes))(*points.T)), strict=True):
        expected = mpmath.diffs(lambda a, x=x: mpmath.gammainc(a, 0, a * x, regularized=True), shape, 2)
        assert_close(found, [float(value) for value in expected][1:])


@pytest.mark.parametrize(
    ("make", "edge", "slope"),
    [
        (dist.Geometric, 1.0, [0, -1, 1]),
        (dist.Poisson, 0.0, [-1, 1, 0]),
        (lambda mean: dist.Binomial(2, mean), 2.0, [0, -1, 1]),
    ],
)
def test_slopes_at_the_edge_of_the_mean(make, edge, slope):
    np.testing.assert_allclose(jax.jit(jax.jacrev(lambda mean: make(mean).pmf(3)))(edge), slope, atol=1e-14)


def test_discretize_rounds_up_but_not_for_round_off():
    np.testing.assert_array_equal(dist.discretize(dist.Deterministic([0.9, 0.91]), 0.3).pmf(5).argmax(-1), [3, 4])


def test_empirical_gives_a_table_for_whole_numbers_and_atoms_otherwise():
    np.testing.assert_array_equal(dist.empirical([3, 1, 3, 3]), [0, 0.25, 0, 0.75])
    law = dist.empirical([2.5, 1, 2.5, 2.5])
    np.testing.assert_array_equal([law.values, law.weights], [[1, 2.5], [0.25, 0.75]])
    assert_close(jax.grad(lambda samples: dist.empirical(samples).mean)(jnp.array([1.0, 2.0])), [0.5, 0.5])


def test_empirical_takes_weights():
    assert_close(dist.empirical([3, 1, 3], weights=[2, 5, 3]).probabilities, [0, 0.5, 0, 0.5])
    assert_close(dist.empirical([2.5, 1, 2.5], weights=[1, 6, 1]).weights, [0.75, 0.25])
    for samples in ([1, 3], [1.5, 3.5]):
        slopes = jax.grad(lambda weights, samples=samples: dist.empirical(samples, weights).mean)(jnp.ones(2))
        assert_close(slopes, [-0.5, 0.5])
    assert_close(jax.grad(lambda samples: dist.empirical(samples, [1, 3]).mean)(jnp.ones(2)), [0.25, 0.75])


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (dist.Exponential, [0], "Exponential mean must be a finite number > 0, got 0"),
        (dist.Exponential, ["two"], "Exponential mean must be a number"),
        (dist.Gamma, [1, [2, np.nan]], "Gamma shape must .* got nan at index 1"),
        (dist.Uniform, [2, 2], "Uniform high must be > low"),
        (dist.LogNormal, [1, 0], "LogNormal cv must"),
        (dist.HyperExponential, [1, 0.5], "HyperExponential cv must be a finite number >= 1"),
        (dist.Deterministic, [np.inf], "Deterministic value must"),
        (dist.Atoms, [[1, 2], [1]], "2 values but 1 weights"),
        (dist.Atoms, [[1, 2], [1, 1]], "Atoms weights must sum to 1, got 2"),
        (dist.Geometric, [0.5], "Geometric mean must be >= the law's minimum"),
        (dist.Poisson, [-1], "Poisson mean must"),
        (dist.Binomial, [2.5, 1], "Binomial trials must be a whole number"),
        (dist.Binomial, [2, 3], r"Binomial mean must be in \[0, trials\]"),
        (dist.Table, [[0.5, 0.4]], "probabilities must sum to 1, got 0.9"),
        (dist.Table, [[]], "at least one entry"),
        (dist.discretize, [dist.Poisson(1), 1], "law must be a continuous law"),
        (dist.discretize, [dist.Exponential(1), 0], "step must"),
        (dist.empirical, [[]], "samples must be a list of at least one number"),
        (dist.empirical, [[1, -2]], "samples must .* got -2 at index 1"),
        (dist.empirical, [[1, 2], [1, -1]], "weights must .* got -1 at index 1"),
        (dist.empirical, [[1, 2], [1]], "weights must have one entry for each of the 2 samples"),
        (dist.empirical, [[1, 2], [0, 0]], "weights must not all be 0"),
    ],
)
def test_bad_parameters_are_named(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        make(*arguments)


@pytest.mark.parametrize("law", [dist.Geometric(3.0), dist.Geometric([3.0, 4.0], [1, 2]), dist.Binomial(20, 3.0)])
def test_whole_parameters_survive_an_optimiser(law):
    optimizer = optax.adamw(0.01, weight_decay=0.1)

    @jax.jit
    def step(law, state):
        updates, state = optimizer.update(jax.grad(lambda law: law.tail(6).sum())(law), state, law)
        return optax.apply_updates(law, updates), state

    trained, state = law, optimizer.init(law)
    for _ in range(50):
        trained, state = step(trained, state)
    whole = "minimum" if isinstance(law, dist.Geometric) else "trials"
    np.testing.assert_array_equal(getattr(trained, whole), getattr(law, whole))
    assert np.all(trained.mean < law.mean - 0.3)


def test_a_whole_parameter_is_swept_and_a_broken_one_is_not_rounded():
    def blocking(minimum):
        return qjax.resource.loss(loads=[1], demands=[dist.Geometric(3, minimum)], servers=2, capacity=4).blocking[0]

    fixed = {"loads": [1], "demands": [dist.Geometric(3)], "servers": 2, "capacity": 4}
    with pytest.warns(UserWarning, match="minimum must be a whole number"):
        swept = qjax.sweep(qjax.resource.loss, {"demands.0.minimum": [0, 2, 1.2]}, fixed).blocking[:, 0]
    np.testing.assert_allclose(swept, [blocking(0), blocking(2), jax.jit(blocking)(1.2)])
    assert np.isnan(swept[2])


def test_a_law_pickled_by_the_first_release_loads():
    law = pickle.loads((ROOT / "tests/data/laws-0.1.0.pickle").read_bytes())
    assert repr(law) == "[Geometric(mean=4.0, minimum=2.0), Discretized(law=Gamma(mean=2.0, shape=3.0), step=0.5)]"


def test_a_scipy_distribution_is_discretized():
    for frozen, own in ((stats.gamma(2, scale=1.5), dist.Gamma(3, 2)), (stats.lomax(1.5), dist.Pareto(2, 1.5))):
        table, law = dist.discretize(frozen, 0.5), dist.discretize(own, 0.5)
        assert_close([table.pmf(300), table.tail(300)], [law.pmf(300), law.tail(300)])
    with pytest.raises(ValueError, match="cannot be negative"):
        dist.discretize(stats.norm(1, 1), 1)
