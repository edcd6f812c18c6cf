"""How far an estimate is from the truth (Vrettos et al., eqs. 17–20)."""

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.devices.fleet import Fleet


def clusters_by_rating(fleet: Fleet, count: int) -> Ints:
    """Groups of equal size, in order of rated power. A meter cannot tell loads within one apart."""
    rank = np.argsort(np.argsort(fleet.rated_kw, kind="stable"))
    return rank * min(count, len(fleet)) // len(fleet)


def estimation_errors(
    fleet: Fleet, cluster: Ints, soc_error: Floats, on_error: Floats
) -> tuple[float, float, float]:
    """The SOC, on/off and aggregate power errors, from each load's true less estimated SOC and mode."""
    soc = np.bincount(cluster, soc_error * fleet.deadband_c) / np.bincount(cluster, fleet.deadband_c)
    return (
        float(np.abs(soc).sum()),
        float(np.abs(np.bincount(cluster, on_error)).sum()),
        float(fleet.rated_kw @ on_error),
    )
