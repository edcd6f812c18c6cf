"""What a load's filter is given, and how far it trusts each kind of evidence.

A sample says that the temperature lies within a rounding step. A relay is a thermometer too: the mode that
it took under a known band says on which side of an edge the load was. Both truncate the filter's Gaussian,
and the filter keeps the mean and variance of what is left.
"""

from typing import NamedTuple

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.inputs import Thermostats

UNKNOWN_VARIANCE = 100.0  # °C², of a temperature about which nothing is known
UNBOUNDED_C = 1e3  # an edge this far away is no bound at all
NEVER_SEEN = 10**9  # the `gap` of a load that has no earlier rows
OUTLIER = 5.0  # standard deviations, beyond which a sample moves the temperature and not the parameters
# These three are judgements of real thermostats, and were fitted to no data.
DISOBEDIENCE = 0.005  # the chance that a relay obeys neither the broadcast nor its thermostat
EDGE_BLUR = 0.2  # of what running adds in a step: a real thermostat also acts between steps
# Bounds from consecutive steps say nearly the same, and a Gaussian that was truncated by each in turn would
# count each as news. So only the tightest of this many is used.
BOUND_STEPS = 20


class Observations(NamedTuple):
    """Some rows of a report, as (steps, loads). NaN is missing, and a mode that is not 0 or 1 is a guess."""

    temperature_c: Floats
    on: Floats
    ambient_c: Floats  # may have one column for all
    band: Floats  # (steps, zones or 1, 2): the SOC at which loads were asked to switch on, and off


class LoadContext(NamedTuple):
    """What the filters take as given, for each load in those rows."""

    setpoint_c: Floats
    span_c: Floats
    responsive: Bools
    lockout: Ints  # (2, loads)
    zone: Ints
    relay_from: Ints  # the first row in which its thermostat is known to have been as it is now
    was_on: Floats  # before its first new row
    held: Ints
    gap: Ints  # the steps before that row of which nothing is known
    first: Ints  # its new rows are first to end − 1
    end: Ints
    sensor_step_c: float
    miss_rate: float
    row_steps: int  # over which a guessed mode was spread
    start: int  # the step of the first row


class Path(NamedTuple):
    """Where filters write their temperature and its spread after each row, in their loads' columns."""

    traced: Bools  # the filters that do so
    temperature_c: Floats
    spread_c: Floats


def thermostats_in(context: LoadContext) -> Thermostats:
    return Thermostats(context.setpoint_c, abs(context.span_c), context.span_c > 0, context.responsive)
