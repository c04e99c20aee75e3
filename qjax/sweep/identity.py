"""What makes two sweeps the same, so that a store resumes the one and refuses any other."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import numpy as np

from qjax._declare.registry import is_built_in
from qjax._engine import Model
from qjax.sweep.dataset import index_labels, plain
from qjax.sweep.job import Job

CODE = "function or fixed values"
"""The part of an identity that stands for a user's function or model."""

_ADDED_ARGUMENTS = {"multirate.link": "reservation", "simulate.signals": "guard", "resource.signals_chain": "method"}
"""Arguments that older stores do not know. Left at its default, such an argument is no part of a sweep's identity."""


def _digest(*parts: Any) -> str:
    """Return a hash of arrays and plain data, which does not depend on the type in which a number was given."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype != object:
            digest.update(repr(part.shape).encode())
            for start in range(0, len(part), 2**20):
                digest.update(part[start : start + 2**20].astype("<f8").tobytes())
        else:
            data = plain(part.tolist() if isinstance(part, np.ndarray) else part)
            # Whole numbers are read back as floats, because 1 and 1.0 are the same input.
            digest.update(json.dumps(json.loads(json.dumps(data), parse_int=float), sort_keys=True).encode())
    return digest.hexdigest()


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Yield every constant in a jaxpr, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    inputs = [value for equation in jaxpr.eqns for value in equation.invars]
    outputs = getattr(jaxpr, "jaxpr", jaxpr).outvars
    yield from (value.val for value in (*inputs, *outputs) if isinstance(value, jax.extend.core.Literal))
    for inner in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if hasattr(inner, "eqns"):
            yield from _constants(inner)


def _code(job: Job) -> str:
    """Return a hash of what a user's function computes, its fixed values and all that it closes over included."""
    point = {key: jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for key, column in job.plan.traced.items()}
    digest = hashlib.sha256()
    with job.settings():
        for group in filter(None, job.plan.groups):
            traced = jax.jit(lambda swept, g=group: g.program.outputs(g.operands, swept, {})).trace(point)
            digest.update(traced.lower(lowering_platforms=("cpu",)).as_text().encode())
            for value in _constants(traced.jaxpr):  # some versions of JAX leave arrays out of the text
                is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
                digest.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return digest.hexdigest()


def identity(job: Job) -> dict[str, Any]:
    """Return each part of a sweep that decides its results. How it is cut and where it runs are not among them."""
    keys_and_columns = [part for key in sorted(job.space.columns) for part in (key, job.space.columns[key])]
    index = [np.asarray(labels, str).tolist() for labels in index_labels(job).values()]
    parts = {
        "model": job.name,
        "dtype": job.dtype.name,
        "grid or points": _digest(job.space.dims, *keys_and_columns),
        "index": _digest(*index),
        "metrics or gradients": sorted(job.variables),
    }
    model = job.function
    if not (isinstance(model, Model) and is_built_in(model)):
        return parts | {CODE: _code(job)}
    defaults = {key: value for key, value in model.defaults.items() if key != _ADDED_ARGUMENTS.get(job.name)}
    fixed = {key: value for key, value in (defaults | job.fixed).items() if key not in job.inputs}
    if job.classes:
        fixed["classes"] = job.classes
    return parts | {"fixed values": _digest(fixed)}
