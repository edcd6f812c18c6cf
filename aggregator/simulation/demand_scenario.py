"""The schema of a demand scenario."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from aggregator.core import limits
from aggregator.core.errors import suggest
from aggregator.core.settings import Section
from aggregator.demand.settings import Algorithms
from aggregator.devices.presets import PRESETS
from aggregator.io.formats.demand_record import DemandFile
from aggregator.io.formats.weather import WeatherFile

Celsius = Annotated[float, Field(ge=-90, le=60)]


class DemandFleet(Section):
    """The loads of the plant, and the kind of loads that the models are identified on."""

    preset: str = Field(
        default="air-conditioners", description="The kind of synthetic loads, as in a closed-loop scenario."
    )
    loads: int = Field(default=1000, ge=1, le=limits.LOADS, description="The number of simulated loads.")

    @field_validator("preset")
    @classmethod
    def _known(cls, preset: str) -> str:
        if preset not in PRESETS:
            raise ValueError(f"there is no preset {preset!r:.60}. {suggest(preset, PRESETS)}")
        return preset


class DemandWeather(WeatherFile):
    """The outdoor temperature follows a sine, unless there is a file.

    Without `file`, the keys `column`, `unit` and `max_gap_s` apply to `data.file`.
    """

    ambient_c: Celsius = Field(default=31.0, description="The sine's mean, where it starts.")
    swing_c: float = Field(default=3.0, ge=0, le=50, description="The sine's amplitude.")
    period_s: float = Field(default=21600, ge=1, description="The sine's period.")


class DemandNoise(Section):
    """The simulated meter."""

    measurement: float = Field(
        default=0.1,
        ge=1e-6,
        le=100,
        description="The meter's standard deviation, as a share of the mean demand.",
    )
    missing: float = Field(default=0.0, ge=0, lt=1, description="The share of readings that are lost.")
    outliers: float = Field(default=0.0, ge=0, le=1, description="The share of readings with far more noise.")
    outlier_size: float = Field(
        default=10.0, ge=1, le=1e6, description="Their noise, as a multiple of the usual."
    )


class DemandModels(Section):
    """The Markov models of the paper's algorithms, and how all models are identified."""

    ambient_c: tuple[Celsius, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=20,
        description="The outdoor temperature of each model. Default: the run's lowest, middle and highest.",
    )
    bins: int = Field(
        default=1,
        ge=1,
        le=40,
        description="The bins of state of charge for each mode. 1 is the paper's on and off.",
    )
    loads: int = Field(
        default=20_000,
        ge=100,
        le=limits.LOADS,
        description="The loads that are simulated to identify a model.",
    )
    steps: int = Field(
        default=2000, ge=100, le=100_000, description="The steps, of at most 4 s, for which they run."
    )


class DemandScenario(Algorithms):
    """A study of a fleet's total demand. With `data.file`, measurements replace the simulated loads.

    `duration_s`, `step_s`, `fleet.loads`, `[noise]` and the weather's sine then play no part.
    """

    version: Literal[1] = Field(default=1, description="The version of this format.")
    study: Literal["demand"] = Field(default="demand", description="Marks a demand scenario.")
    seed: int = Field(default=0, ge=0, description="Fixes the fleet, the noise and the identification runs.")
    duration_s: float = Field(
        default=21600, gt=0, description="The length of the simulation, of at most 1,000,000 steps."
    )
    step_s: float = Field(default=4, ge=0.1, le=3600, description="The time between simulated readings.")
    fleet: DemandFleet = DemandFleet()
    weather: DemandWeather = DemandWeather.model_validate({})
    noise: DemandNoise = DemandNoise()
    data: DemandFile = DemandFile.model_validate({})
    models: DemandModels = DemandModels()

    def needed_keys(self) -> dict[str, object]:
        is_simulated = not self.data.file
        sine = ("weather.ambient_c", "weather.swing_c", "weather.period_s")
        return {
            **dict.fromkeys(("duration_s", "step_s", "fleet.loads", "noise"), is_simulated),
            **dict.fromkeys(sine, is_simulated and not self.weather.file),
            "noise.outlier_size": self.noise.outliers,
        }

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if not 2 <= self.duration_s / self.step_s <= limits.DEMAND_STEPS:
            raise ValueError(
                f"duration_s / step_s is {self.duration_s / self.step_s:.4g} steps, but must be "
                f"from 2 to {limits.DEMAND_STEPS:,}. Change one of them"
            )
        return self
