"""What a sample of the market's signal says of the power, energy and switching that a bid will take."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from aggregator.core.arrays import Floats
from aggregator.core.kind import call
from aggregator.markets import Delivery, Product
from aggregator.planning.settings import BidKeys

_ERRORS = np.geomspace(0.004, 1, 13)  # tracking errors, as shares of a bid, at which the score is tried
_TRIED_H = 3
_ERROR_KEPT_S = 30.0  # a judgement of how long an error lasts


class Sample:
    """Figures are for a capacity of 1. Tomorrow's signal may as well be the opposite of this one.

    Attributes:
        mean: The share of a bid that is called on average, on each side.
        drift: The share by which that may be wrong for hours.
        mileage_per_h: How far the request travels.
    """

    def __init__(
        self, signal: Floats, product: Product, keys: BidKeys, period_s: float, direction: str
    ) -> None:
        self._signal = signal
        self._product = product
        step_s = product.setup.step_s
        self.mean = 0.0 if direction == "both" else float(np.abs(signal).mean() / 2)
        self.drift = keys.signal_bias * float(np.sqrt(np.mean(signal**2)))
        steps = int(np.clip(period_s / step_s, 1, len(signal)))
        self._periods = periods = sliding_window_view(signal - signal.mean(), steps)[:: 1 + steps // 4]
        self._confidence = keys.confidence
        mileages = np.abs(np.diff(periods, axis=1)).sum(axis=1) * 3600 / (steps * step_s)
        self.mileage_per_h = max(float(np.quantile(mileages, keys.confidence)), 1e-3)

    def swing_h(self, leak_per_h: float) -> float:
        """The energy that a period may move in a store that leaks so fast, with the drift."""
        step_h = self._product.setup.step_s / 3600
        moved, steady = (
            lfilter([step_h], [1, -np.exp(-leak_per_h * step_h)], each)
            for each in (self._periods, np.ones(self._periods.shape[1]))
        )
        swing_h = np.quantile(np.abs(moved).max(axis=1), self._confidence) + self.drift * steady[-1]
        endurance_h = self._product.endurance_s / 3600
        return float(max(swing_h, -np.expm1(-leak_per_h * endurance_h) / leak_per_h))

    def reach(self, lockout_s: float, saturated: Floats) -> Floats:
        """The power that must be free on a side, if it may fall short in these shares of the steps."""
        return np.maximum(
            np.quantile(self._needed(lockout_s), 1 - saturated), max(self._product.headroom, 0.1)
        )

    def shortfall(self, lockout_s: float, free: Floats) -> tuple[Floats, Floats]:
        """With so much power free on a side: the share of steps that fall short, and their mean error."""
        lack = np.maximum(self._needed(lockout_s)[:: 1 + len(self._signal) // 1000, None] - free, 0)
        return np.mean(lack > 1e-6, axis=0), lack.mean(axis=0)

    def _needed(self, lockout_s: float) -> Floats:
        """What is asked, and what the moves the other way just before it have locked."""
        window = np.ones(max(min(round(lockout_s / self._product.setup.step_s), len(self._signal)), 1)) * (
            lockout_s > 0
        )
        return np.concatenate(
            [
                signal
                + np.convolve(np.maximum(-np.diff(signal, prepend=signal[0]), 0), window)[: len(signal)]
                for signal in (self._signal, -self._signal)
            ]
        )

    def score(self, capacity_kw: Floats, error_kw: Floats) -> Floats:
        """That to be expected of these bids, with these tracking errors."""
        scores = self._scores(float(np.median(error_kw)))
        return np.interp(
            np.log(np.maximum(error_kw, 1e-9) / np.maximum(capacity_kw, 1e-9)), np.log(_ERRORS), scores
        )

    def least_kw(self, score: float, error_kw: Floats) -> Floats:
        """The smallest bid that is not so lost in these tracking errors that it misses this score."""
        scores = self._scores(float(np.median(error_kw)))
        return error_kw / np.exp(np.interp(-score, -scores, np.log(_ERRORS)))

    def _scores(self, error_kw: float) -> Floats:
        """For each of `_ERRORS`. A product may judge by the size of a bid, but only roughly."""
        return self._tried(2.0 ** round(np.log2(max(error_kw, 1e-3))))

    @cache  # noqa: B019  (there is one sample for a run)
    def _tried(self, error_kw: float) -> Floats:
        step_s = self._product.setup.step_s
        hours = np.array_split(self._signal, max(round(len(self._signal) * step_s / 3600), 1))
        kept = np.exp(-step_s / _ERROR_KEPT_S)
        rng = np.random.default_rng(0)
        scores = np.zeros(len(_ERRORS))
        for signal in (tried := hours[:: 1 + (len(hours) - 1) // _TRIED_H]):
            noise = lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(len(signal)))
            for place, share in enumerate(_ERRORS):
                delivery = Delivery(signal, signal + share * noise, np.full(len(signal), error_kw / share))
                scores[place] += call(self._product, "score", delivery)["composite"] / len(tried)
        return np.minimum.accumulate(scores)
