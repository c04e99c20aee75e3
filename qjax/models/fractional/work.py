"""About how many operations a point takes, for the laws whose series can run long. Unknown arguments count as small."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax.dist import Discretized, Table
from qjax.dist.laplace import terms_of
from qjax.models.fractional.inversion import Inverted
from qjax.models.fractional.lattice import LENGTHS

_PROBES = 20  # about how often a quantile evaluates the survival


def _greatest(values: Mapping[str, Any], name: str) -> float:
    """Return the greatest entry of the argument `name`, or 0 if it is not known."""
    return float(np.max(values.get(name, 0), initial=0))


def _mean_and_entries(law: Table | Discretized) -> tuple[float, float]:
    """Return about the greatest mean of a batch of laws on whole units, and the number of entries in their table."""
    if isinstance(law, Table):
        entries = np.shape(law.probabilities)[-1]
        return float(np.max(np.asarray(law.probabilities) @ np.arange(entries))), entries
    mean = float(np.max(np.asarray(law.law.mean) / law.step)) + 1
    return mean, min(80 * mean, LENGTHS[-1])


def of_unlimited(values: Mapping[str, Any]) -> float:
    """Return about how many operations a point of `unlimited` takes, given its known arguments by name."""
    law = values.get("demand")
    if not isinstance(law, Table | Discretized):
        return 0
    mean, entries = _mean_and_entries(law)
    # Panjer's recursion passes over the table once for each unit of the mean occupation.
    passes = min(_greatest(values, "load") * mean + 2 * entries, 2**24)
    return passes * (2 * entries + 1000)


def of_quantile(values: Mapping[str, Any]) -> float:
    """Return about how many operations a point of `required_capacity` takes, given its known arguments by name."""
    return _PROBES * of_unlimited(values)


def of_limited(values: Mapping[str, Any]) -> float:
    """Return about how many operations a point of `limited` takes, given its known arguments by name.

    Its series has a term for each number of customers, up to a little beyond the load or the number that fit.
    """
    law = values.get("demand")
    load = _greatest(values, "load")
    capacity = _greatest(values, "capacity")
    amount = max(capacity, _greatest(values, "at"))
    terms = load + 10 * load**0.5 + 40
    if isinstance(law, Table | Discretized):
        mean, entries = _mean_and_entries(law)
        length = max(capacity, min(amount, LENGTHS[-1]))
        terms = min(terms, 2 * length / max(mean, 1e-9) + 40)
        return terms * min(entries, length) * 2 * length
    if isinstance(law, Inverted):
        mean = float(np.min(np.asarray(law.mean)))
        terms = min(terms, 2 * amount / max(mean, 1e-9) + 40)
        nodes = 128 + 14 * terms**0.5
        return terms * nodes * (40 + 4 * terms_of(law))
    return 0
