"""The service's rolling plan. It is made in a thread, so that no band waits for it."""

import datetime as dt
import threading
import time
from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.calendar import Calendar
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError
from aggregator.core.kind import build, call
from aggregator.devices.transformers import Limits
from aggregator.io.formats.signal import SignalFile, read_signal
from aggregator.live.notices import Notices
from aggregator.live.payloads import iso
from aggregator.live.service.events import Events
from aggregator.live.service.forecasts import Forecasts, points_in
from aggregator.live.service.settings import ServiceKeys
from aggregator.markets.bids import Bids
from aggregator.markets.interface import Setup, Terms
from aggregator.markets.synthetic import synthetic_signal
from aggregator.planning.forecast import Forecast
from aggregator.planning.market import blocks_of
from aggregator.planning.plan import WISHES, Plan
from aggregator.planning.posing import Rules
from aggregator.planning.rolling import Planner
from aggregator.planning.sample import Sample
from aggregator.runtime.aggregator import Aggregator
from aggregator.runtime.snapshot import Snapshot
from aggregator.solving.backend import Solver
from aggregator.solving.by_name import backend_of

_LEAD_S = 60.0  # before its first block, a plan is begun
_FIRST_LEAD_S = 15.0  # the same where no bid is in force, so that the fleet is not left idle for long
_BLIND_S = 4 * 3600.0  # the horizon with no forecast


class Plans:
    """In lockstep time stands still, so there each step waits for its plan.

    Attributes:
        unmet: The wishes that the latest plan misses.
        seconds: How long it took.
    """

    def __init__(self, keys: ServiceKeys, forecasts: Forecasts, notices: Notices) -> None:
        assert keys.plan
        backend_of(Solver(keys.plan.solver))
        self._keys, self._own, self._forecasts, self._notices = keys, keys.plan, forecasts, notices
        self._waits = keys.clock != "wall"
        self._signal = self._read_sample() if keys.market.has_signal else None
        self._thread: threading.Thread | None = None
        self._made: tuple[Planner, Plan] | Exception | None = None
        self._start_s = -np.inf  # of the last plan that was begun
        self._is_pooled = False
        self.unmet: list[dict] = []
        self.seconds = 0.0

    def advance(
        self, time_s: float, bids: Bids, aggregator: Aggregator, ambient_c: float, events: Events
    ) -> Bids | None:
        """Begin a plan if one is due. Returns the bids, if a plan has just changed them."""
        if not self._thread and (start_s := self._due(time_s, bids)) is not None:
            self._start_s, self._made = start_s, None
            arguments = bids, aggregator.snapshot(ambient_c), self._forecast(time_s, ambient_c, events)
            self._thread = threading.Thread(target=self._make, args=arguments, daemon=True)
            self._thread.start()
        if self._thread and self._waits:
            self._thread.join()
        if not self._thread or self._thread.is_alive():
            if self._thread and time_s >= self._start_s:
                self._notices.warn(
                    "plan", f"The plan from {iso(self._start_s)} is late, so the last one stands."
                )
            return None
        self._thread = None
        return self._taken(time_s, bids)

    def _due(self, time_s: float, bids: Bids) -> float | None:
        """Where the next plan begins, if it is time to make it."""
        step_s = self._keys.step_s
        edges_s, block = self._periods(time_s)
        next_s = float(edges_s[np.argmax(block != block[0])] if block[-1] != block[0] else edges_s[-1])
        is_idle = bool(np.isnan(bids.at(time_s).start_s))
        if self._waits:
            is_new = not edges_s[0] <= self._start_s <= time_s and (is_idle or time_s - edges_s[0] < step_s)
            return (time_s if is_idle else float(edges_s[0])) if is_new else None
        lead_s = max(_LEAD_S, 2 * step_s) + 2 * self.seconds
        if next_s - time_s <= lead_s:
            return None if self._start_s == next_s else next_s
        is_tried = abs(time_s - self._start_s) < _LEAD_S or self._start_s > time_s
        soon_s = time_s + step_s * np.ceil((_FIRST_LEAD_S + 2 * self.seconds) / step_s)
        return float(soon_s) if is_idle and not is_tried else None

    def _count(self, terms: Terms) -> int:
        """The periods in the horizon, which must reach blocks that are still open."""
        horizon_s = max(3600 * self._own.horizon_h, terms.notice_s + 2 * 3600 * terms.block_h)
        return int(np.ceil(horizon_s / terms.period_s))

    def _periods(self, time_s: float) -> tuple[Floats, Floats]:
        """The edges of those in the horizon, from the one with this time, and each one's block."""
        terms = self._keys.terms_at(time_s)
        first_s = self._keys.period_start(time_s)
        since_s = terms.period_s * np.arange(self._count(terms) + 1)
        block = blocks_of(Calendar.of(first_s, self._keys.zone), since_s[:-1], terms.block_h)
        return first_s + since_s, block  # type: ignore[return-value]

    def _forecast(self, time_s: float, ambient_c: float, events: Events) -> Forecast:
        """It ends where the weather or the prices do."""
        edges_s, block = self._periods(self._start_s)
        edges_s[0] = self._start_s
        forecast_c = self._forecasts.ambient_c(points_in(edges_s)).mean(axis=1)
        error_c = np.nan_to_num(self._forecasts.ambient_c(np.array([time_s]))[0] - ambient_c)
        tariff = self._forecasts.tariff(edges_s, events.prices, guesses=True)
        lacking = ["prices"] * self._forecasts.expects(tariff)
        if np.isnan(forecast_c[0]):
            lacking.append("weather forecast")
            forecast_c, error_c = np.where(edges_s[:-1] - edges_s[0] < _BLIND_S, ambient_c, np.nan), 0.0
        known = [forecast_c, *(tariff.prices or {}).values(), tariff.energy_price]
        is_known = np.logical_and.accumulate(
            ~np.isnan([each for each in known if each is not None]).any(axis=0)
        )
        closed_s = self._keys.terms_at(time_s).notice_s * (not self._waits)
        if not lacking and edges_s[is_known.sum()] <= self._start_s + closed_s:
            lacking.append("forecast or prices for any block that is still open")
        text = f"The plan from {iso(self._start_s)} has no {' and no '.join(lacking)}."
        self._notices.warn("no_forecast", f"{text} Send them, or give a file." if lacking else None)
        forecast = Forecast(edges_s[:-1], np.diff(edges_s), block, forecast_c, tariff)  # type: ignore[arg-type]
        return forecast.take(is_known).corrected(float(error_c))

    def _make(self, bids: Bids, snapshot: Snapshot, forecast: Forecast) -> None:
        began = time.monotonic()
        try:
            rules = self._rules(forecast.start_s[0])
            planner = Planner(rules, self._count(rules.terms))
            planner.bids = bids if self._waits else _with_closed_blocks(bids, forecast, rules.terms.notice_s)
            planner.is_pooled = self._is_pooled
            names = snapshot.fleet.substations
            limits = Limits.of({(k,): kw for k, kw in self._keys.limit_kw.items() if k in names}, names)
            self._made = planner, planner.plan(snapshot, forecast, limits, forecast.start_s[0])
        except Exception as error:
            self._made = error
        self.seconds = time.monotonic() - began

    def _taken(self, time_s: float, before: Bids) -> Bids | None:
        if not isinstance(made := self._made, tuple):
            why = f"failed ({made if isinstance(made, InputError) else repr(made)})"
        elif made[1].bids is None:
            why = f"was not solved ({made[1].outcome.status})"
        elif time_s > self._start_s and not self._waits:
            why = f"took {self.seconds:.0f} s, and came after its block had begun"
        else:
            planner, plan = made
            planner.accept(plan)
            self._is_pooled, self.unmet = planner.is_pooled, list(plan.unmet)
            self._notices.warn("plan", None)
            self._notices.warn("unmet", _in_words(planner.unmet[0]) if planner.unmet else None)
            beyond = before.take(before.start_s > planner.bids.start_s[-1])  # offers outlast a short forecast
            return planner.bids.then(beyond) if len(beyond.start_s) else planner.bids
        self._notices.fault(
            "plan", f"The plan from {iso(self._start_s)} {why}. The last one stands.", lasts=True
        )
        return None

    def _rules(self, time_s: float) -> Rules:
        keys, terms = self._keys, self._keys.terms_at(time_s)
        steps = 1 if self._signal is None else len(self._signal)
        setup = Setup(keys.step_s, steps, dt.datetime.fromtimestamp(0, keys.zone))
        product, sample = build(keys.market.chosen, setup, keys.market.settings_for()), None
        if self._signal is not None:
            signal = call(product, "request", self._signal.copy())
            sample = Sample(signal, product, keys.bid, terms.period_s, terms.direction)
        return Rules(product, terms, keys.bid, self._own, sample, keys.comfort_share, rolls=True)

    def _read_sample(self) -> Floats:
        keys, day = self._keys, self._keys.steps_in(DAY_S)
        if not self._own.signal_file:
            self._notices.note(
                ["The plan's sample of the signal is synthetic. Give yours in plan.signal_file."]
            )
            return synthetic_signal(0, keys.step_s, day, "lively")
        file = SignalFile.model_validate({"file": self._own.signal_file})
        sample = read_signal(file, keys.step_s, keys.steps_in(3600), day, keys.market.chosen.full_at_hz)
        self._notices.note(sample.notes)
        return sample.values


def _in_words(unmet: dict) -> str:
    missed, unit = WISHES[unmet["wish"]]
    return f"{missed} from {iso(unmet['start_s'])}, by {unmet['amount']:,.1f} {unit}."


def _with_closed_blocks(bids: Bids, forecast: Forecast, notice_s: float) -> Bids:
    """With an empty bid for each block whose notice has run out with no offer."""
    begins_s = forecast.begins_s(forecast.block)
    held = bids.at(forecast.start_s)
    is_kept = (begins_s - notice_s < forecast.start_s[0]) | ~np.isnan(held.start_s)
    held = replace(held, start_s=forecast.start_s, duration_s=forecast.duration_s).take(is_kept)
    return bids.then(held) if is_kept.any() else bids
