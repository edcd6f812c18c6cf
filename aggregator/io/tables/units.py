"""The units that tables use, and how a header names one."""

import re
import unicodedata
from typing import NamedTuple

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S
from aggregator.io.tables.cells import key


class Unit(NamedTuple):
    spellings: str
    scale: float = 1.0
    shift: float = 0.0
    per_row: bool = False  # an amount over a row's interval, such as energy, that stands for a rate


_AIR_KG_PER_M3 = 1.2
_WATTS = {"W": Unit("w watt watts whh"), "kW": Unit("kw kwhh", 1e3)}
_SECONDS, _MINUTES = "s sec secs second seconds", "min mins minute minutes"
# Each quantity is converted to its first unit.
UNITS = {
    "temperature": {
        "C": Unit("c celsius tempc tmpc"),
        "F": Unit("f fahrenheit tempf tmpf", 5 / 9, -160 / 9),
        "K": Unit("k kelvin tempk tmpk", 1.0, -273.15),
    },
    "power": {
        **_WATTS,
        "MW": Unit("mw mwhh", 1e6),
        "Wh": Unit("wh", 3600.0, per_row=True),
        "kWh": Unit("kwh", 3.6e6, per_row=True),
        "MWh": Unit("mwh", 3.6e9, per_row=True),
        "BTU": Unit("btu", 1055.056, per_row=True),
        "BTU/h": Unit("btuh btuhr", 0.29307107),
    },
    "irradiance": {"W/m2": Unit("wm2"), "kW/m2": Unit("kwm2", 1e3)},
    "flow": {
        "kg/s": Unit("kgs"),
        "m3/h": Unit("m3h", _AIR_KG_PER_M3 / 3600),
        "m3/s": Unit("m3s", _AIR_KG_PER_M3),
        "L/s": Unit("ls", _AIR_KG_PER_M3 / 1000),
        "cfm": Unit("cfm", _AIR_KG_PER_M3 * 4.719474e-4),
    },
    "humidity": {"%": Unit("pct percent"), "fraction": Unit("fraction", 100.0)},
    "co2": {"ppm": Unit("ppm")},
    "time": {
        "s": Unit(_SECONDS),
        "ms": Unit("ms msec millis milliseconds", 1e-3),
        "us": Unit("us μs usec microseconds", 1e-6),
        "ns": Unit("ns nanoseconds", 1e-9),
        "min": Unit(_MINUTES, 60.0),
        "h": Unit("h hr hrs hour hours", 3600.0),
        "d": Unit("d days", DAY_S),
    },
    "mode": {
        "fraction": Unit("fraction"),
        "%": Unit("pct percent", 0.01),
        "s": Unit(_SECONDS, per_row=True),
        "min": Unit(_MINUTES, 60.0, per_row=True),
        **_WATTS,
    },
}
_ENDINGS = (
    r"(.*?)[ ,(\[]*° ?([CFK])\b.*",
    r"(.*?)[(\[]([^()\[\]]*)[)\]]",
    r"(.*?)[ _°](\w+/\w+)",
    r"(.*)[ _°/,]([\w%]+)",
    r"(.*[a-z])([CF])",
)


def convert(values: Floats, quantity: str, unit: str | None, row_s: Floats | float = 1.0) -> Floats:
    """Values in the quantity's first unit. With no unit they are taken to be in it already."""
    if unit is None:
        return values
    _, scale, shift, per_row = UNITS[quantity][unit]
    return (values * scale + shift) / (row_s if per_row else 1.0)


def unit_named(text: str, quantity: str) -> str | None:
    """The unit that this text spells, such as `F` for `°F` or `degrees Fahrenheit`."""
    marks_off = re.sub("º|^o(?=[CF]$)", "", text.replace("%", "pct"))  # both stand in for the degree sign
    spelt = re.sub("^deg(rees?)?", "", key(marks_off))
    known = UNITS.get(quantity, {}).items()
    return next((name for name, unit in known if spelt in unit.spellings.split()), None)


def split_header(header: str, quantity: str) -> tuple[str, str | None]:
    """A header's name, and its unit: `Ti (°F)`, `Ti [F]`, `Ti °F` and `ti_f` all give `F`."""
    header = unicodedata.normalize("NFKC", header.replace("º", "°"))
    for pattern in _ENDINGS:
        match = re.fullmatch(pattern, header.strip()[:200])
        if match and (unit := unit_named(match[2], quantity)):
            return re.sub(r"(?i)[ _]deg$", "", match[1]), unit
    return header, None


def unit_in(header: str, quantity: str) -> str | None:
    """The unit that ends a header, or else the last of its words that is one, as in `LoadMW avg`."""
    # Not after a k, since `LoadkW` and `PeakW` look alike.
    spaced = re.sub("(?<=[a-jl-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header[:200]))
    units = (unit_named(word, quantity) for word in reversed(re.findall("[A-Za-zμ]+", spaced)))
    return split_header(header, quantity)[1] or next(filter(None, units), None)
