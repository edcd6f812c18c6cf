"""A building's record, and the paper's low-pass prefilter."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter, lfilter_zi

from aggregator.core.arrays import Bools, Floats
from aggregator.identification.record import Record

CUTOFF_HZ = 0.001


@dataclass(frozen=True, eq=False, kw_only=True)
class BuildingRecord(Record):
    """Sensor readings and inputs by role, each (steps,), in °C, W, W/m², kg/s, ppm or per cent."""

    readings: Mapping[str, Floats]
    inputs: Mapping[str, Floats]

    @property
    def measured_c(self) -> Floats:
        """The readings, (steps, sensors)."""
        return np.column_stack(list(self.readings.values()))

    @property
    def driven(self) -> Bools:
        """The steps at which every input is known."""
        return np.isfinite(sum(self.inputs.values(), np.zeros(len(self.measured_c))))

    @property
    def usable(self) -> Bools:
        return self.driven & np.isfinite(self.measured_c).any(-1)


def prefiltered(record: BuildingRecord, cutoff_hz: float) -> tuple[BuildingRecord, int]:
    """The record through a causal second-order Butterworth filter, and the filter's delay in steps.

    Inputs are filtered like the readings, since a delay in one alone would look like thermal mass.
    """
    if cutoff_hz <= 0:
        return record, 0
    if cutoff_hz >= (nyquist_hz := 0.5 / record.step_s):
        limit = f"this record's Nyquist limit, {nyquist_hz:.2g} Hz"
        note = f"No prefilter: {cutoff_hz:g} Hz is not below {limit}."
        return replace(record, notes=(*record.notes, note)), 0
    top, bottom = butter(2, cutoff_hz / nyquist_hz)
    rest = lfilter_zi(top, bottom)

    def smooth(values: Floats) -> Floats:
        seen = np.flatnonzero(np.isfinite(values))
        held = pd.Series(values).ffill().to_numpy()
        result = np.full(len(values), np.nan)
        # After a long gap the filter starts afresh; across a short one the last value stands in.
        for run in np.split(seen, np.flatnonzero(np.diff(seen) > 5) + 1):
            part = slice(run[0], run[-1] + 1)
            result[part] = lfilter(top, bottom, held[part], zi=rest * held[run[0]])[0]
        return np.where(np.isfinite(values), result, np.nan)

    delay = round(float(np.arange(3) @ top / top.sum() - np.arange(3) @ bottom / bottom.sum()))
    return replace(
        record,
        readings={role: smooth(values) for role, values in record.readings.items()},
        inputs={role: smooth(values) for role, values in record.inputs.items()},
        notes=(*record.notes, f"Prefiltered at {cutoff_hz:g} Hz. Forecasts are scored on the raw readings."),
    ), delay
