"""The fleet as a battery (Hao et al.): what it uses if left alone, and how far it can move from that."""

from dataclasses import dataclass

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


def flexibility_of(
    power_kw: Floats, duty: Floats, size_kwh: Floats, soc: Floats, responsive: Bools
) -> Flexibility:
    """A load that never runs can shed nothing, and one that always runs can add nothing."""
    up, down, soc = responsive & (duty < 1), responsive & (duty > 0), np.clip(soc, 0, 1)
    return Flexibility(
        float(power_kw @ ((1 - duty) * up)),
        float(power_kw @ (duty * down)),
        float(size_kwh @ ((1 - soc) * up)),
        float(size_kwh @ (soc * down)),
    )
