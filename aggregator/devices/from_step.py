"""What can be worked out about any device from its step alone: its steady state, and its store of energy."""

from collections.abc import Callable

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.kind import WrongResult
from aggregator.devices.inputs import Inputs

ExpectedStep = Callable[[Floats, Bools, Inputs], Floats]  # of the state, the mode and the inputs
_NEWTON_ROUNDS = 30  # a linear device needs one
_DIFFERENCE = 1e-4  # in the duty and in each state's own unit, for the Jacobian
_SETTLED = 1e-9  # the change in a step, as a share of the state, below which it is steady
_LONGEST_CROSSING_S = 6 * 3600.0  # a slower crossing of the dead-band is extrapolated


def steady_state(
    step: ExpectedStep, states: int, temperature_c: Floats, inputs: Inputs
) -> tuple[Floats, Floats]:
    """The state and the duty at which the sensed temperature stays as it is, by Newton's method."""
    temperature_c = temperature_c + np.zeros_like(inputs.ambient_c)
    # The first unknown is the duty, and the others are the hidden states.
    unknown = np.stack([np.full_like(temperature_c, 0.5), *[temperature_c] * (states - 1)])
    nudges = _DIFFERENCE * np.eye(states, states + 1, 1).reshape(states, -1, *[1] * temperature_c.ndim)
    for _ in range(_NEWTON_ROUNDS):
        x = unknown[:, None] + nudges
        duty = x[0].copy()
        x[0] = temperature_c
        off, on = (step(x, np.full(duty.shape, mode), inputs) for mode in (False, True))
        change = off + duty * (on - off) - x
        if (np.abs(change[:, 0]) <= _SETTLED * (1 + np.abs(x[:, 0]))).all():
            return x[:, 0], duty[0]
        jacobian = np.moveaxis((change[:, 1:] - change[:, :1]) / _DIFFERENCE, (0, 1), (-2, -1))
        unknown -= np.einsum("...ij,j...->i...", np.linalg.pinv(jacobian, 1e-9), change[:, 0])
    raise WrongResult(
        "found no duty and hidden states at which `step` holds the temperature. Check that running changes "
        "it, or define steady_state"
    )


def crossing_s(step: ExpectedStep, step_s: float, x: Floats, on: Bools, inputs: Inputs) -> Floats:
    """The time in which a load that is held in one mode moves by its dead-band, from the state `x`."""
    start_c = x[0]
    towards_c = np.where(on, 1, -1) * inputs.thermostats.span_c
    crossed = np.zeros_like(start_c)  # the share of the dead-band
    elapsed_s = np.zeros_like(start_c)
    while (going := (crossed < 1) & (elapsed_s < _LONGEST_CROSSING_S)).any():
        x = np.where(going, step(x, on, inputs), x)
        crossed = (x[0] - start_c) / towards_c
        elapsed_s += step_s * going
    if (crossed <= 0).any():
        raise WrongResult(
            "found that running moves the temperature the wrong way. Check the sign in `step`, and `heating`"
        )
    return elapsed_s / crossed
