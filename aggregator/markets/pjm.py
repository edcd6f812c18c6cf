"""PJM's performance score, as public implementations describe it. It certifies nothing."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aggregator.core.arrays import Floats
from aggregator.core.registry import register
from aggregator.markets.interface import Delivery, Product

_SAMPLE_S = 10.0
_WINDOW = 30  # samples in five minutes, which is also the longest shift
_HOUR = 360
_FLAT = 1e-9


@register("pjm")
class Pjm(Product):
    """PJM's regulation market, in which the composite is the mean of correlation, delay and precision."""

    title = "PJM"
    parts = ("composite", "correlation", "delay", "precision", "mileage")

    def score(self, delivery: Delivery) -> dict[str, float]:
        return performance_score(delivery.request, delivery.response, self.setup.step_s)


def performance_score(signal: Floats, response: Floats, step_s: float) -> dict[str, float]:
    """Correlation, delay and precision, each from 0 to 1, their mean, and the signal's mileage."""
    sample = (np.arange(0, len(signal) * step_s, _SAMPLE_S) / step_s + 1e-9).astype(int)
    signal, response = signal[sample], response[sample]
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
    """One window's highest correlation over shifts of 0 to 300 s, and the delay score of that shift."""
    asked = signal[begin:end] - signal[begin:end].mean()
    given = sliding_window_view(response[begin : end + _WINDOW], end - begin)
    given = given - given.mean(axis=1, keepdims=True)
    if asked.std() < _FLAT:
        # No shift of a flat signal is better than another. Slopes are per sample.
        time = np.arange(len(asked)) - (len(asked) - 1) / 2
        return max(1 - abs(given[0] @ time) / max(time @ time, 1), 0.0), 1.0
    match = given @ asked / np.maximum(np.linalg.norm(given, axis=1) * np.linalg.norm(asked), _FLAT**2)
    shift = int(np.argmax(match >= match.max() - 1e-12))
    return (min(float(match[shift]), 1.0), 1 - shift / _WINDOW) if match[shift] > 1e-6 else (0.0, 0.0)


def _precision(signal: Floats, response: Floats) -> float:
    error, asked = np.abs(response - signal).mean(), np.abs(signal).mean()
    return max(1 - float(error / asked), 0.0) if asked > 0 else float(error == 0)
