"""How far an estimate is from the truth (Vrettos et al., eqs. 17–20)."""

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.devices.fleet import Fleet
from aggregator.estimators import Estimate
from aggregator.simulation.homes import Homes

TRACED = 3  # loads whose own states are recorded
ACCURACY = (
    *("soc_error", "on_error", "power_error_kw"),
    *(f"{name}_{k}" for name in ("soc", "estimated_soc", "on", "estimated_on") for k in range(TRACED)),
)


class Accuracy:
    def __init__(self, fleet: Fleet, clusters: int) -> None:
        self._fleet = fleet
        self._cluster = clusters_by_rating(fleet, clusters)
        self.traced = np.arange(TRACED) * len(fleet) // TRACED

    def of(self, estimate: Estimate | None, homes: Homes) -> dict[str, float]:
        """The estimate's errors, and the true and estimated states of the traced loads."""
        if estimate is None:
            return dict.fromkeys(ACCURACY, np.nan)
        plant = homes.plant
        thermostats = homes.thermostats
        soc = thermostats.soc(plant.temperature_c)
        soc_error = (plant.temperature_c - estimate.temperature_c) / thermostats.span_c
        errors = estimation_errors(self._fleet, self._cluster, soc_error, plant.on - estimate.on)
        traces = [each[self.traced] for each in (soc, soc - soc_error, plant.on, estimate.on)]
        return dict(zip(ACCURACY, [*errors, *np.concatenate(traces).tolist()], strict=True))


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
