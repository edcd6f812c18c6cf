"""From a step's raw readings to those that the estimator may use, and to what they leave of the limits."""

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.errors import warn_caller
from aggregator.devices.fleet import Fleet
from aggregator.devices.transformers import Limits
from aggregator.estimators.messages import Model, reading_noise_kw
from aggregator.learning.checks.at_steps import Twin
from aggregator.learning.history import History
from aggregator.learning.reader import ReportReader

# Judgements, fitted to no data.
_WILD_NOISES = 8  # a reading is wild if it is beyond its loads' range by their rating and this many σv
_TANKS_DOUBT = 2.0  # of their rating. The twin has only their mean draws, which switch them all too late.
_WRONG_MODES = 2.0  # the share of the twin's modes that are wrong, for each dead-band of its spread


class Readings:
    """`bias_kw` is each meter's bias, which goes with the present model."""

    def __init__(self, fleet: Fleet, reader: ReportReader, history: History, bias_kw: Floats) -> None:
        self._fleet = fleet
        self._checks = reader.checks
        self._other = reader.metering.other
        self._history = history
        self.bias_kw = bias_kw

    def check(self, raw_kw: Floats, model: Model, twin_on: Bools, spread: Floats) -> tuple[Bools, Bools]:
        """As `MeterChecks.at_step`, for a twin with these modes, and this `spread` of its SOCs."""
        wrong = np.minimum(_WRONG_MODES * spread, 0.5) + _TANKS_DOUBT * self._fleet.is_tank
        twin = Twin(
            power_kw=self._fleet.sum_by_substation(model.power_kw * twin_on),
            doubtful_kw=self._fleet.sum_by_substation(model.power_kw * wrong),
            noise_variance=reading_noise_kw(model) ** 2,
            white_variance=(1 - model.meter_correlation) * model.meter_noise_kw**2 + model.meter_white_kw**2,
        )
        return self._checks.at_step(self._history.now, raw_kw, self._net_kw(raw_kw), twin)

    def take(self, raw_kw: Floats, model: Model) -> tuple[Floats, Floats]:
        """The readings less bias and other load, and as they came. Those known to be wrong are left out."""
        is_wrong = self._checks.wrong
        rated_kw = self._fleet.substation_rated_kw
        readings_kw = self._net_kw(raw_kw)
        reach_kw = rated_kw + _WILD_NOISES * reading_noise_kw(model)
        wild = ((readings_kw < -reach_kw) | (readings_kw > rated_kw + reach_kw)) & ~is_wrong
        tamed_kw = raw_kw
        if wild.any():
            cure = "" if self._other else ' If it includes other load, give meter="raw".'
            warn_caller(f"A reading far beyond its loads' rated power was skipped. Is it in kW?{cure}")
            if self._other:  # clipped, and not dropped, so that a true jump in other load is still followed
                clipped_kw = self._other.level_kw + np.clip(readings_kw, -reach_kw, rated_kw + reach_kw)
                tamed_kw = np.where(wild, clipped_kw, raw_kw)
        self._history.add_readings(np.where(self._checks.aside, raw_kw, tamed_kw))
        readings_kw[wild | is_wrong] = np.nan
        return readings_kw, np.where(is_wrong, np.nan, tamed_kw)

    def less_other_load(self, limits: Limits, raw_kw: Floats, model: Model, on: Floats) -> Limits:
        """Follow the other load behind raw meters. Returns what it, or a bias, leaves of the limits."""
        if not (other := self._other):
            return limits.less(self.bias_kw)
        other.follow(raw_kw - self._fleet.sum_by_substation(model.power_kw * on))
        if not len(limits):
            return limits
        return limits.less(np.nan_to_num(other.level_kw) + other.margin_kw(self._checks.unread))

    def _net_kw(self, raw_kw: Floats) -> Floats:
        return raw_kw - (self._other.level_kw if self._other else self.bias_kw)
