"""The true loads: their physics, their thermostats and their occupants."""

import numpy as np
from scipy.linalg import expm

from aggregator.core.arrays import Floats
from aggregator.core.state import Stateful
from aggregator.core.streams import stream, unit_noise
from aggregator.devices.fleet import Fleet
from aggregator.devices.presets import is_appliance
from aggregator.devices.thermal import duty_cycle, next_temperature, surroundings, theta_of
from aggregator.devices.thermostat import (
    IDLE,
    LONG_AGO,
    Broadcast,
    band_of,
    lockout_steps,
    soc_of,
    span_c,
    switch,
    tightened,
)
from aggregator.simulation.case import Case


class Plant(Stateful):
    """Holds T[k], and the mode of the interval that ended at step k. The warm-up's steps are negative."""

    _saved = (
        "step",
        "temperature_c",
        "on",
        "setpoint_c",
        "settling",
        "_held",
        "_mass_c",
        "_back_at",
        "_last_band",
    )

    def __init__(self, case: Case) -> None:
        scenario, fleet = case.scenario, case.fleet
        self._case, self._fleet, self._scenario = case, fleet, scenario
        self.step = -scenario.lead_steps
        self.theta, self.span_c = theta_of(fleet, scenario.step_s), span_c(fleet)
        self._lockout = lockout_steps(fleet, scenario.step_s)
        place, running = stream(scenario.seed, "start").random((len(fleet), 2)).T
        self.setpoint_c, self._mass_c = fleet.setpoint_c, fleet.setpoint_c
        self.temperature_c = fleet.setpoint_c + (place - 0.5) * fleet.deadband_c
        self.on = running < duty_cycle(fleet, surroundings(fleet, case.ambient_at(self.step)))
        self.settling = np.zeros(len(fleet), dtype=bool)  # on its way to a new set-point
        self._held, self._back_at = np.full(len(fleet), LONG_AGO), np.full(len(fleet), self.step)
        self._last_band = np.array(band_of(IDLE))
        self.two_node = ~is_appliance(fleet) & (scenario.fleet.air_share < 1)
        if self.two_node.any():
            self._decay = _two_node(
                fleet, scenario.fleet.air_share, scenario.fleet.mass_kw_per_c, scenario.step_s
            )

    @property
    def soc(self) -> Floats:
        return soc_of(self.temperature_c, self.setpoint_c, self.span_c)

    @property
    def opted_out(self) -> np.ndarray:
        return self.step < self._back_at

    @property
    def substation_kw(self) -> Floats:
        return self._fleet._by_substation(self._fleet.rated_kw * self.on)

    def advance(self, sent: Broadcast) -> None:
        """Each thermostat acts on what it hears, and then a step passes."""
        noise = self._scenario.noise
        self.on, self._held = switch(self.soc, self.on, self._held, self._lockout, *self._heard(sent))
        ambient_c = surroundings(self._fleet, self._case.ambient_at(self.step))
        calm_c = next_temperature(self.theta, self.temperature_c, self.on, ambient_c)
        if self.two_node.any():
            goal_c = ambient_c + self._fleet.ambient_offset_c + self.theta[:, 1] * self.on
            gaps_c = np.stack([self.temperature_c, self._mass_c]) - goal_c
            air_c, self._mass_c = goal_c + np.einsum("nij,jn->in", self._decay, gaps_c)
            calm_c = np.where(self.two_node, air_c, calm_c)
        self.temperature_c = calm_c + noise.process_c * unit_noise(
            self._rng("process"), len(calm_c), noise.tail_dof
        )
        self.step += 1
        self._occupants()

    def _rng(self, purpose: str) -> np.random.Generator:
        return stream(self._scenario.seed, purpose, self.step)

    def _heard(self, sent: Broadcast) -> tuple[Floats, Floats]:
        comms, band, responsive = self._scenario.comms, np.array(band_of(sent)), ~self.opted_out
        heard, self._last_band, before = band, band, self._last_band
        if comms.broadcast_loss or comms.broadcast_late:
            lost, late = self._rng("broadcast").random((2, len(self.on)))
            responsive &= lost >= comms.broadcast_loss
            heard = np.where(late < comms.broadcast_late, before[:, None], band[:, None])
        return tightened(heard[0], heard[1], responsive)

    def _occupants(self) -> None:
        keys, per_step = self._scenario.occupants, self._scenario.step_s / 86400
        if keys.setpoint_changes_per_day:
            when, where = self._rng("set-points").random((2, len(self.on)))
            moved = when < keys.setpoint_changes_per_day * per_step
            self.setpoint_c = np.where(
                moved, self._fleet.setpoint_c + (2 * where - 1) * keys.setpoint_change_c, self.setpoint_c
            )
            self.settling = (self.settling | moved) & (np.abs(self.soc - 0.5) > 0.5)
        if keys.opt_outs_per_day:
            leaves = self._rng("opt-outs").random(len(self.on)) < keys.opt_outs_per_day * per_step
            self._back_at = np.where(
                leaves, self.step + self._scenario.steps_in(min(keys.opt_out_s, 1e12)), self._back_at
            )


def _two_node(fleet: Fleet, air_share: float, mass_kw_per_c: float, step_s: float) -> Floats:
    """One step's exact decay of (air, mass) towards their common steady state, shape (loads, 2, 2)."""
    air, mass = air_share * fleet.capacitance_kwh_per_c, (1 - air_share) * fleet.capacitance_kwh_per_c
    rates = [
        [-(mass_kw_per_c + 1 / fleet.resistance_c_per_kw) / air, mass_kw_per_c / air],
        [mass_kw_per_c / mass, -mass_kw_per_c / mass],
    ]
    return expm(np.moveaxis(np.array(rates), -1, 0) * step_s / 3600)
