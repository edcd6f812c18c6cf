"""The Estimator role: what every state estimator must do."""

import math
from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.errors import InputError
from aggregator.core.kind import Kind, WrongResult, finite, is_built_in, name_of, of_type
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.device_set import state_rows
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import is_linear
from aggregator.devices.serving import check_serves, uses_devices
from aggregator.estimators.messages import Estimate, Model, Report, completed
from aggregator.estimators.response import Response


@dataclass(frozen=True)
class Setup:
    """What an estimator is built from.

    Attributes:
        fleet: The loads, with the parameters that the aggregator was given. On Dask, some whole substations.
        step_s: The time between steps.
        model: The model before any report.
        seed: For any random numbers.
        numbers: Each load's position in the whole fleet.
        workers: How many processes the estimator may start. None leaves that to it.
        deadline_s: The wall time that `estimate` may take.
        shares_meter: Whether fused feedback acts on the same readings, which must not count twice.
        part_bins: If above 0, the controller can use a `Response` by part, with this many bins.
        threads: How many threads it may keep busy. The result must not depend on that.
    """

    fleet: Fleet
    step_s: float
    model: Model
    seed: int
    numbers: Ints
    workers: int | None
    deadline_s: float
    shares_meter: bool
    part_bins: int = 0
    threads: int = 1


class Estimator(Kind):
    """Follows every load's state. Each step calls `report` if there is one, then `estimate`, then `advance`.

    Attributes:
        setup: What it was built from. `fleet` and `model` are short for those in it, and `model` is kept
            up to date.
        probabilistic: Set this if `estimate` has weighed the readings itself. Power feedback is then added
            only while predictions keep missing the meters.
        reference: Set this to be told every load's true state at every step. Only a scenario can run it.
        looks_back: The most steps that it needs in a report's `modes` and `noise_c`.
        uses_devices: Set this if it takes its physics from `model.devices`, or leaves that to a built-in
            parent. It then serves every kind of device, and gets `advance_with` in place of `advance`.
            Without it, an estimator serves only rooms, and sees each as the first-order load of `theta`.
        needs_linear: Set this if it can serve only the devices that define `linear`.
        stand_in: It has no effect, and is kept for older plug-ins.
        solve_s: The wall time of each solve in the latest step.
    """

    role = "estimator"
    probabilistic: ClassVar[bool] = False
    reference: ClassVar[bool] = False
    looks_back: ClassVar[int] = 64
    uses_devices: ClassVar[bool] = False
    needs_linear: ClassVar[bool] = False
    stand_in: ClassVar[str | None] = None
    scratch: ClassVar[tuple[str, ...]] = ("model", "solves", "solve_s")  # `use_model` restores the model

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup
        self.fleet = setup.fleet
        self.model = completed(setup.model, setup.fleet)
        self.solves: Counter[str] = Counter()
        self.solve_s: list[float] = []

    @abstractmethod
    def report(self, report: Report) -> None:
        """Take in the loads' reported states. `model` already holds what the report taught."""

    @abstractmethod
    def estimate(self, substation_kw: Floats) -> Estimate:
        """The state now, given each substation's reading of the interval just ended. NaN is missing."""

    def advance(self, sent: Broadcast, ambient_c: Floats) -> float | None:
        """Apply the broadcast `sent` and move on one step, with `ambient_c` around each load.

        For a house with mass, that is a mix of the mass's temperature and the weather's. During an outage,
        this is the only method that is called.

        Returns:
            The variance of the fleet's power in the new interval in kW², or None if it is not known.
        """
        return self.advance_with(sent, Inputs(ambient_c, self.model.thermostats))

    def advance_with(self, sent: Broadcast, inputs: Inputs) -> float | None:
        """`advance`, for an estimator that `uses_devices`: apply `sent`, and step with these `inputs`."""
        raise NotImplementedError

    def use_hidden_states(self, hidden_states: Floats) -> None:
        """Take the hidden states that a large report has taught some steps after it came. NaN is no news."""

    def use_model(self, model: Model) -> None:
        """Called before each `report`, before a checkpoint is restored, and if the model changes between."""
        self.model = completed(model, self.fleet)

    def check_result(self, method: str, result: Any) -> Any:
        if method == "estimate":
            return _checked(result, self.setup)
        if method == "__init__":
            _check_advances(type(self))
        if method.startswith("advance") and result is None:
            return math.nan
        if method.startswith("advance") and (not isinstance(result, Real) or result < 0):
            raise WrongResult(f"returned {result!r:.40}, but must return a variance of at least 0, or None")
        return super().check_result(method, result)


def check_estimator_serves(kind: type[Estimator], fleet: Fleet) -> None:
    """Raises `InputError` if the fleet has a kind of device that this estimator cannot follow."""
    check_serves(kind, fleet, "estimator belief or predictor")
    for group in fleet.groups if kind.needs_linear else ():
        if not is_linear(group.kind):
            raise InputError(
                f"The estimator {name_of(kind)!r} cannot serve the device {group.name!r}, which has no "
                "linear form. Choose the estimator belief or predictor, or define "
                f"{group.kind.__name__}.linear."
            )


def _check_advances(kind: type[Estimator]) -> None:
    """Otherwise the method that its author wrote would never be called."""
    nearest = next(base for base in kind.__mro__ if vars(base).keys() & {"advance", "advance_with"})
    wanted = "advance_with" if uses_devices(kind) else "advance"
    if nearest is Estimator or not (is_built_in(nearest) or wanted in vars(nearest)):
        raise WrongResult(
            f"has no {wanted} of its own, which it needs with uses_devices = {uses_devices(kind)}"
        )


def _checked(estimate: Estimate, setup: Setup) -> Estimate:
    of_type(estimate, Estimate)
    loads = len(setup.fleet)
    if estimate.response is not None:
        _check_response(estimate.response, setup)
    if (hidden := estimate.hidden_states) is not None:
        shape = (state_rows(setup.fleet.groups) - 1, loads)
        if np.shape(hidden) != shape:
            raise WrongResult(f"gave hidden_states the shape {np.shape(hidden)}, but it must be {shape}")
        hidden = finite("hidden_states", np.ravel(hidden), math.prod(shape)).reshape(shape)
    return Estimate(
        finite("temperature_c", estimate.temperature_c, loads),
        finite("on", estimate.on, loads, 0, 1),
        None if estimate.held is None else finite("held", estimate.held, loads).astype(np.int64),
        estimate.response,
        None if estimate.chance_on is None else finite("chance_on", estimate.chance_on, loads, 0, 1),
        hidden,
    )


def _check_response(response: Response, setup: Setup) -> None:
    of_type(response, Response)
    shape = np.shape(response.switched_kw)
    if response.by_part and setup.part_bins:
        wanted = (int(setup.fleet.part_index.max()) + 1, 2, setup.part_bins)
        shapes = [np.shape(getattr(response, field.name)) for field in fields(response)]
        if shapes != [wanted[:1], wanted, wanted, wanted[:1], wanted]:
            raise WrongResult(
                f"gave a response by part whose fields are not of shapes {wanted} and {wanted[:1]}"
            )
    elif len(shape) != 2 or shape[0] != 2 or not shape[1] or np.shape(response.variance) != shape:
        raise WrongResult("gave a response whose switched_kw and variance are not both (2, bins)")
    else:
        finite("idle_kw", np.ravel(response.idle_kw), 1)
    for field in fields(response):
        values = np.ravel(getattr(response, field.name))
        finite("response", values, len(values))
