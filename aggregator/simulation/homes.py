"""A plant among its occupants, at the far end of a channel that loses and delays broadcasts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.durations import DAY_S
from aggregator.core.kind import build, call
from aggregator.core.state import Stateful, nested, within
from aggregator.core.streams import stream
from aggregator.devices.broadcast import IDLE, Broadcast, by_load
from aggregator.devices.customers import Programmers, acting, outside_c, scheduled_c, with_allowance
from aggregator.devices.fleet import surroundings
from aggregator.devices.inputs import Thermostats
from aggregator.devices.on_the_way import OnTheWay
from aggregator.devices.thermostat import heard_band
from aggregator.devices.water_heater import USEFUL_C
from aggregator.plants.interface import Conditions, Plant, Setup
from aggregator.simulation.case import NOON_S, Case
from aggregator.simulation.local_response import LocalResponse


class Homes(Stateful):
    """The truth at `step`, which is negative in the warm-up. Only a `Simulation` advances it.

    Attributes:
        outside_c: How far each load is beyond the range that its customer allows.
        turned_cold: The tanks from which a cold draw began in the last step.
    """

    saved = {
        "step": "step",
        "setpoint_c": "setpoint_c",
        "settling": "settling",
        "back_at": "_back_at",
        "last_band": "_last_band",
        "share": "_share",
        "programmers": "_programmers",
        "is_cold": "_is_cold",
        "on_the_way": "_on_the_way",
        "missed_kw": "_missed_kw",
    }
    newer = ("share", "programmers", "is_cold", "on_the_way", "missed_kw")

    def __init__(self, case: Case) -> None:
        self._case = case
        self._fleet = fleet = case.fleet
        self._scenario = scenario = case.scenario
        self.step = -scenario.lead_steps
        self._programmers = Programmers(fleet)
        self.setpoint_c = scheduled_c(fleet, case.time_at(self.step))
        self.overridden = np.zeros(0, dtype=np.int64)  # the loads whose occupants acted in the last step
        self._share: Floats | float = 0.0  # of comfort, as each load last heard it
        self.settling = np.zeros(len(fleet), dtype=bool)  # on its way to a new set-point
        self.turned_cold = self._is_cold = np.zeros(len(fleet), dtype=bool)
        self._back_at = np.full(len(fleet), self.step)  # the step at which an opt-out ends
        self._last_band = IDLE.bands
        self._on_the_way = OnTheWay(scenario.delay_steps[0])
        self._missed_kw = 0.0
        start_s = case.inputs.weather.start.clock_s if case.inputs.weather else NOON_S
        setup = Setup(
            fleet=replace(fleet, setpoint_c=self.setpoint_c) if fleet.schedules else fleet,
            step_s=scenario.step_s,
            seed=scenario.seed,
            ambient_c=case.ambient_c,
            sun_wm2=case.inputs.sunshine.values if case.inputs.sunshine else 0 * case.ambient_c,
            clock_s=(start_s + self.step * scenario.step_s) % DAY_S,
            process_noise_c=scenario.noise.process_c,
            tail_dof=scenario.noise.tail_dof,
            air_share=scenario.fleet.air_share,
            mass_kw_per_c=scenario.fleet.mass_kw_per_c,
        )
        self.plant: Plant = build(scenario.plant.chosen, setup, scenario.plant.settings_for())
        self._follow_schedules()
        self.outside_c = self._outside_c()

    @property
    def allowed(self) -> Thermostats:
        """The ranges that the customers allow, whether or not they have opted out for now."""
        return with_allowance(self.thermostats, self._fleet.allowance_c, 1.0)

    @property
    def thermostats(self) -> Thermostats:
        return Thermostats(self.setpoint_c, self._fleet.deadband_c, self._fleet.heating, ~self.opted_out)

    @property
    def soc(self) -> Floats:
        return self.thermostats.soc(self.plant.temperature_c)

    @property
    def power_kw(self) -> float:
        return float(self.plant.running_kw @ self.plant.on)

    @property
    def opted_out(self) -> Bools:
        return self.step < self._back_at

    @property
    def substation_kw(self) -> Floats:
        return self._fleet.sum_by_substation(self.plant.running_kw * self.plant.on)

    def advance(
        self, sent: Broadcast, within_step: Callable[[LocalResponse], None] | None = None
    ) -> LocalResponse | None:
        """Each thermostat acts on what it hears, and then a step passes.

        If what they hear asks for a local response, `within_step` first lets the frequency act on it.
        """
        fleet = self._fleet
        ambient_c = surroundings(fleet, self._case.ambient_at(self.step))
        sent = self._on_the_way.pass_on(sent)
        low, high, hears = self._heard(sent)
        now = acting(self.thermostats, fleet, fleet.off, self._share)
        local = None
        if within_step and any(sent.slopes_per_hz):
            local = LocalResponse(self.plant, sent, now.soc(self.plant.temperature_c), hears, self._missed_kw)
            within_step(local)
            low, high = local.band
        deadband_c = None if fleet.allowance_c is None else now.deadband_c
        draws = self._case.draws
        draw_l = draws.litres(self._case.draws_time_s(self.step), self._scenario.step_s) if draws else None
        conditions = Conditions(self.step, ambient_c, now.setpoint_c, low, high, deadband_c, draw_l=draw_l)
        call(self.plant, "advance", conditions)
        if draw_l is not None and (outlet_c := call(self.plant, "outlet_c")) is not None:
            is_cold = (draw_l > 0) & (outlet_c < USEFUL_C)
            self.turned_cold = is_cold & ~self._is_cold
            self._is_cold = is_cold
        self.step += 1
        self._follow_schedules()
        self._occupants()
        self.outside_c = self._outside_c()
        self.settling &= self.outside_c > 0
        self._missed_kw = self.power_kw - local.by_rule_kw if local else 0.0
        return local

    def close(self) -> None:
        call(self.plant, "close")

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | nested("plant", call(self.plant, "get_state"))

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        call(self.plant, "set_state", within("plant", arrays))

    def _rng(self, purpose: str) -> np.random.Generator:
        return stream(self._scenario.seed, purpose, self.step)

    def _heard(self, sent: Broadcast) -> tuple[Floats, Floats, Bools]:
        """Each load's band, and whether it has heard one."""
        comms = self._scenario.comms
        responsive = ~self.opted_out
        before = self._last_band
        self._last_band = sent.bands
        heard = np.array(by_load(sent.bands, self._fleet))
        share: Floats | float = sent.comfort_share
        if comms.broadcast_loss or comms.broadcast_late:
            lost, late = self._rng("broadcast").random((2, len(self._fleet)))
            responsive &= lost >= comms.broadcast_loss
            heard = np.where(late < comms.broadcast_late, by_load(before, self._fleet), heard)
            share = np.where(responsive & (late >= comms.broadcast_late), share, self._share)
        self._share = 0.0 if self._fleet.allowance_c is None else share
        return *heard_band(heard[0], heard[1], responsive), responsive

    def _outside_c(self) -> Floats:
        """How far each load is beyond its range. One that is off has none, and a tank has only a top edge."""
        allowed = self.allowed
        found_c = outside_c(self.plant.temperature_c, allowed)
        if self._case.draws:
            found_c[self._fleet.is_tank & (self.plant.temperature_c < allowed.setpoint_c)] = 0.0
        return found_c if self._fleet.off is None else found_c * ~self._fleet.off

    def _follow_schedules(self) -> None:
        time = self._case.time_at(self.step) if self._fleet.schedules else None
        if time and (due_c := self._programmers.due_c(time)) is not None:
            self._move_setpoints(~np.isnan(due_c), due_c)

    def _move_setpoints(self, moved: Bools, setpoint_c: Floats) -> None:
        self.setpoint_c = np.where(moved, setpoint_c, self.setpoint_c)
        self.settling = self.settling | moved

    def _occupants(self) -> None:
        keys = self._scenario.occupants
        per_step = self._scenario.step_s / DAY_S
        loads = len(self._fleet)
        self.overridden = np.zeros(0, dtype=np.int64)
        if keys.setpoint_changes_per_day:
            when, where = self._rng("set-points").random((2, loads))
            if (moved := when < keys.setpoint_changes_per_day * per_step).any():
                usual_c = scheduled_c(self._fleet, self._case.time_at(self.step))
                self._move_setpoints(moved, usual_c + (2 * where - 1) * keys.setpoint_change_c)
                self.overridden = np.flatnonzero(moved)
        if keys.opt_outs_per_day:
            leaves = self._rng("opt-outs").random(loads) < keys.opt_outs_per_day * per_step
            until = self.step + self._scenario.steps_in(min(keys.opt_out_s, 1e12))
            self._back_at = np.where(leaves, until, self._back_at)
            self.overridden = np.union1d(self.overridden, np.flatnonzero(leaves))
