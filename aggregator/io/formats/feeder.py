"""A feeder from an edge list, or from a network that pandapower saved.

Each row of an edge list is a line or a transformer. Only `from`, `to` and some mark of the transformers are
required. Bus names are compared exactly.

    from,to,switch,substation,rating_kw,other_load_kw,meter_noise_kw
    grid,n0,,North,50,20,1.5
    n0,n1,,,,,
    grid,s0,,South,100,35,2.5
    n1,s0,open,,,,

- `from`, `to`: The two buses. A transformer has its low-voltage bus under `to`.
- `substation`: Makes the row a transformer, and names it. Rows with one name are one substation, and their
  ratings add.
- `switch`: `open`, or else `closed` or empty. A column named `closed`, `open` or `in_service` takes true and
  false instead.
- `rating_kw` or `rating_kva`: The transformer's rating. In a file with neither `substation` nor `kind`, it
  marks the transformers.
- `meter_noise_kw`: The standard deviation of that substation's meter, in place of `noise.measurement`.
- `other_load_kw`: Steady load at the `to` bus, beside the fleet's.
- `loads`: How many loads of a preset fleet stand at the `to` bus. By default, every bus below a transformer's
  own has one.
- `x`, `y` (or `lon`, `lat`): Where the `to` bus is. Without them, the report draws a diagram.
- `kind`: `line`, `switch`, `transformer` or `source`. With `source` rows, a transformer is live only if power
  reaches it from one.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from pydantic import Field

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.core.settings import Section
from aggregator.devices.feeder import Feeder, Supply, join
from aggregator.io.formats.pandapower import from_pandapower
from aggregator.io.tables.cells import is_missing, key, quoted
from aggregator.io.tables.columns import headers_of, in_range, named_columns
from aggregator.io.tables.decoding import decode, read_bytes
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import EDGES
from aggregator.io.tables.table import Table

_YES, _NO = ("1", "1.0", "true", "yes", "y", "x"), ("0", "0.0", "false", "no", "n")
_STATES = {"closed": True, "close": True, "open": False, "opened": False}
# Whether each word leaves the edge closed. A bare 1 under `switch` could mean either.
_CLOSED = {
    "switch": _STATES,
    "closed": _STATES | dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False),
    "open": _STATES | dict.fromkeys(_YES, False) | dict.fromkeys(_NO, True),
    "in_service": dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False),
}
_STATE_CURE = "Write open or closed, or name the column closed and write true or false."
_KINDS = {"transformer": "transformer", "trafo": "transformer", "source": "source"}
_KINDS |= dict.fromkeys(("line", "cable", "overhead", "switch", "breaker", "fuse"), "line")


class GridFile(Section):
    """The network that says which substation feeds each load."""

    file: str | None = Field(
        None, description="An edge list (CSV or .xlsx), or a pandapower network as JSON."
    )
    power_factor: float = Field(1.0, gt=0, le=1, description="Turns a transformer's rating in kVA into kW.")


def read_feeder(settings: GridFile) -> Feeder:
    """Read a network, in whichever format its content shows."""
    if settings.file is None:
        raise InputError("grid.file is not set. Name an edge list or a pandapower JSON file.")
    name, data = Path(settings.file).name, read_bytes(settings.file)
    text = "" if data.startswith(b"PK") else decode(data, name)[0]
    # A bracket before a word begins a title, such as [Draft].
    if re.match(r"\s*(\{|\[(?![^\W\d]))", text) or name.lower().endswith(".json"):
        feeder = from_pandapower(text, name, settings.power_factor)
    else:
        table = read_table(settings.file, expect=headers_of(EDGES))
        feeder = _from_edges(table, settings.power_factor)
    if not feeder.live_supplies:
        raise InputError(f"{name}: no transformer or source is in service. Close the switch of at least one.")
    return feeder


@dataclass(frozen=True)
class _Edges:
    """An edge list's columns, by role."""

    table: Table
    columns: dict[str, int]

    def texts(self, role: str) -> list[str]:
        if role not in self.columns:
            return [""] * len(self.table)
        cells = self.table.text(self.columns[role]).tolist()
        return cells if role in ("from", "to") else ["" if is_missing(cell) else cell for cell in cells]

    def amounts(self, role: str) -> dict[int, float]:
        """The numbers that a column has, by row."""
        if role not in self.columns:
            return {}
        values = in_range(self.table, next(each for each in EDGES if each.name == role), self.columns[role])
        return {int(row): float(values[row]) for row in np.flatnonzero(~np.isnan(values))}

    def words(self, role: str, meanings: dict[str, Any], cure: str) -> list[Any]:
        """What each cell of a column means; None where it is empty."""
        words = [unicodedata.normalize("NFKC", cell).casefold() for cell in self.texts(role)]
        for row, word in enumerate(words):
            if word and word not in meanings:
                title = self.table.title(self.columns[role])
                raise self.table.fault(f"{title} is {quoted(word)}. {cure}", row)
        return [meanings.get(word) for word in words]


def _from_edges(table: Table, power_factor: float) -> Feeder:
    edges = _edges(table)
    starts, ends, names = (edges.texts(role) for role in ("from", "to", "substation"))
    rating_kw = {row: kva * power_factor for row, kva in edges.amounts("rating_kva").items()}
    rating_kw |= edges.amounts("rating_kw")
    kinds = _kinds(edges, names, rating_kw)
    states = [edges.words(role, meanings, _STATE_CURE) for role, meanings in _CLOSED.items()]
    has_source, graph, supplies = "source" in kinds, nx.Graph(), {}
    for row, (start, end, kind, *state) in enumerate(zip(starts, ends, kinds, *states, strict=True)):
        if not end or (not start and kind == "line"):
            raise table.fault(f"{'from' if end else 'to'} is empty. Name a bus.", row)
        if kind == "line":
            join(graph, start, end, False not in state)
            continue
        upstream = start if start and has_source and kind == "transformer" else None
        graph.add_nodes_from([upstream, end] if upstream else [end])
        if False not in state:
            supplies[row] = Supply(names[row] or end, end, upstream, rating_kw.get(row), start or None)
    xs, ys = edges.amounts("x"), edges.amounts("y")
    nx.set_node_attributes(graph, {ends[row]: (xs[row], ys[row]) for row in xs if row in ys}, "xy")
    bus_load_kw: dict[str, float] = {}
    for row, load_kw in edges.amounts("other_load_kw").items():
        bus_load_kw[ends[row]] = bus_load_kw.get(ends[row], 0.0) + load_kw
    noise_kw = {
        supplies[r].substation: kw for r, kw in edges.amounts("meter_noise_kw").items() if r in supplies
    }
    table.use_only(edges.columns)
    feeder = Feeder(table.name, graph, list(supplies.values()), [], bus_load_kw, noise_kw, notes=table.notes)
    if "kind" not in edges.columns:
        _check_names(table, feeder, supplies, starts)
    return replace(feeder, load_buses=_load_buses(edges, feeder, kinds, starts, ends))


def _edges(table: Table) -> _Edges:
    if len(table) > limits.BUSES:
        raise table.fault(f"{len(table):,} edges, but the limit is {limits.BUSES:,}. Split it.")
    columns = named_columns(table, EDGES)
    named_type = "kind" in columns and key(table.headers[columns["kind"]]) == "type"
    if named_type and _KINDS.keys().isdisjoint(np.strings.lower(table.text(columns["kind"])).tolist()):
        del columns["kind"]  # makes of cable, not kinds of edge
    if "from" not in columns or "to" not in columns:
        raise table.fault(f"an edge list needs the columns from and to. {table.listing()}")
    for column in set(range(len(table.headers))) - set(columns.values()):
        if (np.strings.lower(table.text(column)) == "open").any():
            raise table.fault(
                f"{table.title(column)} holds the word open, but is not read. "
                "Keep the switches in one column named switch."
            )
    return _Edges(table, columns)


def _kinds(edges: _Edges, names: list[str], rating_kw: dict[int, float]) -> list[str]:
    """As the file says; where it does not, a named or else a rated edge is a transformer."""
    stated = edges.words("kind", _KINDS, "Write line, switch, transformer or source.")
    by_rating = "substation" not in edges.columns and "kind" not in edges.columns
    kinds = [
        kind or ("transformer" if names[row] or (by_rating and row in rating_kw) else "line")
        for row, kind in enumerate(stated)
    ]
    if set(kinds) == {"line"}:
        raise edges.table.fault(
            "no edge is a transformer. Add a column substation, and name one on "
            "each edge that is a transformer, with its low-voltage bus under to."
        )
    return kinds


def _check_names(table: Table, feeder: Feeder, supplies: dict[int, Supply], starts: list[str]) -> None:
    """Catch lines that were taken for transformers because every row has a name or a rating."""
    for row in supplies:
        if starts[row] in feeder.graph and feeder.feeding(starts[row]):
            raise InputError(
                f"{table.place(row)}: this edge counts as a transformer, yet {quoted(starts[row])} is "
                "fed by a transformer itself. Leave substation and rating empty on lines, put the "
                "low-voltage bus under to, or add a column kind that says line or transformer."
            )


def _load_buses(
    edges: _Edges, feeder: Feeder, kinds: list[str], starts: list[str], ends: list[str]
) -> list[str]:
    """As the `loads` column counts them, or else every bus below the transformers."""
    if "loads" in edges.columns:
        counts = edges.amounts("loads")
        if sum(counts.values()) > limits.LOADS:
            raise edges.table.fault(f"loads must hold whole numbers that add up to at most {limits.LOADS:,}.")
        return [ends[row] for row, count in counts.items() for _ in range(int(count))]
    island = feeder.island_of
    transformers = [row for row, kind in enumerate(kinds) if kind == "transformer"]
    above = {island.get(starts[row]) for row in transformers}
    busbars = {end for end, kind in zip(ends, kinds, strict=True) if kind != "line"}
    return [bus for bus in feeder.graph if island[bus] not in above and bus not in busbars]
