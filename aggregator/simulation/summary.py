"""What a run is reported as: its summary, with any warnings, and its time series."""

from pathlib import Path
from typing import Any

import pandas as pd

from aggregator import __version__
from aggregator.core.kind import is_built_in, name_of
from aggregator.devices.fleet import inputs_of
from aggregator.grids import Areas
from aggregator.learning.calibration import INTERVAL_90
from aggregator.runtime.aggregator import Aggregator
from aggregator.simulation.case import Case
from aggregator.simulation.fallbacks import fallback_warnings, windows_of
from aggregator.simulation.planning import Planning, plan_warnings
from aggregator.simulation.recording import SERIES
from aggregator.simulation.scenario import Scenario
from aggregator.simulation.settlement import money, rmse_of, run_score, settle, settlement_warnings, shedding
from aggregator.simulation.tally import Tally

# Keys of the summary, and what pages call them.
ESTIMATION_ERRORS: dict[str, str] = {
    "soc_mae": "Error of estimated SOC",
    "on_off_mae": "Error of estimated modes (loads)",
    "power_mae_kw": "Error of estimated power (kW)",
}
UNUSED_FORMULATION_OPTIONS = (
    "estimator.formulation_options has no effect, unless estimator.formulation names a plug-in."
)


def timeseries_of(case: Case, rows: pd.DataFrame) -> pd.DataFrame:
    """A run that is settled also has its capacity, and the time if its inputs have a clock."""
    series = rows[SERIES].copy()
    settles = case.scenario.settles
    if settles:
        series["capacity_kw"] = rows["capacity_kw"]
    start = case.calendar
    if (settles or case.scenario.market.start) and start.kind != "elapsed":
        series["time"] = start.labels(series["time_s"])
    return series


def described(case: Case) -> dict[str, Any]:
    """The inputs and the kinds, for a result."""
    scenario = case.scenario
    presets = " and ".join(scenario.fleet.presets)
    return {
        "signal": "the AGC of a synthetic grid" if scenario.frequency.chosen is Areas else case.signal_label,
        "fleet": Path(scenario.fleet.file).name if scenario.fleet.file else f"synthetic {presets}",
        "weather": case.inputs.weather.label if case.inputs.weather else f"{case.ambient_at(0):g} °C",
        "loads": len(case.fleet),
        "substations": len(case.fleet.substations),
        **{table.role.role: name_of(table.chosen) for table in scenario.choices.values()},
    }


def summary_of(
    case: Case, rows: pd.DataFrame, tally: Tally, aggregator: Aggregator, planning: Planning | None
) -> dict[str, Any]:
    scenario = case.scenario
    overloads = tally.overloads
    health = aggregator.health
    miss_kw = (rows["power_kw"] - rows["estimated_kw"]).abs()
    covered = (miss_kw <= INTERVAL_90 * rows["uncertainty_kw"] + 1e-6)[rows["uncertainty_kw"].notna()]
    summary = {
        "format_version": 1,
        "version": __version__,
        "study": scenario.study,
        **described(case),
        "rmse_kw": rmse_of(rows),
        "baseline_kw": float(rows["baseline_kw"].mean()),
        "switches_per_load": tally.switches / len(case.fleet),
        "comfort_violation_c": tally.strayed_c,
        "saturated_steps": int(rows["saturated"].sum()),
        "zones": len(case.fleet.zones),
        "band_changes_per_step": health["band_changes"] / len(rows),
        "limits": len(case.limits),
        "overload_kwh": float(overloads.energy_kwh.sum()) if overloads else 0.0,
        "worst_overload_kw": float(overloads.worst_kw.max(initial=0)) if overloads else 0.0,
        "overloaded_steps": overloads.any_steps if overloads else 0,
        "soc_mae": float(rows["soc_error"].mean()),
        "on_off_mae": float(rows["on_error"].mean()),
        "power_mae_kw": float(rows["power_error_kw"].abs().mean()),
        "band_coverage": float(covered.mean()) if len(covered) else None,
        "score": run_score(case, rows),
        "solves": aggregator.solves,
        "health": {key: value for key, value in health.items() if key != "warnings"},
        "step_ms": {
            name: float(rows["step_ms"].quantile(share)) for name, share in (("p50", 0.5), ("p99", 0.99))
        },
    }
    warnings = [
        *case.inputs.notes,
        *unused_parameters(case),
        *_unsuited(case),
        *clock_of_schedules(case),
        *health["warnings"],
        *_warnings(summary, case, len(rows)),
    ]
    if scenario.settles:
        blocks = settle(case, rows, tally)
        summary |= money(case, blocks) | ({} if scenario.market.has_signal else shedding(blocks))
        warnings += settlement_warnings(case, blocks)
    if planning:
        summary["plan"] = planning.summary
        warnings += plan_warnings(summary["plan"])
    return summary | {"warnings": warnings}


def solves_by_role(solves: dict[str, Any], scenario: Scenario) -> list[tuple[str, str, dict[str, Any]]]:
    """Each role that posed any MILP, with its solver's name and its counts."""
    return [
        (role, getattr(getattr(scenario, role).settings_for(), "solver", "highs"), own)
        for role, own in (("estimator", windows_of(solves)), ("controller", solves.get("dispatch")))
        if own and own["total"]
    ]


def unused_parameters(case: Case) -> list[str]:
    if case.inputs.uncertainty and case.scenario.estimator.parameters in ("identified", "nominal"):
        return [
            "The controller started from class averages, and the plant is exactly the fleet's file. To start "
            "from the identified values, on a plant that departs from them, set estimator.parameters to file."
        ]
    return []


def clock_of_schedules(case: Case) -> list[str]:
    """Says what was assumed, if the inputs leave the day or the zone of the schedules open."""
    schedules, start = case.fleet.schedules, case.time_at(0)
    if not schedules or not start:
        return []
    if case.calendar.kind != "date":
        return [
            f"The inputs have no full date, so the schedules begin on a {start:%A at %H:%M}. Set "
            "market.start."
        ]
    if start.tzinfo and not schedules.timezone:
        return [f"The schedules are read on the clock of {start.tzinfo}. For another, set fleet.timezone."]
    return []


def _unsuited(case: Case) -> list[str]:
    """Loads that the weather keeps always off or always on, which no controller can make comfortable."""
    ambient_c = float(case.ambient_c[case.scenario.lead_steps :].mean())
    _, duty = case.devices.steady_state(inputs_of(case.fleet, ambient_c))
    if (stuck := int(((duty <= 0) | (duty >= 1)).sum())) <= 0.02 * len(duty):
        return []
    return [
        f"{stuck} of {len(duty)} loads cannot hold their set-points at {ambient_c:.1f} °C, and that counts "
        "as a comfort violation. See the keys in [weather]."
    ]


def _warnings(summary: dict[str, Any], case: Case, steps: int) -> list[str]:
    solves = windows_of(summary["solves"])
    found = []
    if steps < case.scenario.steps:
        found.append(f"These results cover only the first {steps} of the run's {case.scenario.steps} steps.")
    if case.inputs.draws and not case.draws:
        found.append("occupants.draws has no effect, since the fleet has no water heaters.")
    estimator = case.scenario.estimator
    if getattr(estimator.settings_for(), "formulation_options", None) and not estimator.named_kinds():
        found.append(UNUSED_FORMULATION_OPTIONS)
    if case.scenario.forecast.foresight:
        unused = " The built-in controllers do not use it." * is_built_in(case.scenario.controller.chosen)
        found.append(f"This run is a reference, whose controller was shown the future signal.{unused}")
    if summary["saturated_steps"] and case.scenario.market.has_signal:
        smaller = "bid" if case.scenario.market.bids or case.scenario.plans else "signal.band"
        limits = " Higher limits may help too." if summary["limits"] else ""
        found.append(
            f"The set-point was out of the fleet's reach in {summary['saturated_steps']} of {steps} steps, "
            f"so the broadcast saturated. A smaller {smaller} avoids that.{limits}"
        )
    withheld, readings = summary["health"]["withheld_readings"], steps * len(case.fleet.substations)
    if withheld > 0.05 * readings:
        found.append(
            f"{withheld:,} of {readings:,} readings were withheld, since they were far from the predicted "
            "power. If the meters are sound, the model was wrong, and a longer warmup_s may help."
        )
    if summary["overloaded_steps"]:
        found.append(
            f"Power was above a limit in {summary['overloaded_steps']} of {steps} steps, by at most "
            f"{summary['worst_overload_kw']:,.1f} kW, and by {summary['overload_kwh']:,.2f} kWh in all."
        )
    if solves["reduced"] > 0.01 * solves["total"]:
        found.append(
            f"{solves['reduced']} of {solves['total']} MHSE windows were cut to size, and are optimal only "
            "among the likeliest choices. Raise estimator.free_loads, or lower estimator.horizon."
        )
    for role, solver, own in solves_by_role(summary["solves"], case.scenario):
        if solver != "highs" and own["skipped"] == own["total"]:
            found.append(
                f"The solver {solver} was never called, since bounds settled every MILP. To send it all of "
                f"them, set {role}.always_solve=true."
            )
    return found + fallback_warnings([summary["solves"]])
