"""The bands that each zone could be sent in one step, with the power and the cost of each.

A level says by how many bins of SOC an edge has moved inwards. Tables have the shape (parts, 2, levels), with
the low edge in row 0. Costs are in kW², like the square of the tracking error.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from aggregator.controllers.edges import options_of
from aggregator.controllers.interface import Situation, response_in
from aggregator.controllers.look_ahead import later_overload_kw, tightness
from aggregator.controllers.zones_settings import ZonesSettings
from aggregator.core.arrays import Floats, Ints
from aggregator.devices.fleet import Fleet
from aggregator.devices.thermostat import is_inside
from aggregator.estimators.response import binned
from formulations.dispatch.problem import Dispatch
from formulations.dispatch.relaxation import relax

# Bins of SOC. Between these bounds there are two for each load of a mean zone, so that gaps show.
_FEWEST_BINS = 48
_MOST_BINS = 1024
_MOST_CELLS = 4_000_000  # parts × bins, which keeps each table under 64 MB

# These four have no unit, and come from the tuning runs of the scenario `zones`.
_VARIANCE_WEIGHT = 4.5  # a load that may or may not have switched stays in doubt for some steps
_LATER_WEIGHT = 30.0  # on a kW of later overload, times a mean rating. Far more would herd the loads.
_STORE_WEIGHT = 1.6  # on a kW that a tight substation takes now, times a mean rating
_LEAD_SHARE = 0.75  # of the switches put off now, which the next steps would need anyway

_TIE_BREAK = 1e-3  # times a mean rating squared: a band changes only for a gain


class ZoneLayout:
    """Which zone and which substation each part of a fleet belongs to."""

    def __init__(self, fleet: Fleet, step_s: float, settings: ZonesSettings) -> None:
        first_load = np.unique(fleet.part_index, return_index=True)[1]
        self.settings = settings
        self.step_s = step_s
        self.zone = fleet.zone_index[first_load]
        self.in_zone = _membership(self.zone)
        self.zone_parts = self.in_zone.T
        self.at_substation = _membership(fleet.substation_index[first_load])
        bins = min(2 * len(fleet) // len(fleet.zones), _MOST_CELLS // len(first_load))
        self.bins = int(np.clip(bins, _FEWEST_BINS, _MOST_BINS))
        table = np.zeros((1, 2, 2))
        options_of(table, table, np.zeros((1, 2), dtype=np.int64), 1)  # loads the compiled loop now


class BandOptions:
    """One step's options, as the `problem` of choosing one for each zone, and what a choice means."""

    def __init__(self, layout: ZoneLayout, situation: Situation) -> None:
        self._layout = layout
        self._situation = situation
        self._settings = layout.settings
        self._switch_price_kw = layout.settings.switch_price_kw + situation.caution_kw
        power_kw = situation.model.power_kw
        self._mean_rating_kw = float(power_kw.mean())
        response = situation.estimate.response
        if not (response and response.by_part):
            response = response_in(situation, situation.fleet.part_index, layout.bins)
        self.idle_kw = float(response.idle_kw.sum())
        self._idle_kw = response.idle_kw
        self._idle_variance = np.maximum(response.idle_variance, 0)
        self._switched_kw = _by_level(response.switched_kw)
        self._variance = np.maximum(_by_level(response.variance), -self._idle_variance[:, None, None])
        # Further out, a set-point would change nothing but the size of the numbers.
        self._most_kw = float(power_kw.sum()) + 10 * self._largest_error_kw()
        wanted_kw = situation.setpoint_kw - situation.correction_kw
        self._wanted_kw = float(np.clip(wanted_kw, -self._most_kw, 2 * self._most_kw))

        edge_cost = _VARIANCE_WEIGHT * self._variance + self._wear(response.switches)
        zone, self._levels, option_kw, cost = self._options(edge_cost)
        unlimited = Dispatch.without_limits(zone, option_kw, cost, self._wanted_kw)
        lag_kw = -relax(unlimited, polish=False).error_kw
        self.problem = replace(unlimited, setpoint_kw=self._wanted_kw + self._lead_kw(lag_kw))
        if len(situation.limits):
            self.problem = self._with_limits(self.problem, max(-lag_kw, self._blocked_kw(unlimited)))

    def bands(self, choice: Ints) -> Floats:
        low, high = self._levels[:, choice]
        return np.column_stack([low, self._layout.bins - high]) / self._layout.bins

    def substation_kw(self, choice: Ints) -> Floats:
        zone = self._layout.zone
        return self._power_of(np.arange(len(zone)), choice[zone]) @ self._layout.at_substation

    def out_of_reach(self, choice: Ints) -> bool:
        """Whether no bands, or none within the limits, could meet the set-point."""
        least_kw, most_kw = self.problem.reach_kw
        slack_kw = self._mean_rating_kw / 2
        short_kw = self._wanted_kw - self.problem.power_kw[choice].sum()
        held_back = len(self._situation.limits) and short_kw > self._prices_kw() + 2 * self._mean_rating_kw
        return bool(held_back or not least_kw - slack_kw <= self._wanted_kw <= most_kw + slack_kw)

    def _with_limits(self, problem: Dispatch, hold_back_kw: float) -> Dispatch:
        """`hold_back_kw` is how hard the set-point asks for loads to be kept off."""
        zone = problem.zone
        low, high = self._levels
        loading_kw, limit_kw = self._loading(zone)
        later = self._by_zone(self._later_costs(hold_back_kw))
        # A kW of overload must cost more than the error, the later overload or the messages that it saves.
        messages = 100 * self._settings.message_price_kw**2 / self._mean_rating_kw
        return replace(
            problem,
            cost=problem.cost + later[zone, 0, low] + later[zone, 1, high],
            loading_kw=loading_kw,
            limit_kw=limit_kw,
            overload_price=(8 + 2 * _LATER_WEIGHT) * self._most_kw + messages,
        )

    def _lead_kw(self, lag_kw: float) -> float:
        """How far to aim past the set-point. Wear alone would make power lag it, and save few switches."""
        excess_kw = np.clip(abs(lag_kw) - self._switch_price_kw, 0, self._largest_error_kw())
        return _LEAD_SHARE * float(np.sign(lag_kw) * excess_kw)

    def _wear(self, switches: Floats) -> Floats:
        """A switch costs more the further the load still had to go, since it shortens that cycle."""
        soc = (np.arange(self._layout.bins) + 0.5) / self._layout.bins
        early = _by_level(np.abs(switches) * np.sqrt([soc, soc[::-1]]))
        wear = self._settings.wear * self._mean_rating_kw**2 * early
        return wear + 2 * self._switch_price_kw * np.abs(self._switched_kw)

    def _blocked_kw(self, problem: Dispatch) -> float:
        """The error that starting half of a substation would bring, if no other loads could make way."""
        situation = self._situation
        substation_kw = float(situation.model.power_kw.sum()) / len(situation.fleet.substations)
        return problem.reach_kw[0] + substation_kw / 2 - self._wanted_kw

    def _later_costs(self, hold_back_kw: float) -> Floats:
        """A later overload grows dearer as the set-point asks harder to hold loads back, so that it wins."""
        situation = self._situation
        layout = self._layout
        if not self._settings.look_ahead_s:
            return np.zeros_like(self._switched_kw)
        steps = self._settings.look_ahead_s / layout.step_s
        later_kw = later_overload_kw(situation, self._settings.min_band, steps)
        later_kw *= np.where(situation.idle_on, -1, 1) * (situation.free & is_inside(situation.soc))
        by_bin = binned(later_kw, situation.soc, situation.idle_on, situation.fleet.part_index, layout.bins)
        later = _LATER_WEIGHT * max(self._mean_rating_kw, hold_back_kw) * _by_level(by_bin)
        tight = layout.at_substation @ tightness(situation)
        stored_kw = tight[:, None, None] * self._switched_kw * [[1], [-1]]
        return later - _STORE_WEIGHT * self._mean_rating_kw * stored_kw

    def _by_zone(self, table: Floats) -> Floats:
        return (self._layout.zone_parts @ table.reshape(len(table), -1)).reshape(-1, *table.shape[1:])

    def _options(self, edge_cost: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Each option's zone, its two levels, its power and its cost."""
        bins = self._layout.bins
        switched_kw = self._by_zone(self._switched_kw)
        cost = self._by_zone(edge_cost)
        last_levels = np.broadcast_to(np.abs(self._situation.last_bands - [0, 1]) * bins, (len(cost), 2))
        most_levels = int((1 - self._settings.min_band) * bins + 1e-9)
        options = options_of(switched_kw, cost, np.round(last_levels).astype(np.int64), most_levels)
        zone, low, high = options
        idle_kw = self._layout.zone_parts @ self._idle_kw
        power_kw = idle_kw[zone] + switched_kw[zone, 0, low] - switched_kw[zone, 1, high]
        changed = np.abs(low - last_levels[zone, 0]) + np.abs(high - last_levels[zone, 1]) > 1e-6
        message = self._settings.message_price_kw**2 + _TIE_BREAK * self._mean_rating_kw**2
        return zone, options[1:], power_kw, cost[zone, 0, low] + cost[zone, 1, high] + message * changed

    def _loading(self, zone: Ints) -> tuple[Any, Floats]:
        """What each option puts on each limit, and the room under it.

        The margin's square root is replaced by its tangent at the idle variance, which errs on the safe side.
        """
        limits = self._situation.limits
        covered = self._layout.at_substation @ limits.members.T
        limited = np.flatnonzero(covered.sum(axis=1))
        pairs = self._layout.in_zone[limited].T.tocsr()[zone].tocoo()
        option = pairs.row
        part = limited[pairs.col]

        def by_limit(values: Floats) -> Any:
            return sparse.csr_array((values, (option, part)), (len(zone), covered.shape[0])) @ covered

        low, high = self._levels[:, option]
        variance = self._idle_variance[part] + self._variance[part, 0, low] + self._variance[part, 1, high]
        spread_kw = np.sqrt(np.maximum(self._idle_variance @ covered, (self._mean_rating_kw / 4) ** 2))
        margin = self._settings.limit_margin / 2
        margin_kw = by_limit(np.maximum(variance, 0)) * (margin / spread_kw)
        return by_limit(self._power_of(part, option)) + margin_kw, limits.kw - margin * spread_kw

    def _power_of(self, part: Ints, option: Ints) -> Floats:
        low, high = self._levels[:, option]
        return self._idle_kw[part] + self._switched_kw[part, 0, low] - self._switched_kw[part, 1, high]

    def _prices_kw(self) -> float:
        return self._settings.switch_price_kw + self._settings.message_price_kw + self._situation.caution_kw

    def _largest_error_kw(self) -> float:
        """The most error that the prices on switching, messages, wear and variance would leave."""
        return self._prices_kw() + (self._settings.wear + 2 * _VARIANCE_WEIGHT) * self._mean_rating_kw / 2


def _membership(group: Ints) -> Any:
    """A sparse matrix of shape (parts, groups), with a 1 where a part is in a group."""
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))


def _by_level(by_bin: Floats) -> Floats:
    """Sums from each end of the dead-band inwards."""
    table = np.zeros((len(by_bin), 2, by_bin.shape[-1] + 1))
    np.cumsum(by_bin[:, 0], axis=1, out=table[:, 0, 1:])
    np.cumsum(by_bin[:, 1, ::-1], axis=1, out=table[:, 1, 1:])
    return table
