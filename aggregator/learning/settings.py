"""The options of an `Aggregator` that learning goes by."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LearningSettings:
    step_s: float
    method: str  # "adaptive", "off", or one of Burger and Moura's filters
    learn_noise: bool
    raw_meters: bool
    sensor_step_c: float | None  # None if it is to be learnt
    threads: int
    recent_steps: int  # of modes and noise, that the estimator wants with a report
