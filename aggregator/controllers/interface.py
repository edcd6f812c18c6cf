"""The Controller role: what it knows at a step, and what it answers."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.kind import Kind, WrongResult, of_type
from aggregator.devices.fleet import Fleet
from aggregator.devices.thermostat import Broadcast, band_of, is_locked, switch, tightened
from aggregator.estimators.interface import Estimate, Model


@dataclass(frozen=True)
class Situation:
    """All that is known when a broadcast is due. Arrays are (loads,) unless stated.

    Attributes:
        setpoint_kw: What the fleet should draw in the coming interval.
        estimate: The estimator's answer.
        fleet: The loads.
        model: What is believed of them.
        soc: Each load's estimated state of charge: 0 where it switches on, and 1 where it switches off.
        on: Its likelier mode in the interval just ended.
        held: The steps for which it has held that mode.
        lockout: (2, loads): the least steps off (row 0) and on (row 1) between switches.
        correction_kw: What the power feedback adds to the power of the estimated modes.
        caution_kw: An error that is not worth a switch, because the correction is that uncertain.
    """

    setpoint_kw: float
    estimate: Estimate
    fleet: Fleet
    model: Model
    soc: Floats
    on: Bools
    held: Ints
    lockout: Ints
    correction_kw: float = 0.0
    caution_kw: float = 0.0

    @cached_property
    def idle_on(self) -> Bools:
        """Each load's next mode, if the thermostats are left alone."""
        return switch(self.soc, self.on, self.held, self.lockout)[0]

    @cached_property
    def free(self) -> Bools:
        """The loads that can follow a broadcast: neither locked out nor opted out."""
        return self.model.responsive & ~is_locked(self.on, self.held, self.lockout)

    def after(self, sent: Broadcast) -> tuple[Bools, Ints]:
        """Each load's next mode under a broadcast, and the steps for which it will have held it."""
        band = tightened(*band_of(sent), self.model.responsive)
        return switch(self.soc, self.on, self.held, self.lockout, *band)


@dataclass(frozen=True)
class Setup:
    """What a controller is built from.

    Attributes:
        fleet: The loads, with the parameters that the aggregator was given.
        step_s: The time between steps.
        seed: For any random numbers.
    """

    fleet: Fleet
    step_s: float
    seed: int


class Controller(Kind):
    """Chooses each step's broadcast.

    Attributes:
        setup: What it was built from.
    """

    role = "controller"

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup

    @abstractmethod
    def decide(self, situation: Situation) -> Broadcast:
        """The broadcast for the coming interval. If its `estimated_kw` is NaN, the aggregator fills it in."""

    def check_result(self, method: str, result: Any) -> Any:
        return checked_broadcast(result) if method == "decide" else super().check_result(method, result)


def checked_broadcast(sent: Any) -> Broadcast:
    """A broadcast with plain values in it. Raises `WrongResult`."""
    of_type(sent, Broadcast)
    if not isinstance(sent.soc_threshold, Real) or not 0 <= float(sent.soc_threshold) <= 1:
        raise WrongResult(f"gave {sent.soc_threshold!r:.40} as soc_threshold, but it must be from 0 to 1")
    if np.ndim(sent.increase) or sent.increase not in (0, 1):
        raise WrongResult(f"gave {sent.increase!r:.40} as increase, but it must be True or False")
    numbers: Any = {name: float(getattr(sent, name)) for name in ("soc_threshold", "estimated_kw")}
    return replace(sent, **numbers, increase=bool(sent.increase), saturated=bool(sent.saturated))
