"""From the signal to what is asked of the fleet: in the coming step, and as forecast for those after it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.devices.baseline import left_alone
from aggregator.devices.customers import acting, scheduled_c, usual_inputs
from aggregator.devices.device_set import DeviceSet, with_tanks
from aggregator.devices.fleet import inputs_of
from aggregator.markets.bids import Bids
from aggregator.plants.model import true_devices
from aggregator.simulation.case import Case


class Request(NamedTuple):
    """What is asked of the fleet in one step."""

    signal: float
    baseline_kw: float
    capacity_kw: float
    setpoint_kw: float


class Requests:
    """`bids` gives those that hold now, or None if the fleet is to follow `signal.band`."""

    def __init__(self, case: Case, bids: Callable[[], Bids | None]) -> None:
        self._case = case
        self._bids = bids
        self._ahead = np.arange(1, 1 + math.ceil(case.scenario.forecast.horizon_s / case.scenario.step_s))

        @lru_cache(len(self._ahead) + 1)
        def true_baseline_kw(ambient_c: float) -> float:
            return float(case.devices.baseline_kw(usual_inputs(case.fleet, ambient_c)).sum())

        self._steady_kw = true_baseline_kw

    def at(self, step: int, signal: float, own_baseline_kw: Callable[[float], float] | None) -> Request:
        """Without bids, the baseline is the true one, or the aggregator's own for an ambient temperature."""
        scenario = self._case.scenario
        if bids := self._bids():
            bid = bids.at(step * scenario.step_s)
            asked_kw, capacity_kw = float(bid.asked_kw(signal)), float(bid.capacity_kw)
            share = signal if bid.shed_kw == bid.add_kw else asked_kw / capacity_kw
            return Request(share, float(bid.baseline_kw), capacity_kw, float(bid.baseline_kw) - asked_kw)
        ambient_c = self._case.ambient_at(step)
        baseline_kw = float(own_baseline_kw(ambient_c) if own_baseline_kw else self._true_baseline_kw(step))
        band = scenario.signal.band
        return Request(signal, baseline_kw, band * baseline_kw, _in_band(baseline_kw, band, signal))

    def forecast(self, step: int, now: Request) -> dict[str, Floats]:
        """For `Aggregator.step`. The weather and any bids are known ahead. After the run, all is held."""
        case = self._case
        scenario = case.scenario
        foresight = scenario.forecast.foresight
        steps = np.minimum(step + self._ahead, scenario.steps - 1)
        ambient_c = case.ambient_c[scenario.lead_steps + steps]
        signal = case.signal[steps] if foresight else np.full(len(steps), now.signal)
        if bids := self._bids():
            ahead = bids.at(steps * scenario.step_s)
            setpoint_kw = ahead.baseline_kw - ahead.asked_kw(
                signal if scenario.market.has_signal else case.signal[steps]
            )
        else:
            baseline_kw = np.full(len(steps), now.baseline_kw)
            if foresight and scenario.signal.baseline == "true":
                baseline_kw[:] = [self._true_baseline_kw(each) for each in steps.tolist()]
            setpoint_kw = _in_band(baseline_kw, scenario.signal.band, signal)
        return {"setpoint_kw": setpoint_kw, "ambient_c": ambient_c}

    def is_steered(self, step: int) -> bool:
        bids = self._bids()
        return not bids or bool(bids.at(step * self._case.scenario.step_s).steered)

    def comfort_share(self, step: int) -> float:
        scenario, bids = self._case.scenario, self._bids()
        share = bids.at(step * scenario.step_s).comfort_share if bids else np.nan
        return scenario.controller.comfort_share if np.isnan(share) else float(share)

    def _true_baseline_kw(self, step: int) -> float:
        case = self._case
        if case.fleet.schedules:
            return self._scheduled_kw[case.scenario.lead_steps + step]
        if not case.draws:
            return self._steady_kw(case.ambient_at(step))
        inputs = usual_inputs(case.fleet, case.ambient_at(step))
        return float(self._in_use(case.devices, step).baseline_kw(inputs).sum())

    def _in_use(self, devices: DeviceSet, step: int) -> DeviceSet:
        case = self._case
        if not case.draws:
            return devices
        return with_tanks(devices, use_l_per_day=case.draws.for_baseline(case.fleet, case.draws_time_s(step)))

    @cached_property
    def _scheduled_kw(self) -> list[float]:
        """The true baseline from the start of the warm-up, if nobody departs from their schedule."""
        case, fleet, scenario = self._case, self._case.fleet, self._case.scenario
        devices = true_devices(fleet, scenario.step_s, scenario.fleet.air_share, scenario.fleet.mass_kw_per_c)
        found, x = [], None
        for step in range(-scenario.lead_steps, scenario.steps):
            chosen = replace(fleet.thermostats, setpoint_c=scheduled_c(fleet, case.time_at(step)))
            if x is None:
                x = devices.steady_state(inputs_of(fleet, case.ambient_at(step), chosen))[0]
            inputs = inputs_of(fleet, case.ambient_at(step), acting(chosen, fleet, fleet.off))
            x, power_kw = left_alone(self._in_use(devices, step), x, inputs)
            found.append(float(power_kw.sum()))
        return found


def _in_band(baseline_kw: Any, band: float, signal: Any) -> Any:
    """The set-point, where the capacity is a share of the baseline."""
    return baseline_kw * (1 - band * signal)
