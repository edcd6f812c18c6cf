"""The exact check on the meters: reports give the true modes, and so what each meter should have read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.durations import steps_in
from aggregator.core.state import Stateful
from aggregator.core.threads import blocks, in_blocks
from aggregator.devices.fleet import Fleet
from aggregator.learning.checks.causes import Cause
from aggregator.learning.checks.diagnosis import (
    LEAST_LEARNT,
    Comparison,
    Verdict,
    deviation_kw,
    errors_cancel,
    judge,
)
from aggregator.learning.checks.misplaced import Misplaced
from aggregator.learning.checks.recent import RecentRows
from aggregator.learning.checks.series import LEAST_ROWS, count, is_spike, mean
from aggregator.learning.metering import Metering, Usual
from aggregator.learning.rows import Rows, block_of
from aggregator.learning.settings import LearningSettings

# Judgements, checked on the tuning runs.
_WINDOW_S = 900.0
_WINDOW_ROWS = (30, 360)  # the fewest and the most, whatever the step
_MOST_LAG_S = 120.0
_MOST_UNKNOWN = 0.3  # of a substation's rated power, for a row to be judged
_UNKNOWN_ERROR = 0.35  # of an unreported load's rating, when it is taken to be half on
_POWER_DRIFT = 0.02  # of the power, as the voltage moves it
_SPIKE = 6.0  # standard deviations from both neighbours, for a lone reading to be left out
_CHANCE = 1e-4  # that any meter fails a test while all are sound
_CHANCE_TO_STAY = 3e-3  # that a meter which has been mended stays aside
_LENIENCY_TO_RETURN = 0.5
_OWN_SLOPE_DOUBT = 0.4  # more for a meter than for the sum, since its few loads may be rated wrongly
_SLOPE_DOUBT = 0.12
_STEADIER = 0.6  # the other load of many homes has fewer lively spells than that of a few
_MOST_RISE = 2.0  # times its usual mean square: the most that a window of the sum teaches
_MEMORY_WINDOWS = 16


def window_rows(step_s: float) -> int:
    return round(min(steps_in(_WINDOW_S, step_s, _WINDOW_ROWS[0]), _WINDOW_ROWS[1]))


def most_lag(step_s: float) -> int:
    return round(min(steps_in(_MOST_LAG_S, step_s, 2), window_rows(step_s) / 4))


class Findings(NamedTuple):
    """By meter."""

    cause: Ints
    changed: Bools  # whether it is unlike its own past. If not, that past was no better.
    mistaught: Bools  # whether it agrees with the nameplates, and only what it once taught is wrong


class _Trial(NamedTuple):
    """What one judgement goes by."""

    usual: Usual
    before: Ints  # the causes so far
    most_lag: int


class ReportCheck(Stateful):
    """Keeps the latest readings beside the reported power, and judges each meter and their sum on them."""

    saved = {
        "readings": "_reading_kw",
        "nameplate": "_nameplate_kw",
        "unknown": "_unknown_kw",
        "windows": "_windows",
        "shared": "_shared",
        "sum_wander": "_sum_wander",
        "wander": "_wander",
        "misplaced": "misplaced",
    }

    def __init__(self, fleet: Fleet, settings: LearningSettings, metering: Metering) -> None:
        self._fleet = fleet
        self._settings = settings
        self._raw = settings.raw_meters
        self._metering = metering
        self.window = window_rows(settings.step_s)
        self._reading_kw, self._nameplate_kw, self._unknown_kw = (
            RecentRows(self.window, len(fleet.substations)) for _ in range(3)
        )
        # Means over sound windows, as shares of the variance that independent meters would give.
        self._windows = 0
        self._shared = 1.0  # of the sum's square
        self._sum_wander = 0.0  # of the square of the sum's mean
        self._wander = 0.0  # likewise, for a single meter
        self.misplaced = Misplaced(fleet, self.window, self._raw)

    @property
    def end(self) -> int:
        """The interval after the last that can be judged."""
        return self._reading_kw.end

    @property
    def reading_kw(self) -> Floats:
        """Those that can be judged."""
        return self._reading_kw.values

    def add(self, rows: Rows, follows: bool) -> None:
        """Take up to a window of rows. Where loads report in turn, the latest have to wait for more."""
        nameplate_kw, unknown_kw = self._metering.reported_kw(rows)
        is_known = unknown_kw <= _MOST_UNKNOWN * self._fleet.substation_rated_kw * (1 + (rows.steps > 1))
        if not is_known.any():
            return
        share = is_known.mean(axis=1)
        rows = rows[: np.flatnonzero(share >= min(0.5, share.max()))[-1] + 1]
        kept_reading, part = self._reading_kw.rows_for(rows.interval, follows)
        kept_nameplate, _ = self._nameplate_kw.rows_for(rows.interval, follows)
        kept_unknown, _ = self._unknown_kw.rows_for(rows.interval, follows)
        is_news = ~(unknown_kw[part] > kept_unknown)
        np.copyto(kept_nameplate, nameplate_kw[part], where=is_news)
        np.copyto(kept_unknown, unknown_kw[part], where=is_news)
        reading_kw = rows.substation_kw[part]
        np.copyto(kept_reading, reading_kw, where=is_known[part] & ~np.isnan(reading_kw))
        if rows.steps == 1 and len(kept_reading):
            self.misplaced.add(rows[part], follows, np.where(kept_unknown > 0, np.nan, kept_reading))

    def judge(self, before: Ints, ambient_c: float, timed: bool) -> Findings:
        """`before` has the causes so far. The rows are `timed` unless they gave only run times."""
        usual = self._metering.usual(ambient_c)
        trial = _Trial(usual, before, most_lag(self._settings.step_s) * timed)
        cause, changed = self._verdict(trial)
        mistaught = self._mistaught(trial, cause)
        if (cause == Cause.SOUND).all() and (before <= Cause.SUSPECT).all():
            self._learn(trial)
        cause[mistaught] = Cause.SOUND
        self.misplaced.follow(cause, before)
        self.misplaced.search(self._metering.nameplate_kw, usual.variance, cause)
        meters = self.misplaced.meters
        cause[meters] = np.maximum(cause[meters], Cause.MISPLACED)
        return Findings(cause, changed, mistaught)

    def _verdict(self, trial: _Trial) -> Verdict:
        """A fault that meters share may be too small to show at any one, so their sum is judged too."""
        verdicts = in_blocks(
            lambda part: judge(self._each(part, trial), self._raw, trial.most_lag),
            len(trial.before),
            block_of(self.window),
            self._settings.threads,
        )
        cause, changed = map(np.concatenate, zip(*verdicts, strict=True))
        passed = np.flatnonzero((cause == Cause.SOUND) & (count(self.reading_kw) > 0))
        if len(passed) > 1:
            cause[passed], changed[passed] = judge(self._sum(passed, trial), self._raw, trial.most_lag)
        compared = np.flatnonzero((cause <= Cause.DISAGREES) & (count(self.reading_kw) > 0))
        if len(compared) > 1 and trial.most_lag:
            cause[compared[self._errors_cancel(compared, trial)]] = Cause.MISPLACED
        return Verdict(cause, changed)

    def _mistaught(self, trial: _Trial, cause: Ints) -> Bools:
        """A fault that was there from the start has been learnt, and its repair looks like another."""
        usual = trial.usual
        failed = np.isin(cause, (Cause.DISAGREES, Cause.LIVELY))
        if not (failed.any() and (usual.bias_kw.any() or (usual.factor != 1).any())):
            return np.zeros_like(failed)
        # The variance was learnt with the fault too.
        variance = 2 * usual.variance / np.minimum(usual.factor, 1) ** 2
        nameplates = usual._replace(
            bias_kw=0 * usual.bias_kw, factor=np.ones_like(usual.factor), variance=variance
        )
        plain = trial._replace(usual=nameplates)
        agrees = failed & (self._verdict(plain).cause == Cause.SOUND)
        if not agrees.any():
            return agrees
        plain_misfit, learnt_misfit = (
            mean(deviation_kw(whole.reading_kw - whole.expected_kw, self._raw) ** 2)[0]
            for whole in (self._sum(np.flatnonzero(agrees), each) for each in (plain, trial))
        )
        return agrees & (plain_misfit < learnt_misfit / 2)

    def _each(self, meters: slice | Ints, trial: _Trial) -> Comparison:
        usual = trial.usual
        was_sound = trial.before[meters] == Cause.SOUND
        power_kw = self._nameplate_kw.values[:, meters] * usual.factor[meters].astype(np.float32)
        unknown_kw = self._unknown_kw.values[:, meters]
        rated_kw = self._fleet.substation_rated_kw[meters]
        load_kw = self._fleet.mean_rating_kw[meters]
        drift = 0.0 if self._raw else _POWER_DRIFT + float(usual.power_doubt)
        reading_kw = self.reading_kw[:, meters]
        spike_kw = _SPIKE * np.sqrt(usual.variance[meters] + load_kw**2)
        return Comparison(
            reading_kw=np.where(is_spike(reading_kw - power_kw, spike_kw), np.nan, reading_kw),
            expected_kw=power_kw + usual.bias_kw[meters].astype(np.float32),
            doubt_kw=_UNKNOWN_ERROR * unknown_kw + drift * power_kw,
            variance=usual.variance[meters],
            independent=np.full(len(rated_kw), self._independent(usual, self._wander)),
            learnt=usual.readings[meters],
            load_kw=load_kw,
            rated_kw=rated_kw,
            slope_doubt=_OWN_SLOPE_DOUBT + _SLOPE_DOUBT + usual.slope_doubt + 2 * mean(unknown_kw) / rated_kw,
            chance=np.where(was_sound, _CHANCE / len(trial.before), _CHANCE_TO_STAY),
            leniency=np.where(was_sound, 1.0, _LENIENCY_TO_RETURN),
            is_whole=mean(unknown_kw) < load_kw / 4,
            was_late=trial.before[meters] == Cause.LATE,
        )

    def _in_blocks(self, meters: Ints, trial: _Trial) -> Iterator[Comparison]:
        """So that a large fleet's rows are never all copied at once."""
        return (self._each(meters[part], trial) for part in blocks(len(meters), block_of(self.window)))

    def _errors_cancel(self, meters: Ints, trial: _Trial) -> Bools:
        parts_kw = [each.reading_kw - each.expected_kw for each in self._in_blocks(meters, trial)]
        all_sound = (trial.before[meters] == Cause.SOUND).all()
        chance = _CHANCE / len(trial.before) if all_sound else _CHANCE_TO_STAY
        return errors_cancel(parts_kw, self._fleet.mean_rating_kw[meters], chance)

    def _sum(self, meters: Ints, trial: _Trial) -> Comparison:
        totals = np.zeros((5, self.window, 1))
        for each in self._in_blocks(meters, trial):
            own_kw = each.reading_kw - each.expected_kw
            is_read = ~np.isnan(own_kw)
            if self._raw:  # or the sum would jump by a meter's other load whenever that was not read
                own_kw -= mean(own_kw)
            terms = each.expected_kw, own_kw, each.doubt_kw * is_read, each.variance * is_read, is_read
            totals += [np.nansum(term, axis=1, keepdims=True, dtype=float) for term in terms]
        expected_kw, residual_kw, doubt_kw, variance, read = totals
        usual = trial.usual
        shared = max(self._shared, 1.0)
        was_sound = (trial.before[meters] == Cause.SOUND).mean() >= 0.5
        unknown_kw = mean(self._unknown_kw.values)[meters]
        rated_kw = self._fleet.substation_rated_kw[meters]
        load_kw = self._fleet.mean_rating_kw[meters]
        figures = {
            "variance": shared * variance[read > 0].mean() + 1e-9,
            "independent": self._independent(usual, self._sum_wander / shared),
            "learnt": min(float(np.median(usual.readings[meters])), self._windows * self.window),
            "load_kw": load_kw.mean(),
            "rated_kw": _STEADIER * np.linalg.norm(rated_kw),
            "slope_doubt": _SLOPE_DOUBT + usual.slope_doubt + 2 * np.mean(unknown_kw / rated_kw),
            "chance": _CHANCE if was_sound else _CHANCE_TO_STAY,
            "leniency": 1.0 if was_sound else _LENIENCY_TO_RETURN,
            "is_whole": (unknown_kw < load_kw / 4).all(),
            "was_late": (trial.before[meters] == Cause.LATE).mean() > 0.5,
        }
        reading_kw = np.where(read > 0, expected_kw + residual_kw, np.nan)
        by_meter = {name: np.array([figure]) for name, figure in figures.items()}
        return Comparison(reading_kw, expected_kw, doubt_kw, **by_meter)

    def _independent(self, usual: Usual, wander: float) -> float:
        """The means of windows show slow errors that the correlation of one step does not."""
        return usual.independent if self._raw else min(usual.independent, 1 / max(self.window * wander, 1e-9))

    def _learn(self, trial: _Trial) -> None:
        """What a sound window shows of errors that are slow, or that meters share."""
        meters = np.flatnonzero(
            (count(self.reading_kw) >= LEAST_ROWS) & (trial.usual.readings >= LEAST_LEARNT)
        )
        if not len(meters):
            return
        whole = self._sum(meters, trial)
        total_kw = deviation_kw(whole.reading_kw - whole.expected_kw, self._raw)
        variance = whole.variance[0] / max(self._shared, 1.0)
        shared = mean(total_kw**2)[0] / variance
        if self._windows > 1:
            shared = min(shared, _MOST_RISE * max(self._shared, 1.0))
        each = next(self._in_blocks(meters, trial))
        wander = np.mean(mean(each.reading_kw - each.expected_kw) ** 2 / (each.variance + 1e-9))
        self._windows = min(self._windows + 1, _MEMORY_WINDOWS)
        self._shared += float(shared - self._shared) / self._windows
        self._sum_wander += float(mean(total_kw)[0] ** 2 / variance - self._sum_wander) / self._windows
        self._wander += float(wander - self._wander) / self._windows
