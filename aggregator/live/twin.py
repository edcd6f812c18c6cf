"""A scenario as the emulator runs it, and the files of a service that matches it."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from aggregator.core.errors import InputError
from aggregator.core.kind import name_of
from aggregator.io.formats.results import csv_text
from aggregator.io.formats.settings_file import acting_values, with_values
from aggregator.planning.settings import PlannerKeys
from aggregator.runtime.aggregator import Aggregator
from aggregator.simulation.aggregator_options import aggregator_options
from aggregator.simulation.case import Case, load_case
from aggregator.simulation.planning import sample_of

_HEADER = """\
# A file for `aggregator serve`, written for a simulated fleet. Its ports and noise levels are those of the
# simulation, so change them for a real fleet. The keys are listed in docs/reference/service.md.
"""


def load_twin(scenario: str | Path, overrides: Mapping[str, Any]) -> Case:
    case = load_case(scenario, overrides)
    keys = case.scenario
    for wrong, cause, cure in (
        (keys.study != "closed-loop", "is an open-loop study", "study=closed-loop"),
        (keys.estimator.chosen.reference, "has an estimator that is told the truth", "estimator.kind=belief"),
        (keys.comms.run_time_only, "reports run times, which no topic carries", "comms.run_time_only=false"),
    ):
        if wrong:
            raise InputError(f"{scenario} {cause}, so it cannot be emulated. Add --set {cure}.")
    return case


def service_files(case: Case, clock: str, url: str, http_port: int) -> dict[str, str]:
    """They tell the service what the scenario would tell an aggregator in its own process, and no more."""
    options = _options(case)
    fleet, step_s = options.pop("fleet"), options.pop("step_s")
    if any(len(group) > 1 for group in case.limits.groups):
        raise InputError(
            "A service file has no limits on sums of substations. Add --set limits.ratings=false."
        )
    limits_kw = np.maximum(case.limits.kw, 0).tolist()
    service = {
        "version": 1,
        "fleet": "fleet.csv",
        "state": "state",
        "step_s": step_s,
        "clock": clock,
        "mqtt": {"url": url},
        "http": {"port": http_port},
        "limit_kw": {name: kw for (name,), kw in zip(case.limits.groups, limits_kw, strict=True)} or None,
        "aggregator": options,
    }
    tables = {"fleet.csv": csv_text(fleet.to_frame())}
    if fleet.schedules:
        service |= {"schedules": "schedules.csv", "timezone": fleet.schedules.timezone or "UTC"}
        tables["schedules.csv"] = csv_text(fleet.schedules.to_frame())
    if case.scenario.settles:
        service["market"] = _market(case, acting_values(case.scenario)["market"])
    if case.scenario.plans:
        service["bid"] = case.scenario.bid.model_dump(exclude_defaults=True) or None
        service["plan"] = case.scenario.plan.model_dump(
            include=set(PlannerKeys.model_fields), exclude_defaults=True
        )
        if signal := sample_of(case):
            service["plan"]["signal_file"] = "sample.csv"
            sample = pd.DataFrame({"time_s": step_s * np.arange(len(signal[0])), "signal": signal[0]})
            tables["sample.csv"] = csv_text(sample)
    if fleet.allowance_c is not None:
        service["comfort_share"] = case.scenario.controller.comfort_share
    return {"service.toml": _HEADER + tomli_w.dumps(with_values(service)), **tables}


def _options(case: Case) -> dict[str, Any]:
    """The arguments of `Aggregator`: its kinds, their keys that were set, and whatever is no default."""
    options = aggregator_options(case)
    del options["on_warning"]
    options.pop("start", None)  # since the service tells it the time of each step
    for key, parameter in inspect.signature(Aggregator).parameters.items():
        if key != "step_s" and key in options and np.array_equal(options[key], parameter.default):
            del options[key]
    for role in ("estimator", "controller"):
        table = getattr(case.scenario, role)
        given = table.model_fields_set & options[f"{role}_settings"].keys()
        options[role] = name_of(table.chosen)
        options[f"{role}_settings"] = table.model_dump(mode="json", include=given, exclude_unset=True) or None
    return {key: each.tolist() if isinstance(each, np.ndarray) else each for key, each in options.items()}


def _market(case: Case, acting: Mapping[str, Any]) -> dict[str, Any]:
    """Prices come by their topic, so that they fit whatever day it is."""
    keys, market = case.scenario.market, case.inputs.market
    return {
        "product": keys.product,
        **keys.model_dump(include={"minimum_kw", "direction"}, exclude_defaults=True),
        "block_h": market.terms.block_h,
        "notice_s": market.terms.notice_s,
        "timezone": getattr(case.calendar.zone, "key", "UTC"),
        "currency": market.currency,
        **{key: each for key, each in acting.items() if key in keys.chosen.Settings.model_fields},
    }
