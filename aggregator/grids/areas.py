"""Control areas whose AGC steers the fleet, beside the same areas with no fleet."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.core.registry import register
from aggregator.core.streams import stream
from aggregator.grids.areas_settings import AreasSettings
from aggregator.grids.figures import Figures
from aggregator.grids.interface import Droop, Exchange, Grid, Setup
from aggregator.grids.machines import EXPORT, FREQUENCY, GENERATION, Machines
from aggregator.io.formats.disturbance import read_disturbance

_COLLAPSED = 0.1  # of the nominal frequency: no linear model means anything so far from it


@register("areas")
class Areas(Grid):
    """Generators integrate each area's control error. In the first, the fleet takes its fast part."""

    Settings = AreasSettings
    saved = {name: f"_{name}" for name in ("x", "asked_mw", "mw_per_kw", "random_mw", "local", "figures")}

    def __init__(self, setup: Setup, settings: AreasSettings) -> None:
        super().__init__(setup, settings)
        self._intervals = math.ceil(setup.step_s / settings.fine_s - 1e-9)  # in a step
        self._interval_s = setup.step_s / self._intervals
        self._machines = Machines(settings, self._interval_s)
        self._figures = Figures(setup.steps * self._intervals, self._interval_s)
        self._x: Floats = np.zeros((2, 5, settings.areas))  # with the fleet, and without
        self._asked_mw = 0.0  # for the fleet to shed
        self._mw_per_kw = 0.0  # the fleet's scale, from the first step in which it has any capacity
        self._random_mw = np.zeros(settings.areas)
        self._local = np.zeros(2)  # the local response, and the change of frequency, where that was largest
        self._notes: list[str] = []
        self._file = settings.file and read_disturbance(
            settings.file, settings.areas, setup.steps * setup.step_s, self._notes
        )
        if settings.trip_mw and settings.trip_at_s >= setup.steps * setup.step_s:
            self._notes.append(
                "The run ends before the trip. Lower frequency.trip_at_s, or raise duration_s."
            )

    def signal(self, step: int) -> float:
        return self._asked_mw / self.settings.fleet_mw if self.settings.fleet_mw else 0.0

    def droop(self, capacity_kw: float) -> Droop | None:
        keys = self.settings
        if not (keys.droop_mw_per_hz and self._scale(capacity_kw)):
            return None
        return Droop(keys.droop_mw_per_hz / self._mw_per_kw, self._frequency_hz, keys.nominal_hz)

    def advance(self, exchange: Exchange) -> None:
        keys, scale = self.settings, self._scale(exchange.capacity_kw)
        loads_mw = np.repeat(self._loads_mw(exchange.step)[:, None], 2, axis=1)
        planned_mw = scale * (exchange.power_kw - exchange.baseline_kw)
        fleet_mw = np.full(self._intervals, planned_mw)
        path = np.empty((self._intervals, *self._x.shape))
        before_hz = self._x[0, FREQUENCY, 0]
        for k in range(self._intervals):
            if exchange.power_at:
                power_kw = exchange.power_at(self._frequency_hz)
                fleet_mw[k] = scale * (power_kw - exchange.baseline_kw)
            loads_mw[k, 0, 0] += fleet_mw[k]
            path[k] = self._x = self._machines.step(self._x, loads_mw[k])
        if not np.abs(path[:, :, FREQUENCY]).max() < _COLLAPSED * keys.nominal_hz:
            raise InputError(
                f"The grid has collapsed by {(exchange.step + 1) * self.setup.step_s:g} s, with its "
                "frequency over 10% from nominal. In [frequency], make the disturbance or the gains smaller, "
                "or the ramps faster."
            )
        ace_mw = self._machines.ace_mw(path)[..., 0]
        if keys.agc:
            self._steer(ace_mw[:, 0])
        if exchange.power_at:
            change_hz = path[:, 0, FREQUENCY, 0] - before_hz
            furthest = np.abs(change_hz).argmax()
            if abs(change_hz[furthest]) > abs(self._local[1]):
                self._local = np.array([fleet_mw[furthest] - planned_mw, change_hz[furthest]])
        frequency_hz, tie_mw, generation_mw = (path[:, :, row, 0] for row in (FREQUENCY, EXPORT, GENERATION))
        curves = [frequency_hz, ace_mw, tie_mw, generation_mw, np.outer(fleet_mw, [1, 0])]
        self._figures.add(np.transpose(curves, (2, 0, 1)))

    def results(self) -> tuple[dict[str, Any], pd.DataFrame]:
        keys = self.settings
        own, without = (
            self._figures.summary(grid, keys.nominal_hz)
            | {"final_generation_mw": self._x[grid, GENERATION].tolist()}
            for grid in range(2)
        )
        is_unscaled = keys.fleet_mw and not self._mw_per_kw
        unscaled = ["The fleet has no capacity to scale. Raise signal.band."] if is_unscaled else []
        own |= {
            "nominal_hz": keys.nominal_hz,
            "fleet_mw": keys.fleet_mw,
            "fleet_scale": 1e3 * self._mw_per_kw,
            "local_mw_per_hz": float(self._local[0] / self._local[1]) if self._local[1] else None,
            "no_fleet": without,
            "warnings": self._notes + unscaled,
        }
        return own, self._figures.curves(keys.nominal_hz)

    @property
    def _frequency_hz(self) -> float:
        """In the fleet's area."""
        return self.settings.nominal_hz + float(self._x[0, FREQUENCY, 0])

    def _scale(self, capacity_kw: float) -> float:
        if capacity_kw > 0 and not self._mw_per_kw:
            self._mw_per_kw = self.settings.fleet_mw / capacity_kw
        return self._mw_per_kw

    def _steer(self, ace_mw: Floats) -> None:
        """A leaky integrator, which stops at the fleet's capacity."""
        keys = self.settings
        kept = math.exp(-self._interval_s / keys.fleet_leak_s)
        for error_mw in ace_mw.tolist():
            asked_mw = kept * self._asked_mw - keys.fleet_gain * self._interval_s * error_mw
            self._asked_mw = min(max(asked_mw, -keys.fleet_mw), keys.fleet_mw)

    def _loads_mw(self, step: int) -> Floats:
        """(intervals, areas): the disturbances."""
        keys = self.settings
        times_s = step * self.setup.step_s + (np.arange(self._intervals) + 0.5) * self._interval_s
        loads_mw = np.zeros((self._intervals, keys.areas))
        loads_mw[:, keys.trip_area - 1] = keys.trip_mw * (times_s >= keys.trip_at_s)
        if keys.random_mw:
            kept = math.exp(-self._interval_s / keys.random_s)
            shocks = stream(self.setup.seed, "grid load", step).standard_normal(loads_mw.shape)
            gain = keys.random_mw * math.sqrt(1 - kept**2)
            random_mw = lfilter([gain], [1, -kept], shocks, axis=0, zi=kept * self._random_mw[None])[0]
            self._random_mw = random_mw[-1]
            loads_mw += random_mw
        for area, (seconds, load_mw) in enumerate(self._file or ()):
            loads_mw[:, area] += load_mw[np.maximum(np.searchsorted(seconds, times_s, "right") - 1, 0)]
        return loads_mw
