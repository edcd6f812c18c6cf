"""What every state estimator is told, and what it answers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.thermostat import Broadcast


@dataclass(frozen=True)
class Model:
    """What the aggregator believes about the plant. It changes only at a report."""

    theta: Floats  # (loads, 3)
    setpoint_c: Floats
    responsive: Bools  # False where the occupant has opted out
    process_noise_c: Floats
    meter_noise_kw: Floats  # (substations,)
    meter_correlation: float = 0.0  # from one step to the next
    miss_rate: float = 0.0  # the share of broadcasts that a load does not act on

    def take(self, loads: Ints, substations: Ints) -> Self:
        per_load = {
            name: getattr(self, name)[loads]
            for name in ("theta", "setpoint_c", "responsive", "process_noise_c")
        }
        return replace(self, **per_load, meter_noise_kw=self.meter_noise_kw[substations])


@dataclass(frozen=True)
class Report:
    """Each load's state as last reported, `age` steps ago. A negative age is a load that sent nothing."""

    age: Ints
    temperature_c: Floats
    spread_c: Floats  # its standard deviation: 0 unless the sensor rounds
    room_c: Floats  # (loads, 2): how far the true temperature can lie below (negative) and above it
    on: Bools
    held: Ints
    modes: Floats  # (steps, loads), ending with the interval just ended; NaN where not reported
    noise_c: Floats  # (steps, loads), likewise: the process noise that the report revealed, or 0
    since: Sequence[tuple[Broadcast, Floats]] = ()  # the last max(age) steps' broadcasts and surroundings

    def take(self, loads: Ints) -> Self:
        whole = ("modes", "noise_c", "since")
        per_load = {
            field.name: getattr(self, field.name)[loads] for field in fields(self) if field.name not in whole
        }
        since = [(sent, ambient_c[loads]) for sent, ambient_c in self.since]
        return replace(
            self, **per_load, modes=self.modes[:, loads], noise_c=self.noise_c[:, loads], since=since
        )


@dataclass(frozen=True)
class Response:
    """Expected power, for any broadcast. The responses of separate substations add."""

    idle_kw: float  # with the thermostats left alone
    switched_kw: Floats  # (2, bins): what each band of SOC would add by switching on (row 0), or shed (row 1)
    variance: Floats  # (2, bins): what it would add to the variance of power

    def __add__(self, other: "Response") -> "Response":
        return Response(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True)
class Estimate:
    """Each load's temperature now, and its mode in the interval just ended."""

    temperature_c: Floats
    on: Floats  # 0 or 1; a probability from an estimator that keeps a distribution
    held: Ints
    response: Response | None = None  # only from such an estimator


class Estimator(Protocol):
    """Each step calls `report` if there is one, then `estimate`, then `advance`."""

    model: Model
    solves: Counter[str]
    solve_s: list[float]  # the latest step's time for each window

    def report(self, report: Report, model: Model) -> None: ...

    def estimate(self, substation_kw: Floats) -> Estimate: ...

    def advance(self, sent: Broadcast, ambient_c: Floats) -> float:
        """Apply the broadcast and move on one step. Returns the variance of the fleet's power, or NaN."""

    def _state(self) -> dict[str, Any]: ...

    def _restore(self, arrays: Mapping[str, Any]) -> None: ...

    def close(self) -> None: ...


def by_substation(meter: Ints) -> tuple[Ints, Ints]:
    """Loads in order of substation, and where each substation's begin and end in that order."""
    return np.argsort(meter, kind="stable"), np.concatenate([[0], np.cumsum(np.bincount(meter))])
