"""A demand study: simulate or read a record, identify models, run every algorithm, and score them."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.core.progress import Progress, silent
from aggregator.demand.algorithms import DemandEstimates, Models, best_average, estimate_demand
from aggregator.io.formats.demand_record import DemandRecord, read_demand
from aggregator.io.formats.settings_file import load_settings
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.fallbacks import fallback_warnings
from aggregator.simulation.uncontrolled import identify_models, simulate_demand

_SCHEDULE_SPACING_C = 3.0
_MOST_SCHEDULED_MODELS = 12


@dataclass(frozen=True)
class DemandStudy:
    """The summary, and the series behind it."""

    summary: dict[str, Any]
    record: DemandRecord
    estimates: DemandEstimates

    def estimate_table(self) -> pd.DataFrame:
        """The record, then each algorithm's and each expert's estimate in kW. It reads back as data."""
        record, estimates = self.record, self.estimates
        truth = {} if record.true_kw is None else {"true_kw": record.true_kw}
        experts = {_label(name): path for name, path in estimates.expert_kw.items()}
        inputs = {"ambient_c": record.ambient_c, "power_kw": record.reading_kw, **truth}
        return self._table(inputs | estimates.demand_kw | experts)

    def weight_table(self) -> pd.DataFrame:
        weights = self.estimates.weights
        return self._table(
            {f"{row} {_label(name)}": w for row in weights for name, w in weights[row].items()}
        )

    def _table(self, columns: Mapping[str, Floats]) -> pd.DataFrame:
        time_s = np.round(self.record.step_s * np.arange(len(self.record.reading_kw)), 6)
        return pd.DataFrame({"time_s": time_s, **columns})


def run_demand(
    name_or_path: str | Path = "demand", overrides: Mapping[str, Any] | None = None
) -> tuple[dict[str, Any], pd.DataFrame, pd.DataFrame]:
    """Estimate a fleet's demand from one noisy meter, by Ledva et al.'s algorithms.

    Args:
        name_or_path: The shipped scenario, or a TOML file with `study = "demand"`.
        overrides: Scenario keys and their values.

    Returns:
        The summary, each algorithm's estimates in kW, and its weights, as `aggregator demand` writes them.
        The summary has `rms_kw` by algorithm, `best`, `noise_kw`, `ewma_gain`, `fallbacks` and `warnings`.
        The estimates also have the meter's `power_kw`, any `true_kw`, and a column for each expert.
    """
    study = study_demand(load_settings(DemandScenario, name_or_path, overrides))
    return study.summary, study.estimate_table(), study.weight_table()


def study_demand(scenario: DemandScenario, progress: Progress = silent) -> DemandStudy:
    began = time.perf_counter()
    record = read_demand(scenario.data, scenario.weather) if scenario.data.file else simulate_demand(scenario)
    fixed, fine, loads = models_for(scenario, record)
    found = estimate_demand(
        record.reading_kw, record.ambient_c, record.noise_kw, fixed, fine, scenario, progress
    )
    target_kw = record.reading_kw if record.true_kw is None else record.true_kw
    average_kw, gain = best_average(record.reading_kw, target_kw, found.demand_kw["DFS-T"][0])
    found = replace(found, demand_kw={**found.demand_kw, "EWMA": average_kw})
    rms_kw = {name: math.sqrt(np.nanmean((path - target_kw) ** 2)) for name, path in found.demand_kw.items()}
    summary = {
        "rms_kw": rms_kw,
        "best": min(rms_kw, key=rms_kw.__getitem__),
        "scored_against": "next reading" if record.true_kw is None else "true demand",
        "source": record.label,
        "steps": len(target_kw),
        "step_s": record.step_s,
        "missing_readings": int(np.isnan(record.reading_kw).sum()),
        "mean_kw": float(np.nanmean(target_kw)),
        "noise_kw": record.noise_kw,
        "loads": loads,
        "ewma_gain": gain,
        "on_share": {"min": float(found.on_share.min()), "max": float(found.on_share.max())},
        "fallbacks": found.fallbacks,
        "wall_s": time.perf_counter() - began,
        "warnings": record.notes + fallback_warnings([{"convex_fallback": found.fallbacks}]),
    }
    return DemandStudy(summary, record, found)


def models_for(scenario: DemandScenario, record: DemandRecord) -> tuple[Models, Models, float]:
    """The paper's fixed models, the finer ones that DFS-T interpolates, and the loads that they stand for."""
    low_c, high_c = float(record.ambient_c.min()), float(record.ambient_c.max())
    middle_c, half_c = (low_c + high_c) / 2, max((high_c - low_c) / 2, 1.0)
    fixed_c = np.unique(np.round(scenario.models.ambient_c or middle_c + half_c * np.array([-1, 0, 1]), 1))
    count = min(math.ceil(2 * half_c / _SCHEDULE_SPACING_C) + 1, _MOST_SCHEDULED_MODELS)
    fine_c = middle_c + half_c * np.linspace(-1, 1, count)
    fine = identify_models(
        scenario, fine_c, record.step_s, scenario.scheduled.bins, scenario.scheduled.groups
    )
    loads: float | None = scenario.data.loads if scenario.data.file else scenario.fleet.loads
    if loads is None:
        each_kw = np.interp(record.ambient_c, fine_c, fine.mean_kw).mean()
        mean_kw = np.nanmean(record.reading_kw)
        if each_kw <= 0:
            raise InputError(
                f"{record.label}: {scenario.fleet.preset} never run at {low_c:.3g} to {high_c:.3g} °C. "
                "Set fleet.preset to the kind of loads behind the meter."
            )
        if mean_kw <= 0:
            raise InputError(
                f"{record.label}: the mean power is {mean_kw:.4g} kW, but demand must be above 0. "
                "Check the column and its sign."
            )
        loads = float(mean_kw / each_kw)
    fixed = identify_models(scenario, fixed_c, record.step_s, scenario.models.bins)
    return Models(fixed_c, fixed.resized(loads)), Models(fine_c, fine.resized(loads)), loads


def _label(expert: str) -> str:
    """A header in plain ASCII, which every spreadsheet opens alike."""
    return f"expert {expert.replace(' °', '')}"
