"""Unscented filters for any device. They need only its step.

A filter's entries are the device's states, and then the logarithm of each learnt column over its given value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.kind import call
from aggregator.devices.fleet import Fleet, Group, inputs_of
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import Device, from_columns, stepped
from aggregator.devices.noise import ShiftedNoise
from aggregator.devices.thermostat import heard_band, held_after, is_locked
from aggregator.filters import unscented
from aggregator.filters.kalman import Gaussian
from aggregator.filters.linear_algebra import diagonal
from aggregator.learning.filter_bank import FilterBank, by_filter
from aggregator.learning.observations import (
    BOUND_STEPS,
    EDGE_BLUR,
    NEVER_SEEN,
    UNKNOWN_VARIANCE,
    LoadContext,
    Observations,
    Path,
    thermostats_in,
)
from aggregator.learning.rows import is_sure
from aggregator.learning.truncation import RelayBounds, take_samples

WALK = 0.02  # the share of its uncertainty by which a column may move in an hour, as a room's rates may


@dataclass(frozen=True)
class GivenDevice:
    """The loads of one kind as the table has them, and the scales on which they move."""

    kind: type[Device]
    step_s: float
    columns: Mapping[str, Floats]
    start: Floats  # (states, loads): before any report
    gain_c: Floats  # (loads,): what running adds to the temperature in a step, once it has its full effect
    swing: Floats  # (states, loads): the standard deviation of each state over a cycle

    @classmethod
    def of(cls, fleet: Fleet, group: Group, step_s: float) -> Self:
        columns = fleet.columns_of(group)
        device = from_columns(group.kind, step_s, columns)
        inputs = inputs_of(fleet, np.nan).take(group.loads)
        thermostats = inputs.thermostats
        x, empty, full = (
            np.asarray(call(device, "steady_state", thermostats.temperature_c(soc), inputs)[0])
            for soc in (0.5, 0.0, 1.0)
        )
        envelope = call(device, "envelope", x, inputs)
        crossing_steps = envelope.size_kwh / envelope.power_kw * 3600 / step_s
        off, on = (stepped(device, x, np.full(len(x[0]), mode), inputs) for mode in (False, True))
        swing = np.hypot(full - empty, (on - off) * crossing_steps) / 4
        return cls(group.kind, step_s, columns, x, thermostats.deadband_c / crossing_steps, swing)

    def prior(self, learnt: Sequence[str]) -> tuple[Floats, Floats]:
        """Each filter's first mean, and the standard deviation of each `learnt` column's logarithm."""
        mean = np.hstack([self.start.T, np.zeros((self.start.shape[1], len(learnt)))])
        return mean, np.array([self.kind.columns[name].uncertainty for name in learnt])

    def device(self, loads: Ints, learnt: Sequence[str] = (), logarithms: Floats | None = None) -> Device:
        """These loads, with each `learnt` column moved by its row of `logarithms`, within its range."""
        columns = {name: values[loads] for name, values in self.columns.items()}
        for name, logarithm in zip(learnt, () if logarithms is None else logarithms, strict=True):
            column = self.kind.columns[name]
            columns[name] = np.clip(columns[name] * np.exp(logarithm), column.least, column.most)
        return from_columns(self.kind, self.step_s, columns)


class DeviceFilters(FilterBank):
    """With no `learnt` columns, a filter follows only the states."""

    def __init__(self, name: str, given: GivenDevice, learnt: Sequence[str]) -> None:
        self._given = given
        self.learnt = learnt
        self._states = len(given.start)
        mean, uncertainty = given.prior(learnt)
        self._walk = (WALK * uncertainty) ** 2 * given.step_s / 3600
        variance = np.hstack([given.swing.T**2, np.tile(uncertainty**2, (len(mean), 1))])
        variance[:, 0] = UNKNOWN_VARIANCE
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
        own = by_filter(loads, column)
        if not (has_rows := own.first < own.end).any():
            return by_row
        ambient_c = rows.ambient_c[:, column if rows.ambient_c.shape[1] > 1 else 0 * column]
        zone = own.zone if rows.band.shape[1] > 1 else 0 * column
        thermostats = thermostats_in(own)
        known_c = np.where(np.isnan(ambient_c), own.setpoint_c, ambient_c)
        device = self._given.device(self.load, self.learnt, self.mean[:, self._states :].T)
        too_vague = own.span_c**2 / 4 + (own.sensor_step_c + sensor_c) ** 2  # a variance that locates nothing
        bounds = RelayBounds(thermostats.temperature_c(0.0), own.span_c)
        bound_steps = np.zeros(len(column), dtype=np.int64)

        first_inputs = Inputs(known_c[np.where(has_rows, own.first, 0), np.arange(len(column))], thermostats)
        belief = self._after_gap(device, np.where(has_rows, own.gap, 0), first_inputs)
        was_on = np.where(own.gap > 0, np.nan, own.was_on)
        held = own.held
        for k in range(own.first[has_rows].min(), own.end[has_rows].max()):
            new = (own.first <= k) & (k < own.end)
            on = rows.on[k, column]
            sample_c = np.where(new, rows.temperature_c[k, column], np.nan)
            switched = np.abs(on - was_on) > 0.5
            missing = np.isnan(on + ambient_c[k])
            located = belief.covariance[:, 0, 0] < too_vague

            free = (k >= own.relay_from) & ~is_locked(was_on > 0, held, own.lockout)
            band = heard_band(rows.band[k, zone, 0], rows.band[k, zone, 1], own.responsive)
            readable = new & located & free & is_sure(on) & is_sure(was_on)
            bounds.note(readable, belief.mean[:, 0], was_on > 0, on > 0, *band)
            blur = (EDGE_BLUR * self._given.gain_c[self.load]) ** 2 + process_c**2 * bound_steps / 2
            bound_steps += new
            due = switched | missing | (bound_steps >= BOUND_STEPS) | (k == own.end - 1) | ~np.isnan(sample_c)
            belief, fit = bounds.take(new & due, belief, blur, own.miss_rate)
            bound_steps[new & due] = 0

            moved = self._predicted(
                belief, device, np.nan_to_num(on), Inputs(known_c[k], thermostats), switched
            )
            moved.covariance[:, 0, 0] += process_c**2
            belief = _where(new & ~missing, moved, self._passed_unseen(belief, new & missing))
            if not np.isnan(sample_c).all():
                belief, sample_fit = take_samples(belief, sample_c, sensor_c, own.sensor_step_c)
                fit += located * sample_fit

            held = np.where(new, held_after(held, on == was_on), held)
            was_on = np.where(new, on, was_on)
            self.fit += fit
            by_row[k] = fit.sum()
            if path:
                shown = path.traced & new & (belief.covariance[:, 0, 0] < too_vague)
                path.temperature_c[k, column[shown]] = belief.mean[shown, 0]
                path.spread_c[k, column[shown]] = np.sqrt(belief.covariance[shown, 0, 0].clip(0))
        self.mean[:] = belief.mean
        self.covariance[:] = belief.covariance
        return by_row

    def _after_gap(self, device: Device, gap: Ints, inputs: Inputs) -> Gaussian:
        """A load that was never seen starts from its steady state, which only the weather can tell."""
        mean = self.mean.copy()
        if (unseen := gap >= NEVER_SEEN).any():
            steady = call(device, "steady_state", inputs.thermostats.setpoint_c, inputs)[0]
            mean[unseen, : self._states] = np.asarray(steady).T[unseen]
        return self._passed_unseen(Gaussian(mean, self.covariance), gap)

    def _passed_unseen(self, belief: Gaussian, steps: Ints | Bools) -> Gaussian:
        """Steps pass in which each load may have done anything."""
        if not steps.any():
            return belief
        swing = self._given.swing[:, self.load].T
        moved_c = steps * self._given.gain_c[self.load]
        most = swing**2
        most[:, 0] = UNKNOWN_VARIANCE
        states = np.arange(self._states)
        before = belief.covariance[:, states, states].clip(0)
        widened = (np.sqrt(before) + moved_c[:, None] * swing / swing[:, :1]) ** 2
        covariance = belief.covariance.copy()
        covariance[:, states, states] = np.maximum(np.minimum(widened, most), before)
        return Gaussian(belief.mean, covariance)

    def _predicted(
        self, belief: Gaussian, device: Device, on: Floats, inputs: Inputs, switched: Bools
    ) -> Gaussian:
        states = self._states

        def transition(points: Floats) -> Floats:
            entries = np.moveaxis(points, -1, 0)
            each = self._given.device(self.load, self.learnt, entries[states:]) if self.learnt else device
            moved = expected_step(each, entries[:states], on, inputs)
            return np.moveaxis(np.concatenate([moved, entries[states:]]), 0, -1)

        x = belief.mean[:, :states].T
        noise = np.zeros_like(belief.covariance)
        noise[:, :states, :states] = noise_covariance(device, x, on > 0.5, inputs)
        noise[:, states:, states:] = np.diag(self._walk)
        if switched.any():  # at any time within the step
            off = np.zeros_like(switched)
            effect = (stepped(device, x, switched, inputs) - stepped(device, x, off, inputs)).T
            noise[:, :states, :states] += effect[:, :, None] * effect[:, None] / 12
        return unscented.predict(belief, transition, noise)


def expected_step(device: Device, x: Floats, share_on: Floats, inputs: Inputs) -> Floats:
    """The next state of loads that ran for this share of the step."""
    share_on = np.broadcast_to(share_on, x.shape[1:])
    if is_sure(share_on).all():
        return stepped(device, x, share_on > 0, inputs)
    off, on = (stepped(device, x, np.full(share_on.shape, mode), inputs) for mode in (False, True))
    return off + share_on * (on - off)


def noise_covariance(device: Device, x: Floats, on: Bools, inputs: Inputs) -> Floats:
    """(loads, states, states): what the device's own random draws add in a step, to first order."""
    points = 4  # enough for most, and otherwise tried again
    while True:
        noise = ShiftedNoise(points)
        spread_x = np.repeat(x[:, None], points, axis=1)
        moved = stepped(device, spread_x, np.broadcast_to(on, spread_x.shape[1:]), inputs, noise)
        if noise.draws < points:
            effects = moved[:, 1:] - moved[:, :1]
            return np.einsum("api,bpi->iab", effects, effects)
        points = noise.draws + 1


def _where(which: Bools, one: Gaussian, other: Gaussian) -> Gaussian:
    """In C order, as a checkpoint restores them: the order of a sum decides its last bit."""
    mean = np.where(which[:, None], one.mean, other.mean)
    covariance = np.where(which[:, None, None], one.covariance, other.covariance)
    return Gaussian(np.ascontiguousarray(mean), np.ascontiguousarray(covariance))
