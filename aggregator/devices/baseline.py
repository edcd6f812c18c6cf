"""The baseline through time: what loads that are left alone use on average, as their set-points move."""

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.inputs import Inputs


def left_alone(devices: DeviceSet, x: Floats, inputs: Inputs) -> tuple[Floats, Floats]:
    """The mean state one step after `x`, and each load's mean power in that step.

    A load runs for the share of the step that brings it to its set-point. So it pauses after a set-back, runs
    without a break while it recovers, and runs more than usual until its mass has followed. A load such as a
    tank, whose sensor says little of its energy, is taken to be in its steady state.
    """
    off, on = (devices.step(x, np.full(x.shape[1:], mode), inputs) for mode in (False, True))
    gain_c = on[0] - off[0]
    duty = np.clip((inputs.thermostats.setpoint_c - off[0]) / np.where(gain_c, gain_c, np.inf), 0, 1)
    after, power_kw = off + duty * (on - off), duty * devices.power_kw(x, inputs)
    if devices.on_average.any():
        after = np.where(devices.on_average, devices.steady_state(inputs)[0], after)
        power_kw = np.where(devices.on_average, devices.baseline_kw(inputs), power_kw)
    return after, power_kw
