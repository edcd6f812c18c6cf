"""What customers have asked of the gateway, and until when. It beats the fleet table and any band."""

import datetime as dt
import math
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self, get_args

import numpy as np
from pydantic import model_validator

from aggregator.core.arrays import Bools, Floats
from aggregator.core.settings import Section
from aggregator.devices.customers import scheduled_c
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Thermostats
from aggregator.live.notices import Notices
from aggregator.live.payloads import KINDS, Wishes, kinds_in, known
from aggregator.live.saved import Versioned, read_saved, write_durably

Setting = Literal["setpoint_c", "opted_out", "kind", "pressed"]
_SETTINGS: tuple[Setting, ...] = get_args(Setting)
_CURE = "Remove it, and the customers' changes are forgotten."


class Hold(Section):
    load: str
    setting: Setting
    value: float
    until: float | None  # in Unix seconds
    listed_kind: float  # that of the table at the time

    @model_validator(mode="after")
    def _is_a_kind(self) -> Self:
        if self.setting == "kind" and self.value not in range(len(KINDS)):
            raise ValueError("there is no such kind")
        return self


class HoldsFile(Versioned):
    holds: list[Hold] = []


class Holds:
    """Methods take a load by position, and times in Unix seconds."""

    def __init__(self, fleet: Fleet, path: str | None, notices: Notices) -> None:
        self._fleet = fleet
        self._path = Path(path) if path else None
        self._notices = notices
        self._values = {name: np.full(len(fleet), np.nan) for name in _SETTINGS}
        self._until_s = {name: np.full(len(fleet), np.inf) for name in _SETTINGS}
        self._is_saved = True
        places = {load: k for k, load in enumerate(fleet.load)}
        self._listed = kinds_in(fleet)
        saved = self._path and read_saved(HoldsFile, self._path, _CURE)
        for hold in saved.holds if saved else ():
            k = places.get(hold.load)
            if k is not None and (hold.setting != "kind" or hold.listed_kind == self._listed[k]):
                self._hold(hold.setting, k, hold.value, hold.until or math.inf)

    @property
    def pressed(self) -> Floats:
        """The mode into which each relay was switched by hand, or NaN."""
        return self._values["pressed"]

    @property
    def kinds(self) -> Floats:
        """As positions in `KINDS`."""
        told = self._values["kind"]
        return np.where(np.isnan(told), self._listed, told)

    def thermostats(self, time_s: float) -> Thermostats:
        """As the customers have them now, if they are switched on."""
        fleet, kinds, held_c = self._fleet, self.kinds, self._values["setpoint_c"]
        usual_c = scheduled_c(fleet, dt.datetime.fromtimestamp(time_s, dt.UTC))
        return replace(
            fleet.thermostats,
            setpoint_c=np.where(np.isnan(held_c), usual_c, held_c),
            heating=np.where(kinds < KINDS.index("off"), kinds == KINDS.index("heating"), fleet.heating),
            responsive=(self._values["opted_out"] != 1) & np.isnan(self.pressed),
        )

    def wish(self, k: int, wishes: Wishes, until_s: float) -> None:
        """A change of season has no end. Any wish ends a press of the button, since it is the later word."""
        self.release(k)
        for name, value in zip(_SETTINGS, wishes, strict=False):
            if not math.isnan(value):
                self._hold(name, k, value, math.inf if name == "kind" else until_s)

    def press(self, k: int, on: bool, until_s: float) -> None:
        self._hold("pressed", k, on, until_s)

    def release(self, k: int) -> None:
        self._hold("pressed", k, math.nan, math.inf)

    def use(self, fleet: Fleet) -> None:
        """The same loads, from a new table. An edit of a load's kind is later than any message."""
        listed = kinds_in(fleet)
        self._end("kind", listed != self._listed)
        self._fleet = fleet
        self._listed = listed

    def advance(self, time_s: float) -> None:
        """End the holds that have run out, and write down the rest."""
        for name in _SETTINGS:
            self._end(name, self._until_s[name] <= time_s)
        if self._path and not self._is_saved:
            self._is_saved = True
            self._write(self._path)

    def _hold(self, name: Setting, k: int, value: float, until_s: float) -> None:
        self._values[name][k] = value
        self._until_s[name][k] = until_s
        self._is_saved = False

    def _end(self, name: Setting, which: Bools) -> None:
        for k in which.nonzero()[0].tolist():
            self._hold(name, k, math.nan, math.inf)

    def _write(self, path: Path) -> None:
        holds = [
            Hold(
                load=self._fleet.load[k],
                setting=name,
                value=values[k],
                until=known(self._until_s[name][k]),
                listed_kind=self._listed[k],
            )
            for name, values in self._values.items()
            for k in np.flatnonzero(~np.isnan(values))
        ]
        with self._notices.trying("holds", "A restart would forget the customers' changes."):
            write_durably(path, HoldsFile(holds=holds).model_dump_json(indent=2))
