"""The Controller role: what it knows at a step, and what it answers."""

import datetime as dt
import math
from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.kind import Kind, WrongResult, of_type
from aggregator.devices.broadcast import Broadcast, by_load
from aggregator.devices.device_set import full_state
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Inputs
from aggregator.devices.thermostat import heard_band, is_locked, switch
from aggregator.devices.transformers import Limits
from aggregator.estimators.messages import Estimate, Model, completed, first_order_devices
from aggregator.estimators.response import Response, response_of


@dataclass(frozen=True)
class Forecast:
    """What is expected of the steps after the coming one. Each array has an entry for each step.

    Attributes:
        setpoint_kw: The set-point. Nobody knows the signal ahead, so a scenario holds it at its present
            value, unless `forecast.foresight` is set.
        ambient_c: The outdoor temperature.
    """

    setpoint_kw: Floats = field(default_factory=lambda: np.zeros(0))
    ambient_c: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Situation:
    """All that is known when a broadcast is due. Arrays are (loads,) unless stated.

    Attributes:
        setpoint_kw: What the fleet should draw in the coming interval.
        estimate: The estimator's answer.
        fleet: The loads.
        model: What is believed of them.
        soc: Each load's estimated state of charge: 0 where it switches on, and 1 where it switches off.
            Those are the edges of the range that this step's comfort share gives it.
        on: Its likelier mode in the interval just ended.
        held: The steps for which it has held that mode.
        lockout: (2, loads): the least steps off (row 0) and on (row 1) between switches.
        spread: The standard deviation of each SOC, were it only predicted from the load's last report.
        around_c: The temperature around each load in the coming interval. For a house with mass, that is a
            mix of the mass's temperature and the weather's, which goes with `model.theta`.
        last_bands: The bands of the step before.
        limits: What the estimated modes may draw. Other load and the meters' feedback are already taken off.
        until: The `time.monotonic()` by which the broadcast is due.
        correction_kw: What the power feedback adds to the power of the estimated modes.
        caution_kw: An error that is not worth a switch, because the correction is that uncertain.
        time_s: The start of the coming interval, in seconds since that of the first step. It counts steps,
            so it leaves out an outage of which the aggregator was not told.
        time: The same as a datetime, or None if the aggregator has no clock. If a scenario's files give only
            the time of day, or no year, the rest of the date means nothing.
        forecast: The set-point and the weather in the steps that follow.
    """

    setpoint_kw: float
    estimate: Estimate
    fleet: Fleet
    model: Model
    soc: Floats
    on: Bools
    held: Ints
    lockout: Ints
    spread: Floats
    around_c: Floats
    last_bands: Floats
    limits: Limits
    until: float
    correction_kw: float = 0.0
    caution_kw: float = 0.0
    time_s: float = 0.0
    time: dt.datetime | None = None
    forecast: Forecast = field(default_factory=Forecast)

    @cached_property
    def idle_on(self) -> Bools:
        """Each load's next mode, if the thermostats are left alone."""
        return switch(self.soc, self.on, self.held, self.lockout)[0]

    @cached_property
    def free(self) -> Bools:
        """The loads that can follow a broadcast: not locked out, opted out, or off with no way to start."""
        locked = is_locked(self.on, self.held, self.lockout)
        return self.model.responsive & ~locked & (self.fleet.can_start | self.idle_on)

    @cached_property
    def rates(self) -> Floats:
        """(2, loads): the change in SOC in a step, when off (row 0) and on (row 1)."""
        thermostats = completed(self.model, self.fleet).thermostats
        x = full_state(self.estimate.temperature_c, self.estimate.hidden_states)
        return (
            first_order_devices(self.model).slopes_c(x, Inputs(self.around_c, thermostats))
            / thermostats.span_c
        )

    def after(self, sent: Broadcast) -> tuple[Bools, Ints]:
        """Each load's next mode under a broadcast, and the steps for which it will have held it."""
        band = heard_band(*by_load(sent.bands, self.fleet), self.model.responsive)
        return switch(self.soc, self.on, self.held, self.lockout, *band)


def response_in(situation: Situation, part: Ints, bins: int) -> Response:
    """By `part`, from the estimated states and their spread, for an estimator that gives no response."""
    power_kw = situation.model.power_kw
    return response_of(
        situation.soc, situation.spread, situation.idle_on, situation.free, power_kw, part, bins
    )


@dataclass(frozen=True)
class Setup:
    """What a controller is built from.

    Attributes:
        fleet: The loads, with the parameters that the aggregator was given.
        step_s: The time between steps.
        seed: For any random numbers.
        workers: How many processes the controller may start. None leaves that to it.
    """

    fleet: Fleet
    step_s: float
    seed: int
    workers: int | None


class Controller(Kind):
    """Chooses each step's broadcast.

    Attributes:
        setup: What it was built from.
        heeds_limits: Set this if it keeps to `Situation.limits`, and gives each broadcast's `overload_kw`.
        part_bins: Set this in `__init__` to ask the estimator for a `Response` by part, with so many bins.
        solve_s: The wall time of each solve in the latest step.
    """

    role = "controller"
    heeds_limits: ClassVar[bool] = False
    scratch: ClassVar[tuple[str, ...]] = ("solves", "solve_s")

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup
        self.part_bins = 0
        self.solves: Counter[str] = Counter()
        self.solve_s: list[float] = []

    @abstractmethod
    def decide(self, situation: Situation) -> Broadcast:
        """The broadcast for the coming interval. If its `estimated_kw` is NaN, the aggregator fills it in."""

    def check_result(self, method: str, result: Any) -> Any:
        if method == "decide":
            return checked_broadcast(result, len(self.setup.fleet.zones))
        return super().check_result(method, result)


def checked_broadcast(sent: Any, zones: int) -> Broadcast:
    """A broadcast with plain values in it. Raises `WrongResult`."""
    of_type(sent, Broadcast)
    if np.ndim(sent.increase) or sent.increase not in (0, 1):
        raise WrongResult(
            f"gave {sent.increase!r:.40} as increase, but it must be True or False. For a band, use "
            "Broadcast.by_zone([[low, high]])"
        )
    if sent.zone_bands:
        _check_bands(sent.bands, zones)
        if not math.isnan(sent.soc_threshold):
            raise WrongResult("gave both a soc_threshold and bands by zone, but may give only one")
    elif not isinstance(sent.soc_threshold, Real) or not 0 <= float(sent.soc_threshold) <= 1:
        raise WrongResult(f"gave {sent.soc_threshold!r:.40} as soc_threshold, but it must be from 0 to 1")
    if not 0 <= sent.comfort_share <= 1:
        raise WrongResult(f"gave {sent.comfort_share!r:.40} as comfort_share, but it must be from 0 to 1")
    if np.shape(sent.slopes_per_hz) != (2,) or not all(0 <= each < math.inf for each in sent.slopes_per_hz):
        raise WrongResult(
            f"gave {sent.slopes_per_hz!r:.40} as slopes_per_hz, but it must be two numbers from 0 up"
        )
    numbers: Any = {
        name: float(getattr(sent, name)) for name in ("estimated_kw", "overload_kw", "comfort_share")
    }
    numbers["soc_threshold"] = math.nan if sent.zone_bands else float(sent.soc_threshold)
    return replace(sent, **numbers, increase=bool(sent.increase), saturated=bool(sent.saturated))


def _check_bands(bands: Floats, zones: int) -> None:
    if bands.shape not in ((1, 2), (zones, 2)):
        raise WrongResult(f"gave bands the shape {bands.shape}, but it must be ({zones}, 2), a row a zone")
    low, high = bands.T
    if (bad := ~((low >= 0) & (low <= high) & (high <= 1))).any():
        raise WrongResult(f"gave the band {bands[bad][0].tolist()}, but it must have 0 ≤ low ≤ high ≤ 1")
