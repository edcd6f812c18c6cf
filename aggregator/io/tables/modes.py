"""The words by which a log says what a device is doing, and the names that say which way it works."""

import re

from aggregator.io.tables.cells import key

IDLE, RUNNING = "idle", "running"
_IDLE = re.compile(
    "0|false|falsch|faux|no|none|aus|.*(off|idle|standby)|not?(heat|cool|run|active).*"
    "|(fan|vent|circulat|humidif)(?!.*(heat|cool)).*|(defrost|wait|paus|stop).*"
)
_RUNNING = re.compile("1|true|wahr|vrai|yes|on|ein|an|run|running|active")
_HEATS = "heat|heiz|chauff|furnace|boiler"
_COOLS = "cool(?!ant)|kühl|kuehl|chill|fridge|freezer|aircon|^(on)?ac(on)?$"


def sign_of(name: str) -> int:
    """1 for a name that says heating, -1 for cooling, and else 0. A heat pump may do either."""
    word = key(name).replace("heatpump", "")
    return int(bool(re.search(_HEATS, word))) - int(bool(re.search(_COOLS, word)))


def mode_of(cell: str) -> tuple[str, int] | None:
    """`IDLE`, `RUNNING` or the word itself, with its sign; None for a word that is no mode."""
    word = key(cell)
    if _IDLE.fullmatch(word):
        return IDLE, 0
    if _RUNNING.fullmatch(word):
        return RUNNING, 0
    sign = sign_of(word) or bool(re.search("aux|emergency", word)) - bool(re.match("dry|dehumid", word))
    return (word, sign) if sign else None
