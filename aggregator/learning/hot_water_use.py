"""How much hot water the homes use, by the time of day and by home, from the draws that were inferred."""

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S
from aggregator.core.state import Stateful

_SLOTS = 48
# Judgements, fitted to no data.
_MEMORY_DAYS = 14.0
_RECENT_S = 1800.0
# With which the table's use counts, and the recent use for a time that was not yet seen.
_PRIOR_TANK_DAYS = 0.5
_PRIOR_L = 500.0  # with which a home is taken to be like the others


class HotWaterUse(Stateful):
    """The day is counted from the first step, so it needs no clock, and follows a change of them slowly."""

    saved = {name: f"_{name}" for name in ("by_slot", "recent", "by_tank", "shift")}
    axes = {"by_tank": ("", "load")}

    def __init__(self, given_l_per_day: Floats, step_s: float) -> None:
        self._given = given_l_per_day
        self._step_s = step_s
        # Each has the litres that were drawn, above those that the table would have for the same time.
        self._by_slot = np.zeros((2, _SLOTS))
        self._recent = np.zeros(2)
        self._by_tank = np.zeros((2, len(given_l_per_day)))
        self._shift = 0  # steps

    def lead_up(self, steps: int) -> None:
        """So many more steps have come before the first, and so all that was seen is that much earlier."""
        self._shift += steps

    def add(self, tanks: Ints, start: int, litres: Floats) -> None:
        """`litres` is (steps, tanks) from the step `start`, and NaN where nothing was seen."""
        given = ~np.isnan(litres) * self._given[tanks] * self._step_s / DAY_S
        both = np.stack([np.nan_to_num(litres), given])
        seen_s = (~np.isnan(litres)).sum() * self._step_s / len(self._given)
        self._by_slot *= np.exp(-seen_s / DAY_S / _MEMORY_DAYS)
        self._by_tank *= np.exp(-seen_s / DAY_S / _MEMORY_DAYS)
        np.add.at(
            self._by_slot.T, self._place(start + np.arange(len(litres))).astype(int), both.sum(axis=2).T
        )
        self._recent = self._recent * np.exp(-seen_s / _RECENT_S) + both.sum(axis=(1, 2))
        self._by_tank[:, tanks] += both.sum(axis=1)

    def l_per_day(self, step: int) -> tuple[Floats, Floats]:
        """Each home's rate at this step, which may be in the future, and its mean over the day."""
        prior_l = _PRIOR_TANK_DAYS * self._given.mean() + 1e-9
        recent = (self._recent[0] + prior_l) / (self._recent[1] + prior_l)
        by_slot = (self._by_slot[0] + prior_l * recent) / (self._by_slot[1] + prior_l)
        now = np.interp(self._place(np.array(step)), np.arange(_SLOTS) + 0.5, by_slot, period=_SLOTS)
        all_day = np.mean((self._by_slot[0] + prior_l) / (self._by_slot[1] + prior_l))
        drawn_l, given_l = self._by_tank
        usual_l = given_l * drawn_l.sum() / max(given_l.sum(), 1e-9)
        own = np.maximum(self._given * (drawn_l + _PRIOR_L) / (np.abs(usual_l) + _PRIOR_L), 0)
        return own * max(now, 0.0), own * all_day

    def _place(self, steps: Ints) -> Floats:
        return (steps + self._shift) * self._step_s % DAY_S * _SLOTS / DAY_S
