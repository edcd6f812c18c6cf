"""What the fleet would do through a forecast, and how far it could move from that, summed by group."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm

from aggregator.core.arrays import Floats
from aggregator.devices.transformers import Limits, room_to_add_kw
from aggregator.planning.batteries import GROUPS, Loads
from aggregator.planning.forecast import Forecast
from aggregator.runtime.snapshot import Snapshot
from formulations.plan.problem import Batteries

# From the tuning runs.
_TRACKING_ERROR = 0.4  # of the standard deviation that the power has when left alone
_RECOVERY = 0.5  # of its baseline: what a load that can only be held off adds once it is let go
_SLOWEST = 0.05  # the share of the homes that counts as the slowest


@dataclass(frozen=True, eq=False)
class Outlook:
    """Arrays are by period.

    Attributes:
        switches: (periods, 2): of a mean load in an hour, on its dead-band and on its widest range.
        locked_kw: (groups, periods, sides): the power that the lockouts of those switches keep from moving.
        startable_kw, stoppable_kw: The rated power of the loads that broadcasts can start, and only stop.
        limit_kw: The most that the limits on transformers let the fleet add.
        error_kw: The tracking error that is to be expected.
        drift_c_per_h: How fast a usual home's temperature moves, in its slower direction.
        return_c_per_h: How fast the slowest homes, when idle, leave the edge to which running takes them.
        leak_per_h: (groups,): how fast a group's first store loses what it is given.
        first_share: Of the fleet's heat capacity, that in its first stores.
        c_per_kwh: (groups,): what a kWh in a group's first store does to the mean home's temperature.
        deadband_c, allowance_c: A mean home's dead-band, and its allowances below and above.
        lockout_s: (sides,): the least time on, which stops shedding, and off.
    """

    batteries: Batteries
    loads: int
    left_alone_kw: Floats
    switches: Floats
    locked_kw: Floats
    startable_kw: Floats
    stoppable_kw: Floats
    limit_kw: Floats
    error_kw: Floats
    drift_c_per_h: Floats
    return_c_per_h: Floats
    leak_per_h: Floats
    first_share: float
    c_per_kwh: Floats
    deadband_c: float
    allowance_c: Floats
    lockout_s: Floats


def outlook_of(snapshot: Snapshot, forecast: Forecast, limits: Limits, ahead_s: float = 0.0) -> Outlook:
    """The forecast begins `ahead_s` after the snapshot. The `limits` are on the fleet's own power."""
    fleet = snapshot.fleet
    loads = Loads(snapshot, float(forecast.ambient_c.mean()), ahead_s)
    group = loads.groups()

    def summed(values: Any) -> Floats:
        return np.stack([np.bincount(group, row, GROUPS) for row in np.atleast_2d(values)], axis=-1)

    periods = []
    for duration_s, ambient_c in zip(forecast.duration_s.tolist(), forecast.ambient_c.tolist(), strict=True):
        before = loads.soc
        loads.advance(duration_s, ambient_c)
        rooms, totals = _period(loads, (before + loads.soc) / 2, limits, snapshot.heeds_limits)
        periods.append(totals | {name: summed(values) for name, values in rooms.items()})
    found = {name: np.array([period[name] for period in periods]) for name in periods[0]}
    by_group = {name: found.pop(name).swapaxes(0, 1) for name in rooms}
    found["locked_kw"] = by_group.pop("locked_kw")
    usual = loads.usual
    size_kwh, leak_kw, mass_kwh, mass_kw, span_c = summed(
        [usual.size_kwh, usual.leak_kw, usual.mass_kwh, usual.mass_kw, snapshot.thermostats.span_c]
    ).T
    size_kwh, mass_kwh = np.maximum([size_kwh, mass_kwh], 1e-9)
    kept, gained_h = _dynamics(
        leak_kw / size_kwh, mass_kw / size_kwh, mass_kw / mass_kwh, forecast.duration_s
    )
    return Outlook(
        Batteries(summed(loads.stored_kwh), kept, gained_h, **by_group),
        len(fleet),
        **found,
        leak_per_h=(leak_kw + mass_kw) / size_kwh + 1e-9,
        first_share=float(size_kwh.sum() / (size_kwh + mass_kwh).sum()),
        c_per_kwh=span_c / size_kwh / len(fleet),
        deadband_c=float(fleet.deadband_c.mean()),
        allowance_c=np.zeros(2) if fleet.allowance_c is None else fleet.allowance_c.mean(axis=1),
        lockout_s=np.average([fleet.min_on_s, fleet.min_off_s], axis=1, weights=fleet.rated_kw),
    )


def _period(
    loads: Loads, soc: Floats, limits: Limits, heeds_limits: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each load's room to move, by side, and the fleet's totals."""
    fleet, usual = loads.fleet, loads.usual
    power_kw, spare_kw = loads.power_kw, np.maximum(loads.running_kw - loads.power_kw, 0)
    movable = loads.responsive & loads.is_in_range(soc)
    add_kw = np.where(fleet.can_start, spare_kw, np.minimum(spare_kw, _RECOVERY * power_kw)) * movable
    to_edge = np.array([soc, (1 - soc) * fleet.can_start])
    room_kwh, widest_kwh = (
        movable * usual.size_kwh * np.maximum(each, 0) for each in (to_edge, to_edge + loads.allowance)
    )
    rooms = {
        "room_kw": [movable * power_kw * (1 - usual.must_run), add_kw],
        "room_kwh": room_kwh,
        "comfort_kwh": widest_kwh - room_kwh,
    }
    lockout_h = np.array([fleet.min_on_s, fleet.min_off_s]) / 3600
    crossing_h = usual.size_kwh / np.maximum([spare_kw, power_kw], 1e-9)
    widths = (1, 1 + loads.allowance.sum(axis=0))
    switches = [2 / np.maximum(width * crossing_h, lockout_h).sum(axis=0) for width in widths]
    rooms["locked_kw"] = movable * loads.running_kw * switches[1] / 2 * lockout_h
    at_edge_kw = power_kw + usual.leak_kw * (0.5 + loads.allowance[1])
    return_c_per_h = np.where(
        movable & fleet.can_start, fleet.deadband_c * at_edge_kw / usual.size_kwh, np.inf
    )
    totals = {
        "left_alone_kw": power_kw.sum(),
        "switches": np.mean(switches, axis=1),
        "startable_kw": loads.running_kw @ fleet.can_start,
        "stoppable_kw": loads.running_kw @ ~fleet.can_start,
        "limit_kw": room_to_add_kw(limits, fleet, power_kw, add_kw, heeds_limits),
        "error_kw": _TRACKING_ERROR * np.sqrt(power_kw @ spare_kw),
        "drift_c_per_h": np.mean(fleet.deadband_c / crossing_h.max(axis=0)),
        "return_c_per_h": np.quantile(return_c_per_h, _SLOWEST, method="lower"),
    }
    return rooms, totals


def _dynamics(leak: Floats, to_mass: Floats, from_mass: Floats, duration_s: Floats) -> tuple[Floats, Floats]:
    """The exact step of two stores under a steady power, from their rates in an hour."""
    rates = np.zeros((len(leak), 3, 3))
    rates[:, 0] = np.column_stack([-leak - to_mass, from_mass, np.ones(len(leak))])
    rates[:, 1, :2] = np.column_stack([to_mass, -from_mass])
    lengths_s, which = np.unique(duration_s, return_inverse=True)
    steps = expm(rates[:, None] * lengths_s[:, None, None] / 3600)[:, which]
    return steps[..., :2, :2], steps[..., :2, 2]
