"""`markov.transient` and `markov.absorption` against extended precision, and sparse arguments."""

import jax
import mpmath
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import qjax
from qjax import markov

SIZE = 5
FIRST = np.eye(SIZE)[0]


def random_rates(seed, decades, density=0.5):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-decades, decades, (SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < density)
    return rates * (1 - np.eye(SIZE))


def generator(rates):
    matrix = mpmath.matrix(rates.tolist())
    for i in range(matrix.rows):
        matrix[i, i] = -sum(matrix[i, j] for j in range(matrix.rows) if j != i)
    return matrix


def exact_transient(rates, at):
    """The law and its average from state 0: the exponential of the generator with a row added for the integral."""
    size = len(rates)
    matrix = mpmath.zeros(size + 1)
    matrix[:size, :size] = generator(rates) * at
    matrix[size, 0] = 1
    exponential = mpmath.expm(matrix)
    return np.array([[exponential[row, j] for j in range(size)] for row in (0, size)])


def exact_absorption(rates, moving):
    """The chances and the mean time, from each of the first `moving` states."""
    matrix = generator(rates)
    times = (-matrix[:moving, :moving]) ** -1
    return np.hstack([(times * matrix[:moving, moving:]).tolist(), (times * mpmath.ones(moving, 1)).tolist()])


def nudged(rates, place):
    """The rates in extended precision, with one greater by a share of 1e-25."""
    rates = np.vectorize(mpmath.mpf)(rates)
    rates[place] *= 1 + mpmath.mpf("1e-25")
    return rates


def test_random_stiff_chains_equal_the_exponential_in_extended_precision():
    rates = np.array([random_rates(seed, decades) for seed, decades in enumerate([1, 4, 9] * 4)])
    at = np.repeat([1e-12, 1e-2, 1e3, 1e9], 3)
    found = np.stack(markov.transient(rates, FIRST, at), 1)
    with mpmath.workdps(150):
        exact = np.array([exact_transient(*case) for case in zip(rates, at, strict=True)], float)
    np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-140)
    with jax.enable_x64(False):
        np.testing.assert_allclose(np.stack(markov.transient(rates, FIRST, at), 1), exact, rtol=1e-3, atol=1e-15)


def test_the_far_end_of_a_long_chain_keeps_its_digits():
    at = np.array([1e-2, 1.0, 500.0])
    found = markov.transient(np.eye(70, k=1), np.eye(70)[0], at).distribution
    poisson = [[mpmath.exp(-t) * mpmath.mpf(t) ** k / mpmath.factorial(k) for k in range(69)] for t in at]
    np.testing.assert_allclose(found[:, :-1], np.array(poisson, float), rtol=1e-11)


def test_no_time_gives_the_start_and_any_long_time_the_stationary_law():
    rates = random_rates(0, 6, density=1)
    found = markov.transient(rates, FIRST, [0, 1e30, 1e300])
    law = markov.stationary(rates).distribution
    np.testing.assert_allclose(found, [[FIRST, law, law]] * 2, rtol=1e-12)
    rates[-1] = 0
    absorbed = markov.transient(rates, FIRST, [0, 1e30, 1e200])
    np.testing.assert_allclose(absorbed.average[2, :-1].sum(), markov.absorption(rates).mean_time[0] / 1e200, 1e-12)
    with pytest.raises(ValueError, match="has not settled"):
        markov.transient(np.diag([1, 1e-60, 1, 1], 1), FIRST, [0, 1e30, 1e50])


@pytest.mark.slow
def test_gradients_of_a_stiff_transient_law_equal_those_in_extended_precision():
    rates = np.array(
        [[0, 0.1, 0, 7, 0], [0, 0, 3e8, 2e8, 0], [0.3, 0, 0, 1e8, 0], [0.7, 0, 2e8, 0, 3e-6], [3e-7, 0, 0, 0, 0]]
    )
    gradient = jax.jit(jax.grad(lambda *args: markov.transient(*args).distribution[-1], (0, 2)))
    with mpmath.workdps(80):
        exact = exact_transient(rates, 1e5)[0, -1]
        for place in ((2, 3), (3, 4), (0, 1)):
            change = (exact_transient(nudged(rates, place), 1e5)[0, -1] - exact) * 1e25 / rates[place]
            assert gradient(rates, FIRST, 1e5)[0][place] == pytest.approx(float(change), rel=1e-6)
    assert gradient(rates, np.eye(SIZE)[3], 0.0)[1] == pytest.approx(3e-6, rel=1e-12)


def test_a_start_that_is_no_law_is_refused():
    with pytest.raises(ValueError, match=r"start must hold the chance of each state, and so sum to 1, got 10"):
        markov.transient(random_rates(0, 1), 2, 1.0)


def ending_rates(seed, decades):
    rates = random_rates(seed, decades, density=1)
    rates[3:] = 0
    rates[:3, 3:] *= 10.0**-decades
    return rates


def test_absorption_of_stiff_chains_and_its_gradient_equal_extended_precision():
    def outcomes(rates):
        found = markov.absorption(rates)
        return jax.numpy.concatenate([found.chance[:3, 3:], found.mean_time[:3, None]], 1)

    both = jax.jit(lambda rates: (outcomes(rates), jax.jacrev(outcomes)(rates)))
    with mpmath.workdps(100):
        for seed, decades in enumerate([1, 4, 8, 8]):
            rates = ending_rates(seed, decades)
            exact, (found, derivatives) = exact_absorption(rates, 3), both(rates)
            np.testing.assert_allclose(found, exact.astype(float), rtol=1e-13)
            elasticity = (exact_absorption(nudged(rates, (1, 2)), 3) / exact - 1) * 1e25
            np.testing.assert_allclose(
                derivatives[..., 1, 2] * rates[1, 2] / found, elasticity.astype(float), 1e-8, 1e-13
            )


def test_a_gamblers_rare_win_keeps_its_digits():
    rates = np.eye(61, k=1) + 1000 * np.eye(61, k=-1)
    rates[[0, -1]] = 0
    found = markov.absorption(rates)
    np.testing.assert_allclose(found.chance[:, -1], (1e3 ** np.arange(61) - 1) / (1e180 - 1), rtol=1e-12)
    assert not found.chance[:, 1:-1].any()
    assert found.mean_time[0] == found.mean_time[-1] == 0


def test_a_closed_class_of_several_states_never_ends():
    rates = np.zeros((SIZE, SIZE))
    rates[0, 1], rates[0, 4], rates[1, 2], rates[2, 1], rates[3, 4] = 3, 1, 5, 7, 2
    found = markov.absorption(rates)
    np.testing.assert_allclose(found.chance.sum(1), [0.25, 0, 0, 1, 1], rtol=1e-15)
    np.testing.assert_allclose(found.mean_time, [np.inf, np.inf, np.inf, 0.5, 0], rtol=1e-15)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.lil_matrix])
def test_sparse_arguments_give_what_dense_ones_do(kind):
    rates = random_rates(0, 1, density=1)
    np.testing.assert_array_equal(markov.stationary(kind(rates)), markov.stationary(rates))
    np.testing.assert_array_equal(markov.absorption(kind(rates)).mean_time, np.inf)
    found = markov.transient(kind(rates), kind(FIRST[None]), [0, 1, 2])
    np.testing.assert_array_equal(found, markov.transient(rates, FIRST, [0, 1, 2]))
    blocks = {name: np.array(value) for name, value in markov.levels.example.items()}
    found = markov.levels(**{name: list(map(kind, value)) for name, value in blocks.items()})
    np.testing.assert_array_equal(found, markov.levels(**blocks))


@pytest.mark.slow
def test_a_sweep_takes_a_sparse_matrix_and_one_too_large_is_refused():
    rates = sparse.csr_array([[0, 1.0], [1, 0]])
    found = qjax.sweep(markov.stationary, {"rates.0.1": [1.0, 3.0]}, {"rates": rates}, metrics=["distribution"])
    np.testing.assert_allclose(found.distribution[:, 1], [0.5, 0.75])
    of_jax = BCOO((np.array([3.0, 1]), np.array([[0, 1], [1, 0]])), shape=(2, 2))
    np.testing.assert_allclose(markov.stationary(of_jax).distribution, [0.25, 0.75])
    with pytest.raises(ValueError, match="rates as a dense array"):
        markov.stationary(sparse.eye_array(10**6))


def test_a_start_that_round_off_has_made_negative_counts_as_zero():
    def law(start):
        return qjax.markov.transient(np.ones((3, 3)), start, 1.0).distribution

    start = np.array([0.9, 0.1, 1 - 0.9 - 0.1])
    assert start[2] < 0
    for found in (law(start), jax.jit(law)(start)):
        np.testing.assert_allclose(found, 1 / 3 + (start - 1 / 3) * np.exp(-3), rtol=1e-12)
