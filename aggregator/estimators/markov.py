"""The aggregate Markov-bin model with a Kalman filter (Mathieu, Koch and Callaway, 2013).

It follows no single load. Its state is the power of the loads in each bin of SOC, first those that are
off and then those that are on. Two more entries hold the last interval's power, and the meter's noise in
standard deviations. Each pool of substations has a filter of its own, and the pools are a batch.
"""

from typing import Any, Self

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import InputError
from aggregator.core.registry import register
from aggregator.core.settings import Section
from aggregator.core.state import Origins, same_groups
from aggregator.demand.markov import state_of, transition_of
from aggregator.devices.broadcast import Broadcast, by_load
from aggregator.devices.device_set import full_state
from aggregator.devices.inputs import Inputs
from aggregator.devices.thermostat import next_mode
from aggregator.estimators.interface import Setup
from aggregator.estimators.messages import Estimate, Model, Report
from aggregator.estimators.predictor import Predictor
from aggregator.estimators.response import Response
from aggregator.filters.kalman import Gaussian, predict, update
from aggregator.filters.linear_algebra import apply, diagonal

_POWER = -2
_NOISE = -1
# Judgements, fitted to no data.
_TRIED = 32  # loads of a pool whose moves are counted
_DRAWS = 9  # that stand for a normal distribution
_RECOUNT = 30  # steps between counts, as the weather changes
_LEAST_METER_NOISE = 0.1  # of a mean rating


class MarkovSettings(Section):
    bins: int = Field(20, ge=1, le=200, description="The number of bins of state of charge, for each mode.")
    inflation: float = Field(1.0, gt=0, le=1e3, description="A factor on the variance of moves between bins.")
    pools: int = Field(
        32, ge=1, le=256, description="The most Kalman filters. Further substations are pooled into them."
    )


@register("markov")
class Markov(Predictor):
    """Follows how much power lies in each bin. A single load's temperature is only the predictor's."""

    Settings = MarkovSettings
    probabilistic = True
    needs_linear = True  # the bins have no room for a hidden state that drives the temperature
    saved = {"mean": "_mean", "covariance": "_covariance", "drift": "_drift", "drift_age": "_drift_age"}
    axes = {"mean": ("pool",), "covariance": ("pool",), "drift": None, "drift_age": None}

    def __init__(self, setup: Setup, settings: MarkovSettings) -> None:
        super().__init__(setup, settings)
        fleet = setup.fleet
        if fleet.is_tank.any() or not fleet.can_start.all():
            raise InputError(
                "The estimator 'markov' cannot serve water heaters, or switches that only hold a load off. "
                "Choose the estimator belief, mhse or predictor."
            )
        self._bins = settings.bins
        self._pools = min(len(fleet.substations), settings.pools)
        size = 2 * settings.bins + 2
        self._meter_pool = np.arange(len(fleet.substations)) % self._pools
        self._pool = self._meter_pool[fleet.substation_index]
        self._tried = np.concatenate([_some(np.flatnonzero(self._pool == k)) for k in range(self._pools)])
        self._mean: Floats = np.zeros((self._pools, size))
        self._covariance: Floats = np.zeros((self._pools, size, size))
        self._mean[:, :_POWER] = self._by_pool(setup.model.power_kw)[:, None] / (size - 2)
        self._covariance[:, _NOISE, _NOISE] = 1.0
        self._drift: Floats = np.zeros((self._pools, size - 2, size - 2))
        self._drift_age = _RECOUNT

    def report(self, report: Report) -> None:
        super().report(report)
        spread_c = np.sqrt(report.spread_c**2 + np.maximum(report.age, 0) * self.model.process_noise_c**2)
        self._put_in_bins(report.age >= 0, spread_c)

    def use_model(self, model: Model) -> None:
        """A load whose thermostat has been moved is at another state of charge."""
        before = self.model.thermostats
        super().use_model(model)
        now = self.model.thermostats
        if (moved := (now.setpoint_c != before.setpoint_c) | (now.span_c != before.span_c)).any():
            self._put_in_bins(moved, self.model.process_noise_c)

    def _put_in_bins(self, which: Bools, spread_c: Floats) -> None:
        """These loads' share of each pool goes to the bins of their predicted states."""
        model = self.model
        power_kw = model.power_kw * which
        soc = model.thermostats.soc(self.temperature_c + spread_c * _quantiles()[:, None])
        place = self._pool * 2 * self._bins + state_of(soc, next_mode(soc, self.on), self._bins)
        found_kw = np.bincount(
            place.ravel(), np.resize(power_kw / _DRAWS, place.size), self._drift[:, 0].size
        )
        kept = np.ones_like(self._mean)
        kept[:, :_NOISE] = (1 - self._by_pool(power_kw) / self._by_pool(model.power_kw))[:, None].clip(0)
        self._mean = self._mean * kept
        self._covariance = self._covariance * np.sqrt(_outer(kept))
        self._mean[:, :_POWER] += found_kw.reshape(self._pools, -1)
        self._mean[:, _POWER] += self._by_pool(power_kw * self.on)
        self._drift_age = _RECOUNT

    def estimate(self, substation_kw: Floats) -> Estimate:
        model = self.model
        fleet = self.fleet
        read = ~np.isnan(substation_kw)

        def pooled(by_substation: Floats) -> Floats:
            return np.bincount(self._meter_pool, np.where(read, by_substation, 0.0)).astype(float)

        total_kw = self._by_pool(model.power_kw)
        output = np.zeros_like(self._mean)
        output[:, _POWER] = seen = pooled(fleet.sum_by_substation(model.power_kw)) / total_kw
        output[:, _NOISE] = np.sqrt(pooled(model.meter_noise_kw**2))
        # Part of a pool may draw more or less than its share of the whole.
        white = pooled(model.meter_white_kw**2 + (_LEAST_METER_NOISE * fleet.mean_rating_kw) ** 2)
        white += seen * (1 - seen).clip(0) * self._by_pool(model.power_kw**2) / 4
        reading_kw = np.where(seen > 0, pooled(substation_kw), np.nan)
        belief = Gaussian(self._mean, self._covariance)
        self._keep(update(belief, reading_kw[:, None], output[:, None], white[:, None, None]).belief)
        on = self._shared_out(total_kw)
        return Estimate(self.temperature_c, on, response=self._response(), hidden_states=self.hidden_states)

    def advance_with(self, sent: Broadcast, inputs: Inputs) -> float:
        if self._drift_age >= _RECOUNT:
            self._drift = self._counted(inputs)
            self._drift_age = 0
        self._drift_age += 1
        belief = predict(Gaussian(self._mean, self._covariance), *self._moving(self._switching(sent)))
        transition, noise = self._moving(self._drift, belief.mean)
        transition[:, _POWER, self._bins : _POWER] = 1.0
        transition[:, _POWER, _POWER] = 0.0
        echo = self.model.meter_correlation
        transition[:, _NOISE, _NOISE] = echo
        noise[:, _NOISE, _NOISE] = 1 - echo**2
        self._keep(predict(belief, transition, noise))
        super().advance_with(sent, inputs)
        return float(self._covariance[:, _POWER, _POWER].clip(0).sum())

    def inherit(self, old: Self, origins: Origins) -> None:
        # A pool whose loads have changed starts again from their predicted states.
        super().inherit(old, {**origins, "pool": same_groups(old._pool, self._pool, origins["load"])})

    def _keep(self, belief: Gaussian) -> None:
        """In C order, as a checkpoint restores them: the order of a sum decides its last bit."""
        self._mean, self._covariance = map(np.ascontiguousarray, (belief.mean, belief.covariance))

    def _by_pool(self, values: Any) -> Floats:
        return np.bincount(self._pool, values).astype(float)

    def _typical_kw(self) -> Floats:
        """The rating of the load that a kW most likely belongs to."""
        return self._by_pool(self.model.power_kw**2) / self._by_pool(self.model.power_kw)

    def _heard_kw(self) -> Floats:
        return self.model.power_kw * self.model.responsive * (1 - self.model.miss_rate)

    def _counted(self, inputs: Inputs) -> Floats:
        """A: put some loads in every bin, run model and thermostat for a step, and count the moves."""
        model = self.model
        loads = self._tried
        bins = self._bins
        states = 2 * self._bins
        thermostats = inputs.thermostats
        at_setpoint = full_state(thermostats.setpoint_c, self.hidden_states)
        rates = (model.devices.slopes_c(at_setpoint, inputs) / thermostats.span_c)[:, None, None, loads]
        noise = _quantiles()[:, None] * (model.process_noise_c / thermostats.deadband_c)[loads]
        on = np.array([False, True])[:, None, None, None]
        soc = (np.arange(bins)[:, None, None] + 0.5) / bins
        # Loads spread evenly over a bin end up in two.
        whole, part = np.divmod((rates + noise) * bins, 1)
        later = soc + np.stack([whole, whole + 1]) / bins
        move = (self._pool[loads] * states + state_of(later, next_mode(later, on), bins)) * states
        move += state_of(soc, on, bins)
        # A load is in a mode for the share of its cycle that the other mode's rate gives.
        weight = np.stack([1 - part, part]) * model.power_kw[loads] * (np.abs(rates[::-1]) + 1e-9)
        counts = np.bincount(move.ravel(), np.broadcast_to(weight, move.shape).ravel(), self._drift.size)
        return transition_of(counts.reshape(self._drift.shape).astype(float))

    def _switching(self, sent: Broadcast) -> Floats:
        """The transition that a broadcast makes, between each bin and its twin of the other mode."""
        bins = self._bins
        low, high = by_load(sent.bands, self.fleet)
        share = self._heard_kw() / self._by_pool(self.model.power_kw)[self._pool]
        start, stop = (self._reached(share, depth) for depth in (low, 1 - high))
        moved = np.hstack([start, stop[:, ::-1]])
        return diagonal(1 - moved) + np.roll(diagonal(moved), bins, axis=1)

    def _reached(self, share: Floats, depth: Any) -> Floats:
        """The share of each pool's bins, from an edge inwards, that bands of these depths switch."""
        whole, part = np.divmod(np.broadcast_to(depth, share.shape) * self._bins, 1)
        place = self._pool * (self._bins + 1) + whole.astype(int)
        size = self._pools * (self._bins + 1)
        ends, parts = (np.bincount(place, w, size).reshape(self._pools, -1) for w in (share, share * part))
        return np.asarray(np.cumsum(ends[:, :0:-1], axis=1)[:, ::-1] + parts[:, :-1])

    def _moving(self, moves: Floats, mean: Floats | None = None) -> tuple[Floats, Floats]:
        """The whole state's transition, and the multinomial noise of loads that move each by itself."""
        power_kw = (self._mean if mean is None else mean)[:, :_POWER].clip(0)
        transition, noise = np.zeros((2, *self._covariance.shape))
        transition[:, :_POWER, :_POWER] = moves
        transition[:, _POWER:, _POWER:] = np.eye(2)
        spread = diagonal(apply(moves, power_kw)) - (moves * power_kw[:, None]) @ moves.swapaxes(1, 2)
        noise[:, :_POWER, :_POWER] = self.settings.inflation * self._typical_kw()[:, None, None] * spread
        return transition, noise

    def _shared_out(self, total_kw: Floats) -> Floats:
        """The predictor's modes, each moved a little, so that they add up to the filter's power."""
        predicted_kw = self._by_pool(self.model.power_kw * self.on)
        gap_kw = self._mean[:, _POWER] - predicted_kw
        up, down = np.array([gap_kw, -gap_kw]) / np.maximum([total_kw - predicted_kw, predicted_kw], 1e-9)
        return np.where(self.on, 1 - down.clip(0, 1)[self._pool], up.clip(0, 1)[self._pool])

    def _response(self) -> Response:
        """Each part of a pool is taken to hold its share of every bin."""
        fleet = self.fleet
        power_kw = self.model.power_kw
        wanted = self.setup.part_bins
        part = fleet.part_index if wanted else self._pool
        pool = self._pool[np.unique(part, return_index=True)[1]]
        share, heard = (
            np.bincount(part, kw) / self._by_pool(power_kw)[pool] for kw in (power_kw, self._heard_kw())
        )
        off = slice(self._bins)
        on = slice(self._bins, _POWER)
        covariance = self._covariance
        # What each bin adds to the variance of power, once those nearer to its edge have switched.
        earlier = np.tril(covariance[:, off, off]).sum(axis=2), np.triu(covariance[:, on, on]).sum(axis=2)
        with_on = covariance[:, off, on].sum(axis=2), -covariance[:, on, on].sum(axis=2)
        added = 2 * (np.hstack(earlier) + np.hstack(with_on)) - covariance.diagonal(0, 1, 2)[:, :_POWER]
        switched_kw, variance = (
            heard[:, None, None] * _rebinned(each.reshape(-1, 2, self._bins), wanted or self._bins)[pool]
            for each in (self._mean[:, :_POWER], added)
        )
        response = Response(
            share * self._mean[pool, on].sum(axis=1),
            switched_kw,
            variance,
            share * covariance[:, on, on].sum(axis=(1, 2))[pool].clip(0),
            switched_kw / fleet.rated_kw.mean(),
        )
        return response if wanted else response.whole()


def _some(loads: Ints) -> Ints:
    return loads[:: -(-len(loads) // _TRIED)]


def _quantiles() -> Floats:
    """Even quantiles of the normal distribution, with its variance."""
    points = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    return np.asarray(points / points.std())


def _outer(values: Floats) -> Floats:
    return values[:, :, None] * values[:, None]


def _rebinned(by_bin: Floats, bins: int) -> Floats:
    edges = np.linspace(0, by_bin.shape[-1], bins + 1)
    below = (edges - np.arange(by_bin.shape[-1])[:, None]).clip(0, 1)
    return by_bin @ np.diff(below, axis=1)
