"""The thermostat's rule (Vrettos et al., eq. 2), for compiled loops.

`charge` is any measure that rises while a load runs, and the edges `low` and `high` are in the same unit.
"""

from formulations.jit import inlined


@inlined()
def next_mode(charge: float, was_on: bool, locked: bool, low: float, high: float) -> bool:
    """It has no branch, so that a loop over it becomes vector instructions."""
    wanted = (charge < high) & (was_on | (charge <= low))
    return (locked & was_on) | ((not locked) & wanted)


@inlined()
def deciding_edge(was_on: bool, low: float, high: float) -> float:
    """The rule read backwards: a load that is not locked runs next if its charge is below this edge."""
    return high if was_on else low
