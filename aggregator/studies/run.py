"""One run of a scenario, from start to end."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from aggregator.core.progress import Progress, silent
from aggregator.simulation.case import Case, load_case
from aggregator.simulation.simulation import Result, Simulation

_COMPARED = (
    "net_earnings",
    "net_earnings_per_load",
    "earnings",
    "energy_cost",
    "score",
    "least_shed_share",
    "peak_ratio",
)


@dataclass(frozen=True)
class Run:
    summary: dict[str, Any]
    timeseries: pd.DataFrame
    rows: pd.DataFrame  # all that was recorded of each step
    simulation: Simulation


def run_scenario(name_or_path: str | Path, overrides: Mapping[str, Any] | None = None) -> Result:
    """Simulate a fleet that follows a signal.

    Args:
        name_or_path: A shipped scenario's name, or a TOML file.
        overrides: Scenario keys and their values, such as `{"estimator.kind": "belief"}`. A kind may be
            given as its class.

    Returns:
        The pair `(summary, timeseries)`, which `aggregator run` writes as summary.json and timeseries.csv.

    Keys of the summary:
        rmse_kw, baseline_kw: The tracking error, and the mean baseline.
        switches_per_load: The changes of mode over the run, the thermostats' own included.
        comfort_violation_c: The furthest that any load strayed outside the range that its customer allows. A
            load on its way to a new temperature does not count, but one too small for the weather does.
        comfort: The mean of each column of `loads.csv`, and `most_minutes_outside` of any load. Of the
            `minutes_outside`, a load that cools has `minutes_too_warm`, and one that heats a room
            `minutes_too_cold`. A tank has `cold_draws` and `furthest_below_c`. Each of those means is over
            the loads of its kind, but that of `cold_draws` is over all. `homes_worse_off` counts those that
            were outside for over 1.25 times as long as if left alone, and ten minutes more.
        score: The parts of the product's score. PJM's are `correlation`, `delay`, `precision` and
            `composite`, with the signal's `mileage`.
        soc_mae, on_off_mae, power_mae_kw: The mean estimation errors of Vrettos et al., before any feedback.
        band_coverage: The share of steps in which the 90% interval of `belief` or `markov` held the true
            power.
        saturated_steps: The steps in which the set-point was out of reach.
        solves, health: Those of the `Aggregator` at the end. A step with a fresh report has no window.
        limits, overload_kwh, worst_overload_kw, overloaded_steps: The number of limits, the true energy above
            them, the largest excess, and the steps with any. A nested limit counts beside those within it.
        zones, band_changes_per_step: The number of zones, and of bands that changed in a mean step.
        blocks, hours, earnings, energy_cost, net_earnings, currency: With bids, prices or a plan, the
            settlement of each block and hour, as for `bid`, and the totals. Earnings are also given
            `_per_load`.
        least_shed_share, peak_ratio: For `event` and `energy`, against the same homes left alone: the least
            that was shed in any block of an event, and the highest block's power.
        frequency: With the grid `areas`, the figures of its first area, and under `no_fleet` those of the
            same grid with no fleet.
        plan: With a rolling plan, its `solves`, its `sample` of the signal, and the wishes that were `unmet`.
        perfect_forecasts: If the plan's forecasts were wrong, the totals of the same run with right ones.
        step_ms, wall_s: The controller's time for a step (`p50`, `p99`), its mean time on each kind of
            problem (`milp`, `convex`), and the time of the whole run.
        estimator, controller, plant, grid, product: The kinds that ran.
        signal, fleet, weather: Where the inputs came from.
        warnings: Anything doubtful.
        format_version, version: The version of this format, which is 1, and the release that wrote it.

    Columns of the time series:
        time_s, signal: The step's start, and the signal after any filter or inversion.
        setpoint_kw, power_kw, estimated_kw: The power that was asked for, drawn and expected.
        soc_threshold, increase: The broadcast. Under `zones` the threshold is empty.
        frequency_hz, ace_mw, tie_mw: With the grid `areas`, its first area at the step's start.
        capacity_kw, time: With bids or prices, the bid, and the time if the inputs have a clock.

    Further columns, which `[trace]` asks for:
        `load.NAME.temperature_c`, `estimated_c` and `setpoint_c` are those at the step's start.
        `load.NAME.on` is the mode during the step, and `estimated_on` its estimate once the step's reading
        has come. `substation.NAME.power_kw` is the fleet's true power there, `total_kw` that with all other
        load that the scenario knows of, and `reading_kw` what the meter sent.
    """
    run = simulate(load_case(name_or_path, overrides))
    return Result(run.summary, run.timeseries)


def simulate(
    case: Case, progress: Progress = silent, folder: Path | None = None, restart: bool = False
) -> Run:
    """With a folder, the run keeps checkpoints there, and resumes from one that it finds."""
    with Simulation.of(case) as simulation:
        if folder:
            simulation.recording.keep_in(folder, simulation, restart)
        while not simulation.done:
            simulation.step()
            progress(simulation.homes.step, case.scenario.steps)
        run = Run(*simulation.results(), simulation.recording.frame(), simulation)
    if case.scenario.plans and not case.scenario.plan.is_perfect:
        perfect = simulate(_with_perfect_forecasts(case), progress).summary
        run.summary["perfect_forecasts"] = {key: perfect[key] for key in _COMPARED if key in perfect}
    return run


def _with_perfect_forecasts(case: Case) -> Case:
    scenario = case.scenario.with_keys("plan", weather_file=None, weather_error_c=0.0, prices="actual")
    inputs = replace(case.inputs, forecast=None, market=replace(case.inputs.market, yesterday=None))
    return replace(case, scenario=scenario, inputs=inputs)
