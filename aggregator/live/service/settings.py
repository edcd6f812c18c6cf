"""The service file."""

import datetime as dt
from functools import cached_property
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, model_validator

from aggregator.core.durations import DAY_S
from aggregator.core.settings import Section
from aggregator.io.formats.weather import WeatherFile
from aggregator.io.times.wall_clock import find_zone
from aggregator.live.settings import FleetKeys, MqttKeys
from aggregator.live.watched import SETTLE_S
from aggregator.markets.interface import Terms
from aggregator.planning.market import MarketKeys
from aggregator.planning.settings import BidKeys, PlannerKeys


class HttpKeys(Section):
    """Where the status page listens. Without this table there is none."""

    host: str = Field("127.0.0.1", min_length=1, description="The address to listen on.")
    port: int = Field(8080, ge=0, le=65535, description="The port. 0 takes a free one.")
    names: list[str] = Field([], description="Other names by which it may be called, such as a proxy's.")


class ServiceKeys(FleetKeys):
    """The settings of `aggregator serve`."""

    state: str = Field(
        default="state",
        description="The folder for the checkpoint and the record. Only one service can own it.",
    )
    step_s: float = Field(10.0, ge=0.1, le=3600, description="The time between steps.")
    clock: Literal["wall", "setpoint"] = Field(
        default="wall",
        description="With `wall`, steps fall on multiples of `step_s` in Unix time. With `setpoint`, each "
        "set-point message starts one.",
    )
    wait_s: float | None = Field(
        None,
        ge=0,
        description="How long a step waits for the meters' readings of the interval just ended. Default: "
        "0.1 of a step.",
    )
    stale_s: float | None = Field(
        None, gt=0, description="The age beyond which a set-point is not followed. Default: 3 steps."
    )
    ambient_c: float | None = Field(
        None,
        ge=-90,
        le=60,
        description="The outdoor temperature until a weather message comes. Without either, the service "
        "waits.",
    )
    comfort_share: float = Field(
        1.0, ge=0, le=1, description="The share of each customer's comfort range that control may use."
    )
    checkpoint_s: float = Field(300.0, gt=0, le=DAY_S, description="The time between checkpoints.")
    retention_days: float = Field(
        7.0,
        gt=0,
        le=36500,
        description="The record keeps as many steps as fill this time, and deletes older ones.",
    )
    aggregator: dict[str, Any] = Field(
        default={}, description="A table with any options of `Aggregator`, such as `estimator`."
    )
    limit_kw: dict[str, NonNegativeFloat] = Field(
        default={},
        description="A table with the most that each named substation may read, for the controller `zones`.",
    )
    bids: str | None = Field(
        None, description="A table of bids to follow. It is read again whenever it changes."
    )
    plan: PlannerKeys | None = Field(
        None, description="With this table, even an empty one, the service makes its own bids."
    )
    bid: BidKeys = Field(default_factory=BidKeys.model_construct, description="The budgets of the plan.")
    market: MarketKeys = Field(
        default_factory=lambda: MarketKeys.model_validate({}),
        description="The product and its price files, which are read again when they change.",
    )
    weather: WeatherFile = Field(
        default_factory=WeatherFile.model_construct,
        description="A forecast for the plan, which is read again likewise.",
    )
    mqtt: MqttKeys = Field(default_factory=MqttKeys.model_construct)
    http: HttpKeys | None = None

    def steps_in(self, seconds: float) -> int:
        return max(round(seconds / self.step_s), 1)

    @property
    def has_bids(self) -> bool:
        """From a file, or from its own plan."""
        return bool(self.bids or self.plan)

    @property
    def settle_s(self) -> float:
        return SETTLE_S * (self.clock == "wall")

    @cached_property
    def zone(self) -> Any:
        """That of the market's clock."""
        return find_zone(self.market.timezone or self.market.chosen.timezone or self.timezone or "UTC")

    def terms_at(self, time_s: float) -> Terms:
        return self.market.terms_on(dt.datetime.fromtimestamp(time_s, self.zone).date())

    def period_start(self, time_s: float) -> float:
        """That of the market's period in which this time is."""
        offset = dt.datetime.fromtimestamp(time_s, self.zone).utcoffset() or dt.timedelta()
        return time_s - (time_s + offset.total_seconds()) % self.terms_at(time_s).period_s

    def block_start(self, time_s: float) -> float:
        start = dt.datetime.fromtimestamp(self.period_start(time_s), self.zone)
        hours = max(int(self.terms_at(time_s).block_h), 1)
        return start.replace(hour=start.hour // hours * hours).timestamp()

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if (self.wait_s or 0) > self.step_s / 2:
            raise ValueError(f"wait_s is {self.wait_s:g}, but must be at most half of step_s")
        if self.retention_days * DAY_S < self.checkpoint_s:
            raise ValueError("retention_days is shorter than checkpoint_s, which a restart needs. Raise it")
        if self.bids and self.plan:
            raise ValueError("there are both bids and a [plan]. Remove one")
        if self.market.bids or self.market.start or self.weather.start:
            raise ValueError(
                "a service takes bids at the top of its file, and has no start. Move or remove that key"
            )
        self.market.terms_on(None)
        if own := self.aggregator.keys() & {"fleet", "step_s", "limit_kw", "on_warning"}:
            raise ValueError(f"aggregator.{min(own)} is set by the service. Take it out of [aggregator]")
        return self
