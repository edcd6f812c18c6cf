"""The options of dispatch by zone."""

from pydantic import Field

from aggregator.controllers.priority import PrioritySettings
from aggregator.core.durations import DAY_S
from aggregator.solving.by_name import SolverSettings


class ZonesSettings(SolverSettings, PrioritySettings):
    gap: float = Field(0.01, ge=0, lt=1, description="The relative gap at which a solve counts as optimal.")
    wear: float = Field(
        1.2, ge=0, le=1e6, description="The price on switching a load early. A higher one saves switches."
    )
    message_price_kw: float = Field(
        0.0, ge=0, le=1e6, description="A zone's band changes only if that removes this much tracking error."
    )
    limit_margin: float = Field(
        0.5, ge=0, le=10, description="How many standard deviations of power are kept free below a limit."
    )
    look_ahead_s: float = Field(
        1800.0,
        ge=0,
        le=DAY_S,
        description="How far ahead a limit is guarded. 0 guards the coming step alone.",
    )
