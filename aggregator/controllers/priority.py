"""Choosing the one broadcast: from a priority list, or from a distribution's expected response."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from aggregator.controllers.interface import Controller, Situation
from aggregator.core.arrays import Bools, Floats
from aggregator.core.registry import register
from aggregator.core.settings import Section
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.thermostat import is_inside
from aggregator.estimators.response import Response

# A meter explains much of one load's variance within a few steps, so it counts for less than a known error.
_VARIANCE_WEIGHT = 0.5  # of a kW² of variance against one of squared error, from the tuning runs
_SPLITS = 32  # places within a bin at which a threshold may lie


class PrioritySettings(Section):
    switch_price_kw: float = Field(
        0.0, ge=0, description="The price on switching: a tracking error below this is left alone."
    )
    min_band: float = Field(
        0.15, ge=0, le=1, description="The share of each dead-band that a broadcast must leave open."
    )


@register("priority")
class Priority(Controller):
    """Sends all loads one threshold, which switches those that are nearest to switching anyway."""

    Settings = PrioritySettings

    def decide(self, situation: Situation) -> Broadcast:
        price_kw = self.settings.switch_price_kw + situation.caution_kw
        rated_kw = situation.model.power_kw
        most = 1 - self.settings.min_band  # with no band left, a load would switch at every step
        if response := situation.estimate.response:
            response = replace(response, idle_kw=response.idle_kw + situation.correction_kw)
            return from_response(response, situation.setpoint_kw, price_kw, float(rated_kw.mean()), most)
        loads = situation.soc, situation.idle_on, situation.free, rated_kw
        return from_priority_list(*loads, situation.correction_kw, situation.setpoint_kw, price_kw, most)


def from_priority_list(
    soc: Floats,
    on: Bools,
    free: Bools,
    rated_kw: Floats,
    gap_kw: float,
    setpoint_kw: float,
    price_kw: float,
    most: float = 1.0,
) -> Broadcast:
    """Switch the loads that are nearest to switching anyway   (Vrettos et al., eqs. 8–9).

    `on` is what the thermostats would do alone, `free` marks loads that can follow a broadcast, and
    `gap_kw` is the feedback's correction to estimated power. The threshold moves no further than `most`.
    """
    idle_kw = float(rated_kw @ on) + gap_kw
    increase = setpoint_kw >= idle_kw
    listed = np.flatnonzero(
        free & (on != increase) & is_inside(soc) & ((soc if increase else 1 - soc) < most)
    )
    distance = soc[listed] if increase else 1 - soc[listed]
    order = np.argsort(distance)
    distance = np.concatenate([[0.0], distance[order], [most]])
    switched_kw = np.concatenate([[0.0], np.cumsum(rated_kw[listed[order]])])
    cost = _cost(switched_kw, abs(setpoint_kw - idle_kw), price_kw)
    cost[distance[:-1] == distance[1:]] = np.inf  # no threshold parts loads of equal SOC
    count = int(cost.argmin())
    saturated = abs(setpoint_kw - idle_kw) > switched_kw[-1] + rated_kw.mean() / 2
    # Midway to the next load: exactly at the last one's estimate, it would switch only half the time.
    reach = float(distance[count : count + 2].mean()) if count else 0.0
    if saturated and count == len(listed):
        reach = most
    return _broadcast(reach, increase, idle_kw, switched_kw[count], saturated)


def from_response(
    response: Response, setpoint_kw: float, price_kw: float, typical_kw: float, most: float
) -> Broadcast:
    """The threshold with the least expected squared error. `typical_kw` is one load's rating."""
    increase = setpoint_kw >= response.idle_kw
    need_kw = abs(setpoint_kw - response.idle_kw)
    bin_kw, bin_variance = (
        rows[0] if increase else rows[1, ::-1] for rows in (response.switched_kw, response.variance)
    )
    bins = len(bin_kw)
    bin_kw, bin_variance = (each[: max(int(most * bins), 1)] for each in (bin_kw, bin_variance))
    # In a large fleet one bin is many loads, so a threshold may split it. Each of them is then a toss-up.
    left = 1 - np.arange(_SPLITS + 1) / _SPLITS
    switched_kw, variance = (
        np.cumsum(each)[:, None] - np.outer(each, left) for each in (bin_kw, bin_variance)
    )
    variance = _VARIANCE_WEIGHT * variance + np.outer(np.abs(bin_kw) * typical_kw, left * (1 - left))
    cost = _cost(switched_kw, need_kw, price_kw) + variance / 2
    cost[np.arange(len(cost))[:, None] + 1 - left > most * bins] = np.inf  # where even one bin is too far
    place, split = divmod(int(np.argmax(cost <= cost.min() + 1e-9)), len(left))  # the first of equals
    reach = min((place + split / _SPLITS) / bins, most)
    saturated = need_kw > float(bin_kw.sum()) + typical_kw / 2
    return _broadcast(reach, increase, response.idle_kw, switched_kw[place, split], saturated)


def _cost(switched_kw: Floats, need_kw: float, price_kw: float) -> Floats:
    """½ error² + price × power switched: an error below the price is not worth a switch."""
    return (need_kw - switched_kw) ** 2 / 2 + price_kw * np.abs(switched_kw)


def _broadcast(
    reach: float, increase: bool, idle_kw: float, switched_kw: float, saturated: bool
) -> Broadcast:
    expected_kw = idle_kw + switched_kw if increase else idle_kw - switched_kw
    return Broadcast(
        float(reach if increase else 1 - reach), bool(increase), float(expected_kw), saturated=bool(saturated)
    )
