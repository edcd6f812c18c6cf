"""The demo: prediction, MHSE and the best controller, on one fleet and one signal."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from aggregator.core.errors import InputError
from aggregator.core.progress import Progress, silent
from aggregator.simulation.recording import SERIES
from aggregator.simulation.scenario import Scenario, load_scenario
from aggregator.simulation.simulation import Result
from aggregator.studies.trials import Trial, local_pool, prepare


class Method(NamedTuple):
    title: str
    how: str
    keys: dict[str, Any]


_ONE_THRESHOLD = {"controller.kind": "priority", "controller.feedback": "fused"}
METHODS = {
    "prediction": Method(
        "Prediction",
        "Each load is predicted from its last report. The substation meters correct only the fleet's total "
        "power, and all loads get one threshold.",
        {"estimator.kind": "predictor", **_ONE_THRESHOLD},
    ),
    "mhse": Method(
        "MHSE",
        "Moving-horizon state estimation. At every step, a mixed-integer program (MILP) for each substation "
        "finds which loads most likely switched. Here each one goes to the solver, though bounds could "
        "settle most. All loads get one threshold.",
        {"estimator.kind": "mhse", "estimator.always_solve": True, **_ONE_THRESHOLD},
    ),
    "best": Method(
        "Belief with zones",
        "The belief estimator keeps many possible states of each load, and weighs them by the meters. A "
        "second kind of MILP then gives the loads of each substation their own thresholds.",
        {"estimator.kind": "belief", "controller.kind": "zones"},
    ),
}


@dataclass(frozen=True)
class Demo:
    scenario: Scenario
    variants: list[Scenario]  # as the methods changed it
    summaries: dict[str, dict[str, Any]]  # by method
    timeseries: pd.DataFrame  # the set-point and the power under each

    @property
    def warnings(self) -> list[str]:
        return [
            f"{METHODS[name].title}: {text}"
            for name, own in self.summaries.items()
            for text in own["warnings"]
        ]


def run_demo(name_or_path: str | Path, overrides: Mapping[str, Any], progress: Progress = silent) -> Demo:
    scenario = load_scenario(name_or_path, overrides)
    if fixed := sorted(overrides.keys() & {key for method in METHODS.values() for key in method.keys}):
        raise InputError(f"The demo sets {fixed[0]} itself. Use aggregator compare to choose it.")
    scenario.check_closed_loop()
    order = sorted(METHODS, key=lambda name: name == "prediction")  # the quickest last
    variants = [load_scenario(name_or_path, {**overrides, **METHODS[name].keys}) for name in order]
    trials = prepare(variants)
    results = {}
    progress(0, len(trials))
    with closing(local_pool(scenario.compute, len(trials))) as pool:
        for position, result in pool.run(_run, trials):
            if isinstance(result, Exception):
                raise InputError(f"The run of {METHODS[order[position]].title} failed: {result}")
            results[order[position]] = result
            progress(len(results), len(trials))
    series = results["prediction"].timeseries[["time_s", "signal"]].copy()
    for name in METHODS:  # with the aggregator's own baseline, the set-points differ a little
        for column in ("setpoint_kw", "power_kw"):
            series[f"{name}_{column}"] = results[name].timeseries[column]
    return Demo(scenario, variants, {name: results[name].summary for name in METHODS}, series)


def _run(trial: Trial) -> Result:
    run = trial.run()
    return Result(run.summary, run.rows[SERIES])
