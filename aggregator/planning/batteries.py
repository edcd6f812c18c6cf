"""Each load as a battery that is left alone through a forecast, and the groups of those that are alike."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy.cluster.vq import kmeans, vq

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.customers import scheduled_c
from aggregator.devices.fleet import inputs_of
from aggregator.runtime.snapshot import Snapshot

GROUPS = 8
_LONGEST_STEP_H = 1 / 6
_SLOWEST_PER_H = 0.1  # below which rates are all alike
_CLUSTERED = 2000  # loads, by which the groups are found


class Loads:
    """States of charge are on each load's own dead-band. Energies are for a whole such band.

    Attributes:
        stored_kwh: (2, loads): what control has put into the first store and into the mass, so far.
        allowance: (sides, loads): in dead-bands, below empty and above full.
        soc, power_kw, running_kw: Left alone: the state after the last period, the mean power in it, and the
            power while running.
    """

    def __init__(self, snapshot: Snapshot, usual_c: float, seconds_ahead: float) -> None:
        self._snapshot = snapshot
        self._programmers = copy(snapshot.programmers)
        self._thermostats = thermostats = snapshot.thermostats
        self._ahead_s = seconds_ahead
        self.fleet = fleet = snapshot.fleet
        devices = snapshot.devices(0.0)
        inputs = inputs_of(fleet, usual_c, thermostats)
        self.usual = usual = devices.envelope(devices.steady_state(inputs)[0], inputs).scaled(
            snapshot.factors(usual_c)
        )
        self.responsive = thermostats.responsive & ~snapshot.off
        allowance_c = np.zeros((2, len(fleet))) if fleet.allowance_c is None else fleet.allowance_c
        self.allowance = np.where(fleet.heating, allowance_c, allowance_c[::-1]) / fleet.deadband_c
        now = devices.envelope(snapshot.x, inputs)
        alone = devices.envelope(snapshot.left_alone_x, inputs)
        is_ours = self.responsive & self.is_in_range(now.soc, 0.25)
        # A tank's baseline already has the recoveries from its draws.
        self.soc = np.where(is_ours | devices.on_average, 0.5, now.soc)
        self._mass_soc = np.where(is_ours, alone.mass_soc, now.mass_soc)
        self.stored_kwh = is_ours * np.array(
            [usual.size_kwh * (now.soc - usual.soc), usual.mass_kwh * (now.mass_soc - alone.mass_soc)]
        )
        self.running_kw = usual.power_kw
        self.power_kw = usual.power_kw * usual.duty

    def is_in_range(self, soc: Floats, margin: float = 0.0) -> Bools:
        return (soc > -self.allowance[0] - margin) & (soc < 1 + self.allowance[1] + margin)

    def advance(self, duration_s: float, ambient_c: float) -> None:
        """Each runs for the share of the time that brings it to its set-point."""
        snapshot, usual = self._snapshot, self.usual
        steps = int(np.ceil(duration_s / 3600 / _LONGEST_STEP_H))
        hours = duration_s / 3600 / steps
        devices = snapshot.devices(self._ahead_s + duration_s / 2)
        factors = snapshot.factors(ambient_c)
        inertia_kw = usual.size_kwh / hours
        caught_up = -np.expm1(-hours * usual.mass_kw / np.maximum(usual.mass_kwh, 1e-9))
        self.power_kw = np.zeros(len(self.fleet))
        for step in range(steps):
            if self._follow_schedules(self._ahead_s + 1800 * hours) or not step:
                inputs = inputs_of(self.fleet, ambient_c, self._thermostats)
                holding_kw, self.running_kw = (factors * each for each in devices.holding_kw(inputs))
            wanted_kw = holding_kw + inertia_kw * (0.5 - self.soc) + usual.mass_kw * (0.5 - self._mass_soc)
            power_kw = np.clip(wanted_kw, 0, self.running_kw * ~snapshot.off)
            self.soc = 0.5 + (power_kw - wanted_kw) / (inertia_kw + usual.leak_kw + usual.mass_kw)
            self._mass_soc = self._mass_soc + caught_up * (self.soc - self._mass_soc)
            self.power_kw += power_kw / steps
            self._ahead_s += 3600 * hours

    def groups(self) -> Ints:
        """Each load's group, by what decides how it charges."""
        fleet, usual = self.fleet, self.usual
        width = 1 + self.allowance.sum(axis=0)
        rates = np.array([usual.duty, 1 - usual.duty]) * usual.power_kw / (usual.size_kwh * width)
        features = [
            *np.log(rates + _SLOWEST_PER_H),  # at which it can fall and rise through its range
            np.log(width) / 4,
            np.log(usual.leak_kw / usual.size_kwh + 0.01) / 2,
            np.log1p(usual.mass_kwh / usual.size_kwh),
            *(3.0 * each for each in (fleet.heating, fleet.is_tank, fleet.can_start)),
        ]
        if fleet.schedules:  # whether each is set back at four times of the day
            times = [self._snapshot.time(6 * 3600 * k) for k in range(4)]
            setpoints_c = np.array([scheduled_c(fleet, time) for time in times])
            features += list(np.clip(setpoints_c - setpoints_c.mean(axis=0), -1, 1))
        points = np.column_stack(features)
        sample = np.unique(points[:: 1 + len(points) // _CLUSTERED], axis=0)
        guess = sample[np.linspace(0, len(sample) - 1, min(GROUPS, len(sample))).astype(int)]
        return np.asarray(vq(points, kmeans(sample, guess)[0])[0])

    def _follow_schedules(self, ahead_s: float) -> bool:
        time = self._snapshot.time(ahead_s) if self.fleet.schedules else None
        if time is None or (due_c := self._programmers.due_c(time)) is None:
            return False
        old = self._thermostats
        self._thermostats = new = replace(old, setpoint_c=np.where(np.isnan(due_c), old.setpoint_c, due_c))
        self.soc, self._mass_soc = (new.soc(old.temperature_c(each)) for each in (self.soc, self._mass_soc))
        return True
