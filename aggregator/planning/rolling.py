"""The plan that is made again before each block, and keeps what has been promised."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S
from aggregator.core.state import Stateful
from aggregator.devices.transformers import Limits
from aggregator.markets.bids import Bids
from aggregator.planning.forecast import Forecast
from aggregator.planning.outlook import outlook_of
from aggregator.planning.plan import Plan, make_plan
from aggregator.planning.posing import Posing, Rules
from aggregator.runtime.snapshot import Snapshot
from aggregator.solving.outcome import count


class Planner(Stateful):
    """`plan` changes nothing, so it may run in another thread. `accept` then takes its result.

    Attributes:
        bids: Those of the blocks that have begun, and then those of the latest plan.
        unmet: The wishes that were missed in the blocks that have begun, as in `Plan`.
        is_pooled: Whether the fleet has been found too small to bid alone.
        on_problem: Called with each plan's MILP.
    """

    def __init__(self, rules: Rules, periods: int) -> None:
        """No forecast will have more than so many `periods`."""
        self.rules = rules
        self.bids = Bids.none()
        self.unmet: list[dict[str, Any]] = []
        self.solves = Counter[str]()
        self.on_problem: Callable[[Any], None] | None = None
        self._periods = periods
        self.is_pooled = False

    def plan(self, snapshot: Snapshot, forecast: Forecast, limits: Limits, now_s: float) -> Plan:
        outlook = outlook_of(snapshot, forecast, limits, forecast.start_s[0] - now_s)
        today = (self.bids.start_s > now_s - DAY_S) & (self.bids.start_s < forecast.start_s[0])
        peak_kw = float(np.fmax.reduce(self.bids.left_alone_kw[today], initial=0.0))
        posing = Posing(
            self.rules, forecast, outlook, np.empty(0), snapshot.comfort_share, peak_kw, self.is_pooled
        )
        posing = replace(posing, promised_kw=self._promised_kw(posing, now_s))
        if self.on_problem:
            self.on_problem(posing.milp(self._periods))
        return make_plan(posing, self._periods)

    def accept(self, plan: Plan) -> None:
        """After a failure the last plan stands. Where there is none, the fleet is left alone."""
        self.solves += count([plan.outcome])
        if plan.bids is None:
            return
        forecast = plan.posing.forecast
        self.bids = self.bids.then(plan.bids)
        self.is_pooled = plan.posing.is_pooled and bool(plan.bids.capacity_kw.any())
        last_s = forecast.start_s[forecast.block == forecast.block[0]][-1]
        self.unmet += [each for each in plan.unmet if each["start_s"] <= last_s or not self.rules.rolls]

    def get_state(self) -> dict[str, Any]:
        rest = {"unmet": self.unmet, "solves": self.solves, "is_pooled": self.is_pooled}
        return self.bids.columns | {"rest": np.array(json.dumps(rest))}

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        self.bids = Bids.from_columns(arrays)
        rest = json.loads(str(arrays["rest"]))
        self.unmet, self.solves, self.is_pooled = rest["unmet"], Counter(rest["solves"]), rest["is_pooled"]

    def _promised_kw(self, posing: Posing, now_s: float) -> Floats:
        """A block's bid stands once its notice has run out. A whole event counts as one block."""
        forecast, called = posing.forecast, posing.called
        begins_s = forecast.begins_s(forecast.block if called is None else 1 * called)
        earlier = self.bids.at(begins_s if called is None else forecast.start_s)
        is_fixed = (begins_s - self.rules.terms.notice_s < now_s + 1e-6) & ~np.isnan(earlier.start_s)
        promised_kw = np.where(is_fixed[:, None], np.column_stack([earlier.shed_kw, earlier.add_kw]), np.nan)
        if called is not None and (wanted_kw := getattr(self.rules.product.settings, "event_kw", None)):
            promised_kw[:] = wanted_kw * called[:, None]
        return promised_kw if called is None else promised_kw * [1, 0]
