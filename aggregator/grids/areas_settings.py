"""The keys of a grid of control areas. The defaults are those of Saadat's examples 12.4 and 12.5."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from aggregator.core.arrays import Floats
from aggregator.core.settings import Section

_BY_AREA = ("rating_mw", "inertia_s", "damping", "speed_droop", "governor_s", "turbine_s", "agc_gain")
_Positive = PositiveFloat | Annotated[list[PositiveFloat], Field(min_length=1)]
_NonNegative = NonNegativeFloat | Annotated[list[NonNegativeFloat], Field(min_length=1)]


class AreasSettings(Section):
    nominal_hz: float = Field(60.0, ge=10, le=70, description="Usually 50 or 60.")
    rating_mw: _Positive = Field(
        1000.0,
        description="Each area's base power. This key and the next six take one value for all areas, or a "
        "list. The fleet is in the first area.",
    )
    inertia_s: _Positive = Field([5.0, 4.0], description="The inertia constant H.")
    damping: _NonNegative = Field([0.6, 0.9], description="D: the load's change with frequency, per unit.")
    speed_droop: _Positive = Field([0.05, 0.0625], description="R: the governors' droop, per unit.")
    governor_s: _Positive = Field([0.2, 0.3], description="The governors' time constant.")
    turbine_s: _Positive = Field([0.5, 0.6], description="The turbines' time constant.")
    agc_gain: _NonNegative = Field(0.3, description="The integral gain of AGC on the ACE, in 1/s.")
    ties: list[tuple[int, int]] | None = Field(
        None, description="The pairs of areas that tie lines join, counted from 1. Default: each to the next."
    )
    tie_stiffness: float = Field(
        2.0,
        gt=0,
        description="How fast a tie's flow changes for a difference in speed, per unit of the first area and "
        "second.",
    )
    agc: bool = Field(True, description="Whether automatic generation control runs. It steers the fleet too.")
    agc_ramp_per_min: float | None = Field(
        None,
        gt=0,
        description="The share of an area's rating by which AGC can move its generators in a minute.",
    )
    turbine_ramp_per_min: float | None = Field(
        None, gt=0, description="Likewise for the turbines' power, which holds back the governors too."
    )
    trip_mw: float = Field(
        0.0, description="Generation that is lost at once. Below 0 it is load that is lost."
    )
    trip_at_s: float = Field(60.0, ge=0, description="When that happens.")
    trip_area: int = Field(1, ge=1, description="Where it happens.")
    random_mw: float = Field(
        0.0, ge=0, description="The standard deviation of each area's seeded random load."
    )
    random_s: float = Field(60.0, gt=0, description="The time for which that load is correlated.")
    file: str | None = Field(
        None, description="A table of times, and a column of extra load for each area in turn, with its unit."
    )
    fleet_mw: float = Field(
        0.0, ge=0, description="The simulated fleet is scaled so that its capacity is this. 0 is no fleet."
    )
    fleet_gain: float = Field(
        0.08, ge=0, description="The integral gain by which AGC steers the fleet, in 1/s."
    )
    fleet_leak_s: float = Field(
        100.0, gt=0, description="The time in which it hands that over to generators."
    )
    droop_mw_per_hz: float = Field(0.0, ge=0, description="The fleet's local response. 0 is none.")
    fine_s: float = Field(0.05, ge=0.001, le=0.2, description="The longest interval of the integration.")

    def needed_keys(self) -> dict[str, object]:
        return {
            "agc_gain": self.agc,
            "random_s": self.random_mw,
            **dict.fromkeys(("trip_at_s", "trip_area"), self.trip_mw),
            **dict.fromkeys(("fleet_gain", "fleet_leak_s"), self.agc and self.fleet_mw),
        }

    @property
    def areas(self) -> int:
        return max(np.size(getattr(self, name)) for name in _BY_AREA)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The ties, with the areas counted from 0."""
        ties = [(k, k + 1) for k in range(1, self.areas)] if self.ties is None else self.ties
        return [(one - 1, other - 1) for one, other in ties]

    def by_area(self, name: str) -> Floats:
        return np.broadcast_to(np.asarray(getattr(self, name), dtype=float), self.areas)

    @model_validator(mode="after")
    def _one_for_each_area(self) -> Self:
        named: Any = [self.trip_area, *(area for pair in self.ties or () for area in pair)]
        if short := [name for name in _BY_AREA if np.size(getattr(self, name)) not in (1, self.areas)]:
            raise ValueError(
                f"there are {self.areas} areas, so give {' and '.join(short)} one value, or {self.areas}"
            )
        if not all(1 <= area <= self.areas for area in named):
            raise ValueError(f"trip_area and ties must name areas from 1 to {self.areas}")
        return self
