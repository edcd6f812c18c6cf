"""Choosing a band for each zone, so that its edges fall in gaps between loads, and limits hold."""

import math
import time
from collections.abc import Callable
from typing import Any

from aggregator.controllers.band_options import BandOptions, ZoneLayout
from aggregator.controllers.interface import Controller, Setup, Situation
from aggregator.controllers.zones_settings import ZonesSettings
from aggregator.core.registry import register
from aggregator.devices.broadcast import Broadcast
from aggregator.solving.backend import Solver
from aggregator.solving.by_name import backend_of, solver_of
from aggregator.solving.outcome import Outcome, count
from aggregator.solving.pool import open_pool


@register("zones")
class Zones(Controller):
    """Sends each zone its own band, chosen by a MILP that trades expected error, its variance and wear.

    Attributes:
        outcome: How the latest step's solve went, with its `status`, `gap` and `seconds`.
        on_problem: If set, it is called with each step's problem before that is solved.
    """

    Settings = ZonesSettings
    heeds_limits = True
    scratch = ("_pool", "outcome", "on_problem")

    def __init__(self, setup: Setup, settings: ZonesSettings) -> None:
        from aggregator.solving import dispatch  # only now, so that other controllers load no Pyomo

        super().__init__(setup, settings)
        self.check_settings(settings)  # before starting any process
        self._layout = ZoneLayout(setup.fleet, setup.step_s, settings)
        self._solve = dispatch.solve_dispatch
        self.part_bins = self._layout.bins
        self.outcome = Outcome("not yet solved")
        self.on_problem: Callable[[Any], None] | None = None
        dispatch.relax(dispatch.toy_dispatch())  # loads the compiled loops before any deadline applies
        self._pool = open_pool(int(setup.workers != 0), (dispatch.warm_up, _solver(settings)))

    @classmethod
    def check_settings(cls, settings: ZonesSettings) -> None:
        backend_of(_solver(settings))

    def decide(self, situation: Situation) -> Broadcast:
        options = BandOptions(self._layout, situation)
        keys = self.settings
        if self.on_problem:
            self.on_problem(options.problem)
        left_s = situation.until - time.monotonic()
        self.outcome = self._solve(
            options.problem,
            _solver(keys),
            self._pool,
            left_s,
            keys.time_limit_s or math.inf,
            keys.always_solve,
        )
        self.solves += count([self.outcome])
        self.solve_s = [self.outcome.seconds]
        choice = self.outcome.fit
        substation_kw = options.substation_kw(choice)
        return Broadcast.by_zone(
            options.bands(choice),
            increase=bool(substation_kw.sum() >= options.idle_kw - 1e-9),
            estimated_kw=float(substation_kw.sum()) + situation.correction_kw,
            saturated=options.out_of_reach(choice),
            overload_kw=situation.limits.less(substation_kw).overload_kw,
        )

    def close(self) -> None:
        self._pool.close()


def _solver(settings: ZonesSettings) -> Solver:
    return solver_of(settings)._replace(small=True)
