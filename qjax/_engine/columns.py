"""Joins the fixed values and the columns of many rows into the arguments of a declared model."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from qjax._declare import Declaration, Instants, Key, LawOf, Setup, keys
from qjax._engine.groups import rounded_up
from qjax._engine.rows import Rows, take
from qjax._errors import OutOfRangeError
from qjax.dist import Law


class DeclaredColumns(Declaration):
    """The part of `Model` that prepares rows on the host. `AnyModel` describes the methods that it shares."""

    is_declared = True

    @property
    def result_name(self) -> str:
        name = self.function.__name__
        return name if name.isidentifier() else "value"

    def accepts(self, name: str) -> bool:
        return name in self.__signature__.parameters

    def without_compiled_code(self) -> Any:
        return self

    def static_keys(
        self, fixed: Mapping[str, Any], columns: Rows, dtype: np.dtype, named: Collection[str]
    ) -> list[str]:
        return [key for key, column in columns.items() if self._is_static(key, column) or key in named]

    def _is_static(self, key: str, column: Any) -> bool:
        """Whether each value of this column needs a setup of its own. A law with a batch of parameters does not."""
        kind = self.parameters.get(keys.root(key))
        if kind is None or kind.static:
            return True
        if not isinstance(column, np.ndarray):
            return False
        if isinstance(kind, LawOf):
            return column.dtype == object or "." not in key
        if column.dtype == object:
            culprit = next((value for value in column if isinstance(value, str | Law)), column[0])
            raise ValueError(f"{key} must hold numbers, or arrays of one shape, but it holds {culprit!r:.60}")
        return False

    def as_operand(self, key: str, column: Any, dtype: np.dtype) -> Any:
        kind = self.parameters[keys.root(key)]
        if isinstance(kind, Key):
            return kind.read(key, column)
        if isinstance(kind, Instants) and "." not in key:
            column = kind.read(key, column)
        return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False), column)

    def read_point(
        self, fixed: Mapping[str, Any], point: Mapping[str, Any], unchecked: Collection[str] = ()
    ) -> dict[str, Any]:
        """Return the arguments at one point in standard form. Keys may be dotted, and `point` overrides `fixed`.

        Everything is checked but the values of the `unchecked` keys, which only stand for their columns.
        """
        given = {**fixed, **point}
        whole = {key: value for key, value in given.items() if "." not in key}
        parts = {key: value for key, value in given.items() if "." in key}
        for name in set(map(keys.root, parts)) - whole.keys() - self.defaults.keys():
            whole[name] = keys.assembled(name, parts)
        # Parts are set in standard form, where a lone number has filled its axes. Unchecked ones need only exist.
        values = self.read(self.bind(**whole))
        checked_parts = {key: value for key, value in parts.items() if key not in unchecked}
        if checked_parts:
            values = self.read(keys.put(values, checked_parts))
        for key in parts.keys() - checked_parts.keys():
            place = keys.get(values, key)
            if isinstance(place, Law) or np.shape(place) != np.shape(parts[key]):
                raise ValueError(f"key {key!r} has values of shape {np.shape(parts[key])}, which do not fit that place")
        self.check(values, varying=set(map(keys.root, unchecked)), skipped=set(unchecked) & whole.keys())
        return values

    def setup_for_rows(
        self,
        values: Mapping[str, Any],
        columns: Rows,
        gradients: Collection[str] = (),
        rounded: Collection[str] = (),
        specialise: bool = False,
    ) -> Setup:
        """Return a setup whose array bounds cover the sizes in every row.

        Args:
            values: the arguments of one point, in standard form.
            columns: the keys that vary.
            gradients: the keys to differentiate by.
            rounded: keys of sizes whose bounds are rounded up, so that other rows can use the same code.
            specialise: whether to compile for the one value of each size that does not vary, even with no bound.
        """
        all_values = {}
        for name, size in self.sizes.items():
            own = {key: column.ravel() for key, column in columns.items() if keys.root(key) == name}
            if not own:
                continue
            unvaried = keys.put(values, dict.fromkeys(own, 0.0))[name]
            given_bound = values.get(size.bounds[0], np.inf) if size.bounds else np.inf
            seen = np.concatenate([np.ravel(unvaried), *(column[column <= given_bound] for column in own.values())])
            if own.keys() & set(rounded) and given_bound == np.inf:
                seen = np.append(seen, rounded_up(seen.max(initial=0, where=np.isfinite(seen)), self.tuning.costly))
            # One size in every row gets the code that is made for that size, which may be faster than any for a range.
            is_constant = name in own and len(own) == 1 and columns[name].ndim == 1 and np.all(own[name] == seen[-1])
            may_be_fixed = specialise and size.bounds and not size.axes
            all_values[name] = seen[-1] if is_constant and may_be_fixed and size.range.holds(seen[-1]) else seen
        differentiated = set(map(keys.root, gradients))
        return self.setup(values, differentiated, specialise, all_values)

    def prepare(
        self, fixed: Mapping[str, Any], columns: Rows, gradients: Sequence[str] = (), rounded: Collection[str] = ()
    ) -> tuple[Setup, dict[str, Any]]:
        """Check the `fixed` values, and return the setup and the fixed operands for rows with these `columns`."""
        values = self.read_point(fixed, take(columns, 0), unchecked=columns)
        setup = self.setup_for_rows(values, columns, gradients, rounded, specialise=not rounded)
        self.require_room(setup, keys.greatest(values, columns) if self.operations_formula else values)
        operands = self.operands(values)
        for name, shapes in self.batch_shapes(operands).items():
            if any(shapes):
                raise ValueError(
                    f"{name} has extra axes {max(shapes)}: a point takes one value, so sweep it in grid or points"
                )
        return setup, operands

    def arguments(self, setup: Setup, operands: dict[str, Any]) -> dict[str, Any]:
        return operands

    def complaint(self, fixed: Mapping[str, Any], point: Mapping[str, Any]) -> str:
        try:
            self.setup(self.read_point(fixed, point))
        except OutOfRangeError as error:
            return str(error)
        return ""
