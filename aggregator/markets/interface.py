"""The Product role: from a signal to a request, and from a delivery to a score."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from aggregator.core.arrays import Floats
from aggregator.core.kind import Kind, WrongResult, finite, of_type


@dataclass(frozen=True)
class Setup:
    """What a product is built from.

    Attributes:
        step_s: The time between steps.
        steps: The length of the run.
    """

    step_s: float
    steps: int


@dataclass(frozen=True)
class Delivery:
    """What was asked and what was given. Arrays are (steps,), and a positive share is less consumption.

    Attributes:
        request: What was asked, as a share of the capacity.
        response: The baseline less the fleet's power, as a share of the capacity.
        capacity_kw: The capacity that was offered, in either direction.
    """

    request: Floats
    response: Floats
    capacity_kw: Floats


class Product(Kind):
    """A grid service.

    Attributes:
        setup: What it was built from.
        title: What pages call its score. The default is the registered name.
        parts: The keys of its score. The first is `composite`, from 0 to 1, on which the product pays.
    """

    role = "product"
    title: ClassVar[str] = ""
    parts: ClassVar[tuple[str, ...]] = ("composite",)

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup

    def request(self, signal: Floats) -> Floats:
        """The share of its capacity that the fleet must shed at each step. By default, the signal itself."""
        return signal

    @abstractmethod
    def score(self, delivery: Delivery) -> Mapping[str, float]:
        """A number for each of `parts`."""

    def check_result(self, method: str, result: Any) -> Any:
        if method == "request":
            return finite("the request", result, self.setup.steps)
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
