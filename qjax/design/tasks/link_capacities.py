"""The cheapest whole capacities of a loss network, by integer programming.

A route blocks at most b if the sum of −log(1 − link blocking) along it, here its *strain*, is at most −log(1 − b). With
the loads that reach each link held fixed, a link's strain depends on its own capacity alone, so choosing one capacity
for each link is a linear programme in binary variables. Those loads are then updated, and the programme solved again.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qjax._declare import Field, keys
from qjax._engine import as_model, evaluate_sizes
from qjax._limits import excess
from qjax._messages import unknown
from qjax._numerics.ranges import POSITIVE, Range, as_numbers
from qjax.design.problems import ByProblem
from qjax.design.problems.limits import Violation
from qjax.design.problems.types import GridValues
from qjax.design.reports.progress import Watch, watching
from qjax.design.reports.results import Design, History
from qjax.design.tasks.over_grid import solve_each
from qjax.design.tasks.scope import in_float64
from qjax.models import multirate, network

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROUNDS, _MAX_ROUNDS = 3, 10  # the further rounds are taken only while no answer meets the limits
_SOLVER_OPTIONS = {"mip_rel_gap": 5e-4, "node_limit": 100}  # and no limit on time, so that answers are repeatable
_AMPLE = 0.02  # no link is offered more units than bring its strain to this share of an even split of the limits


@dataclasses.dataclass(kw_only=True, repr=False)
class NetworkDesign(Design):
    """The result of `link_capacities`."""

    capacities: np.ndarray
    cost: ByProblem

    @property
    def decision(self) -> dict[str, tuple[ByProblem, Field]]:
        """The capacity of each link, and their cost."""
        return {"cost": (self.cost, Field()), "capacities": (self.capacities, Field(axes=("link",)))}

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the cost over the keys of `grid`, or without one round by round."""
        return self.plot_over_grid(axes) if self.layout.grid else self.plot_convergence(axes)


def _strain(blocking: np.ndarray) -> np.ndarray:
    """Return −log(1 − blocking), which is large but finite at a blocking of 1."""
    return -np.log1p(-np.minimum(blocking, 1 - 1e-16))


def _min_through_links(by_route: np.ndarray, routes: network.Routes, links: int) -> np.ndarray:
    """Return the least of `by_route`, which is (route, class), over the routes through each link, as (link, class)."""
    by_link = np.full((links, by_route.shape[1]), np.inf)
    np.minimum.at(by_link, routes.hop_link, by_route[routes.hop_route])
    return by_link


def _strain_table(offered: np.ndarray, demands: tuple[int, ...], ample: np.ndarray) -> np.ndarray:
    """Return the strain by (link, capacity from 0, class), far enough for each link to reach its `ample` strain."""
    link = as_model(multirate.link)
    values = multirate.link.read_point({"loads": offered[0], "demands": demands, "capacity": 0}, {})
    count = 2 ** int((offered @ demands).max() + max(demands)).bit_length()
    while True:
        found = evaluate_sizes(link, values, {"loads": offered}, np.arange(count), ["blocking"])
        table = _strain(found["blocking"])
        if (table[:, -1] <= ample).all():
            return table
        count *= 2


def _cheapest(
    offered: np.ndarray, demands: tuple[int, ...], routes: network.Routes, max_strain: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """Return the cheapest capacities that keep the sum of −log(1 − link blocking) on each route within `max_strain`.

    `offered` is the erlangs by (link, class), and `max_strain` is (route, class). If the solver finds no answer, each
    link gets the greatest capacity that was tried for it.
    """
    from scipy import optimize, sparse  # here, since every `qjax design` would wait half a second for them

    links, classes = offered.shape
    hops = np.bincount(routes.hop_route)
    tightest = _min_through_links(max_strain, routes, links)
    ample = _AMPLE * _min_through_links(max_strain / hops[:, None], routes, links)
    table = _strain_table(offered, demands, ample)

    # The variables: a binary for each link and capacity worth a try, and then each strain over its `tightest` limit.
    last_tried = (table <= ample[:, None]).all(2).argmax(1)
    worth_a_try = (table <= tightest[:, None]).all(2) & (np.arange(table.shape[1]) <= last_tried[:, None])
    link, capacity = np.nonzero(worth_a_try)
    choices, strains = len(link), links * classes
    own_strains = np.arange(strains).reshape(links, classes)

    def matrix(
        entries: np.ndarray | float, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> sparse.coo_array:
        entries, rows, columns = (part.ravel() for part in np.broadcast_arrays(entries, rows, columns))
        return sparse.coo_array((entries, (rows, columns)), shape)

    one_each = matrix(1.0, link, np.arange(choices), (links, choices))
    scaled = table[link, capacity] / tightest[link]
    strain_of_choice = matrix(scaled, own_strains[link], np.arange(choices)[:, None], (strains, choices))
    limit_of_hop = max_strain[routes.hop_route]
    weights = np.where(np.isinf(limit_of_hop), 0.0, tightest[routes.hop_link]) / limit_of_hop
    streams = routes.hop_route[:, None] * classes + np.arange(classes)
    along_routes = matrix(weights, streams, own_strains[routes.hop_link], (max_strain.size, strains))

    rows = sparse.block_array([[one_each, None], [strain_of_choice, -sparse.eye_array(strains)], [None, along_routes]])
    lower = np.concatenate([np.ones(links), np.zeros(strains + max_strain.size)])
    upper = np.concatenate([np.ones(links), np.zeros(strains), np.ones(max_strain.size)])
    solved = optimize.milp(
        np.append(costs[link] / costs.max() * capacity, np.zeros(strains)),
        constraints=optimize.LinearConstraint(rows, lower, upper),
        integrality=np.arange(choices + strains) < choices,
        bounds=optimize.Bounds(0, 1),
        options=dict(_SOLVER_OPTIONS),
    )
    return last_tried if solved.x is None else capacity[solved.x[:choices] > 0.5]


def _offered(loads: np.ndarray, routes: network.Routes, link_blocking: np.ndarray) -> np.ndarray:
    """Return the erlangs that reach each (link, class) past the other links of their routes."""
    by_hop = _strain(link_blocking)[routes.hop_link]
    by_route, offered = np.zeros(loads.shape), np.zeros(link_blocking.shape)
    np.add.at(by_route, routes.hop_route, by_hop)
    np.add.at(offered, routes.hop_link, loads[routes.hop_route] * np.exp(by_hop - by_route[routes.hop_route]))
    return offered


def _rank(answer: NetworkDesign) -> tuple[bool, int, float]:
    """Return a key that sorts answers from best to worst."""
    return not answer.feasible, len(answer.violations), answer.cost


def _search(values: dict[str, Any], limits: np.ndarray, costs: np.ndarray, watch: Watch) -> NetworkDesign:
    """Return the best answer of a few rounds, each of which solves the programme and then evaluates the network.

    `values` are the checked arguments of `network.loss`, `limits` is (route, class), and `costs` is by link.
    """
    loads, demands, routes = values["loads"].astype(float), values["demands"], values["routes"]
    max_strain = np.where(limits < 1, _strain(limits), np.inf)
    link_blocking = np.zeros((len(costs), len(demands)))
    answers: list[NetworkDesign] = []
    rounds: list[tuple[float, float]] = []  # the cost and the violation of each
    max_capacity = 0
    while len(answers) < (_ROUNDS if any(answer.feasible for answer in answers) else _MAX_ROUNDS):
        capacities = _cheapest(_offered(loads, routes, link_blocking), demands, routes, max_strain, costs)
        if capacities.max() >= max_capacity:  # with room to spare, so that the next rounds compile nothing
            max_capacity = int(1.1 * capacities.max()) + 1
        found = network.loss(**values | {"capacities": capacities}, max_capacity=max_capacity)
        blocking, link_blocking = np.asarray(found.blocking), np.asarray(found.link_blocking)
        failed = ~(blocking <= limits)
        violations = [
            Violation(f"blocking.{route}.{call_class}", limits[route, call_class], blocking[route, call_class])
            for route, call_class in np.argwhere(failed)
        ]
        feasible = bool(found.converged) and not violations
        cost = costs @ capacities
        rounds.append((cost, np.sum(excess(blocking[failed], limits[failed]))))
        answer = NetworkDesign(
            capacities=capacities,
            cost=cost,
            metrics=found,
            feasible=feasible,
            violations=violations,
            converged=found.converged,
            headline=("cost", cost),
            history=History(*np.transpose(rounds)),
        )
        answers.append(answer)
        max_strain[failed] *= 0.999 * limits[failed] / blocking[failed]

        best = min(answers, key=_rank)
        watch.record({"capacities": best.capacities, "cost": float(best.cost)}, best.feasible)
        watch.advance()
    return dataclasses.replace(best, history=answers[-1].history)


@in_float64
def link_capacities(
    *,
    loads: ArrayLike,
    demands: ArrayLike,
    routes: Any,
    max_blocking: ArrayLike | None = None,
    costs: ArrayLike = 1,
    grid: GridValues | None = None,
    progress: bool | None = None,
) -> NetworkDesign:
    """Return the cheapest whole capacities at which `network.loss` keeps every route's blocking within its limit.

    The search is an integer programme with a row for each route and class. It stops within 0.05% of its bound on the
    cost, or after 100 branchings. `metrics` and `feasible` come from `network.loss` itself at the answer.

    Args:
        loads, demands, routes: as in `network.loss`, for one network.
        max_blocking: the limit: one number, one for each class, or an array (route, class). 1 leaves a route free.
        costs: the price of a unit on each link, such as its length. One number stands for all that the routes name.
        grid: solve at every combination of values of `max_blocking`, `costs` and `loads`, or parts such as `loads.0.1`.
        progress: show a bar. By default on in a terminal or notebook.
    """
    if grid:
        given = {"loads": loads, "max_blocking": max_blocking, "costs": costs}

        def solve(point: dict[str, Any]) -> NetworkDesign:
            for root in set(map(keys.root, point)) - given.keys():
                raise ValueError(unknown("grid key", root, given))
            return link_capacities(**keys.put(given, point), demands=demands, routes=routes, progress=False)

        return solve_each("link_capacities", solve, grid, progress)
    if max_blocking is None:
        raise ValueError("link_capacities needs max_blocking, as an argument or as a key of grid")
    costs = as_numbers("costs", costs).astype(float)
    POSITIVE.check("costs", costs)
    routes = network.loss.parameters["routes"].read("routes", routes)
    named_links = routes.hop_link.max() + 1
    if costs.ndim > 1 or (costs.ndim == 1 and len(costs) < named_links):
        raise ValueError(f"costs must be one number or one for each of {named_links} links, got shape {costs.shape}")
    costs = costs if costs.ndim else np.full(named_links, costs)
    values = network.loss.read_point({"loads": loads, "demands": demands, "routes": routes, "capacities": costs}, {})
    loads = values["loads"]
    limits = as_numbers("max_blocking", max_blocking).astype(float)
    Range(0, 1, "(]").check("max_blocking", limits)
    if loads.ndim > 2:
        raise ValueError(f"loads must have the axes (route, class) of one network, got shape {loads.shape}")
    try:
        limits = np.broadcast_to(limits, loads.shape)
    except ValueError:
        raise ValueError(f"max_blocking must broadcast to {loads.shape}, got shape {limits.shape}") from None

    with watching("link_capacities", progress, unit="rounds") as watch:
        return _search(values, limits, costs, watch)
