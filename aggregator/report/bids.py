"""Bids and back-tests: their pages, and the tables that the terminal shares with them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from aggregator.core.cells import cell
from aggregator.core.errors import counted
from aggregator.io.formats.settings_file import to_toml
from aggregator.report.comfort import OF_TANKS, mean_home_in_words
from aggregator.report.page import COLOURS, DASHED, EVENT_SHADE, Page, Table, plain, table_of
from aggregator.simulation.case import Case
from aggregator.simulation.settlement import noun_for

_BLUE, _GREEN = "rgba(0,114,178,0.2)", "rgba(0,158,115,0.18)"


def money(amount: float, currency: str) -> str:
    return f"{amount:,.2f} {currency}".strip() if abs(amount) >= 0.1 else f"{amount:.2g} {currency}".strip()


def answer(result: Mapping[str, Any], delivered: bool) -> str:
    """What the bids are worth, and then what they are, or how they and the homes fared."""
    sentences = [_worth(result, delivered), _bids(result, delivered)]
    if "comfort" in result:
        sentences.append(mean_home_in_words(result["comfort"]))
    if perfect := result.get("perfect_forecasts"):
        sentences.append(_with_perfect_forecasts(perfect, result["currency"]))
    return " ".join(filter(None, sentences))


def _worth(result: Mapping[str, Any], delivered: bool) -> str:
    if result["net_earnings"] is None:
        return ""
    each, whole = (
        money(result[name], result["currency"]) for name in ("net_earnings_per_load", "net_earnings")
    )
    text = f"Each home {'earned' if delivered else 'should earn'} {each} net, and the fleet {whole}."
    if (cost := result["energy_cost"]) and result["earnings"]:
        text += (
            f" That is with {money(abs(cost), result['currency'])} {'spent' if cost > 0 else 'saved'} on "
            "energy."
        )
    return text


def _bids(result: Mapping[str, Any], delivered: bool) -> str:
    blocks, noun = pd.DataFrame(result["blocks"]), noun_for(result["blocks"])
    if not len(bid := blocks[blocks["capacity_kw"] > 0]):
        moved_kwh = blocks["shifted_kwh"].clip(lower=0).sum()
        if blocks["steered"].any() and result["energy_cost"] is not None:
            return (
                f"The fleet {'moved' if delivered else 'moves'} {moved_kwh:,.0f} kWh to other hours, with no "
                "bid."
            )
        return f"Nothing {'was' if delivered else 'can be'} bid in {counted(len(blocks), noun)}."
    least, most = (cell(kw) for kw in bid["capacity_kw"].agg(["min", "max"]))
    size = f"{least}{f' to {most}' * (least != most)} kW in {len(bid)} of {len(blocks)} {noun}s"
    text = f"The fleet can bid {size}."
    if delivered:
        passed = (bid["score"] >= result["pass_mark"]).sum()
        text = f"The fleet offered {size}, and scored {result['pass_mark']:g} or more in {passed} of them."
    if result.get("least_shed_share") is not None:
        text += (
            f" It shed {result['least_shed_share']:.0%} or more in each. Its highest "
            f"{blocks['duration_s'].max() / 60:.0f}-minute mean power was {result['peak_ratio']:.2f} times "
            "that when left alone."
        )
    return text + " Set market.prices to see what that earns." * (result["earnings"] is None)


def _with_perfect_forecasts(perfect: Mapping[str, Any], currency: str) -> str:
    if perfect["net_earnings"] is None:
        return f"With perfect forecasts, its score is {cell(perfect['score']['composite'])}."
    return f"With perfect forecasts, the fleet earns {money(perfect['net_earnings'], currency)}."


def blocks_table(result: Mapping[str, Any]) -> Table:
    unit = f" ({result['currency']})" if result["currency"] else ""
    blocks = [
        block
        | {"saved": None if block["energy_cost"] is None else 0 - block["energy_cost"]}
        | {"baseline_kw": round(block["baseline_kw"], 3)}  # or the solver's tolerance would show
        for block in result["blocks"]
    ]
    is_one_sided = any(block["shed_kw"] != block["add_kw"] for block in blocks)
    headers = {
        "start": "Start (s)" if isinstance(blocks[0]["start"], int) else "Start",
        "left_alone_kw": "Left alone (kW)",
        "baseline_kw": "Baseline (kW)",
        **({"shed_kw": "Shed (kW)", "add_kw": "Add (kW)"} if is_one_sided else {"capacity_kw": "Bid (kW)"}),
        "comfort_share": "Comfort share",
        "score": "Score",
        "saturated_share": "Saturated",
        "switches_per_load": "Switches",
        "earnings": f"Earnings{unit}",
        "saved": f"Saved on energy{unit}",
    }
    return table_of(
        blocks,
        {key: name for key, name in headers.items() if key == "start" or any(block[key] for block in blocks)},
    )


def _clock(start: str) -> str:
    return re.sub(r"^\d{4}-|(?<=\d\d:\d\d):\d\d.*", "", start).replace("T", " ")


class _Charts:
    """Plotly would drop a time's offset, so the axis counts hours, and is labelled with the clock."""

    def __init__(self, result: Mapping[str, Any], case: Case) -> None:
        self.blocks = pd.DataFrame(result["blocks"]).set_index("start").astype(float)
        self.edges_h = np.append(0, self.blocks["duration_s"].cumsum()) / 3600
        self.in_event = np.zeros(len(self.blocks), dtype=bool)
        if not case.scenario.market.has_signal:
            called = np.flatnonzero(case.signal[: case.scenario.steps])
            self.in_event = np.isin(np.arange(len(self.blocks)), case.period_of(called))

    def labelled(self, figure: go.Figure) -> go.Figure:
        ends_h = self.edges_h[np.diff(self.in_event, prepend=False, append=False)]
        for k, (begin_h, end_h) in enumerate(ends_h.reshape(-1, 2)):
            figure.add_shape(
                x0=begin_h, x1=end_h, y0=0, y1=1, yref="paper", name="Event", showlegend=not k, **EVENT_SHADE
            )
        starts = self.blocks.index
        if not isinstance(starts[0], str):
            return figure.update_xaxes(ticksuffix=" h")
        every = max(len(starts) // 6, 1)
        clock = [_clock(start) for start in starts[::every]]
        return figure.update_xaxes(tickvals=self.edges_h[:-1:every], ticktext=clock, ticklabelstandoff=8)

    def bars(self, y_title: str, bars: Mapping[str, Any]) -> go.Figure:
        figure = go.Figure(layout={"yaxis_title": y_title, "showlegend": True, "barmode": "relative"})
        x = (self.edges_h[:-1] + self.edges_h[1:]) / 2
        for name, y in bars.items():
            figure.add_bar(x=x, y=y, name=name, hovertext=list(self.blocks.index), hoverinfo="text+y+name")
        return self.labelled(figure)

    def steps(
        self, y: pd.Series, name: str, colour: str = "", dash: str = "solid", **style: Any
    ) -> go.Scatter:
        line = {"shape": "hv", "dash": dash} | ({"color": colour} if colour else {"width": 0})
        return go.Scatter(x=self.edges_h, y=[*y, y.iloc[-1]], name=name, mode="lines", line=line, **style)

    def plan(self, currency: str, has_signal: bool) -> go.Figure:
        blocks = self.blocks
        prices = {"Capacity (per MW)": "price"} if has_signal else {}
        prices = {
            name: key
            for name, key in (prices | {"Energy (per MWh)": "energy_price"}).items()
            if blocks[key].notna().any()
        }
        figure = make_subplots(
            1 + bool(prices),
            1,
            shared_xaxes=True,
            row_heights=[2, 1][: 1 + bool(prices)],
            vertical_spacing=0.05,
        )
        if blocks["capacity_kw"].any():
            top_kw = blocks["baseline_kw"] + has_signal * blocks["add_kw"]
            figure.add_trace(self.steps(blocks["baseline_kw"] - blocks["shed_kw"], "Bid", showlegend=False))
            figure.add_trace(self.steps(top_kw, "Bid", fill="tonexty", fillcolor=_BLUE))
        figure.add_trace(self.steps(blocks["left_alone_kw"], "Left alone", COLOURS[6], "dot"))
        shown = ("baseline_kw", "Baseline") if has_signal else ("power_kw", "Power")
        figure.add_trace(self.steps(blocks[shown[0]], shown[1], COLOURS[0]))
        for colour, (name, key) in zip(COLOURS[1:], prices.items(), strict=False):
            figure.add_trace(self.steps(blocks[key], name, colour), row=2, col=1)
        figure.update_yaxes(title_text=plain(currency or "Price"), rangemode="tozero")
        return self.labelled(figure.update_yaxes(title_text="Power (kW)", row=1))

    def temperatures(self, lines: pd.DataFrame) -> go.Figure:
        """`lines` are by the second, and count from each home's set-point."""
        figure = go.Figure(layout={"yaxis_title": "°C from the set-point"})
        x = lines.index / 3600
        for low, high, name, colour in (
            ("lowest_c", "highest_c", "Range allowed", _GREEN),
            ("coolest_c", "warmest_c", "Nine homes in ten", _BLUE),
        ):
            if low in lines:
                edge = {"x": x, "mode": "lines", "line": {"width": 0}, "name": name}
                figure.add_scatter(y=lines[low], showlegend=False, **edge)
                figure.add_scatter(y=lines[high], fill="tonexty", fillcolor=colour, **edge)
        figure.add_scatter(x=x, y=lines["mean_c"], name="Mean home", mode="lines", line={"color": COLOURS[0]})
        return self.labelled(figure)


def add_blocks(page: Page, result: Mapping[str, Any], case: Case, temperatures: pd.DataFrame) -> None:
    charts = _Charts(result, case)
    blocks, has_signal = charts.blocks, case.scenario.market.has_signal
    caption = "The signal moves the fleet from its baseline by as much as the bid. " * has_signal
    page.figure("The plan", charts.plan(result["currency"], has_signal), caption + result["rules"], 440)
    if len(temperatures):
        caption = "The range is that of the mean home."
        if "comfort" in result and (case.fleet.schedules or case.scenario.occupants.setpoint_changes_per_day):
            caption += (
                " The curves jump when set-points change. A home on its way to a new one counts in the "
                "minutes outside, but not in the worst comfort violation."
            )
        caption += OF_TANKS * bool("comfort" in result and case.draws)
        page.figure("Temperatures", charts.temperatures(temperatures), caption, 300)
    if blocks["score"].notna().any():
        scores = charts.bars("Score (0 to 1)", {"Score": blocks["score"]}).add_hline(
            result["pass_mark"], line=DASHED
        )
        page.figure("Scores", scores.update_yaxes(range=[0, 1.02]), "The dashed line is the pass mark.", 280)
    amounts = {"Earnings": blocks["earnings"], "Saved on energy": -blocks["energy_cost"]}
    if amounts := {name: each for name, each in amounts.items() if (each.abs() > 1e-9).any()}:
        page.figure("Earnings", charts.bars(plain(result["currency"] or "Money"), amounts), height=280)
    switches, extra = (
        3600 * blocks[name] / blocks["duration_s"]
        for name in ("switches_per_load", "extra_switches_per_load")
    )
    wear = charts.bars("Switches an hour", {"If left alone": switches - extra, "Extra": extra})
    change = f"{'saves' if extra.mean() < 0 else 'adds'} {abs(extra.mean()):.1f}"
    caption = f"Control {change} switches per load in an hour. The dashed line is the budget."
    page.figure("Switching", wear.add_hline(case.scenario.bid.max_switches_per_h, line=DASHED), caption, 280)
    headers, rows = blocks_table(result)
    rows = [[_clock(start) if isinstance(start, str) else start, *rest] for start, *rest in rows]
    if charts.in_event.any():
        rows = [rows[k] for k in np.flatnonzero(charts.in_event)]
        page.table("The event's blocks", headers, rows, f"summary.json has all {len(blocks):,} blocks.")
    else:
        page.table(f"{noun_for(result['blocks']).capitalize()}s", headers, rows)


def bid_page(result: Mapping[str, Any], case: Case, about: str) -> str:
    page = Page("Bids", answer(result, delivered=False), about, result["warnings"])
    blocks, fleet = pd.DataFrame(result["blocks"]), case.table
    below_c, above_c = fleet.deadband_c.mean() / 2 + (
        np.zeros(2) if fleet.allowance_c is None else fleet.allowance_c.mean(axis=1)
    )
    planned = {"mean_c": np.append(0, blocks["offset_c"]), "lowest_c": -below_c, "highest_c": above_c}
    add_blocks(page, result, case, pd.DataFrame(planned, np.append(0, blocks["duration_s"].cumsum())))
    page.settings(to_toml(case.scenario, needed=["market", "bid", "plan"]))
    return page.html()
