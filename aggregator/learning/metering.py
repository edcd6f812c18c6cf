"""From readings to the fleet's power: each load's true rating, and what else each meter sees."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import Origins, Stateful
from aggregator.core.threads import blocks, in_blocks
from aggregator.devices.classes import classes_of
from aggregator.devices.fleet import Fleet
from aggregator.learning.backlog import Task
from aggregator.learning.meter_errors import GUESSED_NOISE, MeterErrors
from aggregator.learning.other_load import LAG, OtherLoad
from aggregator.learning.rows import Rows, block_of
from aggregator.learning.settings import LearningSettings

_WORK = 4  # a reading takes as long to learn as this many steps of a load
_FIT_READINGS = 10  # and a meter's share of the regression as long as this many readings
# Judgements, fitted to no data.
_GIVEN_NOISE_READINGS = 10  # that a given level of noise counts for. A guessed one counts for one.
_JUMPS = 0.1  # of a load's rating: other load's rare jumps are far larger than its variance suggests
_SLOPE_DOUBTS = 5.0  # standard deviations of the power factor that a sound meter's slope may be out


class Usual(NamedTuple):
    """What sound readings have been like. Arrays are by meter."""

    factor: Floats  # true over nameplate power
    bias_kw: Floats
    variance: Floats  # of a net meter's error, or of a raw one's change over `LAG` steps
    readings: Floats  # that this rests on
    independent: float  # the share of them that count as independent
    power_doubt: float  # the share by which the loads' power may differ from what was learnt
    slope_doubt: float  # likewise, for its swings


class Metering(Stateful):
    """Learns how the readings differ from the loads' nameplate power.

    It does so even if nothing is to be learnt, since the checks on the meters need to know what is usual.

    Attributes:
        other: The other load, which exists only where the meters are raw.
        device_kw: What the devices say that they now draw, if that is not their rating.
    """

    saved = {
        "meters": "_errors",
        "other_load": "other",
        "device_kw": "device_kw",
        "lively": "_lively",
        "unremembered": "_unremembered_rows",
    }
    axes = {"device_kw": None, "lively": ("substation",)}

    def __init__(self, fleet: Fleet, settings: LearningSettings, noise_kw: Floats | None) -> None:
        rated_kw = fleet.substation_rated_kw
        self._fleet = fleet
        self._settings = settings
        self._class_numbers, self._class = np.unique(classes_of(fleet), return_inverse=True)
        self._classes = len(self._class_numbers)
        self._meters = len(rated_kw)
        self._prior_kw = GUESSED_NOISE * rated_kw if noise_kw is None else noise_kw
        readings = 1 if noise_kw is None else _GIVEN_NOISE_READINGS
        raw = settings.raw_meters
        self._errors = MeterErrors(self._prior_kw, readings, rated_kw, self._classes, raw, settings.step_s)
        self.other = OtherLoad(rated_kw, noise_kw, settings.step_s) if raw else None
        self.device_kw: Floats | None = None
        self._is_applied = settings.learn_noise or settings.method != "off"
        self._lively = np.zeros(self._meters, dtype=bool)  # in the rows that are being learnt
        self._unremembered_rows = 0

    @property
    def readings(self) -> Floats:
        return self._errors.readings

    @property
    def nameplate_kw(self) -> Floats:
        return self._fleet.rated_kw if self.device_kw is None else self.device_kw

    def inherit(self, old: Self, origins: Origins) -> None:
        classes = pd.Index(old._class_numbers).get_indexer(self._class_numbers)
        count = old._classes
        terms = np.concatenate([classes, np.where(classes < 0, -1, count + classes)])
        z = np.concatenate([[0], np.where(terms < 0, -1, 1 + terms), [1 + 2 * count]])
        super().inherit(old, {**origins, "term": terms, "z": z})

    def factors(self, ambient_c: Floats | float) -> Floats:
        """True over nameplate power, with a last axis of classes."""
        factors = self._errors.factors(ambient_c)
        return factors if self._is_applied else np.ones_like(factors)

    def load_factors(self, ambient_c: float) -> Floats:
        """The same for each load."""
        return self.factors(ambient_c)[self._class]

    def power_kw(self, ambient_c: float) -> Floats:
        """What each load draws when it is on."""
        return self.nameplate_kw * self.load_factors(ambient_c)

    def fleet_kw(self, rows: Rows) -> Floats:
        """The whole fleet's true power in each row that has its place in the aggregator's record."""
        class_kw = rows.power_kw(np.arange(len(self._fleet)), self.nameplate_kw, self._class, self._classes)
        return (class_kw * self.factors(rows.mean_ambient_c)).sum(axis=1) + 0 * rows.band[:, 0, 0]

    def model(self) -> tuple[dict[str, Any], Floats]:
        """The meters' fields of a `Model`, and the bias of each."""
        bias_kw, noise_kw, correlation = self._errors.learnt()
        white_kw = 0 * noise_kw
        if self.other:
            noise_kw, white_kw = self.other.learnt()
            correlation = self.other.correlation
            bias_kw = 0 * bias_kw
            white_kw = np.hypot(white_kw, _JUMPS * self._fleet.mean_rating_kw)
        elif not self._settings.learn_noise:
            bias_kw = 0 * bias_kw
            noise_kw = self._prior_kw
            correlation = 0.0
        fields = {"meter_noise_kw": noise_kw, "meter_correlation": correlation, "meter_white_kw": white_kw}
        return fields, bias_kw

    def reported_kw(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each meter's nameplate power in each row, and the rating there whose modes are not known."""
        found = np.empty((2, len(rows), self._meters), dtype=np.float32)

        def add_up(meters: slice) -> None:
            both_kw = rows.power_in_doubt_kw(*self._cells(meters))
            found[..., meters] = both_kw.reshape(2, len(rows), -1, self._classes).sum(axis=-1)

        in_blocks(add_up, self._meters, block_of(len(rows)), rows.threads)
        return found[0], found[1]

    def usual(self, ambient_c: float) -> Usual:
        fleet = self._fleet
        true_kw = fleet.sum_by_substation(fleet.rated_kw * self._errors.factors(ambient_c)[self._class])
        factor = true_kw / fleet.substation_rated_kw
        spread, by_weather = self._errors.power_doubts(ambient_c)
        doubts = by_weather, by_weather + _SLOPE_DOUBTS * spread
        if self.other:  # whose overlapping changes have a triangle of correlations
            return Usual(factor, 0 * factor, *self.other.usual_change(), 1.5 / LAG, *doubts)
        bias_kw, noise_kw, correlation = self._errors.learnt()
        return Usual(
            factor, bias_kw, noise_kw**2, self.readings, (1 - correlation) / (1 + correlation), *doubts
        )

    def unlearn(self, lately: Bools, ever: Bools) -> None:
        """A fault may have begun before it was found. Take back what these meters have taught."""
        if (lately | ever).any():
            self._errors.unlearn(lately, ever)

    def prepare(self, rows: int, window: int, lively: Bools) -> None:
        """Before so many rows are learnt. `unlearn` goes back by up to a `window` before them."""
        self._lively = lively
        if self._unremembered_rows >= window:
            self._errors.remember()
            self._unremembered_rows = 0
        self._unremembered_rows += rows

    def tasks(self, rows: Rows) -> list[Task]:
        """What there is to learn from new rows, in order."""
        if np.isnan(rows.substation_kw).all():
            return []

        def by_part(learn: Callable[[Rows, slice], None]) -> list[Task]:
            parts = blocks(self._meters, block_of(len(rows)))
            return [
                Task(_WORK * len(rows) * (part.stop - part.start), partial(learn, rows, part))
                for part in parts
            ]

        tasks = [
            *by_part(self._learn_errors),
            Task(_WORK * _FIT_READINGS * self._meters, self._errors.fit_power),
        ]
        return tasks + (by_part(self._learn_other) if self.other and rows.steps == 1 else [])

    def anchor(self, rows: Rows) -> Floats:
        """Move each level of other load to where new rows end. Returns each move, or NaN if none was seen."""
        if not self.other or not len(rows):
            return np.full(self._meters, np.nan)
        rows = rows[-(self.other.anchor_steps if rows.steps == 1 else rows.steps) :]
        parts = in_blocks(partial(self._other_kw, rows), self._meters, block_of(len(rows)), rows.threads)
        return self.other.anchor(np.hstack(parts))

    def _learn_errors(self, rows: Rows, meters: slice) -> None:
        reading_kw, class_kw, ambient_c = self._means(rows, meters)
        reading_kw[:, self._lively[meters]] = np.nan
        self._errors.update(reading_kw, class_kw, ambient_c, rows.steps, meters)

    def _learn_other(self, rows: Rows, meters: slice) -> None:
        assert self.other
        self.other.learn(self._other_kw(rows, meters), meters, self._lively[meters])

    def _other_kw(self, rows: Rows, meters: slice) -> Floats:
        reading_kw, class_kw, ambient_c = self._means(rows, meters)
        return reading_kw - (class_kw * self.factors(ambient_c)[:, None]).sum(axis=-1)

    def _cells(self, meters: slice) -> tuple[Ints, Floats, Ints, int]:
        """The arguments with which `Rows` adds up these meters' nameplate power, by meter and class."""
        order, bounds = self._fleet.by_substation
        loads = order[bounds[meters.start] : bounds[meters.stop]]
        cells = (self._fleet.substation_index[loads] - meters.start) * self._classes + self._class[loads]
        return loads, self.nameplate_kw, cells, (meters.stop - meters.start) * self._classes

    def _means(self, rows: Rows, meters: slice) -> tuple[Floats, Floats, Floats]:
        """Readings, nameplate power by class, and the weather, over each row as the caller gave it."""
        class_kw = rows.power_kw(*self._cells(meters))
        reading_kw, class_kw, ambient_c = (
            each[len(each) % rows.steps :].reshape(-1, rows.steps, *each.shape[1:]).mean(axis=1)
            for each in (
                rows.substation_kw[:, meters],
                class_kw.reshape(len(rows), -1, self._classes),
                rows.mean_ambient_c,
            )
        )
        return reading_kw, class_kw, ambient_c
