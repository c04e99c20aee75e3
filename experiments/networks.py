"""Networks of SNDlib as arguments of `qjax.network.loss`, for the accuracy page and the benchmarks.

The data is that of S. Orlowski, R. Wessäly, M. Pióro and A. Tomaszewski, SNDlib 1.0: Survivable Network Design Library,
Networks 55 (2010), as packaged in P. Jurkiewicz's TopoHub.
"""

import itertools
from typing import Any

import networkx as nx
import numpy as np
import topohub

import qjax
from qjax.network import Routes


def sndlib(name: str) -> tuple[Routes, np.ndarray, int]:
    """Return the shortest route of each demand, the size of each demand, and the number of links."""
    graph = nx.node_link_graph(topohub.get(f"sndlib/{name}"), edges="edges")
    number = {frozenset(edge): i for i, edge in enumerate(graph.edges)}
    routes, sizes = [], []
    for source, targets in graph.graph["demands"].items():
        paths = nx.shortest_path(graph, source, weight="dist")
        for target, size in targets.items():
            routes.append([number[frozenset(edge)] for edge in itertools.pairwise(paths[target])])
            sizes.append(size)
    return Routes(routes), np.array(sizes), len(number)


def each_link_alone(loads: np.ndarray, demands: list[int], routes: Routes, links: int, limit: Any) -> np.ndarray:
    """Return the least capacities at which each link, offered all its routes' loads, blocks at most its `limit`."""
    offered = np.zeros((links, len(demands)))
    np.add.at(offered, routes.hop_link, loads[routes.hop_route])
    limits = {"blocking": np.broadcast_to(limit, links)[:, None] + np.zeros(len(demands))}
    return qjax.design.smallest(qjax.multirate.link, "capacity", limits, {"loads": offered, "demands": demands}).value
