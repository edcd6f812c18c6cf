"""What an aggregator believes of its fleet, as the tables that it hands to its caller."""

import numpy as np
import pandas as pd

from aggregator.devices.customers import with_allowance
from aggregator.devices.device_set import as_rooms
from aggregator.devices.fleet import surroundings
from aggregator.devices.room import Room
from aggregator.learning.checks.causes import WORDING, Cause
from aggregator.runtime.engine import Engine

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
        "bias_kw": engine.bias_kw,
        "correlation": model.meter_correlation,
        "other_kw": other.level_kw if (other := reader.metering.other) else 0.0,
        "fault": _FAULTS[reader.checks.cause],
    }
    return pd.DataFrame(columns, pd.Index(fleet.substations, name="substation"))
