"""The page of a stretch of a service's record."""

from typing import Any

from aggregator.core.errors import counted
from aggregator.live.stretch import Stretch
from aggregator.markets import Product
from aggregator.report.cells import cell
from aggregator.report.comfort import add_comfort, comfort_figures
from aggregator.report.page import Page, lines, table_of
from aggregator.report.run import add_broadcast, add_score, power_figure, score_figures, scored

_TIME = "Time (min)"
_HOURS = {
    "start": "Hour from",
    "capacity_kw": "Capacity (kW)",
    "score": "Score",
    "scored_share": "Share of the hour scored",
    "metered_share": "Share of the fleet metered",
    "saturated_share": "Share saturated",
}


def answer(summary: dict[str, Any], product: type[Product]) -> str:
    if summary["score"]["composite"] is None:
        return "There is no score, since too few steps in this stretch have a set-point and a metered power."
    text = f"By its meters the fleet {scored(summary, product)}, over {summary['scored_steps']:,} steps."
    if not summary["unmetered_steps"]:
        return text
    return (
        f"{text} No meter saw {counted(summary['unmetered_steps'], 'other step')}. With no response in "
        f"those, the score is {cell(summary['score_with_unmetered'])}."
    )


def headline(summary: dict[str, Any], product: type[Product]) -> dict[str, object]:
    return score_figures(summary, product) | {
        **comfort_figures(summary.get("comfort", {})),
        "Steps missed": summary["missed_steps"],
        "Steps that no meter saw": summary["unmetered_steps"],
        "Time to broadcast, 99th percentile (ms)": summary["latency_ms"]["p99"],
    }


def stretch_page(stretch: Stretch, product: type[Product]) -> str:
    summary, rows, comfort = stretch
    about = f"From {summary['start']} to {summary['end']}."
    page = Page("The live record", answer(summary, product), about, summary["warnings"])
    minutes = rows["time_s"].to_numpy() / 60
    caption = "The metered power includes the meters' noise, and so does the error."
    page.figure("Tracking", power_figure(rows, minutes, "Metered"), caption, height=400)
    page.headline(headline(summary, product))
    add_score(page, summary, product)
    if comfort:
        add_comfort(page, comfort)
    errors = {"Power less set-point": rows["power_kw"] - rows["setpoint_kw"]}
    page.figure("Error", lines(minutes, errors, _TIME, "Error (kW)"), height=280)
    if summary["hours"]:
        page.table("By the hour", *table_of(summary["hours"], _HOURS))
    if rows["soc_threshold"].notna().mean() > 0.5:
        add_broadcast(page, rows, minutes)
    latency = lines(minutes, {"Time to broadcast": rows["latency_ms"]}, _TIME, "Wall time (ms)")
    page.figure("Step times", latency.update_yaxes(rangemode="tozero"), height=280)
    return page.html()
