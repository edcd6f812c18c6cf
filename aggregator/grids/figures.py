"""What a run has done to the first area, with the fleet and without it."""

from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.state import Stateful

CURVES = ("frequency_hz", "ace_mw", "tie_mw", "generation_mw", "fleet_mw")
_MOST_ROWS = 20_000  # of the curves that are kept. The figures rest on every interval.
_RINGING_S = 4.0  # a mean over so long takes out the governors' own swing
_ROCOF_S = 0.5  # over which the rate of change is taken, as ENTSO-E does


class Figures(Stateful):
    """Arrays have a first axis for the two grids. The frequency is a deviation until it is reported."""

    saved = {name: f"_{name}" for name in ("count", "curves", "recent", "extremes", "sums", "last")}

    def __init__(self, intervals: int, interval_s: float) -> None:
        self._interval_s = interval_s
        self._every = -(-intervals // _MOST_ROWS)
        self._count = 0
        self._curves = np.full((2, len(CURVES), -(-intervals // self._every)), np.nan)
        self._recent: Floats = np.zeros((2, max(round(_ROCOF_S / interval_s), 1)))  # frequencies
        self._extremes: Floats = np.zeros((3, 2))  # the largest fall, rise and rate
        self._sums = np.zeros((3, 2))  # of ACE², the tie's flow², and the moves of generation
        self._last: Floats = np.zeros((2, len(CURVES)))

    def add(self, curves: Floats) -> None:
        """`curves` is (2, CURVES, intervals), at the end of each."""
        frequency_hz, ace_mw, tie_mw, generation_mw, _ = curves.swapaxes(0, 1)
        lag = self._recent.shape[1]
        joined_hz = np.hstack([self._recent, frequency_hz])
        rate = np.abs(joined_hz[:, lag:] - joined_hz[:, :-lag]) / (lag * self._interval_s)
        self._extremes = np.maximum(self._extremes, np.max([-frequency_hz, frequency_hz, rate], axis=2))
        moved_mw = np.abs(np.diff(generation_mw, prepend=self._last[:, 3:4]))
        self._sums += np.sum([ace_mw**2, tie_mw**2, moved_mw], axis=2)
        numbers = self._count + np.arange(curves.shape[2])
        kept = numbers % self._every == 0
        self._curves[..., numbers[kept] // self._every] = curves[..., kept]
        self._count += len(numbers)
        self._recent, self._last = joined_hz[:, -lag:], curves[..., -1]

    def summary(self, grid: int, nominal_hz: float) -> dict[str, Any]:
        dip_hz, rise_hz, rate = self._extremes[:, grid].tolist()
        ace, tie, mileage_mw = self._sums[:, grid].tolist()
        return {
            "nadir_hz": nominal_hz - dip_hz,
            "final_hz": nominal_hz + float(self._last[grid, 0]),
            "ace_rms_mw": float(np.sqrt(ace / self._count)),
            "dip_hz": dip_hz,
            "second_dip_hz": self._second_dip_hz(grid, dip_hz),
            "overshoot_hz": rise_hz,
            "rocof_hz_per_s": rate,
            "tie_rms_mw": float(np.sqrt(tie / self._count)),
            "final_tie_mw": float(self._last[grid, 2]),
            "mileage_mw": mileage_mw,
        }

    def curves(self, nominal_hz: float) -> pd.DataFrame:
        seconds = (np.arange(self._curves.shape[2]) * self._every + 1) * self._interval_s
        columns = [*CURVES, *(f"{name}_with_no_fleet" for name in CURVES)]
        frame = pd.DataFrame(
            self._curves.reshape(len(columns), -1).T, pd.Index(seconds.round(6), name="time_s"), columns
        )
        frame[columns[:: len(CURVES)]] += nominal_hz
        return frame.drop(columns=columns[-1]).dropna()

    def _second_dip_hz(self, grid: int, dip_hz: float) -> float:
        """The furthest that it falls again, once it has come three quarters of the way back."""
        frequency_hz = pd.Series(self._curves[grid, 0]).dropna()
        rows = max(round(_RINGING_S / self._interval_s / self._every), 1)
        after_hz = frequency_hz.rolling(rows).mean()[frequency_hz.argmin() + rows :].to_numpy()
        after_hz = after_hz[np.logical_or.accumulate(after_hz > -dip_hz / 4)]
        return float((np.minimum(np.maximum.accumulate(after_hz), 0) - after_hz).max(initial=0))
