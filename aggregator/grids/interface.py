"""The Grid role: the source of the signal, which is told what the fleet drew."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.kind import Kind, WrongResult, finite


@dataclass(frozen=True)
class Setup:
    """What a grid is built from.

    Attributes:
        step_s: The time between steps.
        steps: The length of the run.
        seed: For any random numbers.
        signal: The scenario's own signal at every step, from its file or synthetic, as the product asks it.
    """

    step_s: float
    steps: int
    seed: int
    signal: Floats


@dataclass(frozen=True)
class Exchange:
    """What passed between the grid and the fleet in one step.

    Attributes:
        step: The step's number, from 0.
        baseline_kw: What the fleet was to draw at a signal of 0.
        capacity_kw: How much less it was to draw at a signal of 1.
        power_kw: What it drew. With a local response, that is before any change of frequency.
        power_at: With a local response: takes the frequency in Hz, at each moment of the step in turn, and
            gives what the fleet then draws.
    """

    step: int
    baseline_kw: float
    capacity_kw: float
    power_kw: float
    power_at: Callable[[float], float] | None = None


class Droop(NamedTuple):
    """The local response `kw_per_hz` that a grid asks for, with its `frequency_hz` now and `nominal_hz`."""

    kw_per_hz: float
    frequency_hz: float
    nominal_hz: float


class Grid(Kind):
    """The power system. Each step calls `signal` once, and then `advance`. The warm-up calls neither.

    Attributes:
        setup: What it was built from.
    """

    role = "grid"

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup

    @abstractmethod
    def signal(self, step: int) -> float:
        """The share of its capacity that the fleet must shed in this `step`. Below 0 it must draw more."""

    def advance(self, exchange: Exchange) -> None:
        """Let the step pass, with the fleet's power as in `exchange`."""

    def droop(self, capacity_kw: float) -> Droop | None:
        """The local response that a fleet with this capacity is to give in the coming step, if any."""
        return None

    def results(self) -> tuple[dict[str, Any], pd.DataFrame] | None:
        """Figures for the summary's `frequency`, and curves by the second, if it has any."""
        return None

    def check_result(self, method: str, result: Any) -> Any:
        if method == "signal":
            if not isinstance(result, Real):
                raise WrongResult(f"returned {type(result).__name__}, but must return one number")
            return float(finite("the signal", [result], 1)[0])
        return super().check_result(method, result)
