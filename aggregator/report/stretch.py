"""The page of a stretch of a service's record."""

from typing import Any

import pandas as pd

from aggregator.core.cells import cell
from aggregator.core.errors import counted
from aggregator.live.stretch import Stretch
from aggregator.markets import Product
from aggregator.markets.shifting import Event
from aggregator.report.comfort import add_comfort, comfort_figures
from aggregator.report.page import EVENT_SHADE, Page, Table, lines, table_of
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
_BLOCKS = {
    "start": "Block from",
    "minutes": "Minutes",
    "committed_kw": "Committed (kW)",
    "delivered_kw": "Delivered (kW)",
    "score": "Score",
    "metered_share": "Share metered",
    "price": "Price of a MW for an hour",
    "earnings": "Earned",
    "energy_cost": "Cost of shifted energy",
}
_EVENTS = {
    "event": "Event",
    "start": "From",
    "end": "To",
    "baseline_kw": "Baseline (kW)",
    "asked_kw": "Asked to shed (kW)",
    "shed_kw": "Shed (kW)",
    "score": "Score",
    "metered_share": "Share metered",
}
_LISTED = 200  # blocks
_SHADED = 20  # events


def answer(summary: dict[str, Any], product: type[Product]) -> str:
    parts = [_events_in_words(summary["events"])] if summary["events"] else []
    if not summary["steps"]:
        parts.append("Only the blocks' totals are still kept.")
    elif summary["scored_steps"] or not parts:
        parts.append(_score_in_words(summary, product))
    if summary["committed_kwh"] and summary["earnings"] is not None:
        earned = f"{summary['earnings']:,.2f} {summary['currency']}".strip()
        parts.append(
            f"It delivered {summary['delivered_kwh'] / summary['committed_kwh']:.1%} of the capacity that "
            f"was committed, and earned {earned}."
        )
    if summary["events"] and summary["committed_kwh"] and product is not Event:
        parts.append(f"Steps in an event count for nothing in {product.title or summary['product']}.")
    return " ".join(parts)


def _events_in_words(events: list[dict[str, Any]]) -> str:
    scores = [each["score"] for each in events if each["score"] is not None]
    if len(events) == len(scores) == 1:
        return (
            f"In a utility's event the fleet shed {cell(events[0]['shed_kw'])} kW of the "
            f"{cell(events[0]['asked_kw'])} kW that was asked, for a score of {cell(scores[0])}."
        )
    lowest = f", and the lowest score was {cell(min(scores))}" if scores else ""
    return f"A utility called {counted(len(events), 'event')}{lowest}."


def events_table(summary: dict[str, Any]) -> Table:
    return table_of(summary["events"], _EVENTS)


def _score_in_words(summary: dict[str, Any], product: type[Product]) -> str:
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
    sums = [key for key in ("earnings", "energy_cost") if summary[key] is not None]
    unit = f" ({summary['currency']})" if summary["currency"] else ""
    money = {_BLOCKS[key] + unit: summary[key] for key in sums}
    kept = money | comfort_figures(summary.get("comfort", {}))
    if not summary["steps"]:
        return kept
    return (score_figures(summary, product) if summary["scored_steps"] else {}) | {
        **kept,
        "Steps missed": summary["missed_steps"],
        "Steps that no meter saw": summary["unmetered_steps"],
        "Time to broadcast, 99th percentile (ms)": summary["latency_ms"]["p99"],
    }


def stretch_page(stretch: Stretch, product: type[Product]) -> str:
    summary, rows, comfort = stretch
    about = f"From {summary['start']} to {summary['end']}."
    page = Page("The live record", answer(summary, product), about, summary["warnings"])
    if rows.empty:
        blocks = pd.DataFrame(summary["blocks"])
        hours = (pd.to_datetime(blocks["start"]) - pd.Timestamp(summary["start"])).dt.total_seconds() / 3600
        hours = [*hours, hours.iloc[-1] + blocks["duration_s"].iloc[-1] / 3600]
        both = {
            _BLOCKS[key]: [*blocks[key], blocks[key].iloc[-1]] for key in ("committed_kw", "delivered_kw")
        }
        page.figure("Capacity", lines(hours, both, "Time (h)", "Capacity (kW)", shape="hv"))
        _add_blocks(page, summary)
        page.headline(headline(summary, product))
        if comfort:
            add_comfort(page, comfort)
        return page.html()
    minutes = rows["time_s"].to_numpy() / 60
    caption = "The metered power includes the meters' noise, and so does the error."
    figure = power_figure(rows, minutes, "Metered")
    for event in summary["events"][-_SHADED:]:
        since = pd.to_datetime([event["start"], event["end"]], format="ISO8601") - pd.Timestamp(
            summary["start"]
        )
        figure.add_vrect(*since.total_seconds() / 60, **EVENT_SHADE)
    page.figure("Tracking", figure, caption + " Events are shaded." * bool(summary["events"]), height=400)
    page.headline(headline(summary, product))
    if summary["events"]:
        caption = (
            "The baseline is the service's estimate of the fleet left alone. The score is the share of what "
            f"was asked that the meters saw shed, by the quarter-hour. Its pass mark is {Event.pass_mark:g}."
        )
        page.table("Events", *events_table(summary), caption)
    add_score(page, summary, product)
    _add_blocks(page, summary)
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


def _add_blocks(page: Page, summary: dict[str, Any]) -> None:
    if not (blocks := [each for each in summary["blocks"] if each["committed_kw"] or each["event_s"]]):
        return
    caption = (
        "Delivered is the capacity of the steps that were both followed and metered. It is paid by the "
        "score. Capacities and shares are means over the minutes shown, even those with no bid or no service."
    )
    if len(blocks) > _LISTED:
        caption += f" These are the last {_LISTED} of {len(blocks):,}, and blocks.csv has all."
    listed = [each | {"minutes": each["covered_s"] / 60} for each in blocks[-_LISTED:]]
    page.table("Settlement", *table_of(listed, _BLOCKS), caption)
