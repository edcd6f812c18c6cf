"""From readings to the fleet's power: each load's true rating, and what else each meter sees."""

from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.devices.presets import classes_of
from aggregator.runtime import other_load
from aggregator.runtime.meter_errors import MeterErrors
from aggregator.runtime.options import Options
from aggregator.runtime.rows import Rows

_GUESSED_NOISE = 0.05  # of a substation's rated power, until reports tell
_KETTLE = 0.1  # of a load's rating: other load's rare jumps are far larger than its variance suggests


class Metering(Stateful):
    """`other`, the other load, exists only where the meters are raw."""

    saved = {"meters": "_errors", "other_load": "other"}

    def __init__(self, fleet: Fleet, options: Options, noise_kw: Floats | None) -> None:
        self._fleet, self._options, rated_kw = fleet, options, fleet.substation_rated_kw
        classes, self._class = np.unique(classes_of(fleet), return_inverse=True)
        prior = (_GUESSED_NOISE * rated_kw, 1) if noise_kw is None else (noise_kw, 10)
        self._prior_kw = prior[0]
        self._errors = MeterErrors(*prior, rated_kw, len(classes), options.meter == "raw")
        self.other = other_load.OtherLoad(rated_kw, noise_kw) if options.meter == "raw" else None
        self._cell, self._shape = (
            fleet.substation_index * len(classes) + self._class,
            (len(rated_kw), len(classes)),
        )

    def factors(self, ambient_c: Floats) -> Floats:
        """True over nameplate power, with a last axis of classes."""
        return self._errors.factors(ambient_c)

    def power_kw(self, ambient_c: float) -> Floats:
        """What each load draws when it is on."""
        return self._fleet.rated_kw * self._errors.factors(ambient_c)[self._class]

    def fleet_kw(self, rows: Rows) -> Floats:
        """The whole fleet's true power in each row that has its place in the aggregator's record."""
        class_kw = rows.on @ (self._fleet.rated_kw[:, None] * np.eye(self._shape[1])[self._class])
        return (class_kw * self.factors(rows.ambient_c.mean(axis=1))).sum(axis=1) + 0 * rows.band[:, 0, 0]

    def model(self) -> tuple[dict[str, Any], Floats]:
        """The meters' fields of a `Model`, and the bias of each."""
        bias_kw, noise_kw, correlation = self._errors.learnt()
        white_kw = 0 * noise_kw
        if self.other:
            (noise_kw, white_kw), correlation = self.other.learnt(), other_load.CORRELATION
            bias_kw, white_kw = 0 * bias_kw, np.hypot(white_kw, _KETTLE * self._fleet.mean_rating_kw)
        elif not self._options.estimator.learn_noise:
            bias_kw, noise_kw, correlation = 0 * bias_kw, self._prior_kw, 0.0
        return {
            "meter_noise_kw": noise_kw,
            "meter_correlation": correlation,
            "meter_white_kw": white_kw,
        }, bias_kw

    def read(self, rows: Rows) -> Floats:
        """Learn from new rows. Returns how far each level of other load moved, or NaN where none was seen."""
        unmoved = np.full(self._shape[0], np.nan)
        learns = self._options.estimator.learn_noise or self._options.learning != "off"
        if np.isnan(rows.substation_kw).all() or not (learns or self.other):
            return unmoved
        cells = self._shape[0] * self._shape[1]
        class_kw = np.array([np.bincount(self._cell, self._fleet.rated_kw * on, cells) for on in rows.on])
        reading_kw, class_kw, ambient_c = (
            each[len(each) % rows.steps :].reshape(-1, rows.steps, *each.shape[1:]).mean(axis=1)
            for each in (rows.substation_kw, class_kw.reshape(-1, *self._shape), rows.ambient_c.mean(axis=1))
        )
        if learns:
            self._errors.update(reading_kw, class_kw, ambient_c, rows.steps)
            self._errors.fit_power()
        if not self.other:
            return unmoved
        other_kw = reading_kw - (class_kw * self._errors.factors(ambient_c)[:, None]).sum(axis=-1)
        if rows.steps == 1:
            self.other.learn(other_kw)
        return self.other.anchor(other_kw if rows.steps == 1 else other_kw[-1:])
