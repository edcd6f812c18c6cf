"""What an aggregator believes of its fleet, as the tables that it hands to its caller."""

from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.devices.fleet import Fleet
from aggregator.devices.thermal import surroundings
from aggregator.devices.thermostat import soc_of, span_c
from aggregator.estimators.interface import Estimate, Model
from aggregator.identification.fleet.tracker import MODELS
from aggregator.runtime.report_reader import ReportReader
from aggregator.runtime.watch import Watch


def loads(
    fleet: Fleet, model: Model, reader: ReportReader, estimate: Estimate | None, ambient_c: Floats
) -> pd.DataFrame:
    frame = pd.DataFrame(model.theta, pd.Index(fleet.load, name="load"), ["theta1", "theta2", "theta3"])
    outside_c, unknown = surroundings(fleet, ambient_c), np.full(len(fleet), np.nan)
    # A house with mass is shown as the first-order load that it now behaves like.
    pull_c = np.nan_to_num(reader.physics.around_c(outside_c, reader.mass_c) - outside_c)
    temperature_c, on = (estimate.temperature_c, estimate.on) if estimate else (unknown, unknown)
    return frame.assign(
        theta3=frame["theta3"] + (1 - frame["theta1"]) * pull_c,
        process_noise_c=model.process_noise_c,
        temperature_c=temperature_c,
        soc=soc_of(temperature_c, model.setpoint_c, span_c(fleet)),
        on=on,
        power_kw=model.power_kw,
        mass_c=np.where(reader.physics.mass_share > 0, reader.mass_c, np.nan),
    )


def meters(fleet: Fleet, model: Model, reader: ReportReader, bias_kw: Floats) -> pd.DataFrame:
    columns = {
        "noise_kw": model.meter_noise_kw,
        "bias_kw": bias_kw,
        "correlation": model.meter_correlation,
        "other_kw": other.level_kw if (other := reader.metering.other) else 0.0,
    }
    return pd.DataFrame(columns, pd.Index(fleet.substations, name="substation"))


def health(fleet: Fleet, model: Model, reader: ReportReader, watch: Watch) -> dict[str, Any]:
    tracker = reader.tracker
    return {
        "loads_by_model": {each.name: int((tracker.chosen == k).sum()) for k, each in enumerate(MODELS)},
        "sensor_noise_c": float(tracker.sensor_c.mean()),
        "sensor_step_c": float(reader.sensor_step_c),
        "power_factor": float(model.power_kw.sum() / fleet.rated_kw.sum()),
        "miss_rate": model.miss_rate,
        "leaning_steps": watch.leaning_steps,
        "silent_loads": watch.silent,
        "outages": reader.outages,
        "overload_steps": watch.overload_steps,
        "band_changes": watch.band_changes,
        "warnings": list(watch.said),
    }
