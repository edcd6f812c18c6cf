"""Where to draw each bus: at the file's coordinates, or in a diagram."""

import math

import networkx as nx
import numpy as np

from aggregator.devices.feeder import Feeder

Places = dict[str, tuple[float, float]]


def map_places(graph: nx.Graph) -> Places:
    """Coordinates about their centre, if most buses have them. The rest borrow a neighbour's."""
    places = {bus: xy for bus, xy in graph.nodes(data="xy") if xy}
    if 2 * len(places) <= len(graph) or len(set(places.values())) < 2:
        return {}
    for layer in nx.bfs_layers(graph, list(places)):
        for bus in layer:
            places.setdefault(bus, next((places[other] for other in graph[bus] if other in places), (0, 0)))
    xy = np.array(list(places.values()))
    centre = xy.mean(axis=0)
    in_degrees = (np.abs(xy).max(axis=0) <= (180, 90)).all() and np.ptp(xy, axis=0).max() < 1
    scale = (math.cos(math.radians(centre[1])) if in_degrees else 1.0, 1.0)
    return {bus: (x, y) for bus, (x, y) in zip(places, ((xy - centre) * scale).tolist(), strict=True)}


def tree_places(graph: nx.Graph, feeder: Feeder) -> Places:
    """Each substation's lines hanging from it, with every leaf in a column of its own."""
    closed = graph.copy()  # a view would count its nodes anew for every search
    closed.remove_edges_from([(a, b) for a, b, is_closed in graph.edges(data="closed") if not is_closed])
    places: Places = {}
    column = 0
    for root in [*(supply.bus for supply in feeder.supplies), *(bus for bus in graph if graph[bus])]:
        if root in places or root not in graph:
            continue
        tree = nx.bfs_tree(closed, root)
        depth = nx.shortest_path_length(tree, root)
        for bus in nx.dfs_postorder_nodes(tree, root):
            below = [places[child][0] for child in tree[bus]]
            places[bus] = ((below[0] + below[-1]) / 2 if below else column, -depth[bus])
            column += not below
        column += 1
    return places
