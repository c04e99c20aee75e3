"""What every function of `qjax.design` returns."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np

from qjax._declare import Field, fields_of
from qjax.design.problems import ByProblem, PyTree
from qjax.design.problems.layout import Layout
from qjax.design.problems.limits import Violation
from qjax.design.reports import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_TROUBLES = 5  # that a message lists


def _as_numpy(leaf: object) -> object:
    """Return an array as NumPy's, which keeps its digits outside float64. A lone flag or count becomes Python's."""
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf
    array = np.require(leaf, requirements=["WRITEABLE", "ENSUREARRAY"])
    if array.ndim:
        return array
    return array[()] if array.dtype.kind == "f" else array.item()


def _as_call(title: str, entries: dict[str, str]) -> str:
    """Return the text `title(name=text, ...)` with a line for each entry. An array's lines start in one column."""
    lines = []
    for name, text in entries.items():
        is_nested_call = text.endswith("\n)")
        aligned = text if is_nested_call else text.replace("\n", "\n" + " " * len(f"{name}="))
        lines.append(f"{name}={aligned},")
    return "\n".join([f"{title}(", textwrap.indent("\n".join(lines), "    "), ")"])


def _text(value: object, digits: str = ".6g") -> str:
    """Return a value as text, with numbers in the format `digits`. Of a distribution only the shape is shown."""
    fields = fields_of(type(value))
    if fields:
        entries = {}
        for name, field in fields.items():
            entry = getattr(value, name)
            if entry is not None:
                entries[name] = f"<shape {np.shape(entry)}>" if field.distribution else _text(entry, digits)
        return _as_call(type(value).__name__, entries)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_text(entry, digits)}" for key, entry in value.items()) + "}"
    if isinstance(value, np.ndarray | np.generic):
        style: Any = {"float_kind": lambda x: format(x, digits)}
        return np.array2string(np.asarray(value), 100, separator=", ", threshold=150, formatter=style)
    return repr(value)


class History(NamedTuple):
    """The course of a search, with a value for each round along the last axis."""

    objective: np.ndarray
    violation: np.ndarray
    """The sum over the broken limits of about log(value/limit); 0 where all hold."""

    def lengthened(self, rounds: int) -> "History":
        """Return this history with so many rounds. A search that has ended keeps its last value."""
        last = np.minimum(np.arange(rounds), self.objective.shape[-1] - 1)
        return History(self.objective[..., last], self.violation[..., last])


@dataclasses.dataclass(kw_only=True, repr=False)
class Decision:
    """A decision and what it leads to. For a table of problems, every array leads with the table's axes."""

    metrics: PyTree
    """The model's own result at the decision."""
    feasible: ByProblem
    """Whether `metrics` meet every limit."""
    violations: list[Violation] = dataclasses.field(repr=False)
    """Each limit that is not met, and the best value reached."""
    layout: Layout = dataclasses.field(repr=False, default_factory=Layout)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "violations":  # they hold no arrays, and a large table may have very many
                setattr(self, name, jax.tree.map(_as_numpy, value))

    @property
    def skipped(self) -> dict[int, str]:
        """Why each skipped problem was not solved, by its position in the flattened table. Its results are NaN."""
        return self.layout.skipped

    @property
    def message(self) -> str:
        """The verdict in words."""
        troubles = [*self.violations, *(f"{self.layout.name(i)} was skipped: {why}" for i, why in self.skipped.items())]
        lines = [str(trouble) for trouble in troubles[:_MAX_TROUBLES]]
        if len(troubles) > len(lines):
            lines.append(f"and {len(troubles) - len(lines)} more")
        return "\n".join(lines) or "every limit is met"

    def __repr__(self) -> str:
        last = ["feasible", "converged", "metrics"]
        names = [field.name for field in dataclasses.fields(self) if field.repr and field.name not in last] + last
        entries = {"message": self.message} if self.violations or self.skipped else {}
        for name in names:
            if vars(self).get(name) is not None:
                entries[name] = _text(getattr(self, name), ".3f" if name == "jump" else ".6g")
        return _as_call(type(self).__name__, entries)


@dataclasses.dataclass(kw_only=True, repr=False)
class Design(Decision):
    """A decision that a search has found."""

    converged: ByProblem
    """Whether the search came to rest, and did not just run out of steps or range."""
    history: History = dataclasses.field(repr=False)
    headline: tuple[str, ByProblem] = dataclasses.field(repr=False)
    """The name and value of the one number that sums up each answer, for curves and their labels."""
    varied: dict[str, np.ndarray] = dataclasses.field(repr=False, default_factory=dict)
    """Inputs that were given as arrays, with which a table opens. Those of a grid or of points are in `layout`."""
    details: ClassVar[tuple[str, ...]] = ()
    """The entries of `decision` that fill many columns, and so come after the metrics in a table."""

    @property
    def decision(self) -> dict[str, tuple[ByProblem, Field]]:
        """What was decided, by name, each with the description that names its axes."""
        return {}

    @property
    def mapped(self) -> tuple[str, np.ndarray]:
        """The name and value of the one number of each answer that the picture of a grid shows."""
        return self.headline

    def plot_over_grid(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the answers over the keys of `grid`: a curve for one key, and a map for two."""
        if self.layout.grid and len(self.layout.grid) != len(self.layout.batch):
            raise ValueError("a picture of a grid shows one problem at each of its points: leave out points")
        return plots.over_grid(self.layout.grid, *self.mapped, self.feasible, axes)

    def plot_convergence(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the objective round by round, on matplotlib `axes` or a new figure."""
        return plots.convergence(*self.history, self.headline[0], axes)
