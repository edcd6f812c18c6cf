"""PJM's regulation market, as public implementations describe it. This certifies nothing."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from aggregator.core.arrays import Floats
from aggregator.core.registry import register
from aggregator.core.settings import Section
from aggregator.markets.interface import Delivery, Product, Terms, resampled

_SAMPLE_S = 10.0
_WINDOW = 30  # samples in five minutes, which is also the longest shift
_HOUR = 360
_LATENCY = 1  # samples by which a response may be late at no cost
_LEAST_PAID = 0.25
_FLAT = 1e-9
_SLIGHT = 0.01  # a signal that asks for nothing
_REDESIGN = dt.date(2025, 10, 1)


class PjmSettings(Section):
    mileage_ratio: float = Field(
        1.0,
        ge=0,
        le=1e3,
        description="The signal's mileage over its usual one, which is about 1. Before October 2025 it was "
        "over that of RegA, and about 3 for RegD.",
    )
    precision_only: bool = Field(False, description="Take the precision alone as the composite score.")


@register("pjm")
class Pjm(Product):
    """PJM's regulation market, in which the composite is the mean of correlation, delay and precision."""

    Settings = PjmSettings
    title = "PJM"
    parts = ("composite", "correlation", "delay", "precision", "mileage")
    minimum_kw, timezone, currency, services = 100.0, "America/New_York", "USD", ("REG", "regulation")
    # Data Miner's names, and then those that gridstatus gives to the like in other markets.
    price_columns = {
        "capability": (
            "reg_ccp",
            "rmccp",
            "capability",
            "regulation_capacity",
            "reg_capacity",
            "regulation_up",
            "reg_up",
            "mcpc",
        ),
        "performance": (
            "reg_pcp",
            "rmpcp",
            "performance",
            "mileage_clearing_price",
            "regulation_mileage",
            "regulation_movement",
            "reg_service",
        ),
    }

    @classmethod
    def terms_on(cls, date: dt.date | None, settings: Any) -> Terms:
        if date is None or date < _REDESIGN:
            return Terms(cls.block_h, 65 * 60, cls.minimum_kw, source="PJM's rules before October 2025.")
        source = (
            "PJM's rules since October 2025. We could not confirm how it now scores, what its new signal is "
            "like, or whether up and down have since become separate products."
        )
        too_high = (
            f"market.mileage_ratio is {settings.mileage_ratio:g}, as for RegD, which ended in September "
            "2025. Since then it is near 1, so these earnings may be too high."
        )
        warnings = (too_high,) * (settings.mileage_ratio >= 2)
        return Terms(0.5, 35 * 60, cls.minimum_kw, source=source, warnings=warnings)

    def score(self, delivery: Delivery) -> dict[str, float]:
        found = performance_score(delivery.request, delivery.response, self.setup.step_s)
        return found | {"composite": found["precision"]} if self.settings.precision_only else found

    def payment(self, score: float, prices: Mapping[str, float]) -> float:
        price = prices["capability"] + self.settings.mileage_ratio * prices["performance"]
        return score * price if score >= _LEAST_PAID else 0.0


def performance_score(signal: Floats, response: Floats, step_s: float) -> dict[str, float]:
    """Correlation, delay and precision, each from 0 to 1, their mean, and the signal's mileage."""
    signal, response = (resampled(each, step_s, _SAMPLE_S) for each in (signal, response))
    correlation, delay = np.mean(
        [_best_shift(signal, response, begin, end) for begin, end in _parts(len(signal), _WINDOW)], axis=0
    )
    precision = np.mean(
        [_precision(signal[begin:end], response[begin:end]) for begin, end in _parts(len(signal), _HOUR)]
    )
    parts = {"correlation": float(correlation), "delay": float(delay), "precision": float(precision)}
    return parts | {"composite": sum(parts.values()) / 3, "mileage": float(np.abs(np.diff(signal)).sum())}


def _parts(count: int, size: int) -> list[tuple[int, int]]:
    """Whole parts, with what is left over joined to the last."""
    begins = list(range(0, max(count - size, 0) + 1, size))
    return list(zip(begins, [*begins[1:], count], strict=True))


def _best_shift(signal: Floats, response: Floats, begin: int, end: int) -> tuple[float, float]:
    """One window's correlation and delay score, at the shift of 0 to 300 s that makes their sum highest."""
    asked = signal[begin:end] - signal[begin:end].mean()
    given = sliding_window_view(response[begin : end + _WINDOW], end - begin)
    given = given - given.mean(axis=1, keepdims=True)
    if asked.std() < _FLAT:
        # No shift of a flat signal is better than another. Slopes are per sample.
        time = np.arange(len(asked)) - (len(asked) - 1) / 2
        # By its slope alone, a fleet that did nothing would be perfect.
        level = signal[begin:end].mean()
        credit = float(np.clip(2 * response[begin:end].mean() / level, 0, 1)) if abs(level) > _SLIGHT else 1.0
        return credit * max(1 - abs(given[0] @ time) / max(time @ time, 1), 0.0), credit
    match = given @ asked / np.maximum(np.linalg.norm(given, axis=1) * np.linalg.norm(asked), _FLAT**2)
    # With no likeness there is no delay to speak of, or a fleet that did nothing would score a third.
    delay = (1 - np.maximum(np.arange(len(match)) - _LATENCY, 0) / _WINDOW) * (match > 1e-6)
    correlation = np.clip(match, 0, 1)
    shift = int(np.argmax(correlation + delay))
    return float(correlation[shift]), float(delay[shift])


def _precision(signal: Floats, response: Floats) -> float:
    late = [np.abs(response[k:] - signal[: len(signal) - k]) for k in range(min(_LATENCY + 1, len(signal)))]
    error, asked = min(each.mean() for each in late), np.abs(signal).mean()
    return max(1 - float(error / asked), 0.0) if asked > 0 else float(error == 0)
