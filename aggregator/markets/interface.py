"""The Product role: from a signal to a request, and from a delivery to a score and a payment."""

import datetime as dt
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.kind import Kind, WrongResult, finite, of_type


@dataclass(frozen=True)
class Setup:
    """What a product is built from.

    Attributes:
        step_s: The time between steps.
        steps: The length of the run.
        start: When it begins on the market's clock, if that is known.
    """

    step_s: float
    steps: int
    start: dt.datetime | None = None


@dataclass(frozen=True)
class Terms:
    """A product's rules for bidding, as they stand on a run's date and after a scenario's own keys."""

    block_h: float
    notice_s: float
    minimum_kw: float
    direction: str = "both"
    source: str = ""  # which rules these are, if a product has had several
    warnings: tuple[str, ...] = ()

    @property
    def period_s(self) -> float:
        """The time for which a baseline holds, and which is scored and paid as one."""
        return 3600 * min(self.block_h, 1)


@dataclass(frozen=True)
class Delivery:
    """What was asked and what was given. Arrays are (steps,), and a positive share is less consumption.

    Attributes:
        request: What was asked, as a share of the capacity.
        response: The baseline less the fleet's power, as a share of the capacity.
        capacity_kw: The capacity that was offered, in either direction.
        lead: How many of the first steps come before what is to be scored. See `Product.lead_s`.
    """

    request: Floats
    response: Floats
    capacity_kw: Floats
    lead: int = 0


class Product(Kind):
    """A grid service.

    Attributes:
        setup: What it was built from.
        title: What pages call its score. The default is the registered name.
        parts: The keys of its score. The first is `composite`, from 0 to 1, on which the product pays.
        pass_mark: The composite that a bid must reach.
        block_h: The hours for which a bid is the same. Blocks are counted from midnight.
        notice_s: How long before its block a bid can last be changed.
        one_sided: Whether a bid may be to shed alone, or to add alone.
        headroom: The power that the fleet must have free, over its bid. With 0, the signal decides.
        lead_s: How much of the time before a block `score` needs to see.
        peak_ratio: If set, a plan keeps the fleet's peak within this many times its peak when left alone.
        minimum_kw: The smallest bid that the market takes.
        endurance_s: How long the fleet must be able to give all of its bid, in either direction.
        full_at_hz: If set, the signal file holds the grid's frequency, and the signal is 1 at this far
            below 50 Hz.
        timezone: That of the market's clock. If it is empty, the inputs' own clock is used.
        currency: That of its prices.
        price_columns: For each price that `payment` takes, the words by which its column is known.
        services: What price files that cover several services call this one.
    """

    role = "product"
    title: ClassVar[str] = ""
    parts: ClassVar[tuple[str, ...]] = ("composite",)
    pass_mark: ClassVar[float] = 0.75
    block_h: ClassVar[float] = 1
    notice_s: ClassVar[float] = 3600.0
    one_sided: ClassVar[bool] = False
    headroom: ClassVar[float] = 0.0
    lead_s: ClassVar[float] = 0.0
    peak_ratio: ClassVar[float | None] = None
    minimum_kw: ClassVar[float] = 0.0
    endurance_s: ClassVar[float] = 0.0
    full_at_hz: ClassVar[float | None] = None
    timezone: ClassVar[str] = "UTC"
    currency: ClassVar[str] = ""
    price_columns: ClassVar[Mapping[str, tuple[str, ...]]] = {"capacity": ("capacity_price", "price")}
    services: ClassVar[tuple[str, ...]] = ()

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup

    @classmethod
    def terms_on(cls, date: dt.date | None, settings: Any) -> Terms:
        """The rules on a run's first `date`, under these `settings`. By default they never change."""
        return Terms(cls.block_h, cls.notice_s, cls.minimum_kw)

    def called(self, seconds: Floats) -> Bools | None:
        """Whether the whole bid must be shed, so many `seconds` after the start. None if a signal decides."""
        return None

    def request(self, signal: Floats) -> Floats:
        """The share of its capacity that the fleet must shed at each step. By default, the signal itself."""
        called = self.called(self.setup.step_s * np.arange(len(signal)))
        return signal if called is None else 1.0 * called

    @abstractmethod
    def score(self, delivery: Delivery) -> Mapping[str, float]:
        """A number for each of `parts`. The delivery is that of a whole run, or of a part of it."""

    def payment(self, score: float, prices: Mapping[str, float]) -> float:
        """What one MW earns in an hour with this composite `score`. `prices` are for one MW and one hour."""
        return score * prices["capacity"]

    def check_result(self, method: str, result: Any) -> Any:
        if method == "request":
            return finite("the request", result, self.setup.steps)
        if method == "payment":
            return float(finite("the payment", [result], 1)[0])
        if method == "score":
            of_type(result, Mapping)
            if set(result) != set(self.parts) or self.parts[0] != "composite":
                raise WrongResult(
                    f"gave the keys {list(result)}, but must give those in its `parts`, {list(self.parts)}, "
                    "of which the first is 'composite'"
                )
            finite("composite", [result["composite"]], 1, 0, 1)
            return {part: float(finite(part, [value], 1)[0]) for part, value in result.items()}
        return super().check_result(method, result)


def resampled(values: Floats, step_s: float, sample_s: float) -> Floats:
    """The value in force at every `sample_s` seconds."""
    return values[(np.arange(0, len(values) * step_s - 1e-9, sample_s) / step_s + 1e-9).astype(int)]
