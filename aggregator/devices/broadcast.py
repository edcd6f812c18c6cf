"""What is sent to the loads at each step: a band of states of charge, for all of them or for each zone."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aggregator.core.arrays import Floats, Ints, numbers
from aggregator.devices.fleet import Fleet

_LEAST_BAND = 0.05  # that a local response leaves at the end of a range


@dataclass(frozen=True, eq=False)
class Broadcast:
    """What the loads are sent for one step, and what the aggregator expects of it.

    Attributes:
        soc_threshold: A state of charge, from 0 where a thermostat switches on to 1 where it switches off.
            It is NaN where each zone has a band of its own.
        increase: If true, loads at or below the threshold switch on. If not, those at or above it switch off.
            With a band for each zone, it says whether they raise the fleet's power.
        estimated_kw: The fleet's expected power in the coming interval.
        uncertainty_kw: Its standard deviation, or NaN if the estimator does not know it.
        saturated: Whether the set-point is out of the fleet's reach.
        overload_kw: The expected power above the limits, summed over them.
        zone_bands: What `by_zone` was given. Read it through `bands`.
        comfort_share: From 0 to 1. Each load's range is its dead-band, with this share of its customer's
            allowance added on each side. The states of charge from 0 to 1 span that range.
        slopes_per_hz: For a local response: how far each load raises the band's low edge while the frequency
            that it measures is above `frequency_hz`, and lowers the high edge while it is below.
        frequency_hz: The frequency at which the band is as it was sent.
    """

    soc_threshold: float
    increase: bool
    estimated_kw: float = float("nan")
    uncertainty_kw: float = float("nan")
    saturated: bool = False
    overload_kw: float = field(default=0.0, repr=False)
    zone_bands: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    comfort_share: float = field(default=0.0, repr=False)
    slopes_per_hz: tuple[float, float] = field(default=(0.0, 0.0), repr=False)
    frequency_hz: float = field(default=0.0, repr=False)

    @classmethod
    def by_zone(cls, bands: ArrayLike, increase: bool = True, **expected: Any) -> Self:
        """A broadcast with a band for each zone.

        Args:
            bands: (zones, 2): each zone's low and high, in the order of `Fleet.zones`. One row serves all.
            increase: Whether they raise the fleet's power.
            **expected: Any of the other attributes.
        """
        rows = np.atleast_2d(numbers("bands", bands)).tolist()
        return cls(math.nan, increase, zone_bands=tuple(map(tuple, rows)), **expected)

    @cached_property
    def bands(self) -> Floats:
        """(zones, 2): loads at or below the first switch on, and those at or above the second switch off.

        One threshold gives one row, which serves all zones   (Vrettos et al., Section III-B).
        """
        one = (self.soc_threshold, 1.0) if self.increase else (0.0, self.soc_threshold)
        bands = np.array(self.zone_bands or [one], dtype=float)
        bands.flags.writeable = False
        return bands

    def moved(self, lowest_hz: float, highest_hz: float) -> Self:
        """The band that loads have acted on, once the frequency has reached `lowest_hz` and `highest_hz`."""
        rise = self.slopes_per_hz[0] * max(highest_hz - self.frequency_hz, 0)
        fall = self.slopes_per_hz[1] * max(self.frequency_hz - lowest_hz, 0)
        if not (rise or fall):
            return self
        low, high = self.bands.T
        high = np.maximum(high - fall, np.minimum(high, _LEAST_BAND))
        low = np.minimum(np.minimum(low + rise, np.maximum(low, 1 - _LEAST_BAND)), high)
        bands = tuple(zip(low.tolist(), high.tolist(), strict=True))
        return replace(self, soc_threshold=math.nan, zone_bands=bands)

    def take(self, zones: Ints) -> Self:
        """The broadcast to these `zones`, given by position."""
        if len(self.zone_bands) < 2:
            return self
        return replace(self, zone_bands=tuple(self.zone_bands[zone] for zone in zones))

    def __eq__(self, other: object) -> bool:
        return self._values() == other._values() if isinstance(other, Broadcast) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._values())

    def _values(self) -> tuple[Any, ...]:
        """Without NaN, which would differ from itself."""
        values = (getattr(self, each.name) for each in fields(self))
        return tuple(None if value != value else value for value in values)


IDLE = Broadcast(0.0, True)


def broadcast_of(bands: Floats) -> Broadcast:
    """One with these bands, and with a threshold if one can say the same."""
    low, high = bands[0]
    if len(bands) > 1 or (low > 0 and high < 1):
        return Broadcast.by_zone(bands)
    return Broadcast(low, True) if high == 1 else Broadcast(high, False)


def by_load(bands: Floats, fleet: Fleet) -> tuple[Floats, Floats]:
    """Low and high from bands of shape (…, zones, 2), with a last axis that is 1 or the loads."""
    own = bands if bands.shape[-2] == 1 else bands[..., fleet.zone_index, :]
    if fleet.switch is None:
        return own[..., 0], own[..., 1]
    return own[..., 0] * fleet.can_start, own[..., 1] * np.ones(len(fleet))


def widened(record: Floats, columns: int) -> Floats:
    """A record of steps keeps one column for all zones or loads, until they first differ."""
    return record if record.shape[1] >= columns else np.repeat(record, columns, axis=1)
