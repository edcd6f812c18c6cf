"""A distribution network as a graph, and which substation feeds each bus."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx

from aggregator.core.errors import InputError


@dataclass(frozen=True)
class Supply:
    """A transformer in service, or a connection to the wider grid."""

    substation: str
    bus: str
    upstream_bus: str | None = None
    """None where the supply is always live."""
    rating_kw: float | None = None
    from_bus: str | None = None
    """Where a supply that is always live draws its power, if the file says."""


@dataclass(frozen=True, eq=False)
class Feeder:
    """Buses joined by lines, and the supplies that feed them.

    A substation feeds every bus that closed lines join to one of its live supplies. The walk never
    crosses a transformer, so a bus belongs to the nearest one above it.
    """

    name: str
    graph: nx.Graph
    """Each edge has `closed`. A node may have `xy`, its place on a map."""
    supplies: list[Supply]
    load_buses: list[str]
    """Where a preset fleet is placed, one load at each entry."""
    bus_load_kw: dict[str, float] = field(default_factory=dict)
    """Load other than the fleet's, by bus."""
    meter_noise_kw: dict[str, float] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    """Other names of buses."""
    notes: list[str] = field(default_factory=list)

    @cached_property
    def island_of(self) -> dict[str, int]:
        """A number for each set of buses that closed lines join."""
        closed = nx.Graph()
        closed.add_nodes_from(self.graph)
        closed.add_edges_from((a, b) for a, b, is_closed in self.graph.edges(data="closed") if is_closed)
        return {bus: island for island, buses in enumerate(nx.connected_components(closed)) for bus in buses}

    @cached_property
    def live_supplies(self) -> list[Supply]:
        """Those that power reaches from above."""
        grid = -1

        def above(supply: Supply) -> int:
            return grid if supply.upstream_bus is None else self.island_of[supply.upstream_bus]

        flow = nx.DiGraph((above(supply), self.island_of[supply.bus]) for supply in self.supplies)
        flow.add_node(grid)
        live = nx.descendants(flow, grid) | {grid}
        return [supply for supply in self.supplies if above(supply) in live]

    @cached_property
    def _feeding(self) -> dict[int, list[str]]:
        names: dict[int, dict[str, None]] = defaultdict(dict)
        for supply in self.live_supplies:
            names[self.island_of[supply.bus]][supply.substation] = None
        return {island: list(found) for island, found in names.items()}

    def feeding(self, bus: str) -> list[str]:
        """The substations that reach a bus. A sound network has exactly one."""
        return self._feeding.get(self.island_of[bus], [])

    @cached_property
    def rating_kw(self) -> dict[str, float]:
        """By substation, summed over its live transformers, where each of them has a rating."""
        unrated = {supply.substation for supply in self.live_supplies if supply.rating_kw is None}
        return _totals(
            (s.substation, s.rating_kw or 0.0) for s in self.live_supplies if s.substation not in unrated
        )

    @cached_property
    def other_load_kw(self) -> dict[str, float]:
        """By substation, where the file gives any."""
        fed = ((self.feeding(bus), load_kw) for bus, load_kw in self.bus_load_kw.items())
        return _totals((names[0], load_kw) for names, load_kw in fed if len(names) == 1)

    def behind_ratings(self) -> list[tuple[set[str], float]]:
        """The substations behind each rated transformer, its own included, and the rating less other load.

        Transformers that feed one island share its load, so they count as one.
        """
        flow = nx.DiGraph()
        for supply in self.live_supplies:
            above = supply.upstream_bus or supply.from_bus
            feeding = [*self.feeding(supply.bus), *(self.feeding(above) if above in self.island_of else [])]
            flow.add_edges_from((name, supply.substation) for name in feeding)
        shared = [(names, self.bus_load_kw[bus]) for bus in self.bus_load_kw if (names := self.feeding(bus))]
        other_kw = _totals((names[0], load_kw) for names, load_kw in shared)
        found = []
        for peers in nx.strongly_connected_components(flow):
            if peers <= self.rating_kw.keys():
                below = peers | nx.descendants(flow, min(peers))
                rating_kw = math.fsum(self.rating_kw[name] for name in peers)
                found.append((below, rating_kw - math.fsum(other_kw.get(name, 0.0) for name in below)))
        return found

    def substations_of(self, loads: Sequence[str], buses: Sequence[str]) -> list[str]:
        """The substation of each load, given its bus."""
        nodes = [bus if bus in self.island_of else self.aliases.get(bus) for bus in map(str, buses)]
        fed = [None if node is None else self.feeding(node) for node in nodes]
        faulty = [at for at, names in enumerate(fed) if names is None or len(names) != 1]
        if not faulty:
            return [names[0] for names in fed if names]
        first = faulty[0]
        node = nodes[first]
        names = fed[first]
        if node is None:
            fault = f"is on no bus of {self.name}. Correct the bus, or add a line that reaches it"
        elif names:
            fault = (
                f"is fed by {'two' if len(names) == 2 else len(names)} substations in {self.name}, "
                f"{' and '.join(map(repr, names[:3]))}. Open a switch between them"
            )
        else:
            fault = f"is fed by no substation in {self.name}. {self._cure(node)}"
        alike = [str(loads[at]) for at in faulty[1:] if fed[at] == names]
        more = f" and {len(alike) - 5:,} more" if len(alike) > 5 else ""
        also = f" The same holds for {', '.join(map(repr, alike[:5]))}{more}." if alike else ""
        raise InputError(f"load {str(loads[first])!r} at bus {str(buses[first])!r} {fault}.{also}")

    def _cure(self, bus: str) -> str:
        """Name an open switch that would feed the bus, if there is one."""
        for a, b in self.graph.edges:
            for near, far in ((a, b), (b, a)):
                if self.island_of[near] == self.island_of[bus] and self.feeding(far):
                    return f"Close the switch between {near!r} and {far!r}, or move the load"
        return "Join the bus to a live transformer, or move the load"


def join(graph: nx.Graph, a: str, b: str, closed: bool) -> None:
    """Add a line. Of parallel lines, one that is closed is enough."""
    graph.add_edge(a, b, closed=closed or (graph.has_edge(a, b) and graph.edges[a, b]["closed"]))


def _totals(pairs: Iterable[tuple[str, float]]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for name, value in pairs:
        totals[name] = totals.get(name, 0.0) + value
    return totals
