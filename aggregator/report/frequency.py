"""What the fleet has done for the grid, beside the same grid with no fleet."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import plotly.graph_objects as go

from aggregator.core.cells import cell
from aggregator.report.page import COLOURS, Page, lines

_FIGURES = {
    "nadir_hz": "Lowest frequency (Hz)",
    "final_hz": "Final frequency (Hz)",
    "rocof_hz_per_s": "Fastest change (Hz/s)",
    "overshoot_hz": "Overshoot (Hz)",
    "second_dip_hz": "Second dip (Hz)",
    "ace_rms_mw": "Area control error (MW, RMS)",
    "tie_rms_mw": "Tie flow (MW, RMS)",
    "final_tie_mw": "Final tie flow (MW)",
    "mileage_mw": "Generators' mileage (MW)",
}
_CHARTS = {
    "frequency_hz": ("Frequency", "Hz", ""),
    "ace_mw": ("Area control error", "MW", "It is negative while the area generates too little."),
    "tie_mw": ("Tie flow", "MW", "Beyond the schedule, out of the fleet's area."),
    "generation_mw": ("Generation", "MW", "The change in the fleet's area, and what the fleet has shed."),
}


def has_areas(summary: Mapping[str, Any]) -> bool:
    """A plug-in's grid may give other figures."""
    return "no_fleet" in summary.get("frequency", {})


def has_no_fleet(summary: Mapping[str, Any]) -> bool:
    return has_areas(summary) and not summary["frequency"]["fleet_mw"]


def frequency_answer(found: Mapping[str, Any]) -> str:
    without = found["no_fleet"]
    text = f"The frequency fell to {found['nadir_hz']:.3f} Hz and ended at {found['final_hz']:.3f} Hz"
    if not found["fleet_mw"]:
        return f"{text}, with no fleet. The area control error was {cell(found['ace_rms_mw'])} MW (RMS)."
    text = (
        f"{text}. With no fleet it falls to {without['nadir_hz']:.3f} Hz. The area control error was "
        f"{cell(found['ace_rms_mw'])} MW (RMS), against {cell(without['ace_rms_mw'])}. The simulated fleet "
        f"counts {cell(found['fleet_scale'])} times over, so that it offers {found['fleet_mw']:g} MW."
    )
    if found["local_mw_per_hz"] is None:
        return text
    return f"{text} The loads' own response to the frequency comes on top, and that offer does not cap it."


def add_frequency(page: Page, found: Mapping[str, Any], curves: pd.DataFrame) -> None:
    grids = (
        {"With the fleet": "", "With no fleet": "_with_no_fleet"} if found["fleet_mw"] else {"The grid": ""}
    )
    for name, (title, unit, caption) in _CHARTS.items():
        series = {label: curves[name + suffix] for label, suffix in grids.items()}
        if name == "generation_mw" and found["fleet_mw"]:
            series["Shed by the fleet"] = -curves["fleet_mw"]
        chart = pd.DataFrame(series)
        page.figure(title, _chart(chart, unit), caption, 340 if name == "frequency_hz" else 260)
        if name == "frequency_hz":
            furthest_s = (chart - found["nominal_hz"]).abs().max(axis=1).idxmax()
            near = chart.loc[furthest_s - 5 : furthest_s + 25]
            caption = "The half minute in which it was furthest from nominal."
            page.figure("Frequency, close up", _chart(near, unit), caption, 260)
    shown = (found, found["no_fleet"])[: len(grids)]
    rows = [
        [label, *(f"{each[key]:.3f}" if "_hz" in key else round(each[key], 3) + 0.0 for each in shown)]
        for key, label in _FIGURES.items()
    ]
    if found["local_mw_per_hz"] is not None:
        rows.append(["Local response (MW/Hz)", found["local_mw_per_hz"], None])
    page.table("The first area", ["", *grids], rows)


def _chart(curves: pd.DataFrame, unit: str) -> go.Figure:
    figure = lines(curves.index / 60, dict(curves), "Time (min)", unit)
    return figure.update_traces(line={"color": COLOURS[6], "width": 1}, selector={"name": "With no fleet"})
