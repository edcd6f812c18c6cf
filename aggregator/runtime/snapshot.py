"""What the aggregator believes at one moment, for a plan that may be made while it carries on."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

from aggregator.core.arrays import Bools, Floats
from aggregator.devices.customers import Programmers
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Thermostats


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The states are copies. The two functions read the model as it then is, and change nothing."""

    fleet: Fleet
    x: Floats
    left_alone_x: Floats  # the mean state, had no broadcast ever been sent
    thermostats: Thermostats
    off: Bools
    comfort_share: float
    programmers: Programmers
    time: Callable[[float], dt.datetime | None]  # so many seconds from now
    devices: Callable[[float], DeviceSet]  # with the mean use of that time from now
    factors: Callable[[float], Floats]  # each load's true power over its nameplate's, in this weather
    heeds_limits: bool
