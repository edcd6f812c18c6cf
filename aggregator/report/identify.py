"""The page of `aggregator identify`, and the tables that the terminal shares with it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from aggregator.core.cells import cell
from aggregator.core.errors import counted
from aggregator.identification.device.checks import RUN_TIME_ERROR, RUN_TIME_SLACK
from aggregator.identification.device.fit import DeviceFit
from aggregator.identification.device.model import theta_std, to_theta
from aggregator.identification.tank import KIND
from aggregator.report.fits import PANEL_HEIGHT, clock, estimates_plot, forecast_in_words, forecast_plot
from aggregator.report.page import DASHED, Page, bars, lines, plain
from aggregator.studies.devices import MOST_KEPT

_ENERGY = {"metered_kwh": "Energy by the meter (kWh)", "model_kwh": "Energy by the model (kWh)"}
_OF_TANKS = {
    "rise_c_per_h": "Rise while it runs (°C/h)",
    "time_constant_h": "Time constant of the standing loss (h)",
    "loss_w_per_c": "That loss (W/°C)",
    "run_time": "Share of time running",
}
OVERVIEW = (
    *("File", "Reliable", "Time constant (h)", "Full-on effect θ2 (°C)", "Forecast error (°C)"),
    *('Error of "no change" (°C)', "Share on, log", "Share on, model", "Rating (kW)"),
    "Set-point",
)
SCHEDULES = ("Device", "Days", "From", "Set-point (°C)")
_METHODS = {
    "single": "one Kalman filter learns the parameters, and takes the readings as they come",
    "joint": "one Kalman filter learns the parameters and the true temperature together",
    "dual": "one Kalman filter learns the parameters, and another the true temperature",
    "triple": "three Kalman filters learn the parameters, the true temperature and the inputs",
}


def log_name(summary: Mapping[str, Any]) -> str:
    return f"{summary['file']} ({summary['series']})" if "series" in summary else str(summary["file"])


def facts(summary: Mapping[str, Any]) -> list[tuple[str, object]]:
    """One device's result as labels and values. A doubtful number says so beside it."""

    def shown(value: float, std: float, digits: int = 3) -> str:
        text = f"{value:.{digits}g}" + (f" ± {std:.2g}" if np.isfinite(std) else "")
        return text if summary["reliable"] else f"{text} (not reliable)"

    fleet_row = summary.get("fleet_row", {})
    row = [(f"Fleet row: {name}", value) for name, value in fleet_row.items() if cell(value) != "–"]
    if "theta" not in summary:
        return [*((label, summary[name]) for name, label in _OF_TANKS.items() if name in summary), *row]
    theta, std, minutes = summary["theta"], summary["theta_std"], summary["horizon_s"] / 60
    latest = summary["theta_latest"]
    return [
        (f"θ1, per {summary['step_s']:g} s", shown(theta[0], std[0], 7)),
        ("θ2 (°C)", shown(theta[1], std[1])),
        (f"θ3 (°C per {summary['step_s']:g} s)", shown(theta[2], std[2])),
        (
            "The three at the log's end (theta_latest)",
            f"{latest[0]:.7g}, {latest[1]:.3g}, {shown(latest[2], np.nan)}",
        ),
        *((f"θ2 of {name} (°C)", shown(gain, np.nan)) for name, gain in list(summary["gains_c"].items())[1:]),
        ("Time constant (h)", shown(summary["time_constant_h"], summary["time_constant_std_h"])),
        ("Median set-point (°C)" if summary["schedule"] else "Set-point (°C)", summary["setpoint_c"]),
        ("Dead-band (°C)", summary["deadband_c"]),
        ("Over the week, the set-point is", summary["habit"]),
        ("Least time on, if the log shows it (s)", summary["min_on_s"]),
        ("Least time off, likewise (s)", summary["min_off_s"]),
        (f"Forecast error, {minutes:.0f} min ahead (°C)", summary["forecast_rmse_c"]),
        ('Error of "no change" (°C)', summary["persistence_rmse_c"]),
        ("Share of time running", summary["run_time"]),
        ("The same, under the model's own thermostat", summary["model_run_time"]),
        *((label, summary[name]) for name, label in _ENERGY.items() if name in summary),
        ("RMSE300 (°C)", summary["rmse300_c"]),
        ("Rows used", summary["rows_used"]),
        *row,
    ]


def overview(summaries: Sequence[Mapping[str, Any]]) -> list[list[object]]:
    rows: list[list[object]] = []
    for each in summaries:
        if "error" in each:
            rows.append([log_name(each), "failed", *[None] * (len(OVERVIEW) - 2)])
            continue
        lift_c = each["theta"][1] if "theta" in each else None
        model = [each["time_constant_h"], lift_c] if each["reliable"] else [None, None]
        verdict = ("yes, with warnings" if each["warnings"] else "yes") if each["reliable"] else "no"
        tests = map(each.get, ("forecast_rmse_c", "persistence_rmse_c", "run_time", "model_run_time"))
        rated_kw = each.get("fleet_row", {}).get("rated_kw", each.get("measured_kw"))
        rows.append([log_name(each), verdict, *model, *tests, rated_kw, each.get("habit", "a tank's")])
    return rows


def schedules(summaries: Sequence[Mapping[str, Any]]) -> list[list[object]]:
    return [
        [each["load"], entry["days"], entry["time"], entry["setpoint_c"]]
        for each in summaries
        for entry in each.get("schedule", ())
    ]


def left_out(summaries: Sequence[Mapping[str, Any]]) -> list[list[object]]:
    return [[each["load"], each["left_out"].rstrip(".") + "."] for each in summaries if each["left_out"]]


def fleet_in_a_sentence(summaries: Sequence[Mapping[str, Any]]) -> str:
    kept = [each for each in summaries if "fleet_row" in each]
    loads = sum(each["count"] for each in kept)
    rated_kw = sum(each["count"] * each["fleet_row"]["rated_kw"] for each in kept)
    cops = ", ".join(f"{cop:.3g}" for cop in sorted({each["fleet_row"]["cop"] for each in kept})[:5])
    text = f"{len(kept)} of {len(summaries)} devices are in the fleet"
    if not kept:
        return f"{text}."
    text += f", as {counted(loads, 'load')} rated at {cell(rated_kw)} kW in all, with a COP of {cops}."
    weekly = sum(each.get("habit") == "weekly" for each in kept)
    return text + f" Schedules were learnt for {weekly}." * bool(weekly)


def device_page(
    summaries: Sequence[Mapping[str, Any]], fits: Mapping[int, DeviceFit], notes: Sequence[str]
) -> str:
    """`fits` holds those to plot, by their position in `summaries`."""
    many = len(summaries) > 1
    about = f"{len(summaries)} logs" if many else summaries[0]["file"]
    about += ", fitted on the first 70% and scored on the rest." if fits else "."
    answer = fleet_in_a_sentence(summaries) if many or not fits else _device_in_words(summaries[0])
    warnings = [f"{name} is not in the fleet: {why}" for name, why in left_out(summaries)]
    warnings += [] if many else summaries[0].get("warnings", [])
    page = Page("Device identification", answer, about, warnings)
    if many:
        _run_times(page, summaries)
        caption = (
            f"Up to {MOST_KEPT} logs are plotted below. For all of one log's plots, identify it alone, and "
            "give any weather.csv with --weather."
        )
        page.table("Overview", OVERVIEW, overview(summaries), caption)
        _schedules(page, summaries)
        said = [[log_name(each), text] for each in summaries for text in each.get("warnings", [])]
        if said:
            page.table("Warnings", ["File", "Warning"], said)
    if not many and summaries[0].get("kind") == KIND and "fleet_row" in summaries[0]:
        _tank(page, summaries[0])
    for at, fit in fits.items():
        log, rest = fit.log, np.arange(fit.split, len(fit.log.on))
        prefix = f"{log_name(summaries[at])}: " * many
        page.figure(
            f"{prefix}Forecast, one hour ahead",
            forecast_plot(log, rest, log.temperature_c[rest], fit.forecast_c[rest]),
            "The last 30% of the log, with the parameters fixed and the inputs as recorded.",
        )
        if not many:
            _schedules(page, summaries)
            caption = (
                f"By --method {fit.method}, in which {_METHODS[fit.method]}. θ1 is the share of the gap to "
                "the ambient temperature that is left after a step, θ2 how far running for ever would move "
                "the temperature, and θ3 any other drift. They are from the first 70% of the log, and ± is "
                "one standard deviation."
            )
            page.table("Model", ("Quantity", "Value"), facts(summaries[at]), caption)
            page.notes(summaries[at]["notes"])
            _plots(page, fit)
    page.notes(notes)
    if many:
        read = (f"{log_name(each)}: {note}" for each in summaries for note in each.get("notes", []))
        page.settings("\n".join(read), "What was read")
    return page.html()


def _schedules(page: Page, summaries: Sequence[Mapping[str, Any]]) -> None:
    if entries := schedules(summaries):
        page.table("Weekly schedules", SCHEDULES, entries, "Each set-point holds until the device's next.")


def _tank(page: Page, summary: Mapping[str, Any]) -> None:
    row = summary["fleet_row"]
    heat_kwh = 24 * row["cop"] * row["rated_kw"] * summary["run_time"]
    lost_kwh = 24e-3 * summary["loss_w_per_c"] * (row["setpoint_c"] - row["indoor_c"])
    uses = {"Hot water": max(heat_kwh - lost_kwh, 0.0), "Standing loss": lost_kwh}
    page.figure("Where its heat goes", bars(uses, "kWh a day"), height=180)
    page.table("The water heater", ("Quantity", "Value"), facts(summary))
    page.notes(summary["notes"])


def _device_in_words(summary: Mapping[str, Any]) -> str:
    if not summary["reliable"]:
        return f"The fit is not reliable, so do not use its parameters. {forecast_in_words(summary)}"
    target = f"{summary['setpoint_c']:.1f} °C"
    if scheduled_c := [entry["setpoint_c"] for entry in summary["schedule"]]:
        target = f"between {min(scheduled_c):.1f} and {max(scheduled_c):.1f} °C on a weekly schedule"
    return (
        f"The device {'heats' if summary['theta'][1] > 0 else 'cools'} to {target}, "
        f"and its space has a time constant of {cell(summary['time_constant_h'])} h. "
        f"{forecast_in_words(summary)}"
    )


def _run_times(page: Page, summaries: Sequence[Mapping[str, Any]]) -> None:
    figure = go.Figure(layout={"xaxis_title": "Running, by the log (%)", "yaxis_title": "By the model (%)"})
    for name, reliable in (("Reliable", True), ("Not reliable", False)):
        own = [each for each in summaries if each.get("reliable") is reliable and "theta" in each]
        x, y = ([100 * each[key] for each in own] for key in ("run_time", "model_run_time"))
        figure.add_scatter(x=x, y=y, name=name, mode="markers", text=[plain(each["load"]) for each in own])
    for side in (1, -1):
        y = [100 * (share + side * (RUN_TIME_ERROR * share + RUN_TIME_SLACK)) for share in (0, 1)]
        figure.add_scatter(x=[0, 100], y=y, mode="lines", line=DASHED, name="Allowed", showlegend=side > 0)
    caption = "Under its own thermostat, a reliable model runs about as much as its device did."
    page.figure("Share of time running", figure.update_yaxes(range=[0, 100]), caption)


def _plots(page: Page, fit: DeviceFit) -> None:
    log, track, steps = fit.log, fit.track, np.arange(len(fit.log.on))
    theta, std, hourly = to_theta(track.rates.mean), theta_std(track.rates), 3600 / log.step_s
    panels = {f"1 − θ1, per {log.step_s:g} s": (1 - theta[:, 0], std[:, 0])}
    for j, name in enumerate(log.inputs, 1):
        panels[f"θ2 of {name} (°C)"] = (theta[:, j], std[:, j])
        panels[f"Effect of {name} (°C/h)"] = (hourly * track.rates.mean[:, j], hourly * track.rates.std[:, j])
    panels[f"θ3 (°C per {log.step_s:g} s)"] = (theta[:, -1], std[:, -1])
    page.figure(
        "Convergence",
        estimates_plot(log, track.steps, fit.split, panels),
        "The shading is two standard deviations. The model above is the estimate at the dashed line.",
        80 + PANEL_HEIGHT * len(panels),
    )
    x, title = clock(log, steps)
    page.figure(
        "RMSE300",
        lines(x, {"RMSE300": fit.rmse300_c}, title, "Error (°C)"),
        "The one-step error of the running estimate, over the last 300 steps.",
        240,
    )
