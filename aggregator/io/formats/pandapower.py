"""A network that `pandapower.to_json` saved, read as plain data.

pandapower's own loader imports the modules and calls the classes that a file names, so it is not
safe on a file from someone else. The tables needed here are ordinary JSON.
"""

import json
import math
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import networkx as nx

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.devices.feeder import Feeder, Supply, join
from aggregator.io.tables.cells import quoted

Elements = dict[int, dict[str, Any]]

_TABLES = (
    "bus",
    "bus_geodata",
    "line",
    "impedance",
    "tcsc",
    "switch",
    "trafo",
    "trafo3w",
    "ext_grid",
    "gen",
    "load",
    "asymmetric_load",
)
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
        return _feeder(net, name, power_factor)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{name}: not a sound pandapower network: {cause[:120]!r}. Save it with pandapower.to_json."
        ) from None


def _elements(saved: dict[str, Any]) -> Elements:
    frame = json.loads(saved["_object"]) if isinstance(saved["_object"], str) else saved["_object"]
    rows = zip(frame["index"], frame["data"], strict=True)
    return {int(index): dict(zip(frame["columns"], row, strict=True)) for index, row in rows}


def _feeder(net: dict[str, Elements], name: str, power_factor: float) -> Feeder:
    buses = net["bus"]
    switches = net["switch"].values()
    opened = {(s["et"], int(s["element"]), int(s["bus"])) for s in switches if not s["closed"]}

    def node(bus: Any) -> str:
        if int(bus) not in buses:
            raise ValueError(f"an element is on bus {bus}, which the bus table lacks")
        return str(int(bus))

    def connected(element: dict[str, Any], letter: str, index: int, *ends: str) -> bool:
        at = [int(node(element[end])) for end in ends]
        in_service = all(part.get("in_service", True) for part in (element, *(buses[bus] for bus in at)))
        return in_service and not any((letter, index, bus) in opened for bus in at)

    graph = nx.Graph()
    for index, bus in buses.items():
        graph.add_node(str(index), **_place(bus, net["bus_geodata"].get(index)))
    for table, letter in (("line", "l"), ("impedance", ""), ("tcsc", "")):
        for index, line in net[table].items():
            closed = connected(line, letter, index, "from_bus", "to_bus")
            join(graph, node(line["from_bus"]), node(line["to_bus"]), closed)
    for switch in switches:
        if switch["et"] == "b":
            closed = bool(switch["closed"]) and connected(switch, "", 0, "bus", "element")
            join(graph, node(switch["bus"]), node(switch["element"]), closed)

    found: list[_Feed] = []
    for table, letter, side, rating in _WINDINGS:
        for index, trafo in net[table].items():
            if connected(trafo, letter, index, "hv_bus", side):
                rating_kw = 1000 * power_factor * _number(trafo[rating]) * _number(trafo.get("parallel") or 1)
                unique = f"{table} {index}" + f" {side[:2]}" * (table == "trafo3w")
                ends = node(trafo[side]), node(trafo["hv_bus"])
                found.append(_Feed(*ends, rating_kw or None, str(trafo.get("name") or unique), unique))
    for table in ("ext_grid", "gen"):
        for index, source in net[table].items():
            if (table == "ext_grid" or source.get("slack")) and connected(source, "", index, "bus"):
                unique = f"{table} {index}"
                found.append(
                    _Feed(node(source["bus"]), None, None, str(source.get("name") or unique), unique)
                )

    load_buses, bus_load_kw = [], defaultdict[str, float](float)
    for table, powers in (("load", ["p_mw"]), ("asymmetric_load", ["p_a_mw", "p_b_mw", "p_c_mw"])):
        for index, load in net[table].items():
            if connected(load, "", index, "bus"):
                load_buses.append(node(load["bus"]))
                load_kw = 1000 * _number(load.get("scaling", 1)) * sum(_number(load[p] or 0) for p in powers)
                bus_load_kw[node(load["bus"])] += load_kw
    aliases, notes = _aliases(buses, name)
    return Feeder(name, graph, _supplies(found), load_buses, dict(bus_load_kw), {}, aliases, notes)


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
