"""Which meters are set aside, and why."""

from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import Stateful
from aggregator.core.threads import blocks
from aggregator.devices.fleet import Fleet
from aggregator.learning.checks.at_reports import ReportCheck
from aggregator.learning.checks.at_steps import StepCheck, Twin
from aggregator.learning.checks.causes import Cause
from aggregator.learning.checks.diagnosis import LEAST_LEARNT
from aggregator.learning.history import NEVER
from aggregator.learning.metering import Metering
from aggregator.learning.rows import Rows
from aggregator.learning.settings import LearningSettings

# Judgements, fitted to no data.
_JUDGEMENTS = 6  # the most in a window, where reports come at every step
_PATIENCE = 2.5  # windows with no exact judgement, after which the twin alone can bring a meter back
_OTHER_UNITS = 20.0  # times its loads' rated power, which no net meter reads in kW


class MeterChecks(Stateful):
    """A reading can set a meter aside at once, and a report confirms that or brings the meter back.

    Attributes:
        cause: Each meter's `Cause`.
        aside_from: The step at which it was set aside.
        unread: The steps since it gave a reading that is not known to be wrong. It is −1 before the first.
        missing: Likewise, since it gave any.
        withheld: How many readings the estimator has not been given.
    """

    saved = {
        "cause": "cause",
        "aside_from": "aside_from",
        "unread": "unread",
        "missing": "missing",
        "withheld": "withheld",
        "undone": "_undone",
        "judged_at": "_judged_at",
        "calm": "_calm_steps",
        "judged_to": "_judged_to",
        "at_steps": "at_steps",
        "at_reports": "at_reports",
    }
    axes = {
        **dict.fromkeys(("cause", "aside_from", "undone", "judged_at", "calm"), ("reading",)),
        **dict.fromkeys(("unread", "missing"), ("substation",)),
    }

    def __init__(self, fleet: Fleet, settings: LearningSettings, metering: Metering) -> None:
        meters = len(fleet.substations)
        self._metering = metering
        self._most_kw = np.inf if settings.raw_meters else _OTHER_UNITS * fleet.substation_rated_kw
        self.at_reports = ReportCheck(fleet, settings, metering)
        self._window = self.at_reports.window
        self.at_steps = StepCheck(fleet.mean_rating_kw, len(fleet), self._window)
        self.cause: Ints = np.zeros(meters, dtype=np.int64)
        self.aside_from = np.full(meters, NEVER)
        self.unread = np.full(meters, -1)
        self.missing = np.full(meters, -1)
        self._undone = np.zeros(meters, dtype=bool)  # whether the estimator has been rid of its readings
        self._judged_at = np.full(meters, NEVER)
        self._calm_steps = np.zeros(meters, dtype=np.int64)
        self._judged_to = NEVER
        self.withheld = 0

    @property
    def aside(self) -> Bools:
        return self.cause != Cause.SOUND

    @property
    def wrong(self) -> Bools:
        """The readings of the other meters that are aside may well be true, and still count for limits."""
        return self.cause >= Cause.DISAGREES

    def at_step(self, now: int, reading_kw: Floats, net_kw: Floats, twin: Twin) -> tuple[Bools, Bools]:
        """Returns the readings to withhold, and the meters that have been set aside since the last step."""
        check = self.at_steps
        cause = self.cause.copy()
        was_sound = ~self.aside
        # Until something has been learnt of a meter, a gap may be its bias.
        has_usual = (self._judged_at > NEVER) & (self._metering.readings >= LEAST_LEARNT)
        has_usual |= check.learnt > self._window / 2
        # Meters that are all suspect stay in the sum, which has to learn how far the twin can be out.
        in_sum = was_sound if was_sound.any() else self.cause == Cause.SUSPECT
        suspect, outliers = (each & has_usual for each in check.suspect(net_kw, twin, in_sum))
        cause[suspect & was_sound] = Cause.SUSPECT
        cause[suspect & (np.abs(reading_kw) > self._most_kw)] = Cause.UNITS
        cause[check.frozen(reading_kw, twin)] = Cause.FROZEN
        is_read = ~np.isnan(reading_kw)
        if self.cause.any():
            self._calm_steps = np.where(check.is_calm & ~was_sound, self._calm_steps + is_read, 0)
            unjudged = now - np.maximum(self._judged_at, self.aside_from) > _PATIENCE * self._window
            cause[unjudged & (self._calm_steps > self._window / 2)] = Cause.SOUND
        self._set(cause, now)
        aside = self.aside
        self.unread = np.where(is_read & ~self.wrong, 0, self.unread + (self.unread >= 0))
        self.missing = np.where(is_read, 0, self.missing + (self.missing >= 0))
        if now % self._window == 1:  # where no report can judge a meter, its first gaps have to do
            unjudged = now - np.maximum(self._judged_at, 0) > self._window
            check.learn_gaps(unjudged, unjudged & ~aside)
            check.start_afresh(unjudged & ~has_usual)
        newly = aside & ~self._undone
        self._undone = aside
        withheld = aside | outliers
        self.withheld += int((withheld & is_read).sum())
        return withheld, newly

    @property
    def doubt_reports(self) -> bool:
        """Whether the fault may be in the reports' own times, since most meters are at odds with them."""
        return bool(np.isin(self.cause, (Cause.DISAGREES, Cause.LATE)).mean() > 0.5)

    def at_report(self, rows: Rows, now: int) -> Rows:
        """Judge the meters on these rows. Returns them without the readings that must teach nothing.

        Those of a meter that they bring back are among these, since the first few may still be wrong.
        """
        if np.isnan(rows.substation_kw).all():
            return rows
        wrong = self.wrong
        lively = self.cause == Cause.LIVELY
        # Windows end with the last row, and before the first step each leads up to the next.
        for part in reversed(blocks(len(rows), self._window)):
            self.at_reports.add(rows[len(rows) - part.stop : len(rows) - part.start], follows=now == 0)
            if now == 0 or self.at_reports.end - self._judged_to >= self._window / _JUDGEMENTS:
                self._judge(now, float(rows.mean_ambient_c[-1]), timed=rows.steps == 1)
                wrong = wrong | self.wrong
        self._metering.prepare(len(rows), self._window, lively | self.aside)
        return without_readings(rows, wrong)

    def _judge(self, now: int, ambient_c: float, timed: bool) -> None:
        before = self.cause
        self._judged_to = self.at_reports.end
        cause, changed, mistaught = self.at_reports.judge(before, ambient_c, timed)
        reading_kw = self.at_reports.reading_kw
        has_rows = ~np.isnan(reading_kw).all(axis=0)
        # Rows from before a meter was set aside cannot bring it back.
        is_current = (self.at_reports.end >= self.aside_from) & ~self.at_steps.is_repeating
        judged = has_rows & (is_current | (before == Cause.SOUND) | (cause != Cause.SOUND))
        # A window in which the fault ends shows its cause less clearly than the one before.
        is_vaguer = np.isin(cause, (Cause.LIVELY, Cause.DISAGREES)) & (before > Cause.MISPLACED)
        failed = judged & (cause != Cause.SOUND) & (before <= Cause.SUSPECT)
        from_the_start = failed & ~changed & (cause != Cause.LIVELY) & (now <= self._window)
        self._metering.unlearn(failed, mistaught | from_the_start)
        self._set(np.where(judged & ~is_vaguer, cause, before), now)
        self._judged_at[judged] = now
        sound = judged & ~self.aside & (before <= Cause.SUSPECT)
        self.at_steps.learn_repeats(sound, reading_kw)
        self.at_steps.learn_gaps(judged, sound)
        self.at_steps.learn_mistake(sound & (before == Cause.SUSPECT))
        # A report that is late says nothing of a gap that has opened since.
        is_late = self.at_reports.end < now
        self.at_steps.start_afresh(judged & ((before != Cause.SOUND) | (not is_late)))

    def _set(self, cause: Ints, now: int) -> None:
        self.aside_from = np.where(self.aside, self.aside_from, now)
        self.cause = cause


def without_readings(rows: Rows, meters: Bools) -> Rows:
    return replace(rows, substation_kw=np.where(meters, np.nan, rows.substation_kw)) if meters.any() else rows
