"""Loads as batteries (Hao et al.): what they use if left alone, and how far they can move from that."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aggregator.core.arrays import Bools, Floats


@dataclass(frozen=True)
class Flexibility:
    """How much more and less the fleet can take from now. Loads that have opted out do not count.

    Attributes:
        up_kw: The most power above the baseline.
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
    """

    power_kw: Floats
    duty: Floats
    size_kwh: Floats
    leak_kw: Floats
    soc: Floats

    def scaled(self, factor: Floats) -> Self:
        """The envelope of loads that draw this many times the power, for the same effect."""
        return replace(
            self,
            power_kw=factor * self.power_kw,
            size_kwh=factor * self.size_kwh,
            leak_kw=factor * self.leak_kw,
        )

    def flexibility(self, responsive: Bools) -> Flexibility:
        """The sum over the responsive loads. One that never runs sheds nothing, nor can a full one add."""
        can_add = responsive & (self.duty < 1)
        can_shed = responsive & (self.duty > 0)
        soc = np.clip(self.soc, 0, 1)
        return Flexibility(
            up_kw=float(self.power_kw @ ((1 - self.duty) * can_add)),
            down_kw=float(self.power_kw @ (self.duty * can_shed)),
            up_kwh=float(self.size_kwh @ ((1 - soc) * can_add)),
            down_kwh=float(self.size_kwh @ (soc * can_shed)),
        )
