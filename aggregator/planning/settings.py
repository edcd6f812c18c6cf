"""The keys of a plan."""

from typing import Literal

from pydantic import Field

from aggregator.core import limits
from aggregator.core.settings import Section


class BidKeys(Section):
    """The budgets within which a plan must stay."""

    min_score: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="The composite score that each block must reach. Default: the product's pass mark.",
    )
    max_saturation: float = Field(
        0.05,
        ge=0,
        le=1,
        description="The share of steps in which the set-point may be expected to be out of reach.",
    )
    max_switches_per_h: float = Field(
        10.0, gt=0, description="The most switches of a mean load in an hour, its thermostat's own included."
    )
    confidence: float = Field(
        0.8,
        gt=0,
        le=1,
        description="The share of the sample signal's blocks for whose energy and mileage a bid leaves room.",
    )
    signal_bias: float = Field(
        0.25,
        ge=0,
        le=1,
        description="How far tomorrow's signal may lean to one side for hours, as a share of its RMS. A "
        "lower value gives larger bids, at a greater risk of saturation.",
    )
    stand_in: bool = Field(True, description="It has no effect, and is kept so that older files open.")


class PlannerKeys(Section):
    """How a plan is made."""

    signal_file: str | None = Field(
        None,
        description="A sample of the market's signal, but not the day that is delivered. Default: a "
        "synthetic one, or for `aggregator bid` the scenario's signal.",
    )
    horizon_h: int = Field(24, ge=4, le=72, description="How far ahead a rolling plan looks.")
    discomfort_price: float = Field(
        0.002, ge=0, description="The cost of widening one home's range by 1 °C on each side, for an hour."
    )
    peak_ratio: float | None = Field(
        None,
        gt=0,
        description="The highest power, over the peak of the fleet left alone. Default: 1.03 for an event, "
        "and otherwise none.",
    )
    solver: str = Field("highs", description="The MILP solver, as for the estimator.")
    time_limit_s: float = Field(60.0, gt=0, le=limits.STEPS, description="The wall time for one solve.")


class PlanKeys(PlannerKeys):
    """How a plan is made, and what it is told of the hours ahead."""

    rolling: bool = Field(
        False,
        description="Plan again before each block, in place of `market.bids`. The products `event` and "
        "`energy` do so whenever they have no bids.",
    )
    weather_file: str | None = Field(
        None,
        description="A forecast to plan on, which is read like `weather.file`. Default: the true weather.",
    )
    weather_error_c: float = Field(0.0, ge=-20, le=20, description="By how much the forecast is too warm.")
    prices: Literal["actual", "yesterday"] = Field(
        "actual", description="Plan on the `actual` prices, or on those of a day before."
    )

    @property
    def is_perfect(self) -> bool:
        return not (self.weather_file or self.weather_error_c or self.prices != "actual")
