"""What a fleet uses in each hour if it is left alone, and how far it could move from that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.devices.thermostat import is_inside
from aggregator.devices.transformers import room_to_add_kw
from aggregator.simulation.case import Case
from aggregator.simulation.simulation import Simulation

_CROWD = 8000  # loads among which chance moves an hour's mean power by under 1%
_LOOK_S = 60.0  # between counts of the loads that could move


class LeftAlone(NamedTuple):
    """Means by hour. Only a load that is inside its dead-band, and has not opted out, can move."""

    baseline_kw: Floats
    headroom_kw: Floats  # in both directions, and within the limits on transformers


def left_alone(case: Case) -> LeftAlone:
    scenario = case.scenario
    size = len(case.table)
    copies = -(-_CROWD // size) if scenario.plant.chosen.is_quick else 1
    fleet = case.table.take(np.tile(np.arange(size), copies))
    is_running = True if fleet.off is None else ~fleet.off
    hour_of = (np.arange(scenario.steps) * scenario.step_s / 3600 + 1e-9).astype(int)
    power_kw, could_run, could_stop = np.zeros((3, hour_of[-1] + 1, size))
    steps, looks = np.zeros((2, hour_of[-1] + 1))
    with Simulation.of(replace(case, fleet=fleet), controlled=False, metered=False) as simulation:
        homes = simulation.homes
        for hour in hour_of:
            simulation.step()
            on = homes.plant.on
            drawn_kw = homes.plant.running_kw * on
            power_kw[hour] += drawn_kw.reshape(copies, size).sum(axis=0)
            if not steps[hour] % max(scenario.steps_in(_LOOK_S), 1):
                inside = is_inside(homes.soc) & ~homes.opted_out & is_running
                for sums, values in ((could_run, fleet.rated_kw * ~on), (could_stop, drawn_kw)):
                    sums[hour] += (inside * values).reshape(copies, size).sum(axis=0)
                looks[hour] += 1
            steps[hour] += 1
    power_kw /= copies * steps[:, None]
    could_run, could_stop = (each / copies / looks[:, None] for each in (could_run, could_stop))
    limits, heeds = case.limits.less(case.other_kw), scenario.controller.chosen.heeds_limits
    up_kw = [
        room_to_add_kw(limits, case.table, *hour, heeds) for hour in zip(power_kw, could_run, strict=True)
    ]
    baseline_kw = power_kw.sum(axis=1)
    return LeftAlone(baseline_kw, np.clip(up_kw, 0, np.minimum(could_stop.sum(axis=1), baseline_kw)))
