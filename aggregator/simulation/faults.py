"""Instruments that lie: wrong readings, a wrong fleet table, unseen solar power and wrong clocks."""

from itertools import accumulate
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.special import expit

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.settings import Section
from aggregator.core.state import Stateful
from aggregator.core.streams import stream
from aggregator.devices.fleet import Fleet

# The synthetic broken cloud. These are judgements, fitted to no data.
_CLOUD_S = 150.0  # the memory of the cloud cover
_CLOUD_EDGE = 4.0  # the larger, the sharper the change from sun to shade
_SHADE = 0.2  # the share of the solar power that is left in it


class FaultKeys(Section):
    """Instruments that lie. The aggregator is told nothing of these faults, which can be combined."""

    from_s: float = Field(0.0, description="When the faults begin. A negative time is in the warm-up.")
    for_s: float | None = Field(None, gt=0, description="How long they last. Default: to the end.")
    substations: int | None = Field(
        None, ge=1, description="How many substations have them, counted from the first. Default: all."
    )
    meters: Literal["working", "frozen", "missing"] = Field(
        "working",
        description="`frozen` meters repeat their last reading. `missing` ones give none, which is what a "
        "faulty meter should be no worse than.",
    )
    scale: float = Field(
        1.0,
        ge=-1e6,
        le=1e6,
        description="Readings are multiplied by this: 1000 for watts, or −1 for the wrong sign.",
    )
    offset_kw: float = Field(0.0, ge=-1e6, le=1e6, description="This is then added to each reading.")
    late_s: float = Field(0.0, ge=0, le=3600, description="Readings are this old, and not marked so.")
    misplaced: float = Field(
        0.0, ge=0, le=1, description="The share of the loads that are really at another of those substations."
    )
    solar_kw: float = Field(
        0.0, ge=0, le=1e6, description="Solar power behind each meter, under one synthetic broken cloud."
    )
    clock_slow_s: float = Field(
        0.0, ge=-300, le=300, description="How slow the loads' clocks are. A negative time makes them fast."
    )
    clock_spread_s: float = Field(
        0.0, ge=0, le=300, description="Each load's clock also has its own error, up to this much either way."
    )


class Faults(Stateful):
    """Methods take the step at which an interval ends, which is negative in the warm-up.

    Attributes:
        really_at: Each load's true substation, while the faults last.
    """

    saved = {"past_kw": "_past_kw"}

    def __init__(self, keys: FaultKeys, fleet: Fleet, seed: int, step_s: float, steps: range) -> None:
        self._keys = keys
        self._step_s = step_s
        self._steps = steps
        self._meters = np.arange(len(fleet.substations)) < (keys.substations or len(fleet.substations))
        self._past_kw = np.full((round(keys.late_s / step_s) + 2, len(self._meters)), np.nan)  # oldest first
        self.really_at = _misplaced(fleet, self._meters, keys.misplaced, stream(seed, "misplaced"))
        self._sun = _broken_cloud(len(steps), step_s, stream(seed, "cloud")) if keys.solar_kw else None
        self._slow_s: Floats | None = None
        if keys.clock_slow_s or keys.clock_spread_s:
            own_s = keys.clock_spread_s * stream(seed, "clocks").uniform(-1, 1, len(fleet))
            self._slow_s = (keys.clock_slow_s + own_s) * self._meters[fleet.substation_index]

    def lasts(self, step: int) -> bool:
        return 0 < step * self._step_s - self._keys.from_s <= (self._keys.for_s or np.inf)

    def solar_kw(self, step: int) -> Floats | float:
        if self._sun is None or not self.lasts(step):
            return 0.0
        return self._keys.solar_kw * self._sun[step - self._steps.start] * self._meters

    def slow_s(self, step: int) -> Floats | None:
        """How slow each load's clock is, or None if all are right."""
        return self._slow_s if self.lasts(step) else None

    def spoilt(self, reading_kw: Floats, step: int) -> Floats:
        keys = self._keys
        faulty: Bools = self._meters & self.lasts(step)
        self._past_kw = np.vstack([self._past_kw[1:], reading_kw])
        if keys.meters == "frozen":
            holds = faulty & ~np.isnan(self._past_kw[-2])
            self._past_kw[-1, holds] = self._past_kw[-2, holds]
        wrong_kw = keys.scale * self._past_kw[1] + keys.offset_kw
        return np.where(faulty, np.nan if keys.meters == "missing" else wrong_kw, reading_kw)


def by_wrong_clocks(report: dict[str, Any], slow_steps: Ints) -> dict[str, Any]:
    """The arguments of `Aggregator.report`, with each load's rows put where its clock has them."""
    if report["row_steps"] > 1:
        slow_steps = np.round(slow_steps / report["row_steps"]).astype(np.int64)
    rows, loads = report["on"].shape
    # Rows that would lie in the future are lost.
    later = int(np.minimum(-slow_steps.min(), report["age_steps"] // report["row_steps"]))
    earlier = int(slow_steps.max())
    source = np.arange(-earlier, rows + later)[:, None] + slow_steps
    if not len(source):
        return report
    exists = (source >= 0) & (source < rows)
    moved = {
        name: np.where(exists, report[name][source.clip(0, rows - 1), np.arange(loads)], np.nan)
        for name in ("temperature_c", "on")
    }
    moved["age_steps"] = report["age_steps"] - later * report["row_steps"]
    if "ambient_c" in report:
        own = np.arange(-earlier, rows + later)
        moved["ambient_c"] = report["ambient_c"][own.clip(0, rows - 1)]
        steps = np.arange(-earlier * report["row_steps"], (rows + later) * report["row_steps"])
        is_kept = (steps >= 0) & (steps < len(report["substation_kw"]))
        readings_kw = report["substation_kw"][steps.clip(0, len(report["substation_kw"]) - 1)]
        moved["substation_kw"] = np.where(is_kept[:, None], readings_kw, np.nan)
    return report | moved


def _misplaced(fleet: Fleet, meters: Bools, share: float, rng: np.random.Generator) -> Ints:
    really_at = fleet.substation_index
    if share and (count := int(meters.sum())) > 1:
        really_at = really_at.copy()
        loads = np.flatnonzero(meters[really_at])
        loads = rng.choice(loads, round(share * len(loads)), replace=False)
        really_at[loads] = (really_at[loads] + rng.integers(1, count, len(loads))) % count
    return really_at


def _broken_cloud(steps: int, step_s: float, rng: np.random.Generator) -> Floats:
    """The share of the full solar power at each step."""
    kept = np.exp(-step_s / _CLOUD_S)
    shocks = np.sqrt(1 - kept**2) * rng.standard_normal(steps)
    cover = np.array(list(accumulate(shocks, lambda last, shock: kept * last + shock)))
    return _SHADE + (1 - _SHADE) * expit(_CLOUD_EDGE * cover)
