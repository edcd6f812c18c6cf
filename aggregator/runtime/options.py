"""The options of an `Aggregator`, in the groups that scenarios use."""

from typing import Literal

from pydantic import Field

from aggregator.core import limits
from aggregator.core.settings import Section
from aggregator.demand.fusion import FusionSettings
from aggregator.estimators.mhse_settings import MhseSettings


class EstimatorSettings(MhseSettings):
    learn_noise: bool = Field(
        True,
        description="Learn noise levels, meter bias and autocorrelation, and missed broadcasts, "
        "from reports.",
    )


class ControllerSettings(Section):
    feedback: Literal["estimate", "meter", "fused"] = Field(
        "fused",
        description="Where the fleet's power comes from: Method A, Method B, or both. `belief` ignores it.",
    )
    switch_price_kw: float = Field(
        0.0, ge=0, description="The tracking error that a switch must exceed to pay."
    )
    fusion: FusionSettings = Field(default_factory=FusionSettings)


class ComputeSettings(Section):
    workers: int | None = Field(
        None,
        ge=0,
        le=limits.WORKERS,
        description="Worker processes. Default: the cores. 0 uses this process alone.",
    )
    scheduler: str | None = Field(
        None, description="A Dask scheduler's address, such as `tcp://127.0.0.1:8786`."
    )


class Options(EstimatorSettings, ControllerSettings, ComputeSettings):
    step_s: float = Field(gt=0, le=3600)
    estimator: Literal["predictor", "mhse", "belief"]
    learning: Literal["off", "single", "joint", "dual", "triple"]
    seed: int = Field(ge=0)
    sensor_step_c: float | None = Field(None, ge=0, le=10)
