"""Paired comparisons: every combination of some scenario keys, on the same seeds."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.errors import InputError, suggest
from aggregator.core.progress import Progress, silent
from aggregator.io.formats.settings_file import flatten, names_a_file
from aggregator.simulation.fallbacks import PLANS, fallback_warnings, fell_back
from aggregator.simulation.scenario import Scenario, load_scenario
from aggregator.simulation.summary import ESTIMATION_ERRORS, UNUSED_FORMULATION_OPTIONS
from aggregator.studies.curves import PRICE, at_equal_switching, curves_of
from aggregator.studies.statistics import improvement, mean_interval
from aggregator.studies.sweep import baselines_of, method_keys
from aggregator.studies.trials import Runner, Trial, check_size, prepare

# Less is better in each. The paired improvement in RMSE is `improvement_pct`; the others hold their own.
_MAIN = {"rmse_kw": "Tracking RMSE (kW)", "switches_per_load": "Switches per load", **ESTIMATION_ERRORS}
_OF_ZONES = {
    "overload_kwh": "Energy above limits (kWh)",
    "worst_overload_kw": "Worst overload (kW)",
    "band_changes_per_step": "Bands changed in a step",
}
OF_THE_GRID = {
    "ace_rms_mw": "Area control error (MW)",
    "dip_hz": "Dip in frequency (Hz)",
    "rocof_hz_per_s": "Rate of change of frequency (Hz/s)",
    "tie_rms_mw": "Tie flow (MW)",
    "mileage_mw": "Generators' mileage (MW)",
}
METRICS = _MAIN | _OF_ZONES | OF_THE_GRID
EARNINGS = "net_earnings"  # the one figure of which more is better
_ALSO = (
    "baseline_kw",
    "comfort_violation_c",
    "band_coverage",
    "score.composite",
    "score.precision",
    "solves.total",
    "solves.fallback",
)
_SOLVING = ("solves.solver_calls", "solves.convex_calls", "step_ms.milp", "step_ms.convex")


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        table: An entry for each combination, the baseline first, as `aggregator compare --json` prints it.
        runs: A row for each run.
        warnings: Failed runs, fallbacks, and anything else doubtful.
        signals: Where the signals came from.
        scenario: The baseline's settings. Its form is not a public interface.
        rank_by: The figure by which the page ranks the combinations.
        currency: That of any earnings.
        variants: The settings of every combination. Their form is not a public interface.
    """

    table: list[dict[str, Any]]
    runs: pd.DataFrame
    warnings: list[str]
    signals: list[str]
    scenario: Scenario
    rank_by: str = "rmse_kw"
    currency: str = ""
    variants: Sequence[Scenario] = ()


def compare(
    name_or_path: str | Path,
    vary: Mapping[str, Sequence[Any]],
    seeds: int = 10,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    progress: Progress = silent,
    switches: float | None = None,
    methods: Sequence[str] | None = None,
    rank_by: str | None = None,
) -> Comparison:
    """Run every combination of some scenario keys on the same seeds, and pair the results.

    Args:
        name_or_path: A shipped scenario's name, or a TOML file.
        vary: The values of each key. The first of each method key make the baseline.
        seeds: How many seeds, counted from the scenario's own.
        overrides: Keys that all runs share.
        out: A folder that keeps each finished run, so that the same call resumes.
        progress: Called with the runs done and their total, as each ends.
        switches: If `controller.switch_price_kw` is varied, the switches per load at which the rest are
            compared. The default is the most that all of them reach.
        methods: The varied keys that choose a method. The others are conditions, and methods are paired
            within each. By default they are the estimator's and the controller's keys that are not numbers,
            or else their numbers, or else all keys.
        rank_by: A figure of each entry, such as "net_earnings". The default is that if the market or the plan
            is varied and there are prices, "ace_rms_mw" on a grid of areas, and otherwise the error.

    Returns:
        An object with `table`, `runs`, `signals` and `warnings`. `runs` is a DataFrame with a row for each
        run. `table` has an entry for each combination, and is what `aggregator compare --json` prints.

    Keys of each entry:
        settings: The values of the keys that were varied.
        baseline: The position in the table of the first method under the same conditions.
        rmse_kw, improvement_pct: The tracking error, and 100 × (1 − that / the baseline's). Each has a
            `mean`, and the `low` and `high` of its 95% interval. So have the score, the switching and the
            estimation errors.
        net_earnings: Likewise, if there are prices.
        failed: The runs that failed, which are left out of their pairs.
        equal_switching: The figures at equal switching, if the price on switching was varied.
    """
    _check(vary, seeds)
    _check_switches(vary, switches)
    if rank_by is not None and rank_by not in (known := [*METRICS, EARNINGS]):
        raise InputError(
            f"rank_by is {rank_by!r:.40}, which is no figure of a run. {suggest(str(rank_by), known)}"
        )
    given = flatten(overrides or {})
    combinations = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    scenarios = [load_scenario(name_or_path, given | combination) for combination in combinations]
    settings = [
        _as_read(scenario, combination) for scenario, combination in zip(scenarios, combinations, strict=True)
    ]
    methods = method_keys(settings, methods)
    variants = prepare(scenarios)
    trials = [variant.with_seed(variant.scenario.seed + k) for variant in variants for k in range(seeds)]
    with closing(Runner(scenarios[0].compute, Path(out) if out else None)) as runner:
        summaries = runner.run(trials, progress)

    runs = _runs_table(settings, trials, summaries)
    own = [runs.iloc[k * seeds : (k + 1) * seeds] for k in range(len(settings))]
    table = [
        _entry(settings[k], own[k], own[baseline]) | {"baseline": baseline}
        for k, baseline in enumerate(baselines_of(settings, methods))
    ]
    notes = list(dict.fromkeys(note for variant in variants for note in variant.inputs.notes))
    if any(scenario.forecast.foresight for scenario in scenarios):
        notes.append("The runs with foresight are a reference, whose controller was shown the future signal.")
    notes += _without_effect(vary, scenarios) + _idle_solvers(table)
    notes += _add_equal_switching(table, runs, seeds, switches, methods)
    labels = (summary["signal"] for summary in summaries if "signal" in summary)
    signals = list(
        dict.fromkeys("synthetic" if label.startswith("synthetic, seed") else label for label in labels)
    )
    if rank_by and runs[rank_by].isna().all() and not runs["error"].all():
        notes.append(f"These runs have no {rank_by}, so they are ranked by their error.")
    currency = next((summary["currency"] for summary in summaries if summary.get("currency")), "")
    notes += _warnings(table, runs, summaries, runner.reused)
    rank_by = _ranking(rank_by, vary, runs, scenarios[0])
    return Comparison(table, runs, notes, signals, scenarios[0], rank_by, currency, scenarios)


def _ranking(asked: str | None, vary: Mapping[str, Any], runs: pd.DataFrame, scenario: Scenario) -> str:
    of_markets = any(key.startswith(("market.", "plan.", "bid.")) for key in vary)
    wanted = [asked, EARNINGS * of_markets, "ace_rms_mw"]
    error = "power_mae_kw" if scenario.study == "open-loop" else "rmse_kw"
    return next((name for name in wanted if name and runs[name].notna().any()), error)


def _add_equal_switching(
    table: list[dict[str, Any]],
    runs: pd.DataFrame,
    seeds: int,
    switches: float | None,
    methods: Sequence[str],
) -> list[str]:
    """Give each entry its curve's figures. Returns a warning for each curve that has none."""
    curves = curves_of([entry["settings"] for entry in table])
    others = [key for key in methods if key != PRICE] or list(table[0]["settings"])
    figures = at_equal_switching(
        curves, runs, seeds, switches, baselines_of([rest for rest, _ in curves], others)
    )
    notes = []
    for (rest, places), found in zip(curves, figures, strict=True):
        for place in places:
            table[place]["equal_switching"] = found
        if math.isnan(found["rmse_kw"]["mean"]) and not math.isnan(level := found["switches_per_load"]):
            reached = [table[place]["switches_per_load"]["mean"] for place in places]
            notes.append(
                f"The curve of {label_of(rest)} runs from {min(reached):.3g} to {max(reached):.3g} switches "
                f"per load, so it cannot be compared at {level:.3g}. "
                + (f"Add higher values of {PRICE}." if level < min(reached) else "Lower --switches.")
            )
    return notes


def _idle_solvers(table: list[dict[str, Any]]) -> list[str]:
    """Solvers can differ only on the problems that reach them."""
    varied, found = table[0]["settings"], []
    total, milp, convex = (
        sum(entry["solves"][name] for entry in table) for name in ("total", "solver_calls", "convex_calls")
    )
    for role in ("estimator", "controller"):
        if f"{role}.solver" in varied and f"{role}.always_solve" not in varied and 2 * milp < total:
            found.append(
                f"Only {milp:,} of {total:,} MILPs reached a solver, since bounds settled the rest. "
                f"To compare the solvers, set {role}.always_solve=true."
            )
    if not convex and any(key.startswith("controller.fusion.") and "solver" in key for key in varied):
        found.append(
            "No convex program reached a solver. That takes controller.feedback=fused, an estimator such as "
            "mhse or predictor, and controller.fusion.closed_form=false."
        )
    return found


def _without_effect(vary: Mapping[str, Any], scenarios: list[Scenario]) -> list[str]:
    found = []
    has_formulation = any(scenario.estimator.named_kinds() for scenario in scenarios)
    if not has_formulation and any(key.startswith("estimator.formulation_options") for key in vary):
        found.append(UNUSED_FORMULATION_OPTIONS)
    for name, _, key in (each.partition(".") for each in vary):
        tables = [scenario.choices[name] for scenario in scenarios if name in scenario.choices]
        models = [model for table in tables for model in (type(table), table.chosen.Settings)]
        if key and models and not any(key.partition(".")[0] in model.model_fields for model in models):
            found.append(
                f"{name}.{key} has no effect, since it is not a key of any kind that ran. "
                f"Set {name}.{tables[0].naming} to a kind that has it."
            )
    return found


def _runs_table(
    settings: list[dict[str, Any]], trials: list[Trial], summaries: list[dict[str, Any]]
) -> pd.DataFrame:
    """A row for each run: the varied keys, the seed, the figures, and any error."""
    figures = pd.DataFrame(map(flatten, summaries))
    figures.columns = figures.columns.str.removeprefix("frequency.")
    later = [name for name in figures if name.startswith("score.") and name not in _ALSO]
    later += [*_OF_ZONES, *_SOLVING, EARNINGS, *OF_THE_GRID]
    later += [f"no_fleet.{name}" for name in OF_THE_GRID if f"no_fleet.{name}" in figures]
    runs = figures.reindex(columns=[*_MAIN, *_ALSO]).astype(float)  # as the first release had them
    runs.insert(0, "seed", [trial.scenario.seed for trial in trials])
    for place, key in enumerate(settings[0]):
        runs.insert(place, key, [each[key] for each in settings for _ in range(len(trials) // len(settings))])
    return runs.assign(error=[summary.get("error", "") for summary in summaries]).join(
        figures.reindex(columns=later).astype(float)
    )


def label_of(settings: Mapping[str, Any]) -> str:
    """A combination in a few words. The keys stand beside it."""
    words = (str(value).lower() if isinstance(value, bool) else str(value) for value in settings.values())
    return ", ".join(words) or "as given"


def _check(vary: Mapping[str, Sequence[Any]], seeds: int) -> None:
    if not isinstance(seeds, Integral) or int(seeds) < 1:
        raise InputError(f"seeds is {seeds!r}, but must be a whole number of at least 1.")
    for key, values in vary.items():
        if key == "seed" or key.startswith("compute."):
            cure = (
                "Set the first with seed, and their number with --seeds." if key == "seed" else "Use --set."
            )
            raise InputError(f"{key} cannot be varied: all combinations share it. {cure}")
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"vary[{key!r}] is {values!r}, but must be a list of values.")
    check_size(seeds * math.prod(len(values) for values in vary.values()))


def _check_switches(vary: Mapping[str, Sequence[Any]], switches: float | None) -> None:
    if switches is not None and not (isinstance(switches, Real) and 0 < switches < math.inf):
        raise InputError(f"switches is {switches!r:.40}, but must be a number above 0.")
    if switches is not None and len(vary.get(PRICE, ())) < 2:
        raise InputError(f"switches needs a sweep of the price. Add --vary {PRICE}=0,4,8,16.")


def _as_read(scenario: Scenario, combination: Mapping[str, Any]) -> dict[str, Any]:
    """The varied values with their types, and files as they were named."""
    read = flatten(scenario.model_dump(mode="json"))
    return {
        key: str(value) if names_a_file(key) else read.get(key, value) for key, value in combination.items()
    }


def _entry(settings: dict[str, Any], runs: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, Any]:
    names = [name for name in METRICS if name not in OF_THE_GRID or f"no_fleet.{name}" in runs]
    gains = {name: improvement(baseline[name].to_numpy(), runs[name].to_numpy()) for name in names}
    means = {name: mean_interval(runs[name].to_numpy(), 0) for name in names}
    failed = runs[runs["error"] != ""]
    return {
        "settings": settings,
        "runs": len(runs) - len(failed),
        "rmse_kw": means.pop("rmse_kw"),
        "improvement_pct": gains.pop("rmse_kw"),
        **{name: {**means[name], "improvement_pct": gains[name]} for name in means},
        "score": mean_interval(runs["score.composite"].to_numpy(), 0, 1),
        EARNINGS: mean_interval(runs[EARNINGS].to_numpy()),
        "solves": {
            name: int(np.nansum(runs[f"solves.{name}"]))
            for name in ("total", "fallback", "solver_calls", "convex_calls")
        },
        "step_ms": {
            name: mean_interval(runs[f"step_ms.{name}"].to_numpy(), 0) for name in ("milp", "convex")
        },
        "failed": [
            {"seed": int(seed), "error": error}
            for seed, error in zip(failed["seed"], failed["error"], strict=True)
        ],
    }


def _warnings(
    table: list[dict[str, Any]], runs: pd.DataFrame, summaries: list[dict[str, Any]], reused: int
) -> list[str]:
    found = [
        f"The run of {label_of(entry['settings'])} on seed {run['seed']} failed, and is left out: "
        f"{run['error']}"
        for entry in table
        for run in entry["failed"]
    ]
    found += fallback_warnings(summary["solves"] for summary in summaries if "solves" in summary)
    found += fell_back((summary["plan"]["solves"] for summary in summaries if "plan" in summary), PLANS)
    if saturated := sum(bool(summary.get("saturated_steps")) for summary in summaries):
        found.append(
            f"The set-point was at times out of the fleet's reach in {saturated} of {len(runs)} runs."
        )
    if len(runs) < 5 * len(table):
        found.append("With fewer than five seeds, the intervals say little.")
    return found + [f"{reused} runs were reused from an earlier call."] * bool(reused)
