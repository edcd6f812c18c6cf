"""The page of one run."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from aggregator.core.cells import cell
from aggregator.core.errors import counted
from aggregator.core.kind import call
from aggregator.devices.fleet import surroundings
from aggregator.devices.inputs import Inputs
from aggregator.io.formats.settings_file import to_toml
from aggregator.learning.calibration import INTERVAL_90
from aggregator.markets import Product
from aggregator.report.alarms import add_alarms
from aggregator.report.bids import add_blocks, answer
from aggregator.report.comfort import add_comfort, comfort_figures, mean_home_in_words
from aggregator.report.feeder import add_feeder
from aggregator.report.frequency import add_frequency, frequency_answer, has_areas, has_no_fleet
from aggregator.report.limits import add_limits
from aggregator.report.loop import add_loop
from aggregator.report.page import COLOURS, Page, bars, lines, plain, thinned
from aggregator.report.traces import add_traces
from aggregator.simulation.comfort import has_customers
from aggregator.simulation.summary import ESTIMATION_ERRORS, solves_by_role
from aggregator.studies.run import Run

_TIME = "Time (min)"
_SHOWN_PARTS = 4  # of a score
_SCATTERED = 1000  # loads enough to see a cloud
_MODELS = {
    "given": "Loads that keep the model they started with",
    "one node": "Loads with a learnt model of one temperature",
    "two nodes": "Loads with a learnt model of air and a hidden mass",
    "learnt": "Other devices with a learnt model",
}


def run_page(run: Run) -> str:
    summary, case = run.summary, run.simulation.case
    open_loop = summary["study"] == "open-loop"
    title = f"{summary['study'].capitalize()} run with the {summary['estimator']} estimator"
    if case.scenario.market.bids or case.scenario.plans:
        title = "Back-test"
    about = inputs_in_words(summary)
    if has_no_fleet(summary):
        title = "The grid alone"
        about = "frequency.fleet_mw is 0, so the simulated loads play no part."
    page = Page(title, conclusion(run), about, summary["warnings"])
    if has_areas(summary) and (found := run.simulation.grid_results()):
        add_frequency(page, *found)
    if has_no_fleet(summary):
        page.settings(to_toml(case.scenario))
        return page.html()
    if "hours" in summary:
        add_blocks(page, summary, case, run.simulation.comfort.fleet_curves())
    minutes = run.rows["time_s"].to_numpy() / 60
    _power(page, run, minutes, open_loop)
    page.headline(headline(run))
    add_alarms(page, summary["health"])
    if not (open_loop or "hours" in summary or has_areas(summary)):
        add_score(page, summary, type(case.product))
    if has_customers(case):
        add_comfort(page, run.simulation.comfort)
    _errors(page, run, minutes, open_loop)
    if run.simulation.tally.overloads:
        add_limits(page, run.simulation.tally.overloads, case.scenario.step_s)
    if run.rows["soc_threshold"].notna().mean() > 0.5:
        add_broadcast(page, run.rows, minutes)
    add_traces(page, run, minutes)
    if not run.simulation.traces.loads:
        _states(page, run, minutes)
    add_loop(page, run)
    _times(page, run, minutes)
    if case.scenario.estimator.parameters != "true":
        _parameters(page, run)
    _health(page, summary["health"])
    if case.inputs.feeder:
        tally = run.simulation.tally
        add_feeder(page, case.inputs.feeder, case.fleet.substations, tally.peak_kw, tally.idle_peak_kw)
    page.settings(to_toml(case.scenario))
    return page.html()


def conclusion(run: Run) -> str:
    summary = run.summary
    if has_areas(summary):
        return frequency_answer(summary["frequency"])
    if "hours" in summary:
        return answer(summary, delivered=True)
    if summary["study"] == "open-loop":
        return (
            f"On average, the estimate of the fleet's power was {cell(summary['power_mae_kw'])} kW out, and "
            f"its count of running loads was {cell(summary['on_off_mae'])} out, summed over groups of like "
            "rating."
        )
    rmse_kw, baseline_kw = summary["rmse_kw"], summary["baseline_kw"]
    share = f", or {rmse_kw / baseline_kw:.1%} of its baseline" if baseline_kw else ""
    text = f"The fleet missed its set-point by {cell(rmse_kw)} kW (RMS){share}."
    if np.isfinite(np.array(summary["score"]["composite"], dtype=float)):
        text += f" It {scored(summary, type(run.simulation.case.product))}."
    else:
        text += " The run has no score."
    if has_customers(run.simulation.case):
        text += f" {mean_home_in_words(summary['comfort'])}"
    return text


def scored(summary: dict, product: type[Product]) -> str:
    score, title = summary["score"]["composite"], product.title or summary["product"]
    side = "meets" if score >= product.pass_mark else "misses"
    return f"scored {cell(score)} in {title}, which {side} the pass mark of {product.pass_mark:g}"


def add_score(page: Page, summary: dict, product: type[Product]) -> None:
    # A product's other parts may be energies or errors, for which less is better.
    names = product.parts[:_SHOWN_PARTS]
    parts = {part: summary["score"][part] for part in names if not part.endswith(("_kwh", "_error"))}
    if parts := {part: score for part, score in parts.items() if score is not None and 0 <= score <= 1}:
        figure = bars(parts, "Score (0 to 1)", product.pass_mark).update_xaxes(range=[0, 1])
        caption = "The dashed line is the pass mark, which the composite must reach."
        page.figure("Score", figure, caption, 100 + 30 * len(parts))


def headline(run: Run) -> dict[str, object]:
    """The figures that a reader wants first, on the page and in the terminal."""
    summary, product = run.summary, run.simulation.case.product
    if has_no_fleet(summary):
        return {}
    if summary["study"] == "open-loop":
        figures: dict[str, object] = {label: summary[key] for key, label in ESTIMATION_ERRORS.items()}
    else:
        figures = score_figures(summary, type(product))
    if summary["limits"]:
        figures["Energy above limits (kWh)"] = summary["overload_kwh"]
        figures["Worst overload (kW)"] = summary["worst_overload_kw"]
    if run.rows["soc_threshold"].isna().any():
        figures[f"Bands changed in a step, of {summary['zones']:,}"] = summary["band_changes_per_step"]
    if has_customers(run.simulation.case):
        figures |= comfort_figures(summary["comfort"])
    return figures | {
        "Switches per load": summary["switches_per_load"],
        "Worst comfort violation (°C)": summary["comfort_violation_c"],
    }


def score_figures(summary: dict, product: type[Product]) -> dict[str, object]:
    return {
        "Tracking RMSE (kW)": summary["rmse_kw"],
        "Baseline (kW)": summary["baseline_kw"],
        "RMSE (% of baseline)": 100 * summary["rmse_kw"] / (summary["baseline_kw"] or np.nan),
        **{
            f"{product.title or summary['product']} {part}": summary["score"][part]
            for part in product.parts[:_SHOWN_PARTS]
        },
    }


def power_figure(rows: pd.DataFrame, minutes: np.ndarray, power: str, asked: bool = True) -> go.Figure:
    """`power` is what to call the fleet's."""
    series = {power: rows["power_kw"], "Set-point": rows["setpoint_kw"], "Estimated": rows["estimated_kw"]}
    if not asked:
        del series["Set-point"]
    figure = lines(minutes, series, _TIME, "Power (kW)")
    figure.update_traces(line={"color": "#222222"}, selector={"name": "Set-point"})
    figure.update_traces(line={"color": COLOURS[1], "width": 0.8}, selector={"name": "Estimated"})
    if rows["uncertainty_kw"].notna().any():
        keep = thinned(rows["estimated_kw"])
        middle = rows["estimated_kw"].to_numpy()[keep]
        half = INTERVAL_90 * rows["uncertainty_kw"].to_numpy()[keep]
        band = {
            "x": minutes[keep],
            "mode": "lines",
            "line": {"width": 0},
            "name": "90% interval",
            "legendgroup": "band",
        }
        figure.add_scatter(y=middle + half, showlegend=False, **band)
        figure.add_scatter(y=middle - half, fill="tonexty", fillcolor="rgba(213,94,0,0.18)", **band)
    return figure


def _power(page: Page, run: Run, minutes: np.ndarray, open_loop: bool) -> None:
    rows = run.rows
    figure = power_figure(rows, minutes, "True power", not open_loop)
    coverage = run.summary["band_coverage"]
    caption = "" if coverage is None else f"The 90% interval held the true power in {coverage:.0%} of steps."
    if has_areas(run.summary) and run.summary["frequency"]["local_mw_per_hz"] is not None:
        caption += (
            " The loads answer the frequency by themselves, one step before the set-point moves. So a sudden "
            "change of frequency gives a spike of error, which counts in the RMSE."
        )
    page.figure("Power" if open_loop else "Tracking", figure, caption, height=400)


def _errors(page: Page, run: Run, minutes: np.ndarray, open_loop: bool) -> None:
    rows = run.rows
    errors = {"Estimate's error": rows["power_error_kw"]}
    if not open_loop:
        errors = {"Power less set-point": rows["power_kw"] - rows["setpoint_kw"], **errors}
    caption = "The estimate's error is the true power less that of the estimated modes, before any feedback."
    page.figure("Error", lines(minutes, errors, _TIME, "Error (kW)"), caption, height=280)


def add_broadcast(page: Page, rows: pd.DataFrame, minutes: np.ndarray) -> None:
    figure = go.Figure(
        layout={"xaxis_title": _TIME, "yaxis_title": "SOC threshold (0 to 1)", "showlegend": True}
    )
    keep = thinned(rows["soc_threshold"])
    threshold, increase = (rows[name].to_numpy()[keep] for name in ("soc_threshold", "increase"))
    for name, which in (("Switch on at or below", increase == 1), ("Switch off at or above", increase == 0)):
        figure.add_scatter(
            x=minutes[keep][which], y=threshold[which], name=name, mode="markers", marker={"size": 4}
        )
    page.figure("Broadcast", figure, "Switching on at or below 0 leaves the thermostats alone.", height=280)


def _states(page: Page, run: Run, minutes: np.ndarray) -> None:
    rows, names = run.rows, run.simulation.case.fleet.load[run.simulation.accuracy.traced]
    soc = go.Figure(layout={"xaxis_title": _TIME, "yaxis_title": "SOC (0 to 1)"})
    modes = go.Figure(layout={"xaxis_title": _TIME, "yaxis_title": "Mode"})
    for k, name in enumerate(names):
        for figure, column, lift in ((soc, "soc", 0), (modes, "on", 1.5 * k)):
            for prefix, dash in (("", "solid"), ("estimated_", "dot")):
                series = {f"Load {name:.30}": rows[f"{prefix}{column}_{k}"] + lift}
                shape = "hv" if column == "on" else "linear"
                trace = lines(minutes, series, "", "", color=COLOURS[k], dash=dash, shape=shape).data[0]
                figure.add_trace(trace.update(showlegend=not prefix, legendgroup=str(k)))
    levels = [1.5 * k + mode for k in range(len(names)) for mode in (0, 1)]
    modes.update_yaxes(tickvals=levels, ticktext=["off", "on"] * len(names))
    page.figure("State of charge", soc, "Three of the loads. Solid is true, and dotted is estimated.")
    is_probabilistic = run.simulation.case.scenario.estimator.chosen.probabilistic
    caption = "The same loads." + " The estimate is a probability." * is_probabilistic
    page.figure("Modes", modes, caption, height=300)


def _times(page: Page, run: Run, minutes: np.ndarray) -> None:
    series, solves = {"Whole step": run.rows["step_ms"]}, run.summary["solves"]
    if solves["total"]:
        figure = lines(minutes, series | {"Slowest solve": run.rows["solve_ms"]}, _TIME, "Wall time (ms)")
        page.figure("Solve times", figure.update_yaxes(type="log", dtick=1), solves_in_words(run), 280)
    else:
        figure = lines(minutes, series, _TIME, "Wall time (ms)")
        page.figure("Step times", figure.update_yaxes(rangemode="tozero"), height=280)


def inputs_in_words(summary: dict) -> str:
    return (
        f"{fleet_in_words(summary)}, simulated. Signal: {summary['signal']}. Weather: {summary['weather']}."
    )


def fleet_in_words(summary: dict) -> str:
    loads, substations = (counted(summary[f"{name}s"], name) for name in ("load", "substation"))
    return f"{loads} ({summary['fleet']}) at {substations}"


def solves_in_words(run: Run) -> str:
    names = {"estimator": "MHSE windows", "controller": "zone dispatches"}
    return ". ".join(
        f"{own['total']:,} {names[role]}: {own['optimal']:,} optimal ({own['skipped']:,} of them proved by "
        f"bounds alone), {own['solver_calls']:,} solver calls ({solver}), {own['fallback']:,} fallbacks, "
        f"{own['reduced']:,} reduced in size"
        for role, solver, own in solves_by_role(run.summary["solves"], run.simulation.case.scenario)
    )


def _health(page: Page, health: dict) -> None:
    rows = [
        *((_MODELS.get(name, name), count) for name, count in health["loads_by_model"].items()),
        ("Sensor noise (°C)", health["sensor_noise_c"]),
        ("Sensors' rounding (°C)", health["sensor_step_c"]),
        ("True power over rated power", health["power_factor"]),
        ("Broadcasts missed (%)", 100 * health["miss_rate"]),
        ("Steps in which predictions kept missing the meters", health["leaning_steps"]),
        ("Readings that were doubted and withheld", health["withheld_readings"]),
        ("Loads that have stopped reporting", health["silent_loads"]),
        ("Outages", health["outages"]),
    ]
    page.table("What the controller found", ["At the end of the run", "Value"], rows)


def _parameters(page: Page, run: Run) -> None:
    """Of rooms alone. In other devices, one step of the sensed temperature says little of the model."""
    case, simulation = run.simulation.case, run.simulation
    fleet = case.fleet
    rooms = np.flatnonzero(fleet.is_room)
    shown = rooms[:: len(rooms) // _SCATTERED + 1]
    ambient_c = surroundings(fleet, case.ambient_at(case.scenario.steps - 1))
    if not len(rooms) or (slopes := call(simulation.homes.plant, "slopes_c", ambient_c)) is None:
        return
    devices = simulation.aggregator.devices
    inputs = Inputs(ambient_c, fleet.thermostats)
    believed = devices.slopes_c(devices.steady_state(inputs)[0], inputs)
    figure = go.Figure(layout={"xaxis_title": "True (°C/h)", "yaxis_title": "Controller's model (°C/h)"})
    ends = []
    for name, on in (("Running", 1), ("Idle", 0)):
        true, found = (each[on][shown] * 3600 / case.scenario.step_s for each in (slopes, believed))
        labels = [plain(load) for load in fleet.load[shown]]
        figure.add_scatter(x=true, y=found, name=name, mode="markers", text=labels, marker={"size": 6})
        ends += [true.min(), true.max()]
    line = [min(ends), max(ends)]
    figure.add_scatter(x=line, y=line, name="Exact", mode="lines", line={"color": "#888888", "width": 1})
    caption = (
        "How fast each load's temperature moves at its set-point, at the end of the run. "
        "In steady weather these two rates are all that reports can tell of its model."
    )
    if len(rooms) < len(fleet):
        caption += " Water heaters and plug-in devices are left out."
    page.figure("Identified against true parameters", figure, caption, height=400)
