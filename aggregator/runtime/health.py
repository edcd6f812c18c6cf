"""Noticing what is wrong: predictions that keep missing the meters, silent loads, and unmet limits."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.durations import steps_in
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet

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
_FIRST_READING = 3  # steps, by which a raw meter should have given one
_LEAST_OVERLOAD = 0.01  # of a load's rating
_CANNOT = "The running loads cannot be stopped: dead-bands, lockouts, opt-outs and min_band come first."


class HealthMonitor(Stateful):
    """Says once what is wrong, and keeps count.

    Attributes:
        meter_fallback: Whether predictions now miss the meters so far that the controller goes by the meters.
        fallback_steps: The steps in which they did.
        steps, decisions: The steps that were taken, and those in which the controller chose the broadcast.
        silent_loads: How many loads have stopped reporting.
        overload_steps: The steps in which a limit was not expected to hold.
        band_changes: How often a band has differed from that of the step before.
        awake_at: The step at which the last outage ended.
        warnings: Those so far, each of which is given once.
    """

    saved = {
        "leaning": "meter_fallback",
        "leaning_steps": "fallback_steps",
        "steps": "steps",
        "decisions": "decisions",
        "silent": "silent_loads",
        "said": "warnings",
        "miss_kw": "_miss_kw",
        "overload_steps": "overload_steps",
        "band_changes": "band_changes",
        "missing": "_miss_ratio",
        "period": "_report_steps",
        "awake_at": "awake_at",
        "calm_steps": "_steps_since_fallback",
        "warned": "_topics",
    }

    def __init__(self, fleet: Fleet, step_s: float, warn: Callable[[str], None]) -> None:
        self._fleet = fleet
        self._step_s = step_s
        self._warn = warn
        self._usual_kw = float(
            np.hypot(_USUAL_SHARE * fleet.rated_kw.sum(), _USUAL_LOADS * fleet.rated_kw.mean())
        )
        self.memory = steps_in(_MEMORY_S, step_s, _LEAST_MEMORY)
        self._mismatch_steps = steps_in(_MISMATCH_S, step_s)
        self.meter_fallback = False
        self.fallback_steps = self.silent_loads = self.overload_steps = self.band_changes = self.awake_at = 0
        self.steps = self.decisions = 0
        self.warnings: list[str] = []
        self._topics: list[str] = []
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

    def compare(self, error_kw: Floats, noise_kw: Floats, cause: Callable[[], str]) -> None:
        """Take each substation's reading less what was predicted for it. NaN is missing."""
        if (read := ~np.isnan(error_kw)).any():
            squared = float(error_kw[read].sum()) ** 2
            usual = self._usual_kw**2 * read.mean() + 2 * float(np.sum(noise_kw[read] ** 2))
            self._miss_ratio += (min(squared / usual, _MOST_MISS) - self._miss_ratio) / self.memory
            self._miss_kw = float(np.sqrt(self._miss_kw**2 + (squared - self._miss_kw**2) / self.memory))
            self.meter_fallback = bool(self._miss_ratio > (_FALLBACK_ENDS if self.meter_fallback else 1.0))
        self.fallback_steps += self.meter_fallback
        self._steps_since_fallback = 0 if self.meter_fallback else self._steps_since_fallback + 1
        if self.meter_fallback and "missing" not in self._topics:
            found = f"The predicted power keeps missing the meters, by about {self._miss_kw:.3g} kW."
            self._say("missing", f"{found} {cause()}")

    def reported(self, waits: Ints) -> None:
        """Take the steps since the last report, of each load that has just sent another."""
        if len(waits):
            share = len(waits) / len(self._fleet)
            self._report_steps += (float(np.median(waits)) - self._report_steps) * share / 2

    def is_silent(self, heard_at: Ints, now: int) -> Bools:
        return now - np.maximum(heard_at, self.awake_at) > self._longest_silence

    def count_silent(self, heard_at: Ints, now: int) -> None:
        silent = np.flatnonzero(self.is_silent(heard_at, now))
        self.silent_loads = len(silent)
        if self.silent_loads and "silent" not in self._topics:
            names = ", ".join(repr(str(name)[:40]) for name in self._fleet.load[silent[:3]])
            self._say(
                "silent",
                f"{self.silent_loads:,} of {len(self._fleet):,} loads have stopped reporting, such as "
                f"{names}: nothing has come for {self._longest_silence * self._step_s / 60:.0f} minutes. "
                "Their states are only predicted. Check their connections.",
            )

    def count_overload(self, overload_kw: float, where: Callable[[], str], heeds_limits: bool) -> None:
        """Take the power that is expected above the limits."""
        if overload_kw > _LEAST_OVERLOAD * self._fleet.mean_rating_kw.min():
            self.overload_steps += 1
            if "limits" not in self._topics:
                ignored = 'This controller ignores limits. Choose the controller "zones".'
                amount = f"Limits are not met, by about {overload_kw:.3g} kW in all"
                self._say(
                    "limits", f"{amount}, and most at {where()!r}. {_CANNOT if heeds_limits else ignored}"
                )

    def check_read(self, unread: Bools, now: int) -> None:
        """Take the limited substations whose raw meters have not yet shown their other load."""
        if unread.any() and now >= _FIRST_READING and "unread" not in self._topics:
            name = self._fleet.substations[unread.argmax()][:40]
            cure = "so its limit counts the fleet's power alone. Check the meter."
            self._say("unread", f"The raw meter at {name!r} has given no reading, {cure}")

    def _say(self, topic: str, text: str) -> None:
        self._topics.append(topic)
        self.warnings.append(text)
        self._warn(text)


def likely_cause(health: Mapping[str, Any], learning: str, bands: Floats) -> str:
    """Why predictions miss, from `Aggregator.health` and the latest bands."""
    loads = sum(health["loads_by_model"].values())
    if health["silent_loads"] > 0.1 * loads:
        return "Many loads have stopped reporting, which is the likely cause."
    if np.mean(bands[..., 1] - bands[..., 0] < 0.3) > 0.7:
        return "The set-point is at the end of the fleet's reach, where loads switch too fast to follow."
    if health["miss_rate"] > 0.3:
        return (
            f"Loads seem to ignore {health['miss_rate']:.0%} of broadcasts. Check their links and lockouts."
        )
    if learning == "off":
        return 'The fleet\'s parameters are probably wrong. Set learning to "adaptive" to learn them.'
    if health["loads_by_model"]["given"] == loads:
        return (
            "The fleet's parameters may be wrong, and no report has shown how: send each report's history. "
            'If the readings include other load, give meter="raw". If steps were missed, call skip.'
        )
    return "The loads may have changed since their last report, or steps were missed without a call to skip."
