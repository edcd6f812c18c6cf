"""What a run records on request: chosen loads' true and estimated states, and each substation's power."""

from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from aggregator.core import limits
from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, suggest
from aggregator.core.settings import Section
from aggregator.devices.feeder import Feeder
from aggregator.devices.fleet import Fleet

OF_A_LOAD = ("temperature_c", "estimated_c", "setpoint_c", "on", "estimated_on")
OF_A_SUBSTATION = ("power_kw", "total_kw", "reading_kw")


class TraceKeys(Section):
    """Further columns of the time series, and figures on the page."""

    loads: tuple[str, ...] = Field(
        (), description="The names of loads whose true and estimated temperature and mode are recorded."
    )
    substations: bool = Field(False, description="Record each substation's power.")

    @field_validator("loads", mode="before")
    @classmethod
    def _as_list(cls, given: Any) -> Any:
        """A command line may give the names with commas, and no brackets or quotes."""
        if isinstance(given, str | int):
            return [name.strip() for name in str(given).strip("[]").split(",")]
        return given


def load_column(name: str, part: str) -> str:
    return f"load.{name}.{part}"


def substation_column(name: str, part: str) -> str:
    return f"substation.{name}.{part}"


class Traces:
    """The `columns` that the keys ask for, and their values.

    Attributes:
        steady_kw: The other load that the feeder gives each substation, which no reading includes.
    """

    def __init__(self, keys: TraceKeys, fleet: Fleet, feeder: Feeder | None, steps: int) -> None:
        self.loads = list(dict.fromkeys(keys.loads))
        self.substations = fleet.substations if keys.substations else []
        other_kw = feeder.other_load_kw if feeder else {}
        self.steady_kw = np.nan_to_num([other_kw.get(name, 0.0) for name in fleet.substations])
        self.places = pd.Index(fleet.load).get_indexer(self.loads) if self.loads else np.zeros(0, dtype=int)
        if (self.places < 0).any():
            name = self.loads[self.places.argmin()]
            raise InputError(
                f"trace.loads: the fleet has no load {name!r}. {suggest(name, fleet.load[:1000])}"
            )
        self.columns = [load_column(name, part) for name in self.loads for part in OF_A_LOAD]
        self.columns += [
            substation_column(name, part) for name in self.substations for part in OF_A_SUBSTATION
        ]
        if (cells := len(self.columns) * steps) > limits.TABLE_CELLS:
            raise InputError(
                f"[trace] asks for {cells:,} values, but the limit is {limits.TABLE_CELLS:,}. Trace less, or "
                "shorten duration_s."
            )

    def row(self, by_load: list[Floats | None], by_substation: list[Floats]) -> dict[str, float]:
        """From an array for each of `OF_A_LOAD` and `OF_A_SUBSTATION`. None is unknown."""
        loads = [np.full(len(self.places), np.nan) if each is None else each[self.places] for each in by_load]
        substations = [each[: len(self.substations)] for each in by_substation]
        values = np.concatenate([np.transpose(loads).ravel(), np.transpose(substations).ravel()])
        return dict(zip(self.columns, values.tolist(), strict=True))

    def frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A step's mode is estimated in the next step, once its reading has come."""
        frame = rows[self.columns].copy()
        estimated = [load_column(name, "estimated_on") for name in self.loads]
        frame[estimated] = frame[estimated].shift(-1)
        return frame
