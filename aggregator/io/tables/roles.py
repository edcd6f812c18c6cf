"""What a column may be for, and the headers by which it is known. `columns.py` does the matching."""

import math
from dataclasses import dataclass, replace

from aggregator.core import limits


@dataclass(frozen=True)
class Role:
    """A column is known by the role's own name, then by one of `names`, and else guessed.

    The patterns of a guess are searched for in a header that has no capitals, spaces or punctuation.
    """

    name: str
    names: tuple[str, ...] = ()  # best first, and each in any unit of the quantity
    quantity: str = ""  # as in `UNITS`
    like: tuple[str, ...] = ()  # patterns, best first
    never: str = "(?!)"
    avoid: tuple[str, ...] = ()  # each is passed over if another column is left
    what: str = ""  # in a message, if not its name
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False


_NO_REMARK = "(?!.*(quality|flag|status|valid))"
SIGNAL = Role("signal", like=(f"^(signal|value|reg[ad]|regulation|agc){_NO_REMARK}", ""), what="the signal")
FREQUENCY = replace(SIGNAL, like=(f"^(.*(freq|fréq|hz)|f$|value){_NO_REMARK}", ""))

SETPOINT = "target|setp|settemp|soll|desired|consigne"
_NOT_AIR = (
    "dew|^dwp|wet|apparent|feel|soil|ground|indoor|inside|humid|rh$|source|uncert|flag|target|setp"
    "|rain|precip|snow|^wind|pressure|coil|pipe|discharge|suction|water"
)
_OUTDOOR = (
    "ambient|outdoor|outside|aussen|^oat|drybulb|tempair|airtemp|t2m|temperature2m|^t(out|ext|amb|a$)"
    "|^airt[cf]?(avg|deg|$)|^tair|^tmp[cf]$|^tttu$"
)
# Beside a current temperature, a bare `temperature` is the set-point.
_INSIDE = ("Current Temp", "temperature", "Thermostat Temperature", "T_int", "T_in", "Ti", "temp_in")
INSIDE = Role(
    "temperature_c",
    (*_INSIDE, "indoor_temp", "inside_temp", "room_temp", "TankT", "tank_temp", "tank_temperature"),
    "temperature",
    like=("^sensor(?=.*temp).*(room|indoor|inside)",),
    never="outdoor|outside",
)
AMBIENT = Role(
    "ambient_c",
    ("ambient", "AmbientT", "Outdoor Temp", "T_ext", "T_out", "Ta", "temp_out", "outside_temp"),
    "temperature",
    like=("^sensor(?=.*temp).*(outdoor|outside)",),
    never=_NOT_AIR,
)
# With no room in the file, any air is likely to be that outdoors.
OUTDOORS = replace(
    AMBIENT,
    names=(),
    like=(_OUTDOOR, "temp"),
    avoid=(
        f"^(?!.*({_OUTDOOR})).*(zone|room|raum|transformer)",
        "daily|monthly|normal|(max|min)(imum)?([cf]|deg[cf])?$",
    ),
    what="the outdoor temperature",
    low=-90,
    high=60,
)
WEATHER = replace(OUTDOORS, like=(*OUTDOORS.like, "^value", ""))

POWER = Role("power_kw", ("power", "hvac", "hvac_power", "active_power", "energy"), "power")
HEAT = Role("heat_w", ("heat",), "power")
COOLING = Role("cool_w", ("cool", "cooling"), "power")
TRUE_DEMAND = Role("true_kw", quantity="power")
DEMAND = Role(
    "power_kw",
    quantity="power",
    like=("power|demand|load|meter|measured|reading|consum|energy|leistung|^[km]?wh?$",),
    avoid=("forecast|predict|^pv|solar|reactive",),
    what="the power",
)
DEMAND_WITH_UNIT = replace(DEMAND, like=(*DEMAND.like, ""))

MODE = Role("on", ("on", "operation", "hvac_action"), "mode")
SWITCH = replace(MODE, like=("hvac(state|status)|^switch.*(heat|cool|boiler|fridge)",))
# Run times: ecobee's stages and Nest's totals count seconds, and the EPA's files minutes.
STAGES = replace(
    MODE, like=(r"^(((cool|heat)stage|auxheat(stage)?|comp(cool|heat))\d(sec|min)?|auxheat(sec|min))$",)
)
TOTALS = replace(MODE, like=(r"^(heating|cooling|auxheat|emergencyheat|altheat\d)time(s|sec|min)?$",))
RUN_MINUTES = replace(MODE, like=(r"^((heat|cool)runtime(stg\d)?|(auxiliary|emergency)heatruntime)$",))

# A product adds the words for each of its prices, as `like`.
_NO_PRICE = "(type|area|zone|node|name|id|ratio|score)$"
PRICE = Role("price", never=f"{_NO_PRICE}|energy|lmp|arbeit")
ENERGY_PRICE = Role(
    "energy",
    ("lmp", "price"),
    like=("totallmp", "lb?mp", "^(spp|rrp|hoep)", "energyprice", "price|preis|prix|prijs|precio", "^energy$"),
    never=_NO_PRICE,
    avoid=("congest|loss|component", "intraday", "forecast|rolling"),
)
SERVICE = Role("service", ("ancillary_service", "as_type", "type_of_reserves", "product_type", "market"))
BLOCK = Role("productname", ("product",))
UNIT = Role("unit", ("units", "einheit"))
CURRENCY = Role("currency", ("währung",))
TIME = Role("time", quantity="time")
TIME_ZONE = Role("time_zone", ("tz",))

SCHEDULE = (Role("schedule", ("name",)), Role("days", ("day", "weekday")), Role("time", ("start", "from")))
SET_TO = Role("setpoint_c", ("setpoint", "temperature", "target"), "temperature")
DRAWS = (
    Role("home", ("house", "load", "home_id", "house_id", "household", "dwelling", "site")),
    Role("hot_l_per_min", ("l_per_min", "flow_l_per_min"), low=0, high=100),
    Role("mixed_l_per_min", low=0, high=100),
)
BID_DETAILS = (
    *(Role(name, low=0, high=1e9) for name in ("shed_kw", "add_kw", "left_alone_kw")),
    *(Role(name, low=0, high=1) for name in ("comfort_share", "steered")),
    Role("duration_s", low=1, high=1e9),
)
BIDS = (Role("start", ("time",)), Role("baseline_kw", low=0, high=1e9), Role("capacity_kw", low=0, high=1e9))
DEVICE_FILES = (
    Role("file", ("log", "file_name")),
    Role("device", ("load",)),
    Role("series"),
    Role("meter", ("meter_file",)),
)
DEVICE_FACTS = (
    *map(Role, ("substation", "zone")),
    *(Role(name, low=1e-4, high=1e6) for name in ("rated_kw", "cop")),
    Role("count", low=1, high=limits.LOADS, whole=True),
    *(Role(name, low=0, high=7200) for name in ("min_on_s", "min_off_s")),
)
UNCERTAINTIES = (
    *(Role(f"{name}_error", low=0, high=1) for name in ("resistance", "capacitance", "baseline")),
    Role("logged_ambient_c", low=-90, high=100),
)
EDGES = (
    Role("from", ("from_bus", "bus_from", "from_node", "source", "bus0")),
    Role("to", ("to_bus", "bus_to", "to_node", "target", "bus1")),
    Role("kind", ("type",)),
    Role("substation", ("transformer",)),
    Role("switch", ("state", "status", "switch_state")),
    Role("closed", ("is_closed",)),
    Role("open", ("is_open", "normally_open", "open_switch")),
    Role("in_service"),
    *(Role(name, low=1e-3, high=1e9) for name in ("rating_kw", "rating_kva")),
    Role("other_load_kw", low=-1e9, high=1e9),
    Role("meter_noise_kw", low=0, high=1e9),
    Role("loads", low=0, high=limits.LOADS, whole=True),
    Role("x", ("longitude", "lon"), low=-1e9, high=1e9),
    Role("y", ("latitude", "lat"), low=-1e9, high=1e9),
)
