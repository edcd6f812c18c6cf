"""The demo's page, and the conclusion and table that the terminal shares with it."""

from collections.abc import Mapping
from typing import Any

from aggregator.core.cells import cell
from aggregator.estimators import Mhse
from aggregator.io.formats.settings_file import to_toml
from aggregator.report.page import COLOURS, Page, Table, bars, lines
from aggregator.report.run import fleet_in_words
from aggregator.studies.demo import METHODS, Demo


def conclusion(demo: Demo) -> str:
    base, mhse, best = demo.summaries.values()

    def against(own: Mapping[str, Any]) -> str:
        error, switching = (own[key] / max(base[key], 1e-9) - 1 for key in ("rmse_kw", "switches_per_load"))
        return (
            f"has {abs(error):.0%} {'more' if error > 0 else 'less'} error, with {abs(switching):.0%} "
            f"{'more' if switching > 0 else 'fewer'} switches"
        )

    return (
        f"With prediction, the fleet misses its set-point by {cell(base['rmse_kw'])} kW (RMS). "
        f"Moving-horizon estimation (MHSE) {against(mhse)}. The belief estimator, with a broadcast for each "
        f"zone, {against(best)}."
    )


def demo_table(demo: Demo) -> Table:
    return ["Method", "RMSE (kW)", "Switches per load", "Score (0 to 1)", "MILPs", "Solver calls"], [
        [
            *(METHODS[name].title, own["rmse_kw"], own["switches_per_load"], own["score"].get("composite")),
            *(own["solves"]["total"], own["solves"]["solver_calls"]),
        ]
        for name, own in demo.summaries.items()
    ]


def demo_page(demo: Demo) -> str:
    first, series = demo.summaries["prediction"], demo.timeseries
    about = (
        f"{fleet_in_words(first)}, simulated, with the same noise for each method. "
        f"Signal: {first['signal']}. MHSE's solver: {demo.scenario.estimator.settings_for(Mhse).solver}."
    )
    page = Page("Three ways to follow a grid signal", conclusion(demo), about, demo.warnings)
    errors = {METHODS[name].title: own["rmse_kw"] for name, own in demo.summaries.items()}
    caption = "Less is better. This is one run of each. For intervals over many, use aggregator compare."
    page.figure("Error", bars(errors, "Tracking RMSE (kW)"), caption, 200)
    page.table("", *demo_table(demo))
    power_kw = series.filter(like="_kw").to_numpy()
    for colour, (name, method) in zip(COLOURS, METHODS.items(), strict=False):
        shown = {"Set-point": series[f"{name}_setpoint_kw"], "Fleet": series[f"{name}_power_kw"]}
        figure = lines(series["time_s"] / 60, shown, "Time (min)", "Power (kW)", color=colour)
        figure.data[0].line.color = "#222222"
        figure.update_yaxes(range=[0.97 * power_kw.min(), 1.02 * power_kw.max()])
        page.figure(f"{method.title}: {cell(demo.summaries[name]['rmse_kw'])} kW", figure, method.how, 270)
    page.settings(to_toml(demo.scenario, *demo.variants))
    return page.html()
