"""A water heater's filter. A draw is a jump, which no Gaussian can stand for, so it is worked out apart.

Each fall of the sensor that the model cannot explain is a draw, whose size follows from the fall. The samples
between draws teach the parameters, through sigma points that each carry their own layers.
"""

from collections.abc import Sequence

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.inputs import Inputs, Thermostats
from aggregator.devices.interface import Device, some_of, with_parameters
from aggregator.devices.thermostat import deciding_edge, heard_band, held_after, is_locked
from aggregator.devices.water_heater import DUE, LAYERS, TOP, WaterHeater
from aggregator.filters.linear_algebra import diagonal
from aggregator.learning.device_filters import WALK, GivenDevice, expected_step
from aggregator.learning.filter_bank import FilterBank, by_filter
from aggregator.learning.observations import UNKNOWN_VARIANCE, LoadContext, Observations, Path, thermostats_in
from aggregator.learning.rows import is_sure

STATES = len(WaterHeater.states)
# Judgements, checked on the tuning runs.
_JUMP = 3.0  # standard deviations, beyond which a sample shows a draw
_ROUGH = 0.3  # of what a step has moved the sensor: the error of so few layers
_LEAST_RISE_C = 1.5  # over the inlet's temperature, below which the sensor tells no more of a draw
_PARTS = 4  # in which a draw is taken, so that each is less than a layer
_STILL_DUE = 1.5  # minutes of its flow, for which a draw that is seen to run is expected to go on
_PAST_EDGE_C = (4.0, 0.5)  # where a tank is put that has started, or has kept running, against the model
_USUAL_DUE_L = 3.0  # that is still to come of the draw which started it
_JUMP_FIT = -8.0  # the log likelihood of a draw


class TankFilters(FilterBank):
    """A mean is the state, and then the logarithm of each `learnt` column over its given value.

    A covariance is that of the sensor's temperature and of those logarithms.

    Attributes:
        litres: What the last `run` found to have been drawn, by row and filter. NaN is not seen.
    """

    def __init__(self, name: str, given: GivenDevice, learnt: Sequence[str]) -> None:
        self._given = given
        self.learnt = learnt
        self.litres = np.zeros((0, 0))
        mean, uncertainty = given.prior(learnt)
        self._variance = uncertainty**2
        variance = np.tile(np.r_[UNKNOWN_VARIANCE, self._variance], (len(mean), 1))
        super().__init__(name, mean, np.ascontiguousarray(diagonal(variance)))

    def run(
        self,
        rows: Observations,
        loads: LoadContext,
        column: Ints,
        process_c: Floats,
        sensor_c: Floats,
        path: Path | None = None,
    ) -> Floats:
        by_row = np.zeros(len(rows.on))
        self.litres = np.full((len(rows.on), len(column)), np.nan)
        own = by_filter(loads, column)
        if not (has_rows := own.first < own.end).any():
            return by_row
        thermostats = thermostats_in(own)
        ambient_c = rows.ambient_c[:, column if rows.ambient_c.shape[1] > 1 else 0 * column]
        size = len(self.learnt)
        root = np.linalg.cholesky(self.covariance[:, 1:, 1:])
        tank = self._at_sigma_points(root)
        x = np.repeat(self.mean[:, :STATES].T[:, None], 2 * size + 1, axis=1)
        due_l = x[DUE, 0].copy()
        x[DUE] = 0.0
        variance = np.where(has_rows & (own.gap > 0), UNKNOWN_VARIANCE, self.covariance[:, 0, 0])
        noise = sensor_c**2 + own.sensor_step_c**2 / 12 + 1e-8
        information = np.tile(np.eye(size), (len(column), 1, 1))
        evidence = np.zeros((len(column), size))
        steps, moved_c = np.zeros((2, len(column)))  # since the last sample
        was_quiet = np.zeros(len(column), dtype=bool)
        was_on, held = np.where(own.gap > 0, np.nan, own.was_on), own.held
        zone = own.zone if rows.band.shape[1] > 1 else 0 * column
        kept = np.exp(-self._given.step_s / 60 / _STILL_DUE)
        for k in range(own.first[has_rows].min(), own.end[has_rows].max()):
            new = (own.first <= k) & (k < own.end)
            on = rows.on[k, column]
            is_seen = new & ~np.isnan(on + ambient_c[k])
            inputs = Inputs(np.nan_to_num(ambient_c[k]), thermostats)
            band = heard_band(rows.band[k, zone, 0], rows.band[k, zone, 1], own.responsive)
            readable = is_seen & (steps > 0) & (k >= own.relay_from) & (variance < UNKNOWN_VARIANCE)
            readable &= is_sure(on) & is_sure(was_on) & ~is_locked(was_on > 0, held, own.lockout)
            change_c = readable * _by_relay(x[0, 0], was_on > 0, on > 0, thermostats, band)
            relay_l = _explained(tank, x, change_c, change_c != 0, own.setpoint_c) if change_c.any() else 0.0
            was_quiet &= change_c == 0
            due_l = np.where((change_c < 0) & (was_on == 0), _USUAL_DUE_L, due_l * np.where(new, kept, 1))
            held = np.where(new, held_after(held, on == was_on), held)
            was_on = np.where(new, on, was_on)
            after = expected_step(tank, x, np.nan_to_num(on), inputs)
            moved_c += is_seen * np.abs(after[0, 0] - x[0, 0])
            x = after if is_seen.all() else np.where(is_seen, after, x)
            variance = np.where(new & ~is_seen, UNKNOWN_VARIANCE, variance + new * process_c**2)
            steps += new
            self.litres[k] = np.where(is_seen, relay_l, np.nan)
            sample_c = np.where(new, rows.temperature_c[k, column], np.nan)
            if (sampled := ~np.isnan(sample_c)).any():
                error_c = np.nan_to_num(sample_c - x[0, 0])
                slopes_c = (x[0, 1 : size + 1] - x[0, size + 1 :]).T / 2
                variance = variance + sampled * (_ROUGH * moved_c) ** 2
                total = variance + noise + (slopes_c**2).sum(axis=1)
                is_located = sampled & (variance < UNKNOWN_VARIANCE)
                jumped = is_located & (error_c**2 > _JUMP**2 * total)
                quiet = is_located & ~jumped
                weight = (quiet & was_quiet) / (variance + noise)
                information += weight[:, None, None] * slopes_c[:, :, None] * slopes_c[:, None]
                evidence += (weight * error_c)[:, None] * slopes_c
                fit = np.where(jumped, _JUMP_FIT, -(error_c**2 / total + np.log(2 * np.pi * total)) / 2)
                self.fit += is_located * fit
                by_row[k] = fit @ is_located

                gain = sampled * np.where(jumped, 1.0, variance / (variance + noise))
                litres = _explained(tank, x, gain * error_c, sampled, thermostats.setpoint_c)
                self.litres[k] += is_located * litres
                is_running = jumped & (error_c < 0)
                flow_l = np.minimum(litres / np.maximum(steps, 1) ** 2 * 60 / self._given.step_s, 10.0)
                due_l = np.where(sampled, is_running * _STILL_DUE * flow_l, due_l)
                variance = np.where(sampled, gain * noise, variance)
                was_quiet = np.where(sampled, quiet, was_quiet)
                steps[sampled] = moved_c[sampled] = 0.0
            if path:
                shown = path.traced & new & (variance < UNKNOWN_VARIANCE)
                path.temperature_c[k, column[shown]] = x[0, 0, shown]
                path.spread_c[k, column[shown]] = np.sqrt(variance[shown])
        x[DUE] = due_l
        self.mean[:, :STATES] = x[:, 0].T
        self.covariance[:, 0, 0] = variance
        self._learn(root, information, evidence, np.maximum(own.end - own.first, 0))
        return by_row

    def _at_sigma_points(self, root: Floats) -> Device:
        """The tanks with no random draws: as they are learnt, and a standard deviation either way."""
        offsets = np.concatenate([np.zeros((*root.shape[:2], 1)), root, -root], axis=2)
        points = self.mean[:, STATES:, None] + offsets
        tank = self._given.device(self.load, self.learnt, np.moveaxis(points, 0, -1))
        return with_parameters(tank, use_l_per_day=np.zeros(len(self.load)))

    def _learn(self, root: Floats, information: Floats, evidence: Floats, steps: Ints) -> None:
        """The Kalman update, in the coordinates in which the sigma points were at ±1."""
        gain = root @ np.linalg.inv(information)
        self.mean[:, STATES:] += (gain @ evidence[..., None])[..., 0]
        walk = np.outer(steps, WALK**2 * self._variance * self._given.step_s / 3600)
        self.covariance[:, 1:, 1:] = gain @ root.swapaxes(1, 2) + diagonal(walk)


def _by_relay(
    sensor_c: Floats, was_on: Bools, on: Bools, thermostats: Thermostats, band: tuple[Floats, Floats]
) -> Floats:
    """How far each sensor must move for its relay to have done as it did. An unexpected start is a draw."""
    gap_c = thermostats.temperature_c(deciding_edge(was_on, *band)) - sensor_c
    is_at_odds = np.where(on, gap_c < 0, gap_c > 0)  # never where the band is not known
    return np.where(is_at_odds, gap_c - on * np.where(was_on, _PAST_EDGE_C[1], _PAST_EDGE_C[0]), 0.0)


def _explained(tank: Device, x: Floats, change_c: Floats, sampled: Bools, setpoint_c: Floats) -> Floats:
    """Move each sensor in `x` by this much, and the layers with it. Returns that as litres of hot water."""
    assert isinstance(tank, WaterHeater)
    wanted_c = x[0, 0] + change_c
    layers_l = np.array([each_l[0] if each_l.ndim > 1 else each_l for each_l in tank.layers_l])
    before = (layers_l * x[:LAYERS, 0]).sum(axis=0)
    if len(fell := np.flatnonzero(change_c < 0)):
        some = some_of(tank, fell)
        assert isinstance(some, WaterHeater)
        then_c, now_c = (np.maximum(each[fell] - some.inlet_c, _LEAST_RISE_C) for each in (x[0, 0], wanted_c))
        litres = some.layers_l[0] * (1 - (now_c / then_c) ** (1 / _PARTS))
        layers_c = list(x[:LAYERS, :, fell])
        for _ in range(_PARTS):
            layers_c = some.drawn(layers_c, litres)
        x[:LAYERS, :, fell] = layers_c
    x[0] = np.where(sampled, wanted_c, x[0])
    x[1 : TOP + 1] = np.maximum(x[1 : TOP + 1], x[0])
    after = (layers_l * x[:LAYERS, 0]).sum(axis=0)
    return np.asarray((before - after) / np.maximum(setpoint_c - tank.inlet_c, 10.0))
