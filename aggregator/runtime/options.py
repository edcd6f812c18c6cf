"""The options of an `Aggregator`, in the tables that scenarios use."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from aggregator.controllers import Controller
from aggregator.core import limits
from aggregator.core.errors import InputError, PluginError
from aggregator.core.kind import name_of
from aggregator.core.registry import Choice, find, kinds_of
from aggregator.core.settings import Section, checked, unknown_key
from aggregator.core.threads import default_threads
from aggregator.demand.fusion import FusionSettings
from aggregator.estimators import Estimator
from aggregator.learning.settings import LearningSettings


class EstimatorChoice(Choice):
    role = Estimator
    kind: str = Field(
        "mhse",
        description="`predictor`, `mhse`, `belief`, `markov` or a plug-in's name. `exact` is a reference "
        "that is told every true state.",
    )
    learn_noise: bool = Field(
        True,
        description="Learn from reports the noise levels, the meters' bias and autocorrelation, and the "
        "share of missed broadcasts.",
    )
    deadline_s: float | None = Field(
        None, gt=0, description="The wall time for all of a step's solves. Default: 0.8 of a step."
    )


class ControllerChoice(Choice):
    """How each broadcast is chosen."""

    role = Controller
    kind: str = Field(
        "priority",
        description="`priority` sends one threshold to all loads, and `zones` a band to each zone. A "
        "plug-in's name works too.",
    )
    feedback: Literal["estimate", "meter", "fused"] = Field(
        "fused",
        description="Where the controller gets the fleet's present power: from the `estimate` (Method A "
        "of Vrettos et al.), from the `meter` readings (their Method B), or from both, which "
        "is `fused`. The estimators `belief` and `markov` need none, and ignore this.",
    )
    fusion: FusionSettings = Field(default_factory=FusionSettings)


class ComputeSettings(Section):
    workers: int | None = Field(
        None,
        ge=0,
        le=limits.WORKERS,
        description="The number of worker processes. Default: as many as are kept busy, up to the cores. "
        "With 0, all solves run in this process, where one that overruns cannot be stopped.",
    )
    loop_threads: int | None = Field(
        None,
        ge=1,
        le=limits.WORKERS,
        description="The threads for the loops over a large fleet. Default: one for each core. They "
        "change no result.",
    )
    scheduler: str | None = Field(
        None, description="A Dask scheduler's address, such as `tcp://127.0.0.1:8786`."
    )


class Options(ComputeSettings):
    step_s: float = Field(gt=0, le=3600)
    learning: Literal["adaptive", "off", "single", "joint", "dual", "triple"]
    meter: Literal["net", "raw"]
    seed: int = Field(ge=0)
    sensor_step_c: float | None = Field(None, ge=0, le=10)
    broadcast_delay_steps: int = 0  # `delay_steps`, under a name that no older plug-in has for a key
    estimator: EstimatorChoice
    controller: ControllerChoice

    @property
    def thread_count(self) -> int:
        return self.loop_threads or default_threads()

    def learning_settings(self) -> LearningSettings:
        return LearningSettings(
            step_s=self.step_s,
            method=self.learning,
            learn_noise=self.estimator.learn_noise,
            raw_meters=self.meter == "raw",
            sensor_step_c=self.sensor_step_c,
            threads=self.thread_count,
            recent_steps=self.estimator.chosen.looks_back,
        )

    def stored(self) -> dict[str, Any]:
        """The arguments that build the same `Aggregator` again, as plain data. Where it runs is left out."""
        found = self.model_dump(mode="json", exclude={*ComputeSettings.model_fields, *_TABLES})
        for role, schema in _TABLES.items():
            table = getattr(self, role)
            if "registered_as" not in vars(table.chosen):
                raise PluginError(
                    f"The {role} {table.kind} has no registered name, which a checkpoint needs. "
                    'Put @register("a-name") above its class.'
                )
            found |= arguments_for(table, schema) | {role: name_of(table.chosen)}
        return found


_TABLES: dict[str, type[Choice]] = {"estimator": EstimatorChoice, "controller": ControllerChoice}


def arguments_for(table: Choice, schema: type[Choice]) -> dict[str, Any]:
    """The arguments of `Aggregator` that say what `schema`'s part of a table says."""
    keys = (schema.model_fields.keys() | table.chosen.Settings.model_fields.keys()) - {"kind"}
    role = schema.role.role
    return {role: table.chosen, f"{role}_settings": table.model_dump(mode="json", include=keys)}


def read_options(given: Mapping[str, Any]) -> Options:
    """Sort `Aggregator`'s keywords into tables. One that both roles know goes to both."""
    general = dict(given)
    known = set(Options.model_fields)
    kinds = {role: _kind(schema, given[role]) for role, schema in _TABLES.items()}
    for role, schema in _TABLES.items():
        kind = kinds[role]
        own = general.pop(f"{role}_settings") or {}
        if not isinstance(own, Mapping):
            raise InputError(f"Aggregator: {role}_settings is {own!r:.60}, but must be a dict of keys.")
        keys = {*schema.known_fields(), *kind.Settings.model_fields} - {"kind", *Options.model_fields}
        # A key that only the other role's kind uses is not held to the limits of an unused kind here.
        others = {key for each in kinds.values() for key in each.Settings.model_fields}
        others -= kind.Settings.model_fields.keys() | schema.model_fields.keys()
        flat = {key: value for key, value in given.items() if key in keys - others}
        general[role] = checked(schema, {**flat, **own, "kind": kind}, "Aggregator")
        known |= keys
    if "limit_kw" in general.keys() - known:
        raise InputError("Aggregator: limit_kw is an argument of step. Give it there, at every step.")
    if unknown := general.keys() - known:
        raise InputError(f"Aggregator: {unknown_key(min(unknown), sorted(known))}")
    return checked(
        Options, {key: general[key] for key in general.keys() & Options.model_fields}, "Aggregator"
    )


def has_key(given: Mapping[str, Any], key: str) -> bool:
    """Whether a kind that `Aggregator`'s keywords choose has this key."""
    return any(key in _kind(schema, given[role]).Settings.model_fields for role, schema in _TABLES.items())


def _kind(schema: type[Choice], given: Any) -> Any:
    """No reference is on offer here, since only a simulation has the truth to tell it."""
    real = {
        name: kind for name, kind in kinds_of(schema.role).items() if not getattr(kind, "reference", False)
    }
    try:
        return find(schema.role, given, real)
    except PluginError:
        raise
    except ValueError as reason:
        raise InputError(f"Aggregator: {schema.role.role} is {given!r:.60}, but {reason}.") from None
