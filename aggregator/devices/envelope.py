"""Loads as batteries (Hao et al.): what they use if left alone, and how far they can move from that."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aggregator.core.arrays import Bools, Floats

_OVERSHOOT = 0.25  # of its range: a load that is further beyond an edge is on its way to a new set-point


@dataclass(frozen=True)
class Flexibility:
    """How much more and less the fleet can take from now.

    Loads that have opted out do not count, nor do those that must run or cannot.

    Attributes:
        up_kw: The most power above the baseline, which can be held for the time that was asked.
        down_kw: The most power below it.
        up_kwh: The energy above the baseline that would take every load to the top of its dead-band.
        down_kwh: The energy below it that would take every load to the bottom.
    """

    up_kw: float
    down_kw: float
    up_kwh: float
    down_kwh: float


@dataclass(frozen=True)
class Envelope:
    """Each load as a battery. Arrays have the shape of the inputs for which it was found.

    Attributes:
        power_kw: What the load draws while it runs.
        duty: The share of time, from 0 to 1, for which it must run to hold its set-point.
        size_kwh: The energy above that baseline which takes it across its dead-band.
        leak_kw: How much more power holds it at the top of the dead-band than at the bottom.
        soc: Its state of charge now.
        mass_kwh: The energy that takes a slow, hidden store as far, such as a house's walls.
        mass_kw: The power that flows into that store while the load is a whole dead-band ahead of it.
        mass_soc: That store's state of charge now.
        must_run: The share of its baseline that cannot be shed, since it comes from sudden demands.
    """

    power_kw: Floats
    duty: Floats
    size_kwh: Floats
    leak_kw: Floats
    soc: Floats
    mass_kwh: Floats | float = 0.0
    mass_kw: Floats | float = 0.0
    mass_soc: Floats | float = 0.5
    must_run: Floats | float = 0.0

    def scaled(self, factor: Floats) -> Self:
        """The envelope of loads that draw this many times the power, for the same effect."""
        names = ("power_kw", "size_kwh", "leak_kw", "mass_kwh", "mass_kw")
        return replace(self, **{name: factor * getattr(self, name) for name in names})

    def flexibility(
        self, responsive: Bools, can_start: Bools, baseline_kw: Floats, duration_s: float = 0.0
    ) -> Flexibility:
        """The sum over the responsive loads, about each one's `baseline_kw`, to be held for `duration_s`.

        Only one that a broadcast `can_start` can add anything.
        """
        movable = responsive & (np.abs(self.soc - 0.5) < 0.5 + _OVERSHOOT)
        # A tank that is below its range takes long to come back.
        movable &= (self.soc > -_OVERSHOOT * min(duration_s / 3600, 1)) | np.equal(self.must_run, 0)
        can_add = movable & can_start & (baseline_kw < self.power_kw)
        can_shed = movable & (baseline_kw > 0)
        soc = np.clip(self.soc, 0, 1)
        up_kw, down_kw = self.power_kw - baseline_kw, baseline_kw
        # What must run, as a tank must after a draw, takes more than its baseline whatever is asked of it.
        must_run = responsive & ~movable & (self.soc < 0)
        forced_kw = float(up_kw @ must_run)
        if duration_s:
            least_kw, most_kw = (self._reaching_kw(soc, edge, duration_s / 3600) for edge in (0.0, 1.0))
            up_kw = np.clip(most_kw - baseline_kw, 0, up_kw)
            down_kw = np.clip(baseline_kw - least_kw, 0, down_kw)
        return Flexibility(
            up_kw=float(up_kw @ (can_add | must_run & can_add.any())),
            down_kw=max(float(down_kw @ can_shed) - forced_kw, 0.0),
            up_kwh=float(self.size_kwh @ ((1 - soc) * can_add)),
            down_kwh=float(self.size_kwh @ (soc * can_shed)),
        )

    def _reaching_kw(self, soc: Floats, edge: float, hours: float) -> Floats:
        """The steady power that takes a leaking battery from `soc` to this `edge` in so many `hours`."""
        leaked = np.maximum(self.leak_kw * hours / self.size_kwh, 1e-9)
        moved = edge - 0.5 - (soc - 0.5) * np.exp(-leaked)
        return self.power_kw * self.duty + moved * self.size_kwh / hours * leaked / -np.expm1(-leaked)
