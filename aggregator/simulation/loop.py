"""The loop: a plant, its meters and an aggregator, stepped together."""

import time
from typing import Any

import numpy as np

from aggregator.core.state import Stateful
from aggregator.devices.presets import class_averages
from aggregator.devices.thermostat import IDLE, Broadcast
from aggregator.runtime.aggregator import Aggregator
from aggregator.runtime.options import EstimatorSettings
from aggregator.simulation.accuracy import clusters_by_rating, estimation_errors
from aggregator.simulation.case import Case, baseline_by_load
from aggregator.simulation.meters import Meters
from aggregator.simulation.plant import Plant
from aggregator.simulation.signals import forcing

TRACED = 3  # loads whose own states are recorded
COLUMNS = (
    *("time_s", "signal", "setpoint_kw", "power_kw", "estimated_kw", "soc_threshold", "increase"),
    *("baseline_kw", "uncertainty_kw", "saturated", "step_ms", "solve_ms"),
    *("soc_error", "on_error", "power_error_kw"),
    *(f"{name}_{k}" for name in ("soc", "estimated_soc", "on", "estimated_on") for k in range(TRACED)),
)


def controller_options(case: Case) -> dict[str, Any]:
    """What the scenario tells the aggregator.

    Only the `true` and `exact` references see more than a utility would.
    """
    scenario, keys = case.scenario, case.scenario.estimator
    automatic = "single" if keys.parameters == "identified" else "off"
    options = {
        "fleet": case.fleet if keys.parameters == "true" else class_averages(case.fleet),
        "estimator": keys.kind,
        "learning": automatic if keys.learning == "auto" else keys.learning,
        **scenario.model_dump(include={"step_s", "seed"}),
        **keys.model_dump(include=set(EstimatorSettings.model_fields)),
        **scenario.controller.model_dump(),
        **scenario.compute.model_dump(include={"workers", "scheduler"}),
    }
    if keys.known_noise:
        options |= {"process_noise_c": scenario.noise.process_c, "measurement_noise_kw": case.meter_noise_kw}
    if keys.kind == "exact":
        options |= {"estimator": "predictor", "feedback": "estimate", "learn_noise": False}
    return options


class Loop(Stateful):
    """Close it, or use `contextlib.closing`, to stop the aggregator's workers."""

    _saved = (
        "plant",
        "controller",
        "switches",
        "strayed_c",
        "peak_kw",
        "idle_peak_kw",
        "_meters",
        "_idle_plant",
    )

    def __init__(self, case: Case) -> None:
        self.case, self.plant, self._meters = case, Plant(case), Meters(case)
        scenario, fleet = case.scenario, case.fleet
        self._idle_plant = Plant(case) if case.inputs.feeder else None  # the same loads and noise, left alone
        self._cluster = clusters_by_rating(fleet, scenario.forcing.clusters)
        self.traced = np.arange(TRACED) * len(fleet) // TRACED
        self._forced = None
        if scenario.study == "open-loop":
            self._forced = forcing(
                scenario.seed, scenario.steps, scenario.forcing.reversal, scenario.forcing.soc_step
            )
        self._baseline = (np.nan, np.nan)
        self.switches, self.strayed_c = 0, 0.0
        self.peak_kw, self.idle_peak_kw = np.zeros((2, len(fleet.substations)))
        self.controller = Aggregator(**controller_options(case))

    def warm_up(self) -> None:
        """Ordinary operation, up to the first step. The plant's is the same whatever the controller."""
        while self.plant.step < 0:
            self._advance(IDLE)
            if self.plant.step < 0 and (report := self._meters.report(self.plant)):
                self.controller.report(**report)

    def step(self) -> list[float]:
        """Run one step, and return its row of `COLUMNS`."""
        case, plant, controller, k = self.case, self.plant, self.controller, self.plant.step
        ambient_c, report = case.ambient_at(k), self._meters.report(plant)
        if self._baseline[0] != ambient_c:
            self._baseline = ambient_c, float(baseline_by_load(case.fleet, ambient_c).sum())
        baseline_kw = self._baseline[1]
        setpoint_kw = baseline_kw * (1 - case.scenario.signal.band * case.signal[k])

        began = time.perf_counter()
        if report:
            controller.report(**report)
        sent = controller._step(
            self._forced[k] if self._forced else setpoint_kw, ambient_c, self._meters.reading_kw
        )
        step_ms = 1e3 * (time.perf_counter() - began)

        estimate, soc, was_on = controller._estimate, plant.soc, plant.on
        assert estimate is not None
        soc_error = (plant.temperature_c - estimate.temperature_c) / plant.span_c
        errors = estimation_errors(case.fleet, self._cluster, soc_error, was_on - estimate.on)
        traces = np.concatenate([each[self.traced] for each in (soc, soc - soc_error, was_on, estimate.on)])
        self._advance(sent)
        self._tally(was_on)
        solve_s = [seconds for seconds in controller._estimator.solve_s if not np.isnan(seconds)]
        return [
            *(k * case.scenario.step_s, case.signal[k], setpoint_kw, float(case.fleet.rated_kw @ plant.on)),
            *(sent.estimated_kw, sent.soc_threshold, sent.increase),
            *(baseline_kw, sent.uncertainty_kw, sent.saturated, step_ms, 1e3 * max(solve_s, default=np.nan)),
            *errors,
            *traces,
        ]

    def close(self) -> None:
        self.controller.close()

    def _advance(self, sent: Broadcast) -> None:
        self.plant.advance(sent)
        self._meters.measure(self.plant)
        if self._idle_plant:
            self._idle_plant.advance(IDLE)

    def _tally(self, was_on: np.ndarray) -> None:
        plant = self.plant
        self.switches += int((plant.on != was_on).sum())
        outside_c = np.abs(plant.temperature_c - plant.setpoint_c) - self.case.fleet.deadband_c / 2
        self.strayed_c = max(self.strayed_c, float(outside_c[~plant.settling].max(initial=0.0)))
        if self._idle_plant:
            self.peak_kw = np.maximum(self.peak_kw, plant.substation_kw)
            self.idle_peak_kw = np.maximum(self.idle_peak_kw, self._idle_plant.substation_kw)
