"""A feeder from a pandapower network.

A network that `pandapower.to_json` saved is read too. We take its tables as ordinary JSON, because
pandapower's own loader imports the modules and calls the classes that a file names. DC lines are ignored.
Generation and storage are taken to be off, with a warning.

- `bus`: Buses go by index. A fleet table may also use a name that is unique and is not itself an index.
- `line`, `impedance`, `tcsc`, `switch`: Connections. Open switches and `in_service` are respected.
- `trafo`, `trafo3w`: Substations, rated by `sn_mva` × `parallel` × `df`, or by each lower winding.
  Transformers onto one bus are one substation.
- `ext_grid`, slack `gen`: Where power enters. It is the substation of any load with no transformer above it.
- `load`, `asymmetric_load`: Each one in service is a load bus, and its power × `scaling` is other load.
- `motor`, `ward`, `xward`: Their power at rated voltage is other load.
"""

import json
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx

from aggregator.core import limits
from aggregator.core.errors import InputError, counted
from aggregator.devices.feeder import Feeder, Supply, join
from aggregator.io.tables.cells import quoted

Elements = dict[int, dict[str, Any]]

# The columns, in MW, of each kind of load. A fleet is placed at the first two.
_LOADS = {
    "load": ["p_mw"],
    "asymmetric_load": ["p_a_mw", "p_b_mw", "p_c_mw"],
    "motor": ["pn_mech_mw"],
    "ward": ["ps_mw", "pz_mw"],
    "xward": ["ps_mw", "pz_mw"],
}
_GENERATION = ("sgen", "asymmetric_sgen", "gen", "storage")
_BRANCHES = ("line", "impedance", "tcsc", "switch", "trafo", "trafo3w")
_TABLES = ("bus", "bus_geodata", "ext_grid", *_BRANCHES, *_LOADS, *_GENERATION)
# Table, the letter that switches know it by, and each lower winding's bus and rating.
_WINDINGS = (
    ("trafo", "t", "lv_bus", "sn_mva"),
    ("trafo3w", "t3", "mv_bus", "sn_mv_mva"),
    ("trafo3w", "t3", "lv_bus", "sn_lv_mva"),
)


class _Feed(NamedTuple):
    """A winding or a source in service."""

    bus: str
    upstream_bus: str | None
    rating_kw: float | None
    name: str
    unique: str  # its table and index, for where several share a name


def from_pandapower(text: str, name: str, power_factor: float) -> Feeder:
    """Buses are named by their index; a bus's own name also finds it, if no other shares it."""
    try:
        saved = json.loads(text)
        saved = saved.get("_object", saved)
        saved = json.loads(saved) if isinstance(saved, str) else saved
        net = {table: _elements(saved[table]) if table in saved else {} for table in _TABLES}
        if not 0 < len(net["bus"]) <= limits.BUSES:
            raise ValueError(f"it has {len(net['bus']):,} buses, and should have 1 to {limits.BUSES:,}")
        return _Net(net).feeder(name, power_factor)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{name}: not a sound pandapower network: {cause[:120]!r}. Save it with pandapower.to_json."
        ) from None


def _elements(saved: dict[str, Any]) -> Elements:
    frame = json.loads(saved["_object"]) if isinstance(saved["_object"], str) else saved["_object"]
    rows = zip(frame["index"], frame["data"], strict=True)
    return {int(index): dict(zip(frame["columns"], row, strict=True)) for index, row in rows}


class _Net:
    """The tables, and what is switched in."""

    def __init__(self, tables: dict[str, Elements]) -> None:
        self._tables, self._buses, switches = tables, tables["bus"], tables["switch"].values()
        self._opened = {(s["et"], int(s["element"]), int(s["bus"])) for s in switches if not s["closed"]}

    def feeder(self, name: str, power_factor: float) -> Feeder:
        graph, (aliases, notes) = self._graph(), _aliases(self._buses, name)
        feeds = _downstream(graph, [*self._windings(power_factor), *self._sources()])
        units = (unit for table in _GENERATION for unit in self._tables[table].values())
        if running := [unit for unit in units if unit.get("in_service", True) and not unit.get("slack")]:
            notes.append(
                f"{name}: generation and storage ({counted(len(running), 'unit')}) are taken to be off, so "
                "they make no room under a transformer's rating."
            )
        return Feeder(name, graph, _supplies(feeds), *self._loads(), {}, aliases, notes)

    def _node(self, bus: Any) -> str:
        if int(bus) not in self._buses:
            raise ValueError(f"an element is on bus {bus}, which the bus table lacks")
        return str(int(bus))

    def _connected(self, element: dict[str, Any], letter: str, index: int, *ends: str) -> bool:
        at = [int(self._node(element[end])) for end in ends]
        in_service = all(part.get("in_service", True) for part in (element, *(self._buses[b] for b in at)))
        return in_service and not any((letter, index, bus) in self._opened for bus in at)

    def _graph(self) -> nx.Graph:
        graph = nx.Graph()
        for index, bus in self._buses.items():
            graph.add_node(str(index), **_place(bus, self._tables["bus_geodata"].get(index)))
        for table, letter in (("line", "l"), ("impedance", ""), ("tcsc", "")):
            for index, line in self._tables[table].items():
                closed = self._connected(line, letter, index, "from_bus", "to_bus")
                join(graph, self._node(line["from_bus"]), self._node(line["to_bus"]), closed)
        for switch in self._tables["switch"].values():
            if switch["et"] == "b":
                closed = bool(switch["closed"]) and self._connected(switch, "", 0, "bus", "element")
                join(graph, self._node(switch["bus"]), self._node(switch["element"]), closed)
        return graph

    def _windings(self, power_factor: float) -> Iterator[_Feed]:
        for table, letter, side, rating in _WINDINGS:
            for index, trafo in self._tables[table].items():
                if self._connected(trafo, letter, index, "hv_bus", side):
                    derating = _number(trafo.get("df") or 1)
                    share = _number(trafo.get("parallel") or 1) * derating
                    size_kw = 1000 * power_factor * _number(trafo[rating]) * share
                    unique = f"{table} {index}" + f" {side[:2]}" * (table == "trafo3w")
                    ends = self._node(trafo[side]), self._node(trafo["hv_bus"])
                    yield _Feed(*ends, size_kw or None, str(trafo.get("name") or unique), unique)

    def _sources(self) -> Iterator[_Feed]:
        for table in ("ext_grid", "gen"):
            for index, source in self._tables[table].items():
                if (table == "ext_grid" or source.get("slack")) and self._connected(source, "", index, "bus"):
                    bus, unique = self._node(source["bus"]), f"{table} {index}"
                    yield _Feed(bus, None, None, str(source.get("name") or unique), unique)

    def _loads(self) -> tuple[list[str], dict[str, float]]:
        """The bus of each load, and each bus's total in kW."""
        buses, total_kw = [], defaultdict[str, float](float)
        for table, powers in _LOADS.items():
            for index, load in self._tables[table].items():
                if not self._connected(load, "", index, "bus"):
                    continue
                bus, scale = self._node(load["bus"]), 1000 * _number(load.get("scaling", 1))
                if table == "motor":
                    scale *= _number(load["loading_percent"]) / _number(load["efficiency_percent"])
                total_kw[bus] += scale * sum(_number(load[p] or 0) for p in powers)
                buses += [bus] * table.endswith("load")
        return buses, dict(total_kw)


def _downstream(graph: nx.Graph, feeds: list[_Feed]) -> list[_Feed]:
    """Turn round each transformer that power reaches only from its low side."""
    island, feeds = Feeder("", graph, [], []).island_of, list(feeds)
    touching = defaultdict[int, list[int]](list)
    for at, feed in enumerate(feeds):
        for bus in (feed.bus, feed.upstream_bus) if feed.upstream_bus else ():
            touching[island[bus]].append(at)
    live, below = set[int](), [island[feed.bus] for feed in feeds if feed.upstream_bus is None]
    upwards = deque[int]()  # tried only when nothing more is reached from above
    while below or upwards:
        if below and (here := below.pop()) not in live:
            live.add(here)
            below += [island[feeds[at].bus] for at in touching[here]]
            upwards += [island[feeds[at].upstream_bus or ""] for at in touching[here]]
        elif not below and upwards and (high := upwards.popleft()) not in live:
            for at in touching[high]:
                if island[(feed := feeds[at]).bus] in live:
                    feeds[at] = feed._replace(bus=feed.upstream_bus or "", upstream_bus=feed.bus)
            below.append(high)
    return feeds


def _supplies(found: list[_Feed]) -> list[Supply]:
    """Transformers onto one bus are one substation, which takes the name of the first."""
    uses = Counter(feed.name for feed in found)
    at_bus: dict[str, str] = {}
    for feed in found:
        at_bus.setdefault(feed.bus, feed.name if uses[feed.name] == 1 else f"{feed.name} ({feed.unique})")
    return [Supply(at_bus[feed.bus], feed.bus, feed.upstream_bus, feed.rating_kw) for feed in found]


def _aliases(buses: Elements, file: str) -> tuple[dict[str, str], list[str]]:
    named = [(str(bus["name"]), str(index)) for index, bus in buses.items() if bus.get("name") is not None]
    uses, indices = Counter(name for name, _ in named), set(map(str, buses))
    clashes = [name for name, index in named if name in indices and name != index]
    notes = [
        f"{file}: some buses are named with another's index, such as {quoted(name)}. "
        "A number means the index."
        for name in clashes[:1]
    ]
    return {name: index for name, index in named if uses[name] == 1}, notes


def _place(bus: dict[str, Any], geodata: dict[str, Any] | None) -> dict[str, tuple[float, float]]:
    """GeoJSON since pandapower 3, and a table of its own before. A bad place only spoils the map."""
    try:
        geo = json.loads(bus["geo"]) if isinstance(bus.get("geo"), str) else bus.get("geo")
        x, y = geo["coordinates"][:2] if geo else ((geodata or {})["x"], (geodata or {})["y"])
        return {"xy": (_number(x), _number(y))}
    except (ValueError, TypeError, LookupError):
        return {}


def _number(value: Any) -> float:
    if not math.isfinite(number := float(value)) or abs(number) > 1e12:
        raise ValueError(f"{value} stands where a rating, a load or a place should")
    return number
