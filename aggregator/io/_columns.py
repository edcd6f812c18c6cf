"""Which column of a log plays which role, and in what unit."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from aggregator._arrays import Floats, Ints
from aggregator._errors import InputError, suggest
from aggregator.io._table import Table
from aggregator.io._values import key, quoted

_AIR_KG_PER_M3 = 1.2
# For each quantity, its units: the spellings, then the scale and shift that give the first unit.
UNITS: dict[str, dict[str, tuple[str, float, float]]] = {
    "temperature": {
        "C": ("c degc celsius", 1.0, 0.0),
        "F": ("f degf fahrenheit", 5 / 9, -160 / 9),
        "K": ("k kelvin", 1.0, -273.15),
    },
    # Energy is that of a row's interval, which `Column.values` turns into power.
    "power": {
        "W": ("w watt watts", 1.0, 0.0),
        "kW": ("kw", 1e3, 0.0),
        "Wh": ("wh", 3600.0, 0.0),
        "kWh": ("kwh", 3.6e6, 0.0),
        "BTU/h": ("btuh btuhr", 0.29307107, 0.0),
    },
    "irradiance": {"W/m2": ("wm2", 1.0, 0.0), "kW/m2": ("kwm2", 1e3, 0.0)},
    "flow": {
        "kg/s": ("kgs", 1.0, 0.0),
        "m3/h": ("m3h", _AIR_KG_PER_M3 / 3600, 0.0),
        "m3/s": ("m3s", _AIR_KG_PER_M3, 0.0),
        "L/s": ("ls", _AIR_KG_PER_M3 / 1000, 0.0),
        "cfm": ("cfm", _AIR_KG_PER_M3 * 4.719474e-4, 0.0),
    },
    "humidity": {"%": ("pct percent", 1.0, 0.0), "fraction": ("fraction", 100.0, 0.0)},
    "co2": {"ppm": ("ppm", 1.0, 0.0)},
    "time": {
        "s": ("s sec seconds", 1.0, 0.0),
        "ms": ("ms", 1e-3, 0.0),
        "min": ("min minutes", 60.0, 0.0),
        "h": ("h hours", 3600.0, 0.0),
        "d": ("d days", 86400.0, 0.0),
    },
    "mode": {
        "fraction": ("fraction", 1.0, 0.0),
        "%": ("pct percent", 0.01, 0.0),
        "s": ("s sec secs seconds", 1.0, 0.0),
        "min": ("min minutes", 60.0, 0.0),
        "W": ("w watt watts", 1.0, 0.0),
        "kW": ("kw", 1e3, 0.0),
    },
}
_PER_INTERVAL = {("power", "Wh"), ("power", "kWh"), ("mode", "s"), ("mode", "min")}
_POSSIBLE_C = (-90.0, 150.0)  # beyond these lie loggers' codes for "no reading", such as -127 and 999
_SPIKE_C = 8.0


@dataclass(frozen=True)
class Column:
    """A column in a role. `unit` is None if neither the header nor the user gave one."""

    role: str
    index: int
    quantity: str
    unit: str | None
    given: bool = False  # whether the user stated the unit

    def values(self, table: Table, rows: Ints, interval_s: Floats) -> Floats:
        """The numbers in these rows, in the quantity's first unit."""
        _, scale, shift = UNITS[self.quantity].get(self.unit or "", ("", 1.0, 0.0))
        values = table.numbers(self.index)[rows]
        values = np.where(np.abs(values) < 1e12, values, np.nan) * scale + shift
        return values / interval_s if (self.quantity, self.unit) in _PER_INTERVAL else values

    def option(self, table: Table, unit: str) -> str:
        """The option that would read this column in a unit. An awkward name goes by position."""
        header = table.headers[self.index]
        name = header if re.fullmatch(r"[A-Za-z][\w.-]{0,39}", header) else self.index + 1
        return f"--column {self.role}={name}:{unit}"

    def reading(self, table: Table) -> str:
        unit = self.unit or (None if self.quantity == "mode" else next(iter(UNITS[self.quantity])))
        shown = {"C": "°C", "F": "°F"}.get(unit or "", unit)
        assumed = "" if self.unit else ", assumed"
        return f"{self.role} from {table.title(self.index)}" + (f" ({shown}{assumed})" if unit else "")


def parse_columns(pairs: Iterable[str]) -> dict[str, str]:
    """`role=name` texts as a mapping."""
    columns: dict[str, str] = {}
    for pair in pairs:
        role, _, name = (part.strip() for part in pair.partition("="))
        if not role or not name:
            raise InputError(f"--column {pair}: write it as role=name, such as --column temperature_c=Ti.")
        if columns.setdefault(role.lower(), name) != name:
            raise InputError(f"--column {role} is given twice. Give each role one column.")
    return columns


def check_roles(given: Iterable[str], roles: Collection[str]) -> None:
    for role in given:
        if role not in roles:
            raise InputError(f"--column: there is no role {quoted(role)}. {suggest(role, roles)}")


def _unit(text: str, quantity: str) -> str | None:
    spelt = key(text.replace("%", "pct").replace("º", "")).removeprefix("degrees").removeprefix("deg")
    return next((unit for unit, (words, *_) in UNITS[quantity].items() if spelt in words.split()), None)


def split_header(header: str, quantity: str) -> tuple[str, str | None]:
    """A header's name and unit: `Ti (°F)`, `Ti [F]`, `Ti °F` and `ti_f` all give `F`."""
    header = unicodedata.normalize("NFKC", header.replace("º", "°"))
    for pattern in (
        r"(.*?)[(\[]([^()\[\]]*)[)\]]",
        r"(.*?)[ _°](\w+/\w+)",
        r"(.*)[ _°/,]([\w%]+)",
        r"(.*[a-z])([CF])",
    ):
        if (match := re.fullmatch(pattern, header.strip()[:200])) and (unit := _unit(match[2], quantity)):
            return re.sub(r"(?i)[ _]deg$", "", match[1]), unit
    return header, None


def named(table: Table, role: str, quantity: str, choice: str | int) -> Column:
    """The column that a user chose, as `name`, `position` or either with `:unit`."""
    name, colon, stated = str(choice).rpartition(":")
    if not colon or table.find(str(choice)) is not None:
        index = table.column(str(choice))
        return Column(role, index, quantity, split_header(table.headers[index], quantity)[1])
    if (unit := _unit(stated, quantity)) is None:
        raise InputError(
            f"--column {role}={choice}: {quoted(stated)} is no unit of {quantity}. "
            f"Choose from {', '.join(UNITS[quantity])}."
        )
    return Column(role, table.column(name), quantity, unit, given=True)


def find_column(
    table: Table, role: str, quantity: str, given: Mapping[str, str | int], aliases: Iterable[str] = ()
) -> Column | None:
    """The user's choice, or else the column named like the role or an alias, in any unit."""
    if role in given:
        return named(table, role, quantity, given[role])
    headers = [split_header(header, quantity) for header in table.headers]
    for name in (role, *aliases):
        if (index := table.find(name)) is None:
            stem = key(split_header(name, quantity)[0])
            index = next((c for c, (other, _) in enumerate(headers) if key(other) == stem), None)
        if index is not None:
            return Column(role, index, quantity, headers[index][1])
    return None


def check_temperature_units(
    table: Table, columns: Iterable[Column], warmest_c: Callable[[str], float]
) -> None:
    """Stop at temperatures with no unit that may be °F: too warm for their role, or beside °F ones."""
    columns = [column for column in columns if column.quantity == "temperature"]
    usual = {}
    for column in columns:
        values = table.numbers(column.index)
        if len(values := values[np.abs(values) < 500]):
            usual[column] = float(np.median(values))
    # A header that says °C is believed, unless it would put the outdoor air past any on record.
    warm = [c for c in usual if c.unit is None and usual[c] > warmest_c(c.role)]
    warm += [c for c in usual if c.role == "ambient_c" and c.unit == "C" and not c.given and usual[c] > 55]
    foreign = [c for c in usual if c.unit in ("F", "K")]
    unsure = [
        c for c in usual if c.unit is None or (warm and c.unit == "C" and not c.given and usual[c] > 32)
    ]
    if unsure and (warm or foreign):
        first = (warm or unsure)[0]
        unit, shown = ("K", "kelvin") if usual[first] > 200 else ("F", "°F")
        cause = (
            f"lies around {usual[first]:.0f}" if warm else "has no unit, while another column is not in °C"
        )
        raise InputError(
            f"{table.name}: {table.title(first.index)} {cause}, so it may be in {shown}. If so, give "
            f"{' '.join(c.option(table, unit) for c in unsure)}. Write :C for a column in °C."
        )


def without_glitches(temperature_c: Floats, title: str, notes: list[str]) -> Floats:
    """Blank impossible temperatures, and single readings far from two neighbours that agree."""
    bad = (temperature_c < _POSSIBLE_C[0]) | (temperature_c > _POSSIBLE_C[1])
    before, here, after = temperature_c[:-2], temperature_c[1:-1], temperature_c[2:]
    usual_c = np.nanmedian(np.r_[np.abs(np.diff(temperature_c)), 0.0])
    far_c = max(_SPIKE_C, 10 * usual_c)
    bad[1:-1] |= (np.abs(here - (before + after) / 2) > far_c) & (np.abs(after - before) < far_c / 4)
    if bad.any():
        notes.append(f"Dropped {bad.sum():,} impossible or isolated reading(s) of {title}.")
    return np.where(bad, np.nan, temperature_c)
