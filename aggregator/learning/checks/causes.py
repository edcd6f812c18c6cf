"""Why a meter is set aside, and what its alarm says."""

from enum import IntEnum
from typing import NamedTuple


class Cause(IntEnum):
    """Checkpoints store the numbers. From `DISAGREES` on, the readings are known to be wrong."""

    SOUND = 0
    SUSPECT = 1
    LIVELY = 2
    DISAGREES = 3
    MISPLACED = 4
    LATE = 5
    FROZEN = 6
    UNITS = 7
    SIGN = 8


class Wording(NamedTuple):
    alarm: str
    finding: str
    cure: str


WORDING = {
    Cause.SUSPECT: Wording(
        "meter_suspect",
        "are far from the predicted power",
        "The loads' next reports will tell which of the two is wrong.",
    ),
    Cause.LIVELY: Wording(
        "other_load_lively",
        "hold other load that changes too fast for the fleet to be seen",
        "They still count for limits. If there is solar power or a large load there, take it off the "
        "readings.",
    ),
    Cause.DISAGREES: Wording(
        "meter_disagrees",
        "disagree with the loads' own reports",
        "Check the meters, and the ratings of their loads in the fleet table.",
    ),
    Cause.MISPLACED: Wording(
        "meter_has_other_loads",
        "show other loads than those that are listed there",
        "Correct the fleet table.",
    ),
    Cause.LATE: Wording(
        "meter_late",
        "are out of step with the loads' own reports",
        "Check the meters' delay, and the clocks of both.",
    ),
    Cause.FROZEN: Wording("meter_frozen", "are frozen", "Check the meters and their links."),
    Cause.UNITS: Wording("meter_units", "are in the wrong units", "Send kW."),
    Cause.SIGN: Wording("meter_sign", "have the wrong sign", "Send consumption as a positive number."),
}
