"""A home's hidden mass, from each hour's heat balance.

After a set-back the air is soon comfortable again, but the device runs long to cool or heat walls and floors.
One temperature cannot show that, so a baseline from it is wrong in just the busiest hours. Here

    run time = (air − ambient − offset) / lift + air_h Δair + mass_h Δmass

is fitted by least squares, for each rate at which the mass might follow the measured air.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from aggregator.core.arrays import Floats
from aggregator.identification.device.log import DeviceLog

_LAGS_H = np.geomspace(0.2, 24, 22)  # the time constants with which the mass may follow
_FEWEST_HOURS = 24  # on each side of the split
# Judgements, checked on synthetic homes of seeds from 100.
_BETTER = 0.8  # the error with mass, over that without, on the part of the log that was not fitted
_AIR_SHARE = (0.02, 0.9)


@dataclass(frozen=True)
class Mass:
    """A two-node model, in terms that need no rating."""

    lifts_c: Floats  # θ2 of each input
    offset_c: float
    time_constant_h: float  # of air and mass together
    air_share: float
    lag_h: float


def fit_mass(log: DeviceLog, split: int) -> Mass | None:
    """None, unless a mass explains the run time clearly better."""
    steps, temperature_c = log.horizon, log.temperature_c
    middle_c = (temperature_c + np.r_[temperature_c[1:], np.nan]) / 2
    drives = np.column_stack([log.on, middle_c - log.outside_c, np.ones(len(middle_c))])
    hours = pd.DataFrame(drives).rolling(steps).mean().to_numpy()[steps - 1 : -1]
    ran, terms = hours[:, 0], np.column_stack([hours[:, 1:], temperature_c[steps:] - temperature_c[:-steps]])
    known = np.isfinite(ran + terms.sum(axis=1))
    fitted = known & (np.arange(len(ran)) + steps <= split)
    later = known & (np.arange(len(ran)) >= split)
    if steps < 2 or min(fitted.sum(), later.sum()) < _FEWEST_HOURS * steps:
        return None

    def solved(table: Floats) -> tuple[float, float, Floats]:
        weights = np.linalg.lstsq(table[fitted], ran[fitted])[0]
        errors = (ran - table @ weights) ** 2
        return float(errors[fitted].mean()), float(errors[later].mean()), weights

    air_c = pd.Series(middle_c).interpolate(limit_direction="both").to_numpy()
    tried = []
    for lag_h in _LAGS_H:
        rate = -np.expm1(-log.step_s / 3600 / lag_h)
        mass_c = lfilter([0.0, rate], [1.0, rate - 1], air_c - air_c[0])
        tried.append(solved(np.column_stack([terms, mass_c[steps:] - mass_c[:-steps]])))
    best = int(np.argmin([each[0] for each in tried]))
    _, later_error, (*others, per_gap, constant, per_air, per_mass) = tried[best]
    if not (0 < best < len(tried) - 1 and later_error < _BETTER**2 * solved(terms)[1]):
        return None
    air_share = per_air / (per_air + per_mass)
    if not _AIR_SHARE[0] < air_share < _AIR_SHARE[1]:
        return None
    return Mass(
        lifts_c=np.r_[1.0, np.negative(others)] / per_gap,
        offset_c=float(-constant / per_gap),
        time_constant_h=float((per_air + per_mass) / per_gap * steps * log.step_s / 3600),
        air_share=float(air_share),
        lag_h=float(_LAGS_H[best]),
    )
