"""The slopes by which loads must move their band, to give a promised power for each hertz."""

from dataclasses import replace

import numpy as np

from aggregator.controllers.interface import Situation, response_in
from aggregator.core.arrays import Floats
from aggregator.devices.broadcast import Broadcast, by_load
from aggregator.estimators.response import Response

_FITTED_HZ = np.array([0.05, 0.1, 0.15])  # changes within a step, at which the promise is to hold
_BINS = 64


def with_slopes(sent: Broadcast, situation: Situation, kw_per_hz: float, frequency_hz: float) -> Broadcast:
    """Each slope is right for some sizes of change taken together."""
    edges, switched_kw = _cumulative(_response(situation))
    low, high = (float(np.mean(each)) for each in by_load(sent.bands, situation.fleet))
    slopes = []
    for moved, own_kw in zip((low, 1 - high), switched_kw, strict=True):
        wanted_kw = np.interp(moved, edges, own_kw) + kw_per_hz * _FITTED_HZ
        # The slightest rise makes the sums invertible where a bin is empty.
        needed = np.interp(wanted_kw, own_kw + 1e-9 * edges, edges) - moved
        slopes.append(max(float(needed.sum() / _FITTED_HZ.sum()), 0.0))
    return replace(sent, slopes_per_hz=(slopes[0], slopes[1]), frequency_hz=frequency_hz)


def expected_kw(situation: Situation, sent: Broadcast) -> float:
    """The fleet's power under a broadcast that the controller has not just chosen."""
    if situation.estimate.response is None or len(sent.bands) > 1:
        return float(situation.model.power_kw @ situation.after(sent)[0]) + situation.correction_kw
    response = _response(situation)
    edges, (added_kw, shed_kw) = _cumulative(response)
    low, high = sent.bands[0]
    moved_kw = np.interp(low, edges, added_kw) - np.interp(1 - high, edges, shed_kw)
    return float(response.idle_kw + moved_kw + situation.correction_kw)


def _response(situation: Situation) -> Response:
    """The estimator's own, or else one from its states and their spread."""
    one_part = np.zeros(len(situation.soc), dtype=np.int64)
    response = situation.estimate.response or response_in(situation, one_part, _BINS)
    return response.whole() if response.by_part else response


def _cumulative(response: Response) -> tuple[Floats, Floats]:
    """How far an edge has moved inwards, and the power that the low edge and the high edge have switched."""
    by_bin_kw = np.maximum([response.switched_kw[0], response.switched_kw[1, ::-1]], 0)
    return np.linspace(0, 1, by_bin_kw.shape[1] + 1), np.cumsum(np.pad(by_bin_kw, ((0, 0), (1, 0))), axis=1)
