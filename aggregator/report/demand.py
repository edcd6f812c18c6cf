"""The page of a demand study, after Figures 2 to 5 of Ledva et al."""

from collections.abc import Mapping

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.cells import cell
from aggregator.demand.algorithms import DESCRIPTIONS
from aggregator.io.formats.settings_file import to_toml
from aggregator.report.page import Page, bars, lines
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.studies.demand import DemandStudy

HEADERS = ["Algorithm", "RMS error (kW)", "Against EWMA", "Method"]


def error_rows(rms_kw: Mapping[str, float]) -> list[list[object]]:
    average_kw = rms_kw["EWMA"]
    return [
        [name, error, f"{error / average_kw:.3f}" if average_kw else None, DESCRIPTIONS[name]]
        for name, error in rms_kw.items()
    ]


def demand_page(study: DemandStudy, settings: DemandScenario) -> str:
    summary, record, found = study.summary, study.record, study.estimates
    hours = record.step_s * np.arange(summary["steps"]) / 3600
    best, rms_kw = summary["best"], summary["rms_kw"]
    answer = f"{best} estimates the demand best, with an error of {cell(rms_kw[best])} kW (RMS)"
    if best != "EWMA":
        answer += f", where a moving average of the meter (EWMA) has {cell(rms_kw['EWMA'])} kW"
    about = f"{record.label}: {summary['steps']:,} steps of {record.step_s:g} s. "
    about += "The multiple model Kalman filter (MMKF) and Dynamic Fixed Share (DFS) each weigh several "
    about += "experts, which are models of the demand, by how well they predict the meter."
    page = Page("Aggregate demand", f"{answer}.", about, summary["warnings"])
    caption = f"Estimates are made before each reading, and scored against the {summary['scored_against']}."
    errors = bars(dict(sorted(rms_kw.items(), key=lambda item: item[1])), "RMS error (kW)")
    page.figure("Errors", errors, caption, 100 + 26 * len(rms_kw))
    page.headline(
        {
            "Best algorithm": best,
            "Its RMS error (kW)": rms_kw[best],
            "Meter noise (kW)": record.noise_kw,
            "Mean demand (kW)": summary["mean_kw"],
            "Failed solves": summary["fallbacks"],
        }
    )
    page.table("", HEADERS, error_rows(rms_kw))

    def demand(title: str, series: Mapping[str, Floats], caption: str, meter: bool = False) -> None:
        behind = {"Meter": record.reading_kw} if meter or record.true_kw is None else {}
        behind |= {} if record.true_kw is None else {"True demand": record.true_kw}
        figure = lines(hours, {**series, **behind}, "Time (h)", "Power (kW)")
        figure.update_traces(selector={"name": "Meter"}, line={"color": "#cccccc", "width": 0.8}, zorder=-2)
        figure.update_traces(selector={"name": "True demand"}, line_color="#222222", zorder=-1)
        figure.update_traces(selector={"name": "MMKF-S"}, line_width=4)  # DFS-S lies on top of it
        for trace in figure.data:  # the faster an offset drifts, the more of the others it would hide
            if trace.name.startswith("drift"):
                trace.zorder = -3 - list(series).index(trace.name)
        page.figure(title, figure, caption)

    def rows(*names: str) -> dict[str, Floats]:
        return {name: found.demand_kw[name] for name in names}

    demand(
        "DFS-T and an average",
        rows("EWMA", "DFS-T"),
        f"EWMA's gain is {summary['ewma_gain']:.3g}.",
        meter=True,
    )
    demand(
        "MMKF-S and DFS-S",
        rows("MMKF-S", "DFS-S"),
        "DFS corrects each expert after a reading by dynamic mirror descent (DMD). If that takes the form of "
        "a Kalman filter, these two coincide (Ledva et al., Figure 2).",
    )
    demand(
        "MMKF and DFS-M", rows("MMKF", "DFS-M"), "A minimum weight lets a model come back (their Figure 3)."
    )
    fixed = {name: found.expert_kw[name] for name in found.weights["DFS-M"]}
    demand(
        "Experts on fixed models", fixed, "Each is identified at one outdoor temperature (their Figure 4)."
    )
    drifting = {name: found.expert_kw[name] for name in found.weights["DFS-T"]}
    caption = (
        "Each adds an offset to its model. Its drift is how far that may move in a step, as a multiple of "
        "the meter's noise."
    )
    demand("Experts of DFS-T", drifting, caption)
    outdoors = lines(hours, {"Outdoors": record.ambient_c}, "Time (h)", "Temperature (°C)")
    page.figure("Outdoor temperature", outdoors, height=220)
    for name, weights in found.weights.items():
        figure = lines(hours, weights, "Time (h)", "Weight").update_yaxes(range=[-0.03, 1.03])
        page.figure(f"Weights of {name}", figure, f"{DESCRIPTIONS[name]}.", height=230)
    page.settings(to_toml(settings))
    return page.html()
