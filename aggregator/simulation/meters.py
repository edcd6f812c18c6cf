"""All that the aggregator gets to see of the plant: substation readings, and smart-meter reports."""

from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import Stateful
from aggregator.core.streams import stream, unit_noise
from aggregator.learning.rows import precision_for
from aggregator.simulation.case import Case
from aggregator.simulation.faults import Faults, by_wrong_clocks
from aggregator.simulation.homes import Homes


class Meters(Stateful):
    """`true_kw` is what perfect meters would have read, for the record alone."""

    saved = {
        "reading_kw": "reading_kw",
        "error": "_error",
        "fresh_kw": "_fresh_kw",
        "temperature_c": "_temperature_c",
        "on": "_on",
        "readings_kw": "_readings_kw",
        "settings": "_settings",
        "faults": "faults",
    }
    newer = ("faults",)

    def __init__(self, case: Case) -> None:
        scenario = case.scenario
        meters = len(case.fleet.substations)
        loads = len(case.fleet)
        self._case = case
        self._scenario = scenario
        self._exact = scenario.estimator.chosen.reference
        self._period = scenario.report_steps
        self._delay = scenario.steps_in(scenario.comms.report_delay_s) + scenario.behind_steps
        self._reading_delay = scenario.delay_steps[1]
        bias, self._error = stream(scenario.seed, "meter start").standard_normal((meters, 2)).T
        self._bias_kw = scenario.noise.bias * case.whole_load_kw * bias
        steps = range(-scenario.lead_steps, scenario.steps + 1)
        self.faults = Faults(scenario.faults, case.fleet, scenario.seed, scenario.step_s, steps)
        self.reading_kw, self._fresh_kw, self.true_kw = np.full((3, meters), np.nan)
        if other := case.inputs.other_load:  # each load's home is one of the file's, from a random time on
            self._home = np.arange(loads) % other.power_kw.shape[1]
            self._home_step = stream(scenario.seed, "other load").integers(len(other.power_kw), size=loads)
        # Rings by step, long enough for a report that is still on its way.
        # That of temperatures ends with its first row again, so that a report on time is one slice of it.
        length = self._period + self._delay
        self._temperature_c: Floats = np.zeros((length + 1, loads), precision_for((length + 1) * loads))
        self._on = np.zeros((length, loads), dtype=bool)
        self._readings_kw = np.full((length + self._reading_delay, meters), np.nan)
        self._settings = np.zeros((length // self._period + 1, 2, loads))

    def measure(self, homes: Homes) -> None:
        """Record the interval that has just ended."""
        noise = self._scenario.noise
        comms = self._scenario.comms
        step = homes.step
        count = len(self._error)
        shock = unit_noise(stream(self._scenario.seed, "meter", step), count, noise.tail_dof)
        self._error = noise.correlation * self._error + np.sqrt(1 - noise.correlation**2) * shock
        stale_kw = self._fresh_kw
        self.true_kw = homes.substation_kw
        if self._scenario.faults.misplaced and self.faults.lasts(step):
            self.true_kw = np.bincount(self.faults.really_at, homes.plant.running_kw * homes.plant.on, count)
        self.true_kw = self.true_kw - self.faults.solar_kw(step)
        self._fresh_kw = self.true_kw + self._bias_kw + self._case.meter_noise_kw * self._error
        if other := self._case.inputs.other_load:
            homes_kw = other.power_kw[(self._home_step + step) % len(other.power_kw), self._home]
            other_kw = self._case.fleet.sum_by_substation(homes_kw)
            self._fresh_kw = self._fresh_kw + other_kw
            self.true_kw = self.true_kw + other_kw
        reading_kw = self._fresh_kw
        lost = self._silent(step)
        if comms.reading_loss or comms.reading_late:
            loss, late = stream(self._scenario.seed, "readings", step).random((2, count))
            reading_kw = np.where(late < comms.reading_late, stale_kw, reading_kw)
            lost |= loss < comms.reading_loss
        self.reading_kw = np.where(lost, np.nan, self.faults.spoilt(reading_kw, step))
        slot = step % len(self._on)
        self._temperature_c[slot] = homes.plant.temperature_c
        self._on[slot] = homes.plant.on
        if not slot:
            self._temperature_c[-1] = self._temperature_c[0]
        self._readings_kw[step % len(self._readings_kw)] = self.reading_kw
        self.reading_kw = self._readings_kw[(step - self._reading_delay) % len(self._readings_kw)].copy()
        if step % self._period == 0:
            self._settings[step // self._period % len(self._settings)] = homes.setpoint_c, homes.opted_out

    def report(self, homes: Homes) -> dict[str, Any] | None:
        """The arguments of `Aggregator.report`, if a report arrives at this step."""
        report = self.true_report(homes)
        if report and not self._exact and (slow_s := self.faults.slow_s(homes.step)) is not None:
            return by_wrong_clocks(report, np.round(slow_s / self._scenario.step_s).astype(np.int64))
        return report

    def true_report(self, homes: Homes) -> dict[str, Any] | None:
        """The same, with each row at its true time."""
        scenario = self._scenario
        step = homes.step
        if self._exact and step > 0:
            settings = {"setpoint_c": homes.setpoint_c, "opted_out": homes.opted_out}
            return {"temperature_c": homes.plant.temperature_c, "on": homes.plant.on, **settings}
        age = self._delay if step > 0 else 0
        end = step - age
        if end % self._period or (step > 0 and end <= 0):
            return None
        ends = np.arange(max(end - self._period, -scenario.lead_steps) + 1, end + 1)
        span = scenario.sample_steps if scenario.comms.run_time_only and not self._exact else 1
        if not len(ends := ends[len(ends) % span :]):
            ends, span = np.array([end]), 1  # a warm-up too short for one whole row
        slots = ends % len(self._on)
        temperature_c = self._sensed(ends, span)
        on = self._on[slots]
        on = on.reshape(-1, span, on.shape[1]).mean(axis=1) if span > 1 else on
        settings_now = self._settings[end // self._period % len(self._settings)].copy()
        lost = self._silent(step)[self._case.fleet.substation_index]
        lost |= stream(scenario.seed, "reports", end).random(len(lost)) < scenario.comms.report_loss
        if lost.any():
            temperature_c = np.require(temperature_c, requirements="O")
            on = on.astype(np.result_type(on, np.float32))
            temperature_c[:, lost] = on[:, lost] = settings_now[:, lost] = np.nan
        report = {
            "temperature_c": temperature_c,
            "on": on,
            "age_steps": max(age - scenario.behind_steps, 0),
            "row_steps": span,
            "setpoint_c": settings_now[0],
            "opted_out": settings_now[1],
        }
        if step <= 0:
            ambient_c: Floats = self._case.ambient_c[scenario.lead_steps + ends[::span] - 1, None]
            report["ambient_c"] = ambient_c
            report["substation_kw"] = self._readings_kw[ends % len(self._readings_kw)]
        return report

    def _sensed(self, ends: Ints, span: int) -> Floats:
        """The last row of each `span`. Where it can be, it is the ring itself, since a copy may be large."""
        scenario = self._scenario
        noise = self._scenario.noise
        slots = ends % len(self._on)
        if self._exact or not (noise.sensor_c or noise.sensor_step_c or scenario.sample_steps > 1):
            rows = self._temperature_c[slots[0] : slots[0] + len(slots)]
            return rows if len(rows) == len(slots) else self._temperature_c[slots]
        sensed_c = np.full((len(ends) // span, self._on.shape[1]), np.nan, self._temperature_c.dtype)
        rng = stream(scenario.seed, "sensors", int(ends[-1]))
        for k, slot in enumerate(slots):
            row_c = self._temperature_c[slot]
            row_c = row_c + noise.sensor_c * rng.standard_normal(len(row_c)) if noise.sensor_c else row_c
            if ends[k] % scenario.sample_steps == 0 and (k + 1) % span == 0:
                step_c = noise.sensor_step_c
                sensed_c[k // span] = np.round(row_c / step_c) * step_c if step_c else row_c
        return sensed_c

    def _silent(self, step: int) -> Bools:
        comms = self._scenario.comms
        since_s = step * self._scenario.step_s - comms.silent_from_s
        lasts = 0 < since_s <= (comms.silent_for_s or np.inf)
        return np.arange(len(self._error)) < comms.silent_substations * lasts
