"""A building as a graph of temperatures that exchange heat (Maasoumy et al., section 2.1).

Nodes have a `kind`: a "room" or "wall" has a `capacitance` (J/K) and `gains`; a "neighbour" has a
recorded temperature. `temperature` is the role of the column that measures a node, if any. Edges
have a `kind`, a `conductance` (W/K) and, for supply air, the role of the `flow` that multiplies it.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np

AMBIENT, SOLAR, HUMIDITY = "ambient_c", "solar_wm2", "humidity_pct"
LONG_WAVE = "long_wave"  # an input that is worked out from the two above, not read


@dataclass(frozen=True)
class Parameter:
    """An unknown. It is positive and known to a factor of `spread`, or signed and known to ±`spread`."""

    start: float
    spread: float
    unit: str = ""
    signed: bool = False


@dataclass(frozen=True)
class Product:
    """A number times whole powers of parameters, which is how nodes and edges share them."""

    factor: float = 1.0
    powers: Mapping[str, int] = field(default_factory=dict)

    def __truediv__(self, other: "Product") -> "Product":
        names = {**self.powers, **other.powers}
        powers = {name: self.powers.get(name, 0) - other.powers.get(name, 0) for name in names}
        return Product(self.factor / other.factor, {name: power for name, power in powers.items() if power})

    def value(self, parameters: Mapping[str, float]) -> float:
        return self.factor * math.prod(parameters[name] ** power for name, power in self.powers.items())


@dataclass(frozen=True)
class Gain:
    """Heat into a node: `coefficient` times an input, or constant if there is none."""

    coefficient: Product
    input: str | None

    @property
    def roles(self) -> tuple[str, ...]:
        return (AMBIENT, HUMIDITY) if self.input == LONG_WAVE else (self.input,) if self.input else ()


@dataclass(frozen=True, eq=False)
class Network:
    """A heat network. Its building may be `size_spread` times larger or smaller than the starts say."""

    name: str
    graph: nx.MultiGraph
    parameters: Mapping[str, Parameter]
    size_spread: float = 1.0

    @property
    def states(self) -> list[str]:
        return [node for node, kind in self.graph.nodes(data="kind") if kind != "neighbour"]

    @property
    def measured(self) -> dict[str, str]:
        """The role that measures each room or wall with a sensor."""
        return {node: role for node in self.states if (role := self.graph.nodes[node]["temperature"])}

    def fabric(self) -> list[Product]:
        """The capacitance of each state, then the conductance of each edge."""
        capacitances = [self.graph.nodes[node]["capacitance"] for node in self.states]
        return capacitances + [product for *_, product in self.graph.edges(data="conductance")]

    def gains(self) -> Iterator[tuple[str, Gain]]:
        return ((node, gain) for node in self.states for gain in self.graph.nodes[node]["gains"])

    @property
    def roles(self) -> list[str]:
        """Every column that the network can use."""
        roles = [role for _, role in self.graph.nodes(data="temperature")]
        roles += [flow for *_, flow in self.graph.edges(data="flow")]
        roles += [role for _, gain in self.gains() for role in gain.roles]
        return [role for role in dict.fromkeys(roles) if role]

    def limited_to(self, roles: Collection[str]) -> "Network":
        """The network without whatever needs another column, or then has no path to a sensor."""
        graph = self.graph.copy()
        for node, data in self.graph.nodes(data=True):
            if data["temperature"] not in roles:
                graph.nodes[node]["temperature"] = None
                if data["kind"] == "neighbour":
                    graph.remove_node(node)
                    continue
            graph.nodes[node]["gains"] = [g for g in data["gains"] if all(r in roles for r in g.roles)]
        edges = list(graph.edges(keys=True, data="flow"))
        graph.remove_edges_from([edge for *edge, flow in edges if flow and flow not in roles])
        kept = replace(self, graph=graph)
        inner = graph.subgraph(kept.states)
        seen = {node for room in kept.measured for node in nx.node_connected_component(inner, room)}
        graph.remove_nodes_from([node for node in kept.states if node not in seen])
        graph.remove_nodes_from([node for node in list(nx.isolates(graph)) if node not in seen])
        products = [*kept.fabric(), *(gain.coefficient for _, gain in kept.gains())]
        used = {name for product in products for name in product.powers}
        return replace(kept, parameters={name: p for name, p in self.parameters.items() if name in used})

    def starting_at(self, values: Mapping[str, float]) -> "Network":
        """The network with these starts, and with each parameter that only multiplies gains made linear.

        A closed blind takes a gain to nothing, which is too far for its logarithm to come back from.
        """
        parameters = {name: replace(old, start=values[name]) for name, old in self.parameters.items()}
        coefficients = [gain.coefficient.powers for _, gain in self.gains()]
        for name, old in parameters.items():
            uses = [powers for powers in coefficients if name in powers]
            alone = all(use[name] == 1 and not any(parameters[other].signed for other in use) for use in uses)
            if alone and not any(name in product.powers for product in self.fabric()):
                parameters[name] = replace(old, spread=old.start, signed=True)
        return replace(self, parameters=parameters)

    def heat_loss_w_per_k(self, parameters: Mapping[str, float]) -> float:
        """The steady heat conducted outside per kelvin, with every room and neighbour equally warm."""
        nodes = self.graph.nodes
        if AMBIENT not in dict(nodes(data="temperature")).values():
            return np.nan
        weighted = nx.MultiGraph()
        weighted.add_nodes_from(nodes)
        for one, other, data in self.graph.edges(data=True):
            if not data["flow"]:
                weighted.add_edge(one, other, weight=data["conductance"].value(parameters))
        conductance = nx.laplacian_matrix(weighted).toarray()
        warm = np.array([nodes[node]["temperature"] != AMBIENT for node in nodes], dtype=float)
        free = np.array([nodes[node]["kind"] == "wall" or not nodes[node]["temperature"] for node in nodes])
        pull = conductance[free][:, ~free] @ warm[~free]
        outside = warm == 0
        warm[free] = np.linalg.lstsq(conductance[free][:, free], -pull)[0]
        return float(-(conductance @ warm)[outside].sum())
