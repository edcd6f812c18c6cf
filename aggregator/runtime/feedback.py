"""Power feedback: how far the fleet's true power is from that of the estimated modes, by the meters."""

from dataclasses import replace
from enum import StrEnum

import numpy as np

from aggregator.controllers.interface import Situation
from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.durations import kept_in_a_step, steps_in
from aggregator.core.state import Stateful
from aggregator.demand.fusion import Fusion
from aggregator.devices.fleet import Fleet
from aggregator.runtime.options import Options

_STALE_S = 900.0  # a report one period late is worth no more than the estimate that it replaces
# From the tuning runs.
_GAP_KEPT = (10.0, 0.6)  # the share of the smoothed gap that is left after so many seconds
_MEMORY_S = 600.0  # of how well the gap has lasted
_LEAST_MEMORY = 10  # steps


class Source(StrEnum):
    """Where the controller gets the fleet's present power."""

    ESTIMATE = "estimate"  # Vrettos et al.'s Method A, which never looks at the meters
    METER = "meter"  # their Method B, which adds the whole gap
    FUSED = "fused"  # an estimate of the gap
    DISTRIBUTION = "distribution"  # an estimator that has weighed the readings itself


class Feedback(Stateful):
    """Adds to the estimated power as much of its gap from the meters as its `Source` asks for.

    Attributes:
        predicted_kw: What each meter should read of the coming interval.
    """

    saved = {
        "fusion": "fusion",
        "switched_kw": "_switched_kw",
        "predicted_kw": "predicted_kw",
        "gap_kw": "_gap_kw",
        "correction_kw": "_correction_kw",
        "gap_sums": "_gap_products",
        "local_kw": "_substation_gap_kw",
    }
    axes = {"switched_kw": ("substation",), "predicted_kw": ("reading",), "local_kw": ("reading",)}

    def __init__(self, fleet: Fleet, options: Options) -> None:
        meters = len(fleet.substations)
        self._fleet = fleet
        self._raw = options.meter == "raw"
        is_distribution = options.estimator.chosen.probabilistic
        self._source = Source.DISTRIBUTION if is_distribution else Source(options.controller.feedback)
        self._stale_steps = steps_in(_STALE_S, options.step_s)
        self._smoothing = 1 - kept_in_a_step(_GAP_KEPT[0], options.step_s, _GAP_KEPT[1])
        self._memory = steps_in(_MEMORY_S, options.step_s, _LEAST_MEMORY)
        self.fusion = Fusion(meters, options.controller.fusion) if self._source is Source.FUSED else None
        self.predicted_kw: Floats = np.full(meters, np.nan)
        self._switched_kw: Floats = np.zeros(meters)
        self._substation_gap_kw: Floats = np.zeros(meters)  # smoothed
        self._gap_kw = 0.0  # of the whole fleet, smoothed
        self._correction_kw = 0.0
        self._gap_products = np.zeros(2)  # means of the gap times the next step's miss, and times itself

    @property
    def uses_meters(self) -> bool:
        return self._source is not Source.ESTIMATE

    def reported(self, age: Ints) -> None:
        """A report clears the gap. A late one has been run forward, which lets some error back in."""
        fleet = self._fleet
        renewed_kw = np.where(age >= 0, np.maximum(1 - age / self._stale_steps, 0), 0) * fleet.rated_kw
        share = fleet.sum_by_substation(renewed_kw) / fleet.substation_rated_kw
        self._gap_kw *= 1 - float(renewed_kw.sum() / fleet.rated_kw.sum())
        self._substation_gap_kw *= 1 - share
        if self.fusion:
            self.fusion.reset(share, self._raw)

    def discard(self, meters: Bools, for_limits: Bools) -> None:
        """Forget the gap that these meters have shown. Those that still count `for_limits` keep it there."""
        local_kw = np.where(for_limits, self._substation_gap_kw, 0.0)
        self.reported(np.where(meters[self._fleet.substation_index], 0, -1))
        self._substation_gap_kw = np.where(meters, np.maximum(local_kw, 0), self._substation_gap_kw)

    def corrected(
        self, situation: Situation, readings_kw: Floats, doubted_kw: Floats, meter_fallback: bool
    ) -> Situation:
        """`doubted_kw` has the readings that are set aside but may be true, which can only tighten a limit.

        In a `meter_fallback` the estimate has proved wrong, and the meters count for far more.
        """
        fleet = self._fleet
        model = situation.model
        estimated_kw = fleet.sum_by_substation(model.power_kw * situation.estimate.mean_on)
        gap_kw = readings_kw - estimated_kw
        persistence = self._persistence(readings_kw)
        self._gap_kw += self._smoothing * (float(np.nansum(gap_kw)) - self._gap_kw)
        local_kw = np.fmax(gap_kw, np.maximum(doubted_kw - estimated_kw, 0))
        self._substation_gap_kw += self._smoothing * np.nan_to_num(local_kw - self._substation_gap_kw)
        correction_kw = caution_kw = 0.0
        if self.fusion:
            typical_kw = float(fleet.rated_kw.mean())
            correction_kw = self.fusion.update(
                gap_kw,
                model.meter_noise_kw**2,
                self._switched_kw,
                model.meter_correlation,
                model.meter_white_kw**2,
                np.array([-estimated_kw, fleet.sum_by_substation(model.power_kw) - estimated_kw]),
                typical_kw,
            )
            caution_kw = self.fusion.price_kw(typical_kw)
        if self._source is Source.METER:
            correction_kw = float(np.nansum(gap_kw))
        elif meter_fallback and self.uses_meters:
            correction_kw = persistence * self._gap_kw
        self._correction_kw = correction_kw
        limits = situation.limits
        # A distribution has weighed the readings already, but takes a jump in other load for noise.
        if self.uses_meters and (meter_fallback or self._raw or self._source is not Source.DISTRIBUTION):
            limits = limits.less(self._substation_gap_kw)
        return replace(situation, correction_kw=correction_kw, caution_kw=caution_kw, limits=limits)

    def sent(self, situation: Situation, on: Bools, estimated_kw: float) -> None:
        """Note the modes and the power that a broadcast is expected to bring."""
        fleet = self._fleet
        power_kw = situation.model.power_kw
        self._switched_kw = fleet.sum_by_substation(power_kw * (on != situation.on))
        modes_kw = fleet.sum_by_substation(power_kw * on)
        share = fleet.substation_rated_kw / fleet.rated_kw.sum()
        self.predicted_kw = modes_kw + share * (estimated_kw - modes_kw.sum())

    def _persistence(self, readings_kw: Floats) -> float:
        """How much of the gap has lately lasted into the next step. More feedback would make power swing."""
        missed_kw = readings_kw - self.predicted_kw
        if share_read := float(np.mean(~np.isnan(missed_kw))):
            uncorrected_kw = float(np.nansum(missed_kw)) + share_read * self._correction_kw
            products = self._gap_kw * np.array([uncorrected_kw, self._gap_kw])
            self._gap_products += (products - self._gap_products) / self._memory
        return float(np.clip(self._gap_products[0] / max(self._gap_products[1], 1e-9), 0, 1))
