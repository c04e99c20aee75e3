"""Root searches, fixed points and the reversal of a recursion."""

import jax
import jax.numpy as jnp
import numpy as np

from qjax._numerics.fixed_point import anderson, implicit_fixed_point
from qjax._numerics.roots import search_root, without_derivatives
from tests.helpers import assert_matches


def test_a_root_search_is_bracketed_capped_and_stops_at_nan():
    def search(root, cap=100):  # secant steps alone diverge on the arctangent
        return search_root(lambda x: jnp.arctan(50 * (x - root)), 9.0, -10.0, 10.0, first_derivative=1.0, cap=cap)

    found = jax.vmap(search)(np.array([-3.0, np.nan]))
    assert_matches(found.value[0], -3)
    assert found.converged.tolist() == [True, False]
    assert found.iterations[1] == 1
    assert not search(-3.0, cap=3).converged


def test_a_root_at_the_edge_of_a_tight_bracket_keeps_its_digits():
    found = search_root(lambda x: (x - 1 + 1e-15, jnp.ones(())), 1 + 1e-5, 1.0, 2.0, rtol=1e-4)
    assert_matches(found.value, 1, rtol=1e-14)


def test_a_slow_contraction_is_solved_quickly_and_differentiated_implicitly():
    rng = np.random.default_rng(0)
    matrix = rng.random((6, 6))
    matrix *= 0.999 / matrix.sum(1, keepdims=True)

    def solve(source):
        def step(x):
            return matrix @ x + source

        found = without_derivatives(lambda: anderson(step, jnp.ones(6), rtol=1e-12))
        return implicit_fixed_point(step, found.value), found

    for jacobian in (jax.jacfwd, jax.jacrev):
        slopes, found = jacobian(solve, has_aux=True)(rng.random(6))
        assert found.converged and found.iterations < 40
        assert_matches(slopes, np.linalg.inv(np.eye(6) - matrix), rtol=1e-8)
