"""What running a load now does to later overloads, and to the fleet's later reach.

A load that is held back returns when its charge runs out, and for a while no band can stop it. Many that
return together overload a transformer. So each load's unavoidable running is forecast for both of its modes
now, and priced by the chance that its transformers have no room at those times.
"""

import numpy as np
from scipy.special import ndtr

from aggregator.controllers.interface import Situation
from aggregator.core.arrays import Floats, Ints

_WINDOWS = 12  # into which the look-ahead is cut: 150 s each by default, about one forced run of a load
_SLOWEST = 1e-6  # SOC in a step, which keeps a load that cannot move from dividing by 0


def later_overload_kw(situation: Situation, min_band: float, steps: float) -> Floats:
    """For each load: the mean overload over the next `steps` if it runs now, less that if it does not."""
    fleet = situation.fleet
    limits = situation.limits
    found = np.zeros(len(situation.soc))
    loads = np.flatnonzero(limits.members.sum(axis=0)[fleet.substation_index])
    substation = fleet.substation_index[loads]
    power_kw = situation.model.power_kw[loads]
    off_kw, on_kw = power_kw * _unavoidable(situation, loads, min_band, np.linspace(0, steps, _WINDOWS + 1))
    idle_kw = np.where(situation.idle_on[loads], on_kw, off_kw)

    def by_limit(windows: Floats) -> Floats:
        by_substation = [np.bincount(substation, row, len(fleet.substations)) for row in windows]
        return np.asarray(limits.members @ np.array(by_substation).T)

    total_kw = by_limit(idle_kw)
    # Each load may as well come a window early or late.
    spread_kw = np.sqrt(by_limit(idle_kw * power_kw) + power_kw.mean() ** 2) / 2
    chance = limits.members.T @ ndtr((total_kw - limits.kw[:, None]) / spread_kw)
    found[loads] = ((on_kw - off_kw) * chance[substation].T).mean(axis=0)
    return found


def tightness(situation: Situation) -> Floats:
    """For each substation: the share of its power above baseline that limits forbid, less the fleet's mean.

    A tight substation recharges slowly. So it should take power first and shed it last, which leaves the
    others with room for a long spell of high set-points.
    """
    fleet = situation.fleet
    limits = situation.limits
    power_kw = situation.model.power_kw
    fall, rise = np.maximum(situation.rates * [[-1], [1]], _SLOWEST)
    spare_kw, full_kw = (fleet.sum_by_substation(power_kw * share) for share in (rise / (fall + rise), 1))
    forbidden = np.clip((limits.members @ full_kw - limits.kw) / (limits.members @ spare_kw), 0, 1)
    share = (limits.members * forbidden[:, None]).max(axis=0).toarray().ravel()
    return np.asarray(share - np.average(share, weights=spare_kw))


def _unavoidable(situation: Situation, loads: Ints, min_band: float, ends: Floats) -> Floats:
    """(2, windows, loads): the share of each window for which a load runs, if it is now off or on.

    From then on every band holds it back as far as it can, so it cycles at the bottom of its dead-band.
    """
    soc = np.clip(situation.soc[loads], 0, 1)
    least_off, least_on = situation.lockout[:, loads]
    fall, rise = np.maximum(situation.rates[:, loads] * [[-1], [1]], _SLOWEST)
    was_on = situation.on[loads]
    held = situation.held[loads]
    burst = np.maximum(np.maximum(min_band / rise, least_on), 1)
    period = burst + np.maximum(burst * rise / fall, least_off)
    first = np.maximum(np.maximum((min_band - soc) / rise, least_on - held * was_on), 1)
    returns = (
        np.maximum(soc / fall, least_off - held * ~was_on),
        first + np.maximum((soc + first * rise) / fall, least_off),
    )
    cycles, rest = np.divmod(np.maximum(ends[:, None] - np.array(returns)[:, None], 0), period)
    ran = cycles * burst + np.minimum(rest, burst)
    ran[1] += np.minimum(ends[:, None], first)
    return np.diff(ran, axis=1) / np.diff(ends)[:, None]
