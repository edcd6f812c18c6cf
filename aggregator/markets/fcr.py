"""Frequency containment reserve in continental Europe."""

import numpy as np
from pydantic import Field

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S
from aggregator.core.registry import register
from aggregator.core.settings import Section
from aggregator.markets.interface import Delivery, Product, resampled

# From TenneT's manual.
_FULL_AT_HZ = 0.2
_DELIVERY_S = 30
_INSENSITIVITY = 0.05  # of the capacity, which is 10 mHz
# The least response in each second after a step: half in 15 s, and then a straight line to all in 30 s.
_SLOWEST = np.arange(_DELIVERY_S + 1) / _DELIVERY_S * (np.arange(_DELIVERY_S + 1) >= _DELIVERY_S / 2)


class FcrSettings(Section):
    dead_zone_hz: float = Field(
        0.01, ge=0, le=0.01, description="Nothing is asked while the frequency is this near to 50 Hz."
    )
    allowance: float = Field(
        0.1,
        ge=0,
        le=1,
        description="How far a response may stray, as a share of what is asked. It may always stray by 5% of "
        "the capacity, unless this is less.",
    )


@register("fcr")
class Fcr(Product):
    """A response is right while it lies between the request and the slowest ramp that is allowed."""

    Settings = FcrSettings
    title = "FCR"
    parts = ("composite", "worst_error")
    pass_mark = 0.95
    block_h = 4
    notice_s = float(DAY_S)  # a day's blocks are all sold on the morning before
    headroom = 1.25
    lead_s = _DELIVERY_S
    minimum_kw = 1000.0
    endurance_s = 900.0
    full_at_hz = _FULL_AT_HZ
    timezone, currency, services = "Europe/Berlin", "EUR", ("FCR", "PRL")

    def request(self, signal: Floats) -> Floats:
        return np.where(np.abs(signal) * _FULL_AT_HZ <= self.settings.dead_zone_hz + 1e-9, 0.0, signal)

    def score(self, delivery: Delivery) -> dict[str, float]:
        asked, given = (
            resampled(each, self.setup.step_s, 1.0) for each in (delivery.request, delivery.response)
        )
        slowest = np.convolve(np.pad(asked, (_DELIVERY_S, 0), "edge"), np.diff(_SLOWEST, prepend=0), "valid")
        allowance = self.settings.allowance
        own = slice(round(delivery.lead * self.setup.step_s), None)
        tolerance = np.maximum(allowance * np.abs(asked), min(allowance, _INSENSITIVITY))
        lowest = (np.minimum(asked, slowest) - tolerance)[own]
        highest = (np.maximum(asked, slowest) + tolerance)[own]
        error = np.abs(given[own] - np.clip(given[own], lowest, highest))
        # An error counts against all that was owed, or against what its changes were worth if that is less.
        owed = np.abs(np.clip(0, lowest, highest)).sum()
        changes = _DELIVERY_S * np.abs(np.diff(asked[own], prepend=0)).sum()
        delivered = 1 - error.sum() / min(owed, changes) if min(owed, changes) > 0 else 1.0
        return {
            "composite": float(np.clip(delivered, 0, np.mean(error == 0))),
            "worst_error": float(error.max()),
        }
