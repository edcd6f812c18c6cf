"""The swing equation, governors, turbines and tie lines of some control areas, as deviations in MW and Hz."""

import numpy as np
from scipy.linalg import expm

from aggregator.core.arrays import Floats
from aggregator.grids.areas_settings import AreasSettings

FREQUENCY, VALVE, GENERATION, EXPORT, SETPOINT = range(5)  # rows of the state


class Machines:
    """A state is (…, 5, areas). Each step is exact for steady loads and set-points."""

    def __init__(self, settings: AreasSettings, interval_s: float) -> None:
        rating_mw, inertia_s, damping, droop, governor_s, turbine_s = map(
            settings.by_area, ("rating_mw", "inertia_s", "damping", "speed_droop", "governor_s", "turbine_s")
        )
        count = settings.areas
        mw_per_hz = rating_mw / settings.nominal_hz  # of one unit of power, for one of speed
        self.bias_mw_per_hz = (1 / droop + damping) * mw_per_hz
        links = np.zeros((count, count))
        for one, other in settings.pairs:
            links[one, other] = links[other, one] = settings.tie_stiffness * mw_per_hz[0]
        # The rates of change, with the loads as a last row of the state.
        rates = np.zeros((6, count, 6, count))
        for (row, column), values in {
            (FREQUENCY, FREQUENCY): -damping / (2 * inertia_s),
            (FREQUENCY, GENERATION): (swing := 1 / (2 * inertia_s * mw_per_hz)),
            (FREQUENCY, EXPORT): -swing,
            (FREQUENCY, 5): -swing,
            (VALVE, FREQUENCY): -mw_per_hz / droop / governor_s,
            (VALVE, SETPOINT): 1 / governor_s,
            (VALVE, VALVE): -1 / governor_s,
            (GENERATION, VALVE): 1 / turbine_s,
            (GENERATION, GENERATION): -1 / turbine_s,
        }.items():
            rates[row, :, column] = np.diag(values)
        rates[EXPORT, :, FREQUENCY] = np.diag(links.sum(axis=1)) - links
        step = expm(rates.reshape(6 * count, -1) * interval_s)[: 5 * count].T
        self._kept, self._loaded = step[: 5 * count], step[5 * count :]
        self._gain = settings.agc * settings.by_area("agc_gain") * interval_s
        self._setpoint_ramp_mw, self._turbine_ramp_mw = (
            None if ramp is None else ramp * rating_mw * interval_s / 60
            for ramp in (settings.agc_ramp_per_min, settings.turbine_ramp_per_min)
        )

    def ace_mw(self, x: Floats) -> Floats:
        """The area control error, which is negative where an area generates too little."""
        return x[..., EXPORT, :] + self.bias_mw_per_hz * x[..., FREQUENCY, :]

    def step(self, x: Floats, load_mw: Floats) -> Floats:
        after = (x.reshape(len(x), -1) @ self._kept + load_mw @ self._loaded).reshape(x.shape)
        after[:, SETPOINT] -= _within(self._gain * self.ace_mw(after), self._setpoint_ramp_mw)
        if self._turbine_ramp_mw is not None:
            change_mw = after[:, GENERATION] - x[:, GENERATION]
            after[:, GENERATION] = x[:, GENERATION] + _within(change_mw, self._turbine_ramp_mw)
        return after


def _within(values: Floats, most: Floats | None) -> Floats:
    return values if most is None else np.minimum(np.maximum(values, -most), most)
