"""All that is learnt about the loads of one kind of device."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import Device
from aggregator.devices.room import Room
from aggregator.devices.water_heater import WaterHeater
from aggregator.identification.device.filters import METHODS
from aggregator.learning.burger import BurgerLearner
from aggregator.learning.calibration import ProcessNoise
from aggregator.learning.device_filters import expected_step, noise_covariance
from aggregator.learning.device_tracker import DeviceTracker
from aggregator.learning.observations import LoadContext, Observations, thermostats_in
from aggregator.learning.room_filters import ONE_NODE
from aggregator.learning.room_tracker import RoomTracker
from aggregator.learning.tank_tracker import TankTracker
from aggregator.learning.tracker import Tracker, TrackerSetup


class KindLearner(Stateful):
    """Loads go by position within the `group`.

    Attributes:
        burger: One of Burger and Moura's filters, if one is to give the rooms' parameters. The tracker then
            follows only their states.
    """

    saved = {"tracker": "tracker", "learner": "burger", "drift": "process_noise"}

    def __init__(self, setup: TrackerSetup) -> None:
        self.group = group = setup.group
        self._settings = settings = setup.settings
        is_tank = issubclass(group.kind, WaterHeater)
        tracker = (TankTracker if is_tank else RoomTracker if group.kind is Room else DeviceTracker)(setup)
        self.tracker: Tracker = tracker
        # A tank's is never learnt, so it starts at what the sensor does in a step beside the draws.
        self.process_noise = ProcessNoise(tracker.process_c if is_tank else setup.process_c, settings.step_s)
        self.burger = None
        if isinstance(tracker, RoomTracker) and settings.method in METHODS:
            setpoint_c = setup.fleet.setpoint_c[group.loads]
            self.burger = BurgerLearner(
                settings.method, tracker.given_theta, setpoint_c, settings.step_s, tracker.classes
            )

    @property
    def sensor_c(self) -> Floats:
        return self.tracker.noise_levels(self.tracker.banks[0].load)[1]

    def loads_by_model(self) -> dict[str, int]:
        tracker = self.tracker
        if self.burger and self.burger.has_learnt:
            return {ONE_NODE.name: len(self.group.loads)}
        return {bank.name: int((tracker.chosen == place).sum()) for place, bank in enumerate(tracker.banks)}

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        if self.burger:
            cast(RoomTracker, self.tracker).use_theta(self.burger.theta)

    def reverse(self, which: Ints, lift_ratio: Floats, air: Floats) -> None:
        tracker = cast(RoomTracker, self.tracker)
        ratio = tracker.reverse(which, lift_ratio, air)
        if self.burger:
            self.burger.reverse(which, ratio)
            tracker.use_theta(self.burger.theta)

    def learn(
        self, part: slice, rows: Observations, loads: LoadContext, before_c: Floats, last_sample_c: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Filter these loads' rows. `before_c` and `last_sample_c` are from the end of their last report.

        Returns each row's temperature, its spread, and how far it strayed from the model as it was before.
        """
        if isinstance(self.tracker, TankTracker):  # whatever strays from its model is a draw, and no noise
            path_c, spread_c = self.tracker.update(part, rows, loads)
            return path_c[1:], spread_c[1:], np.full(rows.on.shape, np.nan)
        device = self.tracker.device(part)
        x = self.tracker.x[:, part].copy()
        path_c, spread_c = self.tracker.update(part, rows, loads)
        filtered_c = path_c[1:].copy()
        path_c[loads.first, np.arange(len(before_c))] = np.where(loads.gap == 0, before_c, np.nan)
        residual_c = _residuals(device, x, path_c, rows, loads)
        if self._settings.learn_noise:
            # After a gap, a device's hidden states are a guess, whose error would pass for noise.
            is_guess = (loads.gap > 0) & (type(device) is not Room and len(x) > 1)
            noise_c = np.where(is_guess, np.nan, residual_c) if is_guess.any() else residual_c
            self.process_noise.update(noise_c, part, _own_variance(device, x, rows, loads))
        if self.burger and not np.isnan(residual_c).all():
            self._teach_burger(self.burger, path_c, last_sample_c, rows, loads.sensor_step_c)
        return filtered_c, spread_c[1:], residual_c

    def _teach_burger(
        self, burger: BurgerLearner, path_c: Floats, last_sample_c: Floats, rows: Observations, step_c: float
    ) -> None:
        """It takes the samples of all rooms at once, and between samples the filtered temperatures."""
        samples_c = np.vstack([last_sample_c, rows.temperature_c])
        readings_c = np.where(np.isnan(samples_c) | np.isnan(path_c), path_c, samples_c)
        like_step_c = float(np.sqrt(step_c**2 + 12 * np.mean(self.sensor_c**2)))  # rounding of equal variance
        burger.update(readings_c, rows.ambient_c, rows.on, self.process_noise.learnt(), like_step_c)
        cast(RoomTracker, self.tracker).use_theta(burger.theta)


def _residuals(device: Device, x: Floats, path_c: Floats, rows: Observations, loads: LoadContext) -> Floats:
    """How far each step of a path is from where the device takes it. The hidden states of `x` follow it."""
    thermostats = thermostats_in(loads)
    unknown = np.isnan(path_c[:-1]) | np.isnan(rows.on) | np.isnan(rows.ambient_c)
    residual_c = np.full(rows.on.shape, np.nan)
    for k in np.flatnonzero(~unknown.all(axis=1)):
        temperature_c, on, ambient_c = path_c[k], rows.on[k], np.broadcast_to(rows.ambient_c[k], x.shape[1:])
        if some_unknown := unknown[k].any():  # any number will do, since a device must never be given NaN
            temperature_c = np.where(unknown[k], loads.setpoint_c, temperature_c)
            on = np.where(unknown[k], 0.0, on)
            ambient_c = np.where(unknown[k], loads.setpoint_c, ambient_c)
        inputs = Inputs(ambient_c, thermostats)
        moved = expected_step(device, np.concatenate([temperature_c[None], x[1:]]), on, inputs)
        residual_c[k] = path_c[k + 1] - moved[0]
        x = np.where(unknown[k], x, moved) if some_unknown else moved
    residual_c[unknown] = np.nan
    return residual_c


def _own_variance(device: Device, x: Floats, rows: Observations, loads: LoadContext) -> Floats | float:
    """What the device's own random draws add to its temperature in a step, in °C²."""
    if type(device) is Room:
        return 0.0
    ambient_c = np.where(np.isnan(rows.ambient_c[-1]), loads.setpoint_c, rows.ambient_c[-1])
    return noise_covariance(device, x, rows.on[-1] > 0.5, Inputs(ambient_c, thermostats_in(loads)))[:, 0, 0]
