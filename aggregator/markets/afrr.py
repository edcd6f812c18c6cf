"""German automatic frequency restoration reserve, as energy2market's afrr-remuneration describes it."""

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats
from aggregator.core.durations import DAY_S
from aggregator.core.registry import register
from aggregator.markets.interface import Delivery, Product, resampled

_WAIT_S, _RAMP_S = 31, 270  # before a response must begin, and for it to be complete
_LEAST_STEP_MW = 1.0  # the channel closes at least as fast as after a step of this size
_TOLERANCE = 0.05  # of each edge
_EXCUSED, _EXCUSED_S = 0.05, 300  # the share of recent seconds that may fall short unpunished


@register("afrr")
class Afrr(Product):
    """The composite is the share of the energy owed for which no shortfall is charged."""

    title = "aFRR"
    parts = ("composite", "in_channel", "shortfall_kwh")
    pass_mark = 0.95
    block_h = 4
    notice_s = float(DAY_S)  # a day's blocks are all sold on the morning before
    one_sided = True
    headroom = 1.0
    lead_s = 600.0  # the channel's memory, and that of the seconds that are excused
    minimum_kw = 1000.0
    endurance_s = 3600.0
    timezone, currency, services = "Europe/Berlin", "EUR", ("aFRR", "SRL")
    price_columns = {"capacity": ("average_capacity_price", "capacity_price", "leistungspreis", "price")}

    def score(self, delivery: Delivery) -> dict[str, float]:
        asked_mw, given_mw = (
            resampled(share * delivery.capacity_kw / 1e3, self.setup.step_s, 1.0)
            for share in (delivery.request, delivery.response)
        )
        lower, upper = channel(asked_mw)
        lower, upper = lower - _TOLERANCE * np.abs(lower), upper + _TOLERANCE * np.abs(upper)
        own = slice(round(delivery.lead * self.setup.step_s), None)
        short_mw = (_charged(lower, given_mw) + _charged(-upper, -given_mw))[own]
        owed_mw = (np.maximum(lower, 0) + np.maximum(-upper, 0))[own]
        inside: Bools = ((given_mw >= lower - 1e-9) & (given_mw <= upper + 1e-9))[own]
        return {
            "composite": float(1 - short_mw.sum() / owed_mw.sum() if owed_mw.any() else inside.mean()),
            "in_channel": float(inside.mean()),
            "shortfall_kwh": float(short_mw.sum() / 3.6),
        }


def channel(asked_mw: Floats) -> tuple[Floats, Floats]:
    """The lower and upper edges of what is accepted, for a set-point at every second."""
    return -_upper_edge(-asked_mw), _upper_edge(asked_mw)


def _upper_edge(asked_mw: Floats) -> Floats:
    """upper[t] = max(recent[t], upper[t − 1] − fall[t]), which is a running maximum once falls are added."""
    asked = pd.Series(asked_mw)
    recent = asked.rolling(_WAIT_S + 1, min_periods=1).max().to_numpy()
    earlier = (
        asked.shift(_WAIT_S, fill_value=asked_mw[0]).rolling(_RAMP_S + 1, min_periods=1).max().to_numpy()
    )
    fallen = np.cumsum(np.round(np.maximum(np.abs(earlier - recent), _LEAST_STEP_MW) / _RAMP_S, 3))
    return np.asarray(np.maximum.accumulate(recent + fallen) - fallen)


def _charged(least_mw: Floats, given_mw: Floats) -> Floats:
    """The shortfall in one direction, in the seconds in which it has lasted too long to be excused."""
    short_mw = np.maximum(least_mw - np.maximum(given_mw, 0) - 1e-9, 0)
    seconds = pd.Series(short_mw > 0).rolling(_EXCUSED_S, min_periods=1).sum().to_numpy()
    return np.where(seconds > _EXCUSED * _EXCUSED_S, short_mw, 0.0)
