"""Noticing what is wrong: predictions that keep missing the meters, silent loads, and unmet limits.

An alarm has one of these causes:

- `meter_frozen`: A meter repeats itself more than its noise and its rounding can explain.
- `meter_units`, `meter_sign`: Its readings are about a thousand times too large or too small, or are
  negative.
- `meter_late`: They follow the loads' own reports by some steps, or lead them.
- `meter_has_other_loads`: Power that is missing from one meter turns up at another.
- `wrong_substation`: These loads seem to be the reason. The message gives the substation at which each was
  found.
- `meter_disagrees`: A meter disagrees with the reports in some other way, such as a new offset or scale.
- `meter_suspect`: It has been far from the predicted power for ten minutes, and no report has yet said which
  is wrong.
- `other_load_lively`: A raw meter's other load changes too fast for the fleet to be seen, as with solar power
  under cloud.
- `meter_silent`: A meter has given no reading for five minutes.
- `limit_unmetered`: A substation with a limit has had no sound reading for two minutes.
- `power_factor`: By the meters, the loads' power is over 25% from their ratings. This is believed, and not
  set aside.
- `report_clock`: The reports' times are all out by the same amount, which is corrected.
- `loads_silent`: Loads have stopped reporting.
- `model_mismatch`: Predictions keep missing sound meters, so the controller leans on the meters.
- `delay`: The power follows the broadcasts later than the aggregator was told.
- `overload`: A limit was not expected to hold at some time in the last 15 minutes.
"""

from collections.abc import Callable

import numpy as np

from aggregator.core.alarms import Alarms, named
from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.cells import cell
from aggregator.core.durations import steps_in
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.devices.transformers import Limits, in_words

# What an estimator may miss by when all is well, from the tuning runs. The two add as variances.
_USUAL_SHARE = 0.025  # of the fleet's rated power
_USUAL_LOADS = 2.5  # mean ratings
# The rest are judgements, fitted to no data.
_MEMORY_S = 450.0  # of the misses
_LEAST_MEMORY = 10  # steps, so that no single reading starts the fallback
_MOST_MISS = 3.0  # times the usual squared miss: the most that one step counts for
_FALLBACK_ENDS = 0.5  # times the usual squared miss. It begins at 1.
_MISMATCH_S = 3600.0  # for which the model stays in doubt after the fallback
_FIRST_REPORT_S = 900.0  # the time between a load's reports, until they show another
_MISSED_REPORTS = 2.5  # such times, after which a load is silent
_LEAST_SILENCE_S = 600.0
_CLEARS_S = 900.0  # with no overload or fallback, so that its alarm does not come and go with the signal
_LEAST_OVERLOAD = 0.01  # of a load's rating
_CANNOT = "The running loads cannot be stopped: dead-bands, lockouts, opt-outs and min_band come first."


class HealthMonitor(Stateful):
    """Raises and clears their alarms, and keeps count.

    Attributes:
        meter_fallback: Whether predictions now miss the meters so far that the controller goes by the meters.
        fallback_steps: The steps in which they did.
        steps, decisions: The steps that were taken, and those in which the controller chose the broadcast.
        silent_loads: How many loads have stopped reporting.
        overload_steps: The steps in which a limit was not expected to hold.
        band_changes: How often a band has differed from that of the step before.
        awake_at: The step at which the last outage ended.
    """

    saved = {
        "leaning": "meter_fallback",
        "leaning_steps": "fallback_steps",
        "steps": "steps",
        "decisions": "decisions",
        "silent": "silent_loads",
        "miss_kw": "_miss_kw",
        "overload_steps": "overload_steps",
        "band_changes": "band_changes",
        "missing": "_miss_ratio",
        "period": "_report_steps",
        "awake_at": "awake_at",
        "calm_steps": "_steps_since_fallback",
        "fallback_at": "_fallback_at",
        "overloaded_at": "_overloaded_at",
    }

    def __init__(self, fleet: Fleet, step_s: float, alarms: Alarms) -> None:
        self._fleet = fleet
        self._step_s = step_s
        self._alarms = alarms
        self._usual_kw = float(
            np.hypot(_USUAL_SHARE * fleet.rated_kw.sum(), _USUAL_LOADS * fleet.rated_kw.mean())
        )
        self.memory = steps_in(_MEMORY_S, step_s, _LEAST_MEMORY)
        self._mismatch_steps = steps_in(_MISMATCH_S, step_s)
        self.meter_fallback = False
        self.fallback_steps = self.silent_loads = self.overload_steps = self.band_changes = self.awake_at = 0
        self.steps = self.decisions = 0
        self._overloaded_at = self._fallback_at = 0
        self._miss_kw = self._miss_ratio = 0.0
        self._report_steps = _FIRST_REPORT_S / step_s
        self._steps_since_fallback = self._mismatch_steps

    @property
    def model_mismatch(self) -> bool:
        """Whether the controller has fallen back on the meters lately."""
        return self._steps_since_fallback < self._mismatch_steps

    @property
    def _longest_silence(self) -> float:
        """The steps for which a load may say nothing."""
        return max(_MISSED_REPORTS * self._report_steps, _LEAST_SILENCE_S / self._step_s)

    def compare(self, error_kw: Floats, noise_kw: Floats, cause: Callable[[], str], now: int) -> None:
        """Take each substation's reading less what was predicted for it. NaN is missing."""
        if (read := ~np.isnan(error_kw)).any():
            squared = float(error_kw[read].sum()) ** 2
            usual = self._usual_kw**2 * read.mean() + 2 * float(np.sum(noise_kw[read] ** 2))
            self._miss_ratio += (min(squared / usual, _MOST_MISS) - self._miss_ratio) / self.memory
            self._miss_kw = float(np.sqrt(self._miss_kw**2 + (squared - self._miss_kw**2) / self.memory))
            self.meter_fallback = bool(self._miss_ratio > (_FALLBACK_ENDS if self.meter_fallback else 1.0))
        self.fallback_steps += self.meter_fallback
        self._steps_since_fallback = 0 if self.meter_fallback else self._steps_since_fallback + 1
        if not (self.meter_fallback and read.any()):
            return
        self._fallback_at = now
        if "model_mismatch" not in self._alarms:
            found = f"The predicted power keeps missing the meters, by about {cell(self._miss_kw)} kW."
            self._alarms.hold("model_mismatch", [], f"{found} {cause()}", now * self._step_s)

    def forget_misses(self) -> None:
        """A meter that has been set aside may have caused them."""
        self.meter_fallback = False
        self._miss_kw = self._miss_ratio = 0.0
        self._steps_since_fallback = self._mismatch_steps

    def reported(self, waits: Ints) -> None:
        """Take the steps since the last report, of each load that has just sent another."""
        if len(waits):
            share = len(waits) / len(self._fleet)
            self._report_steps += (float(np.median(waits)) - self._report_steps) * share / 2

    def is_silent(self, heard_at: Ints, now: int) -> Bools:
        return now - np.maximum(heard_at, self.awake_at) > self._longest_silence

    def count_step(self, heard_at: Ints, now: int) -> None:
        self.steps += 1
        time_s = now * self._step_s
        if (now - self._overloaded_at) * self._step_s > _CLEARS_S:
            self._alarms.clear("overload", time_s)
        if (now - self._fallback_at) * self._step_s > _CLEARS_S:
            self._alarms.clear("model_mismatch", time_s)
        silent = self._fleet.load[self.is_silent(heard_at, now)]
        self.silent_loads = len(silent)
        if not self.silent_loads:
            self._alarms.clear("loads_silent", time_s)
            return
        message = (
            f"{self.silent_loads:,} of {len(self._fleet):,} loads have stopped reporting, such as "
            f"{named(silent[:3])}: nothing has come for {self._longest_silence * self._step_s / 60:.0f} "
            "minutes. Their states are only predicted. Check their connections."
        )
        self._alarms.hold("loads_silent", silent, message, time_s)

    def count_overload(self, overload_kw: float, left: Limits, heeds_limits: bool, now: int) -> None:
        """Take the power that is expected above the limits, and what is expected to be `left` of each."""
        if overload_kw <= _LEAST_OVERLOAD * self._fleet.mean_rating_kw.min():
            return
        self.overload_steps += 1
        self._overloaded_at = now
        worst = left.groups[left.kw.argmin()]
        ignored = 'This controller ignores limits. Choose the controller "zones".'
        message = (
            f"Limits are not met, by about {cell(overload_kw)} kW in all, and most at {in_words(worst)!r}. "
            f"{_CANNOT if heeds_limits else ignored}"
        )
        self._alarms.hold("overload", worst, message, now * self._step_s)

    def likely_cause(self, bands: Floats, miss_rate: float, learning: str, has_learnt: bool) -> str:
        """Why predictions miss, by the latest `bands`, and by whether any load has left its given model."""
        if "delay" in self._alarms:
            return "Broadcasts or readings are late, which is the likely cause."
        if self.silent_loads > 0.1 * len(self._fleet):
            return "Many loads have stopped reporting, which is the likely cause."
        if np.mean(bands[..., 1] - bands[..., 0] < 0.3) > 0.7:
            return "The set-point is at the end of the fleet's reach, where loads switch too fast to follow."
        if miss_rate > 0.3:
            return f"Loads seem to ignore {miss_rate:.0%} of broadcasts. Check their links and lockouts."
        if learning == "off":
            return 'The fleet\'s parameters are probably wrong. Set learning to "adaptive" to learn them.'
        if not has_learnt:
            return (
                "The fleet's parameters may be wrong, and no report has shown how: "
                "send each report's history. "
                'If the readings include other load, give meter="raw". If steps were missed, call skip.'
            )
        return (
            "The loads may have changed since their last report, or steps were missed without a call to skip."
        )
