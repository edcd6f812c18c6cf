"""The Device role: the physics of one kind of load."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import PluginError
from aggregator.core.kind import Kind, WrongResult, blamed, call, is_built_in, of_type, own_copy
from aggregator.devices import from_step
from aggregator.devices.envelope import Envelope
from aggregator.devices.inputs import Inputs
from aggregator.devices.noise import Noise


@dataclass(frozen=True)
class Column:
    """A number that the fleet table gives for each load of one kind.

    Attributes:
        default: What an empty cell or an absent column means. With None, it must be given.
        least: The lowest value that is accepted.
        most: The highest.
        uncertainty: How far a real load may be from the table, as a relative standard deviation. Above 0 the
            value is learnt from reports, and a scenario tells the aggregator only its mean over the kind.
    """

    default: float | None = None
    least: float = 1e-6
    most: float = 1e6
    uncertainty: float = 0.0


_CELSIUS = {"least": -273.0, "most": 1000.0}
COMMON_COLUMNS = {  # which every kind has
    "rated_kw": Column(),
    "deadband_c": Column(),
    "setpoint_c": Column(**_CELSIUS),
    "min_on_s": Column(0.0, least=0.0, most=7200.0),
    "min_off_s": Column(0.0, least=0.0, most=7200.0),
    "indoor_c": Column(np.nan, **_CELSIUS),  # NaN is a load outdoors
}
_OTHER_COLUMNS = ("load", "substation", "kind", "zone", "bus", "setup", "settings")


@dataclass(frozen=True)
class Setup:
    """What a device is built from.

    Attributes:
        step_s: The time between steps.
        parameters: `rated_kw`, and an array for each of the kind's `columns`. The loads are the last axis.
    """

    step_s: float
    parameters: Mapping[str, Floats]


class Device(Kind):
    """A batch of loads of one kind. It holds their parameters and no state, so it can step any state.

    A state `x` has a row for each of `states`, and the loads as its last axis. Between them there may be an
    axis of particles, sigma points or times, and a parameter may have one too, so use only arithmetic that
    works entry by entry.

    Attributes:
        setup: What it was built from. Each of its parameters is also an attribute, such as `rated_kw`.
        columns: The kind's own columns of the fleet table, as a `Column` for each name.
        states: The names of its state variables. The first is the temperature that the thermostat senses.
            The others are hidden from it.
        heating: True if running raises that temperature, and False if it lowers it.
        typical: A range `(low, high)` for each column that has no default, and for `rated_kw`, `setpoint_c`,
            `deadband_c` and any other. Synthetic fleets and `aggregator check` draw their loads from these.
        on_average: Set this if `steady_state` and `linear` hold only over a cycle, and not in each step.
        usual_indoor_c: The temperature around a load whose `indoor_c` is empty. By default it is outdoors.
    """

    role = "device"
    columns: ClassVar[Mapping[str, Column]] = {}
    states: ClassVar[tuple[str, ...]] = ("temperature_c",)
    heating: ClassVar[bool] = True
    typical: ClassVar[Mapping[str, tuple[float, float]]] = {}
    on_average: ClassVar[bool] = False
    usual_indoor_c: ClassVar[float] = np.nan
    rated_kw: Floats

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup
        vars(self).update(setup.parameters)

    @abstractmethod
    def step(self, x: Floats, mode: Bools, inputs: Inputs, noise: Noise) -> Sequence[Floats]:
        """The next value of each state, after one step from the state `x`.

        Args:
            x: The state at the start of the step.
            mode: Whether each load runs during it. The thermostat has already decided that.
            inputs: What acts on the loads during it.
            noise: For any randomness of the device's own. The scenario's process noise is added to the
                sensed temperature afterwards.
        """

    def power_kw(self, x: Floats, inputs: Inputs) -> Floats:
        """What each load draws while it runs, in the state `x` with these `inputs`. Default: its rating."""
        return self.rated_kw

    def linear(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Define this if the sensed temperature T follows T' = decay × T + gain × mode + anything else.

        The rest may depend on the inputs and the hidden states. MHSE and `markov` serve only such devices.

        Returns:
            The decay, and the gain in °C.
        """
        raise NotImplementedError

    def steady_state(self, temperature_c: Floats, inputs: Inputs) -> tuple[Floats, Floats]:
        """The state, and the share of time on, that hold `temperature_c` under these `inputs`.

        The share is below 0 or above 1 for a load that cannot hold it. By default both are found from `step`.
        """
        return from_step.steady_state(partial(stepped, self), len(self.states), temperature_c, inputs)

    def envelope(self, x: Floats, forecast: Inputs) -> Envelope:
        """Each load as a battery, from the state `x`, under the inputs in `forecast`.

        By default, `step` takes each load across its dead-band, in whichever direction is quicker.
        """
        thermostats = forecast.thermostats
        empty, duty_empty = self.steady_state(thermostats.temperature_c(0.0), forecast)
        full, duty_full = self.steady_state(thermostats.temperature_c(1.0), forecast)
        middle, duty = self.steady_state(thermostats.setpoint_c, forecast)
        power_kw = self.power_kw(middle, forecast)
        charges = duty < 0.5
        start = np.where(charges, empty, full)
        time_s = from_step.crossing_s(partial(stepped, self), self.setup.step_s, start, charges, forecast)
        return Envelope(
            power_kw=power_kw,
            duty=np.clip(duty, 0, 1),
            size_kwh=power_kw * np.abs(charges - duty) * time_s / 3600,
            leak_kw=power_kw * (duty_full - duty_empty),
            soc=thermostats.soc(x[0]),
        )

    @classmethod
    def parameters_from(cls, columns: Mapping[str, Floats], step_s: float) -> Mapping[str, Floats]:
        """The parameters for steps of `step_s`, from the table's `columns`. By default they are the same."""
        return columns

    @classmethod
    def fault_in(cls, columns: Mapping[str, Floats]) -> tuple[int, str] | None:
        """If a load's `columns` cannot be right together: its position, and what to do."""
        return None

    @classmethod
    def check_definition(cls) -> None:
        if isinstance(cls.states, str) or not cls.states:
            raise PluginError(f'{cls.__name__}.states must be a tuple of names, as in ("air_c", "wall_c").')
        if not isinstance(cls.columns, Mapping):
            raise PluginError(f'{cls.__name__}.columns must be a dict, as in {{"volume_l": Column()}}.')
        for name, column in cls.columns.items():
            place = f"{cls.__name__}.columns[{name!r}]"
            if not isinstance(column, Column):
                raise PluginError(f"{place} is {column!r:.40}, but must be a Column.")
            if name in (*COMMON_COLUMNS, *_OTHER_COLUMNS) or hasattr(Device, name):
                raise PluginError(f"{place} has a name that every load has already. Rename it, or drop it.")
            if not name.isidentifier() or name != name.lower():
                raise PluginError(f"{place} must be named in lower-case letters, digits and _.")
        for name in cls.typical.keys() - {*cls.columns, *COMMON_COLUMNS}:
            raise PluginError(f"{cls.__name__}.typical has {name!r}, which is none of its columns. Add it.")

    def check_result(self, method: str, result: Any) -> Any:
        if method == "envelope":
            of_type(result, Envelope)
            for field in fields(result):
                _check_finite(field.name, getattr(result, field.name))
        elif method == "power_kw":
            _check_finite("the power", result)
            if np.min(result) <= 0:
                raise WrongResult(f"gave {np.min(result):g} kW, but a load that runs must draw above 0")
        elif method in ("linear", "steady_state"):
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise WrongResult(f"returned {type(result).__name__}, but must return a pair")
            for part in result:
                _check_finite("its result", part)
        return super().check_result(method, result)


def _check_finite(name: str, values: Any) -> None:
    if not np.isfinite(values).all():
        raise WrongResult(f"put NaN or infinity in {name}, but each value must be finite")


def device_of(kind: type[Device], step_s: float, parameters: Mapping[str, Floats]) -> Device:
    with blamed(kind, "__init__"):
        device = kind(*own_copy(kind, Setup(step_s, parameters), kind.Settings()))
        if not hasattr(device, "setup"):
            raise WrongResult("never called super().__init__, which must get the same arguments")
    return device


def from_columns(kind: type[Device], step_s: float, columns: Mapping[str, Floats]) -> Device:
    with blamed(kind, "parameters_from"):
        parameters = kind.parameters_from(columns, step_s)
    return device_of(kind, step_s, parameters)


def some_of(device: Device, loads: Ints | slice) -> Device:
    """The device of these of its loads, given by position."""
    parameters = {name: values[..., loads] for name, values in device.setup.parameters.items()}
    return device_of(type(device), device.setup.step_s, parameters)


def with_parameters(device: Device, **parameters: Floats) -> Device:
    return device_of(type(device), device.setup.step_s, {**device.setup.parameters, **parameters})


def stepped(device: Device, x: Floats, mode: Bools, inputs: Inputs, noise: Noise | None = None) -> Floats:
    """The result of `step` as one array, checked. With no `noise` it is the expected state."""
    if is_built_in(type(device)):  # it needs no checks, which would take longer than its step
        return np.array(device.step(x, mode, inputs, noise or Noise()))
    rows = call(device, "step", x, mode, inputs, noise or Noise())
    with blamed(type(device), "step"):
        if not isinstance(rows, tuple | list) and np.ndim(rows) == x.ndim - 1:
            rows = [rows]  # a single state needs no tuple
        if len(rows) != len(x):
            raise WrongResult(f"returned {len(rows)} values, but must return one for each of {device.states}")
        found = np.empty(x.shape)
        for place, (name, row) in enumerate(zip(device.states, rows, strict=True)):
            if np.ndim(row) >= x.ndim or np.shape(row)[-1:] not in ((), x.shape[-1:]):
                raise WrongResult(f"gave {name} the shape {np.shape(row)}, but it must be {x.shape[1:]}")
            _check_finite(name, row)
            found[place] = row
    return found


def is_linear(kind: type[Device]) -> bool:
    return kind.linear is not Device.linear
