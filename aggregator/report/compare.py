"""The page of a comparison, and the tables that the terminal shares with it."""

from typing import Any

import numpy as np
import plotly.graph_objects as go

from aggregator.core.cells import cell
from aggregator.core.errors import counted
from aggregator.io.formats.settings_file import to_toml
from aggregator.report.comparison_verdict import (
    conclusion,
    gain_of,
    main_metric,
    named,
    values_of,
    with_interval,
)
from aggregator.report.page import COLOURS, DASHED, Page, Table, bars, plain
from aggregator.studies.compare import EARNINGS, METRICS, OF_THE_GRID, Comparison, label_of
from aggregator.studies.curves import PRICE, curves_of
from aggregator.studies.statistics import mean_interval
from aggregator.studies.sweep import curves_along, swept_key


def tables_of(comparison: Comparison) -> list[Table]:
    """That of the figure which ranks comes first."""
    metrics = list(_metric_tables(comparison).values())
    earnings = _earnings_table(comparison)
    first = [earnings, *metrics] if comparison.rank_by == EARNINGS else [*metrics, earnings]
    others = (_score_table(comparison), _solver_table(comparison), _equal_table(comparison))
    return [table for table in (*first, *others) if table]


def _metric_tables(comparison: Comparison) -> dict[str, Table]:
    """One table a metric. In open loop nothing is tracked, and switching is the same for every estimator."""
    runs = comparison.runs
    dull = {name for name in ("overload_kwh", "worst_overload_kw") if not runs[name].max() > 0}
    dull |= set() if runs["band_changes_per_step"].max() > 1 else {"band_changes_per_step"}
    dull |= {name for name in OF_THE_GRID if runs[name].isna().all()}
    shown = [name for name in METRICS if name not in dull][2 * (comparison.scenario.study == "open-loop") :]
    tables = {}
    for name in sorted(shown, key=lambda name: name != main_metric(comparison)):
        tables[name] = headers, rows = _means_table(comparison, name, METRICS[name])
        headers.append("Improvement (%)")
        for k, (row, entry) in enumerate(zip(rows, comparison.table, strict=True)):
            row.append("baseline" if k == entry["baseline"] else with_interval(gain_of(entry, name)))
    return tables


def _score_table(comparison: Comparison) -> Table | None:
    """The score that each combination's product pays on. More is better."""
    is_scored = comparison.scenario.study == "closed-loop"
    return _means_table(comparison, "score", "Composite score (0 to 1)") if is_scored else None


def _earnings_table(comparison: Comparison) -> Table | None:
    header = f"Net earnings ({comparison.currency})".removesuffix(" ()")
    return _means_table(comparison, EARNINGS, header) if comparison.runs[EARNINGS].notna().any() else None


def _means_table(comparison: Comparison, name: str, header: str) -> Table:
    return [_keys(comparison), "Runs", header], [
        [label_of(entry["settings"]), entry["runs"], with_interval(entry[name])] for entry in comparison.table
    ]


def _solver_table(comparison: Comparison) -> Table | None:
    headers = ["MILPs", "Solver calls", "Fallbacks", "MILP time (ms a step)"]
    headers += ["Convex calls", "Convex time (ms a step)"]
    rows: list[list[object]] = [
        [
            label_of(entry["settings"]),
            *(entry["solves"][name] for name in ("total", "solver_calls", "fallback")),
            with_interval(entry["step_ms"]["milp"]),
            entry["solves"]["convex_calls"],
            with_interval(entry["step_ms"]["convex"]),
        ]
        for entry in comparison.table
    ]
    return ([_keys(comparison), *headers], rows) if any(row[1] or row[5] for row in rows) else None


def _equal_table(comparison: Comparison) -> Table | None:
    if not (curves := curves_of([entry["settings"] for entry in comparison.table])):
        return None
    found = [comparison.table[places[0]]["equal_switching"] for _, places in curves]
    at = f"RMSE (kW) at {cell(found[0]['switches_per_load'])} switches per load"
    return [", ".join(curves[0][0]) or "Settings", at, "Improvement (%)"], [
        [
            label_of(rest),
            with_interval(own["rmse_kw"]),
            with_interval(own["improvement_pct"]) if k != own["baseline"] else "baseline",
        ]
        for k, ((rest, _), own) in enumerate(zip(curves, found, strict=True))
    ]


def _keys(comparison: Comparison) -> str:
    return ", ".join(comparison.table[0]["settings"]) or "Settings"


def comparison_page(comparison: Comparison) -> str:
    seeds = len(comparison.runs) // len(comparison.table)
    about = f"{counted(seeds, 'seed')} for each row, simulated. Varied: {_keys(comparison)}. "
    about += f"Signal: {'; '.join(comparison.signals)}."
    page = Page("Paired comparison", conclusion(comparison), about, comparison.warnings)
    if table := _earnings_table(comparison):
        earned = {label_of(entry["settings"]): entry[EARNINGS]["mean"] for entry in comparison.table}
        caption = "What the service pays, less the cost of the energy that was shifted."
        page.figure("Net earnings", bars(earned, plain(table[0][-1])), caption, 100 + 35 * len(earned))
        page.table("", *table, "Means with 95% intervals.")
    if table := _equal_table(comparison):
        caption = "Each point is the mean at one price on switching. Lower and further left is better."
        page.figure("Error against switching", _curves(comparison), caption, height=400)
        page.table(
            "At equal switching", *table, "Read off the curves at the dashed line, with 95% intervals."
        )
    settings = [entry["settings"] for entry in comparison.table]
    if (key := swept_key(settings)) and key != PRICE:
        caption = "Lower is better. The bars are each mean's own 95% interval. The paired ones follow."
        page.figure(f"Error against {key}", _sweep(comparison, key), caption, height=420)
    for name, table in _metric_tables(comparison).items():
        figure, height = _by_seed(comparison, name, seeds), 90 + 45 * max(len(comparison.table), 2)
        page.figure(METRICS[name], figure, "Further left is better. The bars are 95% intervals.", height)
        page.table(
            "",
            *table,
            "Means with 95% intervals. Improvement is over the baseline in the same conditions, by seed.",
        )
    if table := _score_table(comparison):
        page.table("Score", *table, "Means with 95% intervals. More is better.")
    if table := _solver_table(comparison):
        caption = "Counts are over all runs. Times include posing each problem, and runs share the cores."
        page.table("Solvers", *table, caption)
    page.settings(to_toml(comparison.scenario, *comparison.variants), "Settings of the first row")
    return page.html()


def _curves(comparison: Comparison) -> go.Figure:
    figure = go.Figure(
        layout={"xaxis_title": METRICS["switches_per_load"], "yaxis_title": METRICS["rmse_kw"]}
    )
    for rest, places in curves_of([entry["settings"] for entry in comparison.table]):
        entries = [comparison.table[place] for place in places]
        x, y = ([entry[name]["mean"] for entry in entries] for name in ("switches_per_load", "rmse_kw"))
        prices = [f"Price: {entry['settings'][PRICE]:g} kW" for entry in entries]
        figure.add_scatter(x=x, y=y, text=prices, mode="lines+markers", name=plain(label_of(rest)))
    if not np.isnan(level := comparison.table[0]["equal_switching"]["switches_per_load"]):
        figure.add_vline(level, line={"dash": "dash", "width": 1, "color": "#555555"})
    return figure.update_yaxes(rangemode="tozero")


def _sweep(comparison: Comparison, key: str) -> go.Figure:
    """Curves with the same values are one method, on which some varied key has no effect."""
    name = main_metric(comparison)
    values = values_of(comparison, name)
    curves: dict[bytes, tuple[dict[str, Any], list[int]]] = {}
    for rest, places in curves_along([entry["settings"] for entry in comparison.table], key):
        shared, _ = curves.get(values[places].tobytes(), (rest, places))
        curves[values[places].tobytes()] = (
            {each: rest[each] for each in shared if shared[each] == rest[each]},
            places,
        )
    figure = go.Figure(layout={"xaxis_title": plain(key), "yaxis_title": METRICS[name]})
    for rest, places in curves.values():
        entries = [comparison.table[place] for place in places]
        mean, low, high = (
            np.array([entry[name][end] for entry in entries]) for end in ("mean", "low", "high")
        )
        figure.add_scatter(
            x=[entry["settings"][key] for entry in entries],
            y=mean,
            error_y={
                "array": np.nan_to_num(high - mean),
                "arrayminus": np.nan_to_num(mean - low),
                "thickness": 1,
            },
            mode="lines+markers",
            name=plain(named(rest)),
        )
    if (without := comparison.runs.get(f"no_fleet.{name}")) is not None and not key.startswith("frequency."):
        figure.add_hline(without.mean(), line=DASHED, annotation_text="With no fleet")
    return figure.update_yaxes(rangemode="tozero")


def _by_seed(comparison: Comparison, name: str, seeds: int) -> go.Figure:
    """Each run less the baseline's on the same seed, which takes out what the seed's fleet and signal add."""
    values = values_of(comparison, name)
    labels = [plain(label_of(entry["settings"])) for entry in comparison.table]
    title = METRICS[name]
    baselines = np.array([entry["baseline"] for entry in comparison.table])
    if len(rivals := np.flatnonzero(baselines != np.arange(len(values)))):
        values = (values - values[baselines])[rivals]
        labels = [labels[place] for place in rivals]
        title += ", less the baseline's"
    places = np.arange(len(values))
    means = [mean_interval(row) for row in values]
    figure = go.Figure(layout={"xaxis_title": title})
    figure.add_scatter(
        x=values.ravel(),
        y=np.repeat(places, seeds) + 0.15,
        text=comparison.runs["seed"].iloc[: values.size],
        mode="markers",
        marker={"size": 5, "opacity": 0.45},
        name="One seed",
    )
    figure.add_scatter(
        x=[each["mean"] for each in means],
        y=places - 0.1,
        error_x={"array": np.nan_to_num([each["high"] - each["mean"] for each in means])},
        mode="markers",
        marker={"size": 9},
        name="Mean and interval",
    )
    figure.add_vline(0, line={"width": 1, "color": COLOURS[6]})
    figure.update_yaxes(tickvals=places, ticktext=labels, range=[len(labels) - 0.5, -0.5], showgrid=False)
    return figure.update_xaxes(rangemode="tozero")
