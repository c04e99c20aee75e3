"""What to compute at one point: the chosen metrics of a model, their gradients, and a status."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend import jaxprs
from qjax._declare import Field, keys, named_leaves
from qjax._engine.interface import AnyModel
from qjax._messages import unknown
from qjax._numerics.ranges import as_numbers
from qjax._status import Status

NEEDS = "effort needed"
"""The name of an output beside the variables, for a model that has `Efforts` and for a fused kernel."""


class UnknownMetricError(ValueError):
    """A metric was asked for that the result does not have."""


class Variable(NamedTuple):
    """One output of a program, at one point."""

    shape: tuple[int, ...]
    dtype: np.dtype
    field: Field

    @property
    def fill(self) -> Any:
        """The value that stands where there is no result."""
        return np.nan if self.dtype.kind in "fc" else self.dtype.type(0)

    @property
    def beyond_the_end(self) -> Any:
        """The value of the entries that a point lacks, where others have more. A further state has probability 0."""
        return 0 if self.field.distribution else self.fill


class Outline(NamedTuple):
    """What tracing a program shows of it, before anything is compiled."""

    variables: dict[str, Variable]
    widest: float
    """The bytes of the widest array on the way to the outputs."""
    has_barriers: bool
    """Whether the program uses `materialize`."""
    operations: float
    """About how many arithmetic operations one point takes."""


@dataclass(frozen=True)
class Program:
    """A function of one point. Equal programs share compiled code."""

    model: AnyModel
    setup: Any
    metrics: tuple[str, ...] | None = None
    """The result fields to keep. None keeps all but whole distributions."""
    gradients: tuple[str, ...] = ()
    """The keys to differentiate by."""
    judged: tuple[str, ...] = ()
    """Further result fields to give, for limits to bear on. They get no gradients unless they are metrics too."""

    @property
    def effort(self) -> int | None:
        """The one method of the model that this program uses. None if it has no choice, or compiles them together."""
        return self.setup.effort if self.model.efforts else None

    @property
    def is_fused(self) -> bool:
        """Whether this program uses the model's fused kernel. That is then its method 0, and the model its method 1."""
        return self.model.is_declared and self.setup.fusion is not None

    @property
    def num_efforts(self) -> int:
        """The methods that a point may be tried with."""
        return self.model.efforts.count if self.model.efforts else 1 + self.is_fused

    def with_effort(self, effort: int | None) -> "Program":
        """Return a copy of this program that uses the method number `effort`."""
        if self.is_fused and effort:
            return replace(self, setup=self.setup._replace(fusion=None))
        return replace(self, setup=self.setup._replace(effort=effort)) if self.model.efforts else self

    def __call__(self, operands: dict[str, Any], row: dict[str, Array]) -> dict[str, Array]:
        """Return the metrics at the point where the keys of `row` take its values."""
        metrics, _ = self._evaluate(keys.put(self.model.arguments(self.setup, operands), row))
        return {name: value for name, (value, _) in metrics.items()}

    def chosen(self, fields: Mapping[str, Field]) -> list[str]:
        """Return the names of the metrics among a result's `fields`: those asked for, or all but distributions."""
        return list(self.metrics or [name for name, field in fields.items() if not field.distribution] or fields)

    def _evaluate(self, values: dict[str, Any]) -> tuple[dict[str, tuple[Array, Field]], dict[str, Array]]:
        """Return each metric with its description, and the flags: `status`, and the effort that the point needs."""
        result, in_range, needs = self.model.point(self.setup, values)
        leaves = named_leaves(result, self.model.result_name, self.model.bare)
        found = {name: (jnp.asarray(value), field) for name, value, field in leaves}
        for name in (*(self.metrics or ()), *self.judged):
            if name not in found:
                raise UnknownMetricError(unknown("metric", name, found))
        chosen = self.chosen({name: field for name, (_, field) in found.items()})
        metrics = {name: found[name] for name in (*chosen, *self.judged)}

        has_nan = jnp.stack([jnp.isnan(value).any() for value, _ in metrics.values()]).any()
        status = jnp.where(has_nan, Status.NOT_A_NUMBER, Status.OK)
        if "converged" in found:
            status = jnp.where(found["converged"][0].all(), status, Status.NOT_CONVERGED)
        status = jnp.where(~has_nan if in_range is None else in_range, status, Status.OUT_OF_RANGE)
        flags = {"status": status.astype(jnp.int8)}
        if self.effort is not None and needs is not None:
            flags[NEEDS] = needs
        if self.is_fused:
            flags[NEEDS] = (status == Status.NOT_A_NUMBER).astype(jnp.int8)
        return metrics, flags

    def outputs(self, operands: dict[str, Any], row: dict[str, Array], fields: dict[str, Field]) -> dict[str, Array]:
        """Return the metrics, their gradients and the flags at one row. Descriptions are added to `fields`."""
        values = keys.put(self.model.arguments(self.setup, operands), row)
        inputs = {key: jnp.asarray(as_numbers(key, keys.get(values, key)), float) for key in self.gradients}

        def evaluate(moved: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
            """Return the metrics that can be differentiated, and all outputs."""
            metrics, flags = self._evaluate(keys.put(values, moved))
            fields.update({name: field for name, (_, field) in metrics.items()})
            arrays = {name: value for name, (value, _) in metrics.items()}
            real = {name: arrays[name] for name in self.chosen(fields) if arrays[name].dtype.kind == "f"}
            return real, arrays | flags

        if not inputs:
            return evaluate({})[1]
        real_metrics, _ = jax.eval_shape(evaluate, inputs)
        jacobian = self._jacobian_for(real_metrics, inputs, row)
        derivatives, outputs = jacobian(evaluate, has_aux=True)(inputs)
        for name in [name for name in fields if name in real_metrics]:
            for key in self.gradients:
                label = f"d_{name}_d_{key}"
                outputs[label] = jnp.where(outputs["status"] == Status.OUT_OF_RANGE, jnp.nan, derivatives[name][key])
                if self.is_fused:  # a tangent may overflow in a kernel before the value does
                    outputs[NEEDS] |= (outputs["status"] == Status.OK) & ~jnp.isfinite(outputs[label]).all()
                metric_axes = _axis_names(name, fields[name], real_metrics[name].ndim)
                key_axes = _axis_names(key, Field(), inputs[key].ndim)
                fields[label] = Field(f"derivative of {name} in {key}", metric_axes + key_axes)
        return outputs

    def _jacobian_for(self, metrics: dict[str, Any], inputs: dict[str, Array], row: dict[str, Array]) -> Any:
        """Return the cheaper of forward and reverse mode, as a function like `jax.jacfwd`.

        It will differentiate `metrics` by `inputs`. `row` holds the arguments that vary from point to point, by key.
        """
        num_outputs = sum(value.size for value in metrics.values())
        num_inputs = sum(value.size for value in inputs.values())
        # Points that share their work share a forward pass too, but each would take a reverse pass of its own.
        shared = self.model.shares_work(row) or (self.model.all_sizes and self.setup.one_pass is not None)
        if shared or self.is_fused or num_outputs >= num_inputs - 1:
            return jax.jacfwd
        return _scalar_jacrev if [value.shape for value in metrics.values()] == [()] else jax.jacrev

    def trace(self, operands: dict[str, Any], row: dict[str, Any]) -> tuple[Callable[..., dict[str, Array]], Outline]:
        """Run the Python code once, on placeholders of the shapes in `operands` and `row`.

        Returns:
            A function from operands and one row to the outputs, which replays what was traced, and the `Outline`.
        """
        fields: dict[str, Field] = {}
        traced, shapes = jax.make_jaxpr(partial(self.outputs, fields=fields), return_shape=True)(operands, row)
        fields["status"] = Field("0 where the point was computed without trouble")
        variables = {}
        for name, field in fields.items():
            axes = _axis_names(name, field, shapes[name].ndim)
            variables[name] = Variable(shapes[name].shape, shapes[name].dtype, replace(field, axes=axes))

        def replay(*args: Any) -> dict[str, Array]:
            outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(args))
            return dict(zip(sorted(shapes), outputs, strict=True))

        jaxpr = traced.jaxpr
        return replay, Outline(
            variables, 8.0 * jaxprs.longest(jaxpr), jaxprs.has_barriers(jaxpr), jaxprs.operations(jaxpr)
        )


def _scalar_jacrev(function: Callable[..., Any], has_aux: bool) -> Callable[..., Any]:
    """`jax.jacrev` for a result of one number, without the batch of one that makes XLA copy arrays between layouts."""

    def jacobian(inputs: dict[str, Array]) -> tuple[Any, Any]:
        values, pull_back, others = jax.vjp(function, inputs, has_aux=has_aux)  # type: ignore[call-overload]
        (gradient,) = pull_back(jax.tree.map(jnp.ones_like, values))
        return dict.fromkeys(values, gradient), others

    return jacobian


def _axis_names(name: str, field: Field, count: int) -> tuple[str, ...]:
    """Return names for the `count` axes of an output: the declared ones last, and made-up ones for any before them."""
    declared = field.axes[max(len(field.axes) - count, 0) :]
    return tuple(f"{name}_axis{i}" for i in range(count - len(declared))) + declared
