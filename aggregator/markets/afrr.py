"""German automatic frequency restoration reserve, as energy2market's afrr-remuneration describes it."""

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats
from aggregator.core.registry import register
from aggregator.markets.interface import Delivery, Product, resampled

_WAIT_S, _RAMP_S = 31, 270  # before a response must begin, and for it to be complete
_LEAST_STEP_MW = 1.0  # the channel closes at least as fast as after a step of this size
_TOLERANCE = 0.05  # of each edge
_EXCUSED, _EXCUSED_S = 0.05, 300  # the share of recent seconds that may fall short unpunished


@register("afrr")
class Afrr(Product):
    """A bid in both directions. The composite is the share of seconds with no shortfall that is charged."""

    title = "aFRR"
    parts = ("composite", "in_channel", "shortfall_kwh")
    pass_mark, block_h, minimum_kw, endurance_s = 0.95, 4, 1000.0, 3600.0
    timezone, currency, services = "Europe/Berlin", "EUR", ("aFRR", "SRL")
    price_columns = {"capacity": ("average_capacity_price", "capacity_price", "leistungspreis", "price")}

    def score(self, delivery: Delivery) -> dict[str, float]:
        asked_mw, given_mw = (
            resampled(share * delivery.capacity_kw / 1e3, self.setup.step_s, 1.0)
            for share in (delivery.request, delivery.response)
        )
        lower, upper = channel(asked_mw)
        lower, upper = lower - _TOLERANCE * np.abs(lower), upper + _TOLERANCE * np.abs(upper)
        short_mw = _charged(lower, given_mw) + _charged(-upper, -given_mw)
        inside: Bools = (given_mw >= lower - 1e-9) & (given_mw <= upper + 1e-9)
        return {
            "composite": float(np.mean(short_mw == 0)),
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
