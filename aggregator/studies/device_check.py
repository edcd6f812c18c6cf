"""Whether a device's physics make sense, and whether its methods agree with its step."""

import numpy as np

from aggregator.core.kind import call
from aggregator.devices import Device, Inputs
from aggregator.devices.fleet import inputs_of
from aggregator.devices.interface import is_linear, some_of, stepped
from aggregator.simulation.case import Case

_CLOSE = 0.01  # of what running adds in a step


def device_fault(case: Case) -> str | None:
    inputs = inputs_of(case.fleet, case.ambient_at(0))
    for group, device in zip(case.devices.groups, case.devices.devices, strict=True):
        if fault := _fault(device, inputs.take(group.loads)):
            return fault
    return None


def _fault(device: Device, inputs: Inputs) -> str | None:
    x, duty = map(np.array, call(device, "steady_state", inputs.thermostats.setpoint_c, inputs))
    is_off = np.zeros(x.shape[1], dtype=bool)
    off = stepped(device, x, is_off, inputs)
    on = stepped(device, x, ~is_off, inputs)
    if not np.array_equal(stepped(device, x, is_off, inputs), off):
        return "steps the same state to different results. Draw from `noise`, and keep no state on self"
    alone = stepped(some_of(device, slice(1)), x[:, :1], is_off[:1], inputs.take(slice(1)))
    if not np.allclose(alone, off[:, :1]):
        return "steps a load differently when it is alone. Use only arithmetic that works entry by entry"
    call(device, "envelope", x, inputs)  # by default, this finds a wrong sign
    gain_c = on[0] - off[0]
    tolerance_c = _CLOSE * np.abs(gain_c) + 1e-9
    if (gain_c * inputs.thermostats.span_c < 0).any():
        return "moves the temperature the wrong way by running. Check the sign in `step`, and `heating`"
    if not device.on_average and (np.abs(off[0] + duty * gain_c - x[0]) > tolerance_c).any():
        return "has a steady_state that `step` does not hold. Correct it, or remove it"
    if not ((duty > 0) & (duty < 1)).any():
        return "cannot hold the set-point of any typical load. Check the units in `step`, and `typical`"
    if is_linear(type(device)) and not device.on_average:
        decay, linear_gain_c = call(device, "linear", inputs)
        warmer = x + np.eye(len(x), 1)
        kept = stepped(device, warmer, is_off, inputs)[0] - off[0]
        gains_differ = (np.abs(linear_gain_c - gain_c) > tolerance_c).any()
        if gains_differ or not np.allclose(1 - decay, 1 - kept, _CLOSE):
            return "has a linear form that differs from its `step`. Correct it, or remove it"
    return None
