"""Heat networks: from TOML to a graph.

A value is a fixed number, or numbers and parameters joined by `*` and `/`. Roles are yours to name, and end
in their unit: `_c`, `_w`, `_wm2`, `_kgs`, `_ppm` or `_pct`. Rooms, walls and parameters may number 200
together.
"""

import re
from pathlib import Path
from typing import Any, Literal

import networkx as nx
from pydantic import Field

from aggregator.core import limits
from aggregator.core.errors import InputError, suggest
from aggregator.core.settings import Section, checked
from aggregator.identification.building.network import LONG_WAVE, SOLAR, Gain, Network, Parameter, Product
from aggregator.io.formats.settings_file import locate, read_toml
from aggregator.io.tables.cells import quoted

# A role's name ends in its unit.
QUANTITIES = {
    "c": "temperature",
    "w": "power",
    "wm2": "irradiance",
    "kgs": "flow",
    "ppm": "co2",
    "pct": "humidity",
}
_AIR_J_PER_KG_K = 1005.0
_FOLDER = Path(__file__).with_name("networks")
_NUMBER = r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_Value = float | str


class _Parameter(Section):
    start: float
    spread: float | None = Field(None, gt=0)
    unit: str = ""
    signed: bool = False


class _Room(Section):
    capacitance: _Value
    temperature: str | None = None
    heat: str | None = None


class _Wall(Section):
    capacitance: _Value
    sides: dict[str, _Value] = Field(min_length=1)
    temperature: str | None = None
    absorption: _Value | None = None


class _Link(Section):
    between: tuple[str, str]
    resistance: _Value


class _Window(_Link):
    aperture: _Value | None = None


class _Supply(Section):
    room: str
    temperature: str
    flow: str


class _Gain(Section):
    node: str
    input: str | None = None
    coefficient: _Value = 1.0


class _File(Section):
    version: Literal[1] = 1
    size_spread: float = Field(1.0, ge=1, le=1000)
    parameters: dict[str, _Parameter] = Field(default_factory=dict)
    neighbours: dict[str, str] = Field(default_factory=dict)
    rooms: dict[str, _Room]
    walls: dict[str, _Wall] = Field(default_factory=dict)
    windows: tuple[_Window, ...] = ()
    links: tuple[_Link, ...] = ()
    supply_air: tuple[_Supply, ...] = ()
    gains: tuple[_Gain, ...] = ()


def network_path(name_or_path: str | Path) -> Path:
    return locate(name_or_path, {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}, "network")


def read_network(name_or_path: str | Path) -> Network:
    """A shipped network (`1r1c`, `2r2c` or `room`), or one from a TOML file."""
    path = network_path(name_or_path)
    name = path.stem if path.parent == _FOLDER else path.name
    return _Builder(name, checked(_File, read_toml(path), name)).network()


class _Builder:
    def __init__(self, name: str, file: _File) -> None:
        self._name, self._file, self._graph = name, file, nx.MultiGraph()

    def _fault(self, place: str, text: str) -> InputError:
        return InputError(f"{self._name}: {place} {text}")

    def network(self) -> Network:
        file = self._file
        if (size := len(file.rooms) + len(file.walls) + len(file.parameters)) > limits.NETWORK_STATES:
            raise self._fault(
                "rooms, walls and parameters",
                f"number {size:,}, but the limit is {limits.NETWORK_STATES}. Share parameters, or split it.",
            )
        parameters = {name: self._parameter(name, each) for name, each in file.parameters.items()}
        self._add_nodes()
        self._add_edges()
        for at, gain in enumerate(file.gains):
            role = gain.input and self._role(f"gains.{at}.input", gain.input, *QUANTITIES)
            self._gain(f"gains.{at}", gain.node, role, gain.coefficient, signed=True)
        network = Network(self._name, self._graph, parameters, file.size_spread)
        sensors = list(network.measured.values())
        if not sensors:
            raise self._fault("no room", 'has a sensor. Add temperature = "temperature_c" to one.')
        nodes = self._graph.nodes(data="temperature")
        others = [role for node, role in nodes if node not in network.measured]
        others += [role for _, gain in network.gains() for role in gain.roles]
        for role in sensors:
            if sensors.count(role) > 1 or role in others:
                raise self._fault(role, "measures a node, and is used again. Give each sensor its own role.")
        whole = network.limited_to(network.roles)
        for node in network.states:
            if node not in whole.states:
                raise self._fault(quoted(node), "has no path to a room with a sensor. Join it, or remove it.")
        for name in parameters.keys() - whole.parameters.keys():
            raise self._fault(f"parameters.{name}", "is never used. Use it, or remove it.")
        return network

    def _parameter(self, name: str, given: _Parameter) -> Parameter:
        place = f"parameters.{name}"
        if given.signed and given.spread is None:
            raise self._fault(place, "is signed, so it needs a spread: how far from start it may be.")
        spread = given.spread or 5.0
        if not given.signed and not 1e-15 < given.start < 1e15:
            raise self._fault(f"{place}.start", f"is {given.start:g}, but must be from 1e-15 to 1e15.")
        if not given.signed and not 1 < spread <= 1000:
            raise self._fault(f"{place}.spread", f"is {spread:g}, but must be a factor above 1, up to 1000.")
        return Parameter(given.start, spread, given.unit, given.signed)

    def _add_nodes(self) -> None:
        file = self._file
        for node, role in file.neighbours.items():
            self._node(f"neighbours.{node}", node, "neighbour", role, None)
        for node, room in file.rooms.items():
            self._node(f"rooms.{node}", node, "room", room.temperature, room.capacitance)
            if room.heat:
                self._gain(f"rooms.{node}", node, self._role(f"rooms.{node}.heat", room.heat, "w"), 1.0)
        for node, wall in file.walls.items():
            self._node(f"walls.{node}", node, "wall", wall.temperature, wall.capacitance)
            if wall.absorption is not None:  # eq. 7: the sun, and the sky less what the wall emits
                self._gain(f"walls.{node}.absorption", node, SOLAR, wall.absorption)
                self._gain(f"walls.{node}.absorption", node, LONG_WAVE, wall.absorption)

    def _add_edges(self) -> None:
        file = self._file
        for node, wall in file.walls.items():
            for side, resistance in wall.sides.items():
                self._edge(f"walls.{node}.sides", (node, side), "wall", resistance)
        for at, link in enumerate(file.links):
            self._edge(f"links.{at}", link.between, "link", link.resistance)
        for at, window in enumerate(file.windows):
            self._edge(f"windows.{at}", window.between, "window", window.resistance)
            if window.aperture is not None:
                room = next((node for node in window.between if node in file.rooms), window.between[0])
                self._gain(f"windows.{at}", room, SOLAR, window.aperture)
        for at, air in enumerate(file.supply_air):
            place, duct = f"supply_air.{at}", f"supply air {at + 1}" if at else "supply air"
            self._node(place, duct, "neighbour", air.temperature, None)
            flow = self._role(f"{place}.flow", air.flow, "kgs")
            self._edge(place, (air.room, duct), "air", 1 / _AIR_J_PER_KG_K, flow)

    def _node(self, place: str, node: str, kind: str, role: str | None, capacitance: _Value | None) -> None:
        if node in self._graph:
            raise self._fault(place, "has the name of another node. Rename one.")
        self._graph.add_node(
            node,
            kind=kind,
            temperature=None if role is None else self._role(place, role, "c"),
            capacitance=None if capacitance is None else self._product(f"{place}.capacitance", capacitance),
            gains=[],
        )

    def _known(self, place: str, node: str) -> Any:
        if node not in self._graph:
            raise self._fault(place, f"names {quoted(node)}, which is no node. {suggest(node, self._graph)}")
        return self._graph.nodes[node]

    def _edge(
        self, place: str, ends: tuple[str, str], kind: str, resistance: _Value, flow: str | None = None
    ) -> None:
        if {self._known(place, node)["kind"] for node in ends} == {"neighbour"} or ends[0] == ends[1]:
            raise self._fault(place, "must join a room or wall to another node.")
        conductance = Product() / self._product(place, resistance)
        self._graph.add_edge(*ends, kind=kind, conductance=conductance, flow=flow)

    def _gain(
        self, place: str, node: str, role: str | None, coefficient: _Value, signed: bool = False
    ) -> None:
        if self._known(place, node)["kind"] == "neighbour":
            raise self._fault(
                place, f"heats {quoted(node)}, whose temperature is given. Name a room or wall."
            )
        self._graph.nodes[node]["gains"].append(Gain(self._product(place, coefficient, signed), role))

    def _role(self, place: str, role: str, *units: str) -> str:
        if not re.fullmatch(rf"[a-z]\w*_({'|'.join(units)})", role, re.ASCII) or role != role.lower():
            endings = " or ".join(f"_{unit}" for unit in units)
            raise self._fault(
                place, f"has the role {quoted(role)}, but needs a lower-case name ending in {endings}."
            )
        return role

    def _product(self, place: str, value: _Value, signed: bool = False) -> Product:
        """A number, or numbers and parameters joined by * and /."""
        parts = re.split(r"([*/])", f"*{value}")[1:]
        factor, powers, known = 1.0, dict[str, int](), self._file.parameters
        for operator, word in zip(parts[::2], map(str.strip, parts[1::2]), strict=True):
            power = 1 if operator == "*" else -1
            if re.fullmatch("-?" * signed + _NUMBER, word, re.ASCII) and 1e-30 < abs(float(word)) < 1e30:
                factor *= float(word) ** power
            elif word in known:
                powers[word] = powers.get(word, 0) + power
            else:
                raise self._fault(
                    place,
                    f"holds {quoted(word)}, which is neither a parameter nor a positive number. Join those "
                    f"with * and / alone. {suggest(word, known) if known else ''}".strip(),
                )
        if not 1e-30 < abs(factor) < 1e30 or sum(map(abs, powers.values())) > 8:
            raise self._fault(place, "is too large or too small. Use at most 8 parameters, in SI units.")
        if [power for name, power in powers.items() if known[name].signed] not in ([], [1] * signed):
            raise self._fault(place, "uses a signed parameter, but one may only multiply a gain, alone.")
        return Product(factor, {name: power for name, power in powers.items() if power})
