"""One plan, as plain arrays.

Power and stored energy count from those of the fleet left alone. The axes are `groups` of similar loads,
`periods`, and `sides`, of which 0 is less consumption and 1 is more.
"""

from dataclasses import dataclass

from formulations.arrays import Floats

SHED, ADD = 0, 1


@dataclass(frozen=True)
class Batteries:
    """Each group stores energy in its air or water, and more slowly in a mass.

    Attributes:
        start_kwh: (groups, 2): what those two stores hold at first.
        kept: (groups, periods, 2, 2): how much of each store is in each after a period.
        gained_h: (groups, periods, 2): what a kW through the period leaves in each.
        room_kw: (groups, periods, sides): how far its power can move.
        room_kwh: Likewise, its first store within the dead-bands, as far as that can be used.
        comfort_kwh: What the whole of its customers' allowances adds to that.
    """

    start_kwh: Floats
    kept: Floats
    gained_h: Floats
    room_kw: Floats
    room_kwh: Floats
    comfort_kwh: Floats


@dataclass(frozen=True)
class Reserve:
    """What a kW of capacity takes of the fleet.

    Attributes:
        mean: (sides,): the mean power that it moves.
        reach: (periods, sides): the most power.
        swing_h: (groups,): the energy that it may move in a first store, within a period.
        drift_h: (periods,): the energy by which it may leave the fleet off its plan.
        drift_kept: (periods,): the share of that which is left as each period begins. A new plan clears it.
        drift_share: (groups, periods): the share of that which is in each first store.
        rest_kwh: (periods,): what a rest clears.
        free_kw: (groups, periods, sides): the power that lockouts leave free.
        switching_kw: (periods, 2): the most capacity that the budget on switching allows, and what the whole
            of the allowances adds to that.
    """

    mean: Floats
    reach: Floats
    swing_h: Floats
    drift_h: Floats
    drift_kept: Floats
    drift_share: Floats
    rest_kwh: Floats
    free_kw: Floats
    switching_kw: Floats


@dataclass(frozen=True)
class Bounds:
    """What the market and the customers allow. Arrays are (periods,) unless said, and flags are 0 or 1.

    Attributes:
        least_kw, most_kw: (periods, sides): of a bid that is not 0.
        symmetric: Whether both sides have the same capacity.
        tie: (periods, sides, 2): tie[0] × capacity = tie[1] × that of the period before.
        pinned: Whether the baseline must be that of the fleet left alone.
        ceiling_kw: The most power, by a limit or a peak.
        rests: Whether the fleet is left to its thermostats.
        most_share, first_share: Of comfort: the most, and the least in the first period.
        narrowing: How far that share may fall from the period before.
    """

    least_kw: Floats
    most_kw: Floats
    symmetric: float
    tie: Floats
    pinned: Floats
    ceiling_kw: Floats
    rests: Floats
    most_share: Floats
    first_share: float
    narrowing: Floats


@dataclass(frozen=True)
class Prices:
    """Each is for a whole period.

    Attributes:
        capacity: (periods, sides): earned by a kW.
        energy: (periods,): the cost of a kW.
        discomfort: (periods,): the cost of using the whole of the allowances.
        unmet: The cost of a kW or a kWh by which a wish is missed. It is above anything that can be earned.
        nudge: A small cost on moving the baseline or the stores, which settles ties.
    """

    capacity: Floats
    energy: Floats
    discomfort: Floats
    unmet: float
    nudge: float
