"""What an aggregator believes of its fleet, in the forms that it hands to its caller."""

from copy import copy, deepcopy
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.devices.customers import with_allowance
from aggregator.devices.device_set import as_rooms
from aggregator.devices.envelope import Flexibility
from aggregator.devices.fleet import surroundings
from aggregator.devices.room import Room
from aggregator.learning.checks.causes import WORDING, Cause
from aggregator.runtime.engine import Engine
from aggregator.runtime.snapshot import Snapshot

_FAULTS = np.array([WORDING[cause].alarm if cause else "" for cause in Cause], dtype=object)


def loads(engine: Engine) -> pd.DataFrame:
    fleet = engine.fleet
    model = engine.model
    estimate = engine.estimate
    frame = pd.DataFrame(model.theta, pd.Index(fleet.load, name="load"), ["theta1", "theta2", "theta3"])
    # A house with mass is shown as the first-order load that it now behaves like.
    ambient_c = surroundings(fleet, engine.history.ambient_c)
    pull_c = np.nan_to_num(engine.estimation.around_c(ambient_c) - ambient_c)
    unknown = np.full(len(fleet), np.nan)
    temperature_c = estimate.temperature_c if estimate else unknown
    hidden_states = engine.estimation.hidden_states
    known = engine.history.thermostats
    allowed = with_allowance(known.chosen, fleet.allowance_c, 1.0)
    frame = frame.assign(
        theta3=frame["theta3"] + (1 - frame["theta1"]) * pull_c,
        process_noise_c=model.process_noise_c,
        temperature_c=temperature_c,
        soc=model.thermostats.soc(temperature_c),
        on=estimate.on if estimate else unknown,
        power_kw=model.power_kw,
        mass_c=np.where(as_rooms(model.devices).mass_share > 0, hidden_states[0], np.nan),
        silent=engine.monitor.is_silent(engine.heard_at, engine.history.now),
        setpoint_c=known.chosen.setpoint_c,
        lowest_c=allowed.setpoint_c - allowed.deadband_c / 2,
        highest_c=allowed.setpoint_c + allowed.deadband_c / 2,
        opted_out=~known.chosen.responsive,
    )
    for group, device in zip(model.devices.groups, model.devices.devices, strict=True):
        if group.kind is not Room:
            own = dict(zip(device.states[1:], hidden_states[:, group.loads], strict=False))
            own |= {name: values for name, values in device.setup.parameters.items() if name != "rated_kw"}
            for name, values in own.items():
                frame.loc[fleet.load[group.loads], name] = values
    return frame


def meters(engine: Engine) -> pd.DataFrame:
    fleet = engine.fleet
    model = engine.model
    reader = engine.reader
    columns = {
        "noise_kw": model.meter_noise_kw,
        "bias_kw": engine.readings.bias_kw,
        "correlation": model.meter_correlation,
        "other_kw": other.level_kw if (other := reader.metering.other) else 0.0,
        "fault": _FAULTS[reader.checks.cause],
    }
    return pd.DataFrame(columns, pd.Index(fleet.substations, name="substation"))


def health(engine: Engine) -> dict[str, Any]:
    reader = engine.reader
    monitor = engine.monitor
    return {
        "filter": "unscented",
        "learner": engine.options.learning,
        "reports": reader.reports,
        "steps": monitor.steps,
        "decisions": monitor.decisions,
        "time_s": engine.elapsed_s,
        "loads_by_model": reader.loads.by_model(),
        "sensor_noise_c": float(reader.loads.sensor_noise_c().mean()),
        "sensor_step_c": float(reader.loads.sensor_step_c),
        "power_factor": float(engine.model.power_kw.sum() / engine.fleet.rated_kw.sum()),
        "miss_rate": engine.model.miss_rate,
        "leaning_steps": monitor.fallback_steps,
        "silent_loads": monitor.silent_loads,
        "learning": reader.backlog is not None,
        "outages": reader.outages,
        "overload_steps": monitor.overload_steps,
        "band_changes": monitor.band_changes,
        "meters_aside": int(reader.checks.aside.sum()),
        "withheld_readings": reader.checks.withheld,
        "clock_slow_s": reader.clock.slow_steps * engine.options.step_s,
        "alarms": engine.alarms.standing,
        "cleared_alarms": list(engine.alarms.cleared),
        "warnings": list(engine.alarms.warnings),
    }


def baseline_kw(engine: Engine, outdoor_c: Floats) -> float:
    by_load_kw = engine.customers.baseline.by_load_kw(engine.baseline_devices(), outdoor_c)
    return float(_factors(engine, outdoor_c) @ by_load_kw)


def baseline_forecast_kw(engine: Engine, weather_c: Floats) -> Floats:
    step_s = engine.options.step_s
    steps = (
        (engine.baseline_devices(k * step_s), each, engine.clock.at(engine.elapsed_s + k * step_s))
        for k, each in enumerate(weather_c)
    )
    by_load_kw = engine.customers.baseline.ahead(steps, engine.customers.programmers)
    return np.array([_factors(engine, each) @ kw for each, kw in zip(weather_c, by_load_kw, strict=True)])


def flexibility(engine: Engine, outdoor_c: Floats, duration_s: float, share: float) -> Flexibility:
    inputs = engine.inputs(outdoor_c, share)
    factors = _factors(engine, outdoor_c)
    envelope = engine.model.devices.envelope(engine.estimation.x, inputs).scaled(factors)
    by_load_kw = factors * engine.customers.baseline.by_load_kw(engine.baseline_devices(), outdoor_c)
    return envelope.flexibility(inputs.thermostats.responsive, engine.fleet.can_start, by_load_kw, duration_s)


def snapshot(engine: Engine, outdoor_c: Floats) -> Snapshot:
    known, clock, elapsed_s = engine.history.thermostats, copy(engine.clock), engine.elapsed_s
    return Snapshot(
        fleet=engine.fleet,
        x=engine.estimation.x,
        left_alone_x=engine.customers.baseline.state(engine.model.devices, outdoor_c),
        thermostats=deepcopy(known.chosen),
        off=known.off.copy(),
        comfort_share=known.share,
        programmers=copy(engine.customers.programmers),
        time=lambda ahead_s: clock.at(elapsed_s + ahead_s),
        devices=engine.baseline_devices,
        factors=engine.reader.metering.load_factors,
        heeds_limits=engine.controller.heeds_limits,
    )


def _factors(engine: Engine, outdoor_c: Floats) -> Floats:
    """Each load's true power over its nameplate's."""
    return engine.reader.metering.load_factors(float(outdoor_c.mean()))
