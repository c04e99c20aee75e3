"""What decides whether a function's argument is whole, and whether an array is a vector or a table of problems."""

from collections.abc import Sequence

import jax
import numpy as np
import pytest

from qjax import design


def function_of(name, annotation, body):
    """Return a function of one argument with this name and annotation."""
    scope = {"body": body}
    exec(f"def function({name}{annotation}): return body({name})", scope)
    return scope["function"]


@pytest.mark.parametrize("name", ["service_rate", "mu", "servers", "agents"])
def test_an_annotation_or_a_keyword_decides_whatever_the_spelling(name):
    for annotation, whole, least, greatest in [
        (": int", None, 3, 2),
        (": 'float'", None, 2.5, 2.5),
        ("", True, 3, 2),
        (": int", False, 2.5, 2.5),
    ]:
        function = function_of(name, annotation, lambda x: 1 / np.asarray(x, float))
        assert design.smallest(function, name, 0.4, whole=whole).value == pytest.approx(least)
        assert design.largest(function, name, design.at_least(0.4), whole=whole).value == pytest.approx(greatest)


@pytest.mark.parametrize(
    ("search", "name", "value"),
    [("smallest", "service_rate", 2.5), ("smallest", "mu", 3), ("largest", "servers", 2), ("largest", "agents", 2.5)],
)
def test_a_guess_keeps_its_answer_and_names_the_keyword(search, name, value):
    function = function_of(name, "", lambda x: 1 / np.asarray(x, float))
    with pytest.warns(design.DesignWarning, match=f"{name} is searched as .* whole=") as caught:
        found = getattr(design, search)(function, name, 0.4 if search == "smallest" else design.at_least(0.4))
    assert found.value == pytest.approx(value) and caught[0].filename == __file__


def cost(weight, count):
    return (weight * np.array([1, 2, 3])).sum() / count


def test_a_vector_or_a_table():
    def plural(weights, count):
        return cost(weights, count)

    def vector(weight: Sequence[float], count):
        return cost(weight, count)

    def table(weights: float, count):
        return cost(weights, count)

    def least(function, name, **options):
        return np.array(design.smallest(function, "count", 1, {name: [1, 2, 4]}, **options).value).tolist()

    assert least(vector, "weight") == least(cost, "weight", vectors=["weight"]) == 17
    assert least(table, "weights") == least(plural, "weights", vectors=[]) == [6, 12, 24]
    with pytest.warns(design.DesignWarning, match="weights is read as one vector.*vectors="):
        assert least(plural, "weights") == 17
    with pytest.warns(design.DesignWarning, match="weight is read as a table.*vectors="):
        assert least(cost, "weight") == [6, 12, 24]
    with pytest.raises(ValueError, match="Did you mean 'weight'"):
        least(cost, "weight", vectors=["weigth"])


@pytest.mark.parametrize("transform", [jax.grad, jax.jit, lambda f: lambda x: jax.vmap(f)(np.array([x]))])
def test_a_traced_search_names_the_functions_to_use(transform):
    for search in (
        lambda x: design.smallest("erlang_b", "servers", 0.01, {"load": x}).value,
        lambda x: design.largest("erlang_b", "load", x, {"servers": 3}).value,
        lambda x: design.smallest(lambda servers: x / servers, "servers", 0.01).value,
    ):
        with pytest.raises(ValueError, match=r"use design.required or design.admissible"):
            transform(search)(0.5)


def test_a_value_at_which_python_turns_complex_meets_no_limit():
    def margin(rate: float):
        return (rate - 2) ** 0.5

    assert design.smallest(margin, "rate", design.at_least(1)).value == pytest.approx(3)
