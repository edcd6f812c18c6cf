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
        default="air-conditioners", description="Ranges that the loads' parameters are drawn from."
    )
    loads: int = Field(default=1000, ge=1, le=limits.LOADS, description="Loads in the simulated plant.")

    @field_validator("preset")
    @classmethod
    def _known(cls, preset: str) -> str:
        if preset not in PRESETS:
            raise ValueError(f"there is no preset {preset!r:.60}. {suggest(preset, PRESETS)}")
        return preset


class DemandWeather(WeatherFile):
    """A sine, unless there is a file."""

    ambient_c: Celsius = Field(default=31.0, description="The sine's mean, where it starts.")
    swing_c: float = Field(default=3.0, ge=0, le=50, description="The sine's amplitude.")
    period_s: float = Field(default=21600, ge=1, description="The sine's period.")


class DemandNoise(Section):
    """The simulated meter."""

    measurement: float = Field(
        default=0.1, ge=1e-6, le=100, description="Standard deviation, as a share of the mean demand."
    )
    missing: float = Field(default=0.0, ge=0, lt=1, description="Share of readings that are lost.")
    outliers: float = Field(default=0.0, ge=0, le=1, description="Share of readings with far more noise.")
    outlier_size: float = Field(
        default=10.0, ge=1, le=1e6, description="Their noise, as a multiple of the usual."
    )


class DemandModels(Section):
    """The Markov models of Table I's rows, and how all models are identified."""

    ambient_c: tuple[Celsius, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=20,
        description="A model each. Default: the run's lowest, middle and highest temperature.",
    )
    bins: int = Field(default=1, ge=1, le=40, description="SOC bins for each mode.")
    loads: int = Field(
        default=20_000, ge=100, le=limits.LOADS, description="Loads simulated to identify a model."
    )
    steps: int = Field(
        default=2000, ge=100, le=100_000, description="Steps, of at most 4 s, that they run for."
    )


class DemandScenario(Algorithms):
    """A study of aggregate demand. With `data.file`, measurements replace the simulated plant."""

    version: Literal[1] = 1
    study: Literal["demand"] = "demand"
    seed: int = Field(default=0, ge=0, description="Fixes the fleet, the noise and the identification runs.")
    duration_s: float = Field(default=21600, gt=0, description="Length of the simulation.")
    step_s: float = Field(default=4, ge=0.1, le=3600, description="Time between simulated readings.")
    fleet: DemandFleet = DemandFleet()
    weather: DemandWeather = DemandWeather.model_validate({})
    noise: DemandNoise = DemandNoise()
    data: DemandFile = DemandFile.model_validate({})
    models: DemandModels = DemandModels()

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if not 2 <= self.duration_s / self.step_s <= limits.DEMAND_STEPS:
            raise ValueError(
                f"duration_s / step_s is {self.duration_s / self.step_s:.4g} steps, but must be "
                f"from 2 to {limits.DEMAND_STEPS:,}. Change one of them"
            )
        return self
