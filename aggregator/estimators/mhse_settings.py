"""The options of moving-horizon state estimation, shared by `Aggregator` and by scenarios."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, field_validator, model_validator

from aggregator.core import limits
from aggregator.core.arrays import Floats
from aggregator.core.kind import Kind, name_of
from aggregator.core.registry import NamesKinds, kinds_of, not_among
from aggregator.core.settings import in_words
from aggregator.estimators.formulation import Extension, LiteralFormulation
from aggregator.solving.backend import Method
from aggregator.solving.by_name import SolverSettings, solver_of

BUILT_IN_FORMULATIONS = ("literal", "tight")
# The `tuned` weights, from the tuning runs. They have no unit, and `rated` is a mean rating over σv.
_M3_SLOPE = 1.9  # m3 over `rated`, under a noisy meter
_M3_CEILING = 5.0  # m3 times `rated`, under a fine one
_M3_SHARED = 0.6  # what is left of m3 and m6 beside fused feedback
_M4_SLOPE = 0.25  # m4 over `rated`
_M4_RANGE = (0.3, 1.0)


class MhseSettings(SolverSettings, NamesKinds):
    horizon: int = Field(10, ge=1, le=limits.HORIZON, description="The number of past steps in each window.")
    formulation: str = Field(
        "tight",
        description="The form of the MILP. `literal` is the paper's, and `tight` finds the same optimum "
        "sooner. A plug-in's name works too.",
    )
    formulation_options: dict[str, Any] = Field({}, description="The keys of a plug-in's formulation.")
    weights: Literal["tuned", "paper"] = Field(
        "tuned", description="The set of weights in the objective, which `m1` to `m6` override."
    )
    m1: float | None = Field(None, gt=0, description="The weight on misfit to the meter, per kW.")
    m2: float | None = Field(None, gt=0, le=1e4, description="The weight on process noise, per σw.")
    m3: float | None = Field(None, ge=0, le=1e4, description="The weight on meter noise, per σv.")
    m4: float | None = Field(
        None, ge=0, le=1e4, description="The weight on leaving the last estimate, per σw."
    )
    m5: float | None = Field(
        None, ge=0, le=1e4, description="The weight on each load's mean process noise, per σw."
    )
    m6: float | None = Field(None, ge=0, le=1e4, description="The weight on the mean meter noise, per σv.")
    free_loads: int = Field(32, ge=1, description="The most loads that one `tight` MILP leaves undecided.")
    particles: bool = Field(
        True,
        description="Under `fused` feedback or `zones`, carry particles that tell the controller how "
        "uncertain the estimate is.",
    )
    trust: float = Field(0.5, ge=0, le=100, description="How strongly MHSE's modes weigh those particles.")

    def named_kinds(self) -> list[type[Kind]]:
        return [extension.kind] if (extension := _extension_of(self)) else []

    @field_validator("formulation", mode="before")
    @classmethod
    def _known_formulation(cls, given: Any) -> str:
        kinds = kinds_of(LiteralFormulation)
        if isinstance(given, type) and given not in kinds.values():
            raise ValueError('must be a LiteralFormulation with @register("a-name") above it')
        name = name_of(given) if isinstance(given, type) else str(given).strip().lower()
        if name not in (*BUILT_IN_FORMULATIONS, *kinds):
            raise not_among(LiteralFormulation, [*BUILT_IN_FORMULATIONS, *kinds])
        return name

    @model_validator(mode="after")
    def _known_options(self) -> Self:
        _extension_of(self)
        return self


def _extension_of(settings: MhseSettings) -> Extension | None:
    """The built-in formulations ignore the options, so that one scenario serves to compare both."""
    if settings.formulation in BUILT_IN_FORMULATIONS:
        return None
    kind = kinds_of(LiteralFormulation)[settings.formulation]
    try:
        return Extension(kind, kind.Settings.model_validate(settings.formulation_options))
    except ValidationError as error:
        fault = in_words(kind.Settings, error.errors()[0]).rstrip(".")
        raise ValueError(f"in formulation_options, {fault}") from None


def weights_of(settings: MhseSettings, rated: Floats, shares_meter: bool) -> dict[str, Any]:
    """m1 to m6, for substations whose mean ratings are `rated` times their σv.

    m3, m4 and m6 are by substation.
    """
    weights: dict[str, Any] = {"m1": 1e8, "m2": 1.0, "m3": 1.0, "m4": 1.0, "m5": 1.0, "m6": 1.0}
    if settings.weights == "tuned":
        # A wrong mode costs a Gaussian meter ½ rated² a step, and the 1-norm only m3 × rated. So m3
        # follows rated. Under a fine meter, more m3 or less m4 buys only solve time.
        meter = np.minimum(_M3_SLOPE * rated, _M3_CEILING / rated)
        if shares_meter:
            meter *= _M3_SHARED  # fused feedback acts on the same readings, which must not count twice
        weights |= {"m3": meter, "m4": np.clip(_M4_SLOPE * rated, *_M4_RANGE), "m6": meter / 2}
    weights |= {name: chosen for name in weights if (chosen := getattr(settings, name)) is not None}
    return weights | {name: np.full(len(rated), weights[name]) for name in ("m3", "m4", "m6")}


def method_of(settings: MhseSettings) -> Method:
    return Method(
        solver=solver_of(settings),
        formulation=settings.formulation,
        time_limit_s=settings.time_limit_s or math.inf,
        free_loads=settings.free_loads,
        settle=not settings.always_solve,
        extend=_extension_of(settings),
    )
