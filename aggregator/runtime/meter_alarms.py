"""The alarms that the checks on meters and clocks raise."""

import numpy as np

from aggregator.core.alarms import Alarms, named
from aggregator.core.arrays import Bools
from aggregator.core.durations import steps_in
from aggregator.devices.fleet import Fleet
from aggregator.devices.transformers import Limits
from aggregator.learning.checks.causes import WORDING, Cause
from aggregator.learning.reader import ReportReader

# Judgements, fitted to no data.
_SUSPECT_S = 600.0  # for which a report is awaited before the alarm. It is twice that if the gap has closed.
_SILENT_S = 300.0
_UNMETERED_S = 120.0  # for a limit. Lost readings seldom make so long a run.
_LEAST_STEPS = 3
_ODD_FACTOR = 0.25  # by which true power may differ from the nameplates with no alarm


class MeterAlarms:
    def __init__(self, fleet: Fleet, step_s: float, reader: ReportReader, alarms: Alarms) -> None:
        self._fleet = fleet
        self._step_s = step_s
        self._reader = reader
        self._alarms = alarms
        self._names = np.array(fleet.substations, dtype=object)

    def update(self, now: int, limits: Limits | None = None) -> None:
        """After a report, or at a step with its `limits`."""
        checks = self._reader.checks
        time_s = now * self._step_s
        if limits is None:
            self._show_power_factor(time_s)
        is_amiss = checks.cause.any() or checks.unread.any() or self._reader.clock.slow_steps
        if not (is_amiss or self._alarms.any_standing):
            return
        waits = (now - checks.aside_from) / self._steps(_SUSPECT_S)
        waited = (waits >= 2) | (
            (waits >= 1) & (checks.at_steps.is_far_out | ("meter_suspect" in self._alarms))
        )
        shown = np.where((checks.cause == Cause.SUSPECT) & ~waited, Cause.SOUND, checks.cause)
        for cause, wording in WORDING.items():
            message = f"The readings at {{}} {wording.finding}, and are set aside. {wording.cure}"
            self._show(wording.alarm, shown == cause, message, time_s)
        self._show_misplaced(time_s)
        self._show_clock(time_s)
        if limits is not None:
            silent = checks.missing >= self._steps(_SILENT_S)
            self._show(
                "meter_silent", silent, "No reading comes from {}. Check the meters and their links.", time_s
            )
            self._show_unmetered(now, limits)

    def _steps(self, seconds: float) -> float:
        return steps_in(seconds, self._step_s, _LEAST_STEPS)

    def _show(self, cause: str, meters: Bools, message: str, time_s: float) -> None:
        """The meters' names go in the message's braces."""
        if meters.any():
            names = self._names[meters]
            self._alarms.hold(cause, names, message.format(named(names)), time_s)
        else:
            self._alarms.clear(cause, time_s)

    def _show_unmetered(self, now: int, limits: Limits) -> None:
        unread = self._reader.checks.unread
        unmetered = unread >= self._steps(_UNMETERED_S)
        rests_on = "the fleet's estimated power"
        if other := self._reader.metering.other:
            unmetered |= np.isnan(other.level_kw) & (now >= _LEAST_STEPS)
            rests_on += ", and on any other load that was last seen, with a margin that grows"
        unmetered &= limits.members.sum(axis=0) > 0 if len(limits) else False
        message = (
            f"There is no sound reading at {{}}, so the limit there rests on {rests_on}. Check the meter."
        )
        self._show("limit_unmetered", unmetered, message, now * self._step_s)

    def _show_misplaced(self, time_s: float) -> None:
        misplaced = self._reader.checks.at_reports.misplaced
        if not len(misplaced.loads):
            self._alarms.clear("wrong_substation", time_s)
            return
        names = self._fleet.load[misplaced.loads]
        listed = self._names[self._fleet.substation_index[misplaced.loads]]
        moves = [
            f"{named([name])} is at {named([found])} and not {named([wrong])}"
            for name, found, wrong in zip(names, self._names[misplaced.found_at], listed, strict=True)
        ]
        more = f", and so on for {len(moves) - 20:,} more" * (len(moves) > 20)
        message = (
            "By the meters, some loads seem to be listed under the wrong substation: "
            f"{', '.join(moves[:20])}{more}. "
            "Correct the fleet table."
        )
        self._alarms.hold("wrong_substation", names, message, time_s)

    def _show_power_factor(self, time_s: float) -> None:
        """A meter whose scale has always been wrong cannot be told from ratings that are."""
        rated_kw = self._fleet.rated_kw
        factor = float(self._reader.metering.load_factors(np.nan) @ rated_kw / rated_kw.sum())
        if abs(factor - 1) <= _ODD_FACTOR * (0.8 if "power_factor" in self._alarms else 1):
            self._alarms.clear("power_factor", time_s)
            return
        message = (
            f"By the meters, the loads draw {factor:.0%} of their ratings, and the controller believes it. "
            "Check the meters' scale, and rated_kw in the fleet table."
        )
        self._alarms.hold("power_factor", [], message, time_s)

    def _show_clock(self, time_s: float) -> None:
        if not (slow_s := self._reader.clock.slow_steps * self._step_s):
            self._alarms.clear("report_clock", time_s)
            return
        message = (
            f"The reports' clock is about {abs(slow_s):g} s {'slow' if slow_s > 0 else 'fast'}, by the "
            "broadcasts and the meters. That is corrected, but check the loads' clocks, and age_steps."
        )
        self._alarms.hold("report_clock", [], message, time_s)
