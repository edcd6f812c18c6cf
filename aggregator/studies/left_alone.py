"""What a fleet uses in each hour if it is left alone, and how far it could move from that."""

from dataclasses import dataclass, replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.progress import Progress, silent
from aggregator.devices import DeviceSet
from aggregator.devices.fleet import inputs_of
from aggregator.devices.thermostat import is_inside
from aggregator.simulation.case import Case
from aggregator.simulation.market import hours_in
from aggregator.simulation.simulation import Simulation
from aggregator.simulation.tally import HOURLY

_CROWD = 8000  # loads among which chance moves an hour's mean power by under 1%
_LOOK_S = 60.0  # between counts of the loads that could move
_SWING = 2.0  # standard deviations of a substation's power, which no controller but `zones` holds back


@dataclass(frozen=True, eq=False)
class LeftAlone:
    """Means by hour. Only a load that is inside its dead-band, and has not opted out, can move.

    Attributes:
        up_kw: The most that the fleet could add, within the limits on its transformers.
        down_kw: The most that it could shed.
        store_kwh: The energy that takes those loads from the middle of their dead-bands to an edge.
        leak_kw: The further power that holds them there.
        switches: Of a mean load in an hour.
    """

    baseline_kw: Floats
    up_kw: Floats
    down_kw: Floats
    store_kwh: Floats
    leak_kw: Floats
    switches: Floats

    @property
    def headroom_kw(self) -> Floats:
        return np.minimum(self.up_kw, self.down_kw)


def left_alone(case: Case, progress: Progress = silent) -> LeftAlone:
    scenario = case.scenario
    size = len(case.table)
    copies = -(-_CROWD // size) if scenario.plant.chosen.is_quick else 1
    fleet = case.table.take(np.tile(np.arange(size), copies))
    is_running = True if fleet.off is None else ~fleet.off
    hours = hours_in(scenario.duration_s)
    power_kw, could_run, could_stop, free = np.zeros((4, hours, size))
    steps, looks, ambient_c = np.zeros((3, hours))
    with Simulation.of(replace(case, fleet=fleet), controlled=False, metered=False) as simulation:
        homes = simulation.homes

        def show() -> None:
            progress(homes.step + scenario.lead_steps, scenario.steps + scenario.lead_steps)

        simulation.warm_up(show)
        for step in range(scenario.steps):
            simulation.step()
            show()
            hour = scenario.hour_of(step)
            on = homes.plant.on
            drawn_kw = homes.plant.running_kw * on
            power_kw[hour] += drawn_kw.reshape(copies, size).sum(axis=0)
            ambient_c[hour] += case.ambient_at(step)
            if not steps[hour] % max(scenario.steps_in(_LOOK_S), 1):
                inside = is_inside(homes.soc) & ~homes.opted_out & is_running
                for sums, values in ((could_run, fleet.rated_kw * ~on), (could_stop, drawn_kw), (free, 1)):
                    sums[hour] += (inside * values).reshape(copies, size).sum(axis=0)
                looks[hour] += 1
            steps[hour] += 1
    power_kw /= copies * steps[:, None]
    could_run, could_stop, free = (each / copies / looks[:, None] for each in (could_run, could_stop, free))
    devices = DeviceSet.of(case.table, scenario.step_s)
    store_kwh, leak_kw = np.zeros((2, hours))
    for hour in range(hours):
        inputs = inputs_of(case.table, ambient_c[hour] / steps[hour])
        envelope = devices.envelope(devices.steady_state(inputs)[0], inputs)
        store_kwh[hour] = free[hour] @ envelope.size_kwh / 2
        leak_kw[hour] = free[hour] @ envelope.leak_kw / 2
    switches = simulation.tally.hourly[:, HOURLY.index("switches")]
    return LeftAlone(
        baseline_kw=power_kw.sum(axis=1),
        up_kw=np.array([_within_limits(case, *hour) for hour in zip(power_kw, could_run, strict=True)]),
        down_kw=np.minimum(could_stop.sum(axis=1), power_kw.sum(axis=1)),
        store_kwh=store_kwh,
        leak_kw=leak_kw,
        switches=switches / len(fleet) / (steps * scenario.step_s / 3600),
    )


def _within_limits(case: Case, power_kw: Floats, more_kw: Floats) -> float:
    """The most that can be added to the loads' mean `power_kw`, of which each could add `more_kw`."""
    fleet = case.table
    limits = case.limits
    added_kw = fleet.sum_by_substation(more_kw)
    if not len(limits):
        return float(added_kw.sum())
    room_kw = limits.less(fleet.sum_by_substation(power_kw) + case.other_kw).kw
    if case.scenario.controller.chosen.heeds_limits:
        for place in range(len(limits)):  # those within another come first
            within = limits.members[[place]].indices
            spare_kw = room_kw[place] - fleet.mean_rating_kw[within].max() / 2  # loads come whole
            added_kw[within] *= np.clip(spare_kw / max(added_kw[within].sum(), 1e-9), 0, 1)
        return float(added_kw.sum())
    # One threshold raises every substation alike, so the tightest limit holds back all.
    variance = fleet.sum_by_substation(np.maximum(power_kw * (fleet.rated_kw - power_kw), 0))
    spare_kw = room_kw - _SWING * np.sqrt(limits.members @ variance)
    asked_kw = limits.members @ added_kw
    return float(
        added_kw.sum() * np.clip(spare_kw[asked_kw > 0] / asked_kw[asked_kw > 0], 0, 1).min(initial=1)
    )
