"""How the fleet's power would answer any band."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import ndtri

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.thermostat import is_inside

_POINTS = 16  # that stand for one load's spread


@dataclass(frozen=True)
class Response:
    """The fleet's expected power, for any broadcast. The responses of separate loads add.

    Where `Setup.part_bins` asks for it, each field has a further first axis, for `Fleet.part_index`.

    Attributes:
        idle_kw: The power with the thermostats left alone.
        switched_kw: (2, bins): what the loads in each equal bin of SOC, from 0 to 1, would add by switching
            on (row 0), or shed by switching off (row 1).
        variance: (2, bins): what that would add to the variance of power, in kW².
        idle_variance: The variance of `idle_kw`. Only a response by part needs this and the next.
        switches: (2, bins): how many loads would switch.
    """

    idle_kw: Any
    switched_kw: Floats
    variance: Floats
    idle_variance: Any = 0.0
    switches: Any = 0.0

    @property
    def by_part(self) -> bool:
        """Whether it has that first axis."""
        return np.ndim(self.switched_kw) == 3

    def whole(self) -> "Response":
        """The sum of its parts."""
        return Response(*(getattr(self, field.name).sum(axis=0) for field in fields(self)))


def binned(values: Floats, soc: Floats, on: Bools, part: Ints, bins: int) -> Floats:
    """Sums of shape (parts, 2, bins), by each load's part, mode and SOC. Loads are the last axis."""
    place = (2 * part + on) * bins + np.clip(soc * bins, 0, bins - 1).astype(int)
    sums = np.bincount(
        place.ravel(), np.broadcast_to(values, place.shape).ravel(), (part.max() + 1) * 2 * bins
    )
    return sums.reshape(-1, 2, bins).astype(float, copy=False)


def response_of(
    soc: Floats, spread: Floats, idle_on: Bools, free: Bools, power_kw: Floats, part: Ints, bins: int
) -> Response:
    """By part, for loads whose modes are taken as known, and whose SOCs are normal with this spread."""
    share = (np.arange(_POINTS)[:, None] + 0.5) / _POINTS  # in the order in which a band reaches them
    points = soc + np.where(idle_on, -spread, spread) * ndtri(share)
    free = free & is_inside(soc)
    switched_kw, variance, switches = (
        binned(each * free / _POINTS, points, idle_on, part, bins)
        for each in (power_kw, power_kw**2 * (1 - 2 * share), 1)
    )
    idle_kw = np.bincount(part, power_kw * idle_on).astype(float)
    return Response(idle_kw, switched_kw, variance, 0 * idle_kw, switches)
