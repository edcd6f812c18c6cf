"""The aggregator's own record of recent steps, against which reports are read."""

from typing import Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import Origins, Stateful
from aggregator.devices.broadcast import IDLE, Broadcast, widened
from aggregator.devices.customers import acting
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import SETTINGS, Thermostats

NEVER = -(2**62)  # the step of something that has not happened
_LENGTH_S = 3600.0
_LENGTH_STEPS = (120, 3600)  # the fewest and the most, whatever the step
_MANY_METERS = 20_000  # whose readings are kept in single precision


def kept_steps(step_s: float) -> int:
    return int(np.clip(_LENGTH_S / step_s, *_LENGTH_STEPS))


class ThermostatHistory(Stateful):
    """The thermostats now, and what each recent change replaced. Few change, so only those take room.

    Attributes:
        changed_at: The step from which each thermostat has been as its customer has it now, or `NEVER`.
        off: Whether each load is switched off.
        share: The comfort share of the latest broadcast.
        scheduled_from: Before the first step: that from which each schedule has had its present set-point.
    """

    saved = {
        **{name: f"_{name}" for name in (*SETTINGS, "steps", "loads", "replaced", "shares", "shared_at")},
        **{name: name for name in ("changed_at", "off", "share")},
    }
    axes = dict.fromkeys((*SETTINGS, "changed_at", "off"), ("load",))

    def __init__(self, fleet: Fleet, length: int) -> None:
        self._fleet = fleet
        self._use(fleet.thermostats)
        self.changed_at = np.full(len(fleet), NEVER)
        self.scheduled_from: Ints | int = NEVER
        self.off: Bools = np.broadcast_to(False, len(fleet)) if fleet.off is None else fleet.off
        self.share = 0.0
        self._shares = np.zeros(length)  # a ring by step
        self._shared_at = NEVER  # the step from which the share has been as it is
        # An entry for each change, in order of arrival.
        self._steps = np.zeros(0, dtype=np.int64)
        self._loads = np.zeros(0, dtype=np.int64)
        self._replaced = np.zeros((len(SETTINGS), 0))

    @property
    def chosen(self) -> Thermostats:
        """As their customers have set them."""
        return Thermostats(*(getattr(self, f"_{name}") for name in SETTINGS))

    @property
    def own(self) -> Thermostats:
        """As they act with no broadcast."""
        return self.under(0.0)

    @property
    def now(self) -> Thermostats:
        """As they act under the latest broadcast."""
        return self.under(self.share)

    def under(self, share: float) -> Thermostats:
        """As they would act under a broadcast with this comfort `share`."""
        return acting(self.chosen, self._fleet, self.off, share)

    def at(self, step: int) -> Thermostats:
        """As they acted during a recent step."""
        later = np.flatnonzero(self._steps > step)[::-1]  # so that a load's earliest change is undone last
        settings = [getattr(self, f"_{name}") for name in SETTINGS]
        if len(later):
            settings = [values.copy() for values in settings]
            for values, replaced in zip(settings, self._replaced, strict=True):
                values[self._loads[later]] = replaced[later]
        return acting(Thermostats(*settings), self._fleet, self.off, self._shares[step % len(self._shares)])

    def known_from(self, loads: Ints) -> Ints:
        """The step from which these loads have acted as they do now."""
        if (allowance_c := self._fleet.allowance_c) is None:
            return self.changed_at[loads]
        widened_at = np.where(allowance_c[:, loads].any(axis=0), self._shared_at, NEVER)
        return np.maximum(self.changed_at[loads], widened_at)

    def use_share(self, share: float, step: int) -> bool:
        """From this `step` on. Returns whether that changes any load's range."""
        is_new = share != self.share
        self._shared_at = step if is_new else self._shared_at
        self._shares[step % len(self._shares)] = self.share = share
        return is_new and self._fleet.allowance_c is not None

    def switch_off(self, off: Bools, step: int) -> None:
        self.changed_at[off != self.off] = step
        self.off = off

    def change(self, new: Thermostats, from_step: Ints, oldest: int) -> None:
        """A thermostat that differs has done so since `from_step`. Changes up to `oldest` are dropped."""
        old = self.chosen
        differs = np.any([getattr(old, name) != getattr(new, name) for name in SETTINGS], axis=0)
        loads = np.flatnonzero(differs)
        self.changed_at[loads] = np.maximum(from_step[loads], self.changed_at[loads])
        self._steps = np.concatenate([self._steps, self.changed_at[loads]])
        self._loads = np.concatenate([self._loads, loads])
        self._replaced = np.hstack([self._replaced, [getattr(old, name)[loads] for name in SETTINGS]])
        self._keep(self._steps > oldest)
        if len(loads):
            self._use(new)

    def inherit(self, old: Self, origins: Origins) -> None:
        super().inherit(old, origins)
        stays = origins["load"] >= 0
        moved_to = np.full(len(old.changed_at), -1)
        moved_to[origins["load"][stays]] = np.flatnonzero(stays)
        self._loads = moved_to[self._loads]
        self._keep(self._loads >= 0)

    def _use(self, thermostats: Thermostats) -> None:
        for name in SETTINGS:
            setattr(self, f"_{name}", getattr(thermostats, name))

    def _keep(self, entries: np.ndarray) -> None:
        self._steps = self._steps[entries]
        self._loads = self._loads[entries]
        self._replaced = self._replaced[:, entries]


class History(Stateful):
    """Rings by interval. Interval k runs from step k to step k + 1, and `now` steps are done."""

    saved = {
        "now": "now",
        "bands": "_bands",
        "ambient_c": "_ambient_c",
        "readings": "_readings",
        "thermostats": "thermostats",
    }
    axes = {"bands": ("", "zone"), "ambient_c": ("", "load"), "readings": ("", "reading")}

    def __init__(self, fleet: Fleet, step_s: float, now: int) -> None:
        self.now = now
        self.length = kept_steps(step_s)
        self.thermostats = ThermostatHistory(fleet, self.length)
        self._bands = np.full((self.length, 1, 2), np.nan)
        self._ambient_c = np.full((self.length, 1), np.nan)
        meters = len(fleet.substations)
        self._readings = np.full(
            (self.length, meters), np.nan, np.float32 if meters > _MANY_METERS else float
        )

    def add_readings(self, substation_kw: Floats) -> None:
        self._readings[(self.now - 1) % self.length] = substation_kw

    def add_step(self, sent: Broadcast, ambient_c: Floats) -> None:
        self._ambient_c = widened(self._ambient_c, len(ambient_c) if np.ptp(ambient_c) > 0 else 1)
        self._bands = widened(self._bands, len(sent.bands))
        slot = self.now % self.length
        self._bands[slot] = sent.bands
        self._ambient_c[slot] = ambient_c[: self._ambient_c.shape[1]]
        self._readings[slot] = np.nan
        self.thermostats.use_share(sent.comfort_share, self.now)
        self.now += 1

    def skip(self, steps: int) -> None:
        """Steps with no broadcast and no readings, in the last weather that was seen."""
        ambient_c = self.ambient_c
        kept = min(steps, self.length)
        self.now += steps - kept
        for _ in range(kept):
            self.add_step(IDLE, ambient_c)

    @property
    def oldest(self) -> int:
        """The first interval that is still kept."""
        return max(self.now - self.length, 0)

    @property
    def ambient_c(self) -> Floats:
        """The weather in the last step: one value, or one for each load. NaN before the first."""
        return self._ambient_c[(self.now - 1) % self.length].copy()

    @property
    def bands(self) -> Floats:
        """In the last step: one band, or one for each zone."""
        return self._bands[(self.now - 1) % self.length].copy() if self.now else IDLE.bands

    def at(self, intervals: Ints) -> tuple[Floats, Floats, Floats]:
        """Bands, the weather and readings; NaN where not kept."""
        not_kept = (intervals < self.oldest) | (intervals >= self.now)
        rings = (self._bands, self._ambient_c, self._readings)
        bands, ambient_c, readings = (ring[intervals % self.length] for ring in rings)
        bands[not_kept] = ambient_c[not_kept] = readings[not_kept] = np.nan
        return bands, ambient_c, readings.astype(float, copy=False)
