"""Recorded steps as a market's blocks: what was committed, delivered and earned."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.errors import counted
from aggregator.core.kind import build, name_of
from aggregator.live.payloads import known
from aggregator.live.service.record import COLUMNS, TEXTS, credited_kw
from aggregator.markets.bids import Bids
from aggregator.markets.interface import Product, Setup
from aggregator.markets.settlement import Tariff, delivered
from aggregator.planning.market import MarketKeys

BY_EVENT = "by_event"  # among a block's prices, if an event set that of energy
Block = dict[str, Any]  # a row of the table `blocks`


def frame_of(steps: Iterable[Sequence[Any]]) -> pd.DataFrame:
    """Rows of the table `steps`, each with the readings of the interval for which it had the set-point."""
    rows = pd.DataFrame(list(steps), columns=COLUMNS)
    numbers = [name for name in COLUMNS if name not in TEXTS]
    rows = rows[list(TEXTS)].join(pd.DataFrame(rows[numbers].to_numpy(float), columns=numbers))
    read = ["metered_kw", "read_share", "bias_kw"]
    rows[read] = rows[read].shift(-1).where(rows["number"].diff(-1) == -1, axis=0)
    return rows


def with_power(rows: pd.DataFrame, less_bias: bool, notes: list[str]) -> pd.DataFrame:
    """With `power_kw`, as far as the meters saw it, and with the `signal` that earlier releases lack."""
    is_old = rows["metered_kw"].notna() & rows["bias_kw"].isna()
    if is_old.any():
        notes.append(
            f"Release 0.2.0 recorded {counted(int(is_old.sum()), 'step')} of these, with any learnt bias "
            "taken off the readings. Those in which a reading was missing are left out, since they hold its "
            "estimate."
        )
    read_share = rows["read_share"].mask(is_old & (rows["read_share"] < 1), 0.0)
    metered_kw = rows["metered_kw"] - less_bias * rows["bias_kw"].fillna(0)
    power_kw = credited_kw(metered_kw, read_share, rows["baseline_kw"].fillna(0)).where(read_share > 0)
    asked = (rows["baseline_kw"] - rows["setpoint_kw"]) / rows["capacity_kw"].where(rows["capacity_kw"] > 0)
    return rows.assign(
        power_kw=power_kw,
        read_share=read_share,
        signal=rows["signal"].fillna(asked),
        shed_kw=rows["shed_kw"].fillna(rows["capacity_kw"]),
        add_kw=rows["add_kw"].fillna(rows["capacity_kw"]),
    )


def product_for(market: MarketKeys, step_s: float, steps: int) -> Product:
    product: Product = build(market.chosen, Setup(step_s, max(steps, 1)), market.settings_for())
    return product


def block_of(
    market: MarketKeys, step_s: float, rows: pd.DataFrame, start_s: float, end_s: float, bids: Bids
) -> Block:
    """The totals between these times. `rows` may begin before, and `bids` cover the steps that they lack."""
    earlier, own = rows[rows["time"] < start_s], rows[rows["time"].between(start_s, end_s, "left")]
    hours = step_s / 3600
    is_sent = own["state"].isin(["following", "event"])
    # A set-point may have asked for less than the bid.
    backed_kw = {name: np.minimum(own[name], own["capacity_kw"]) for name in ("shed_kw", "add_kw")}
    counts = own.assign(power_kw=own["power_kw"].where(is_sent), **backed_kw)
    score, shed_kwh, add_kwh = delivered(product_for(market, step_s, len(own)), counts, earlier)
    # Each step's commitment, or for a step that was never taken that of its bid.
    times_s = np.arange(start_s, end_s - 1e-6, step_s)
    committed_kw = np.array(bids.at(times_s).capacity_kw)
    told_kw = np.fmax(own["shed_kw"], own["add_kw"]).dropna()
    committed_kw[((own["time"][told_kw.index] - start_s) // step_s).astype(int)] = told_kw
    is_paid = (counts["capacity_kw"] > 0) & counts["power_kw"].notna()
    seen = own[own["power_kw"].notna()]
    return {
        "start": start_s,
        "duration_s": end_s - start_s,
        "product": name_of(market.chosen),
        "baseline_kw": known(own["baseline_kw"].mean()),
        "committed_kwh": float(committed_kw.sum() * hours),
        "delivered_kwh": float(np.fmax(*backed_kw.values())[is_paid].sum() * hours),
        "shed_kwh": shed_kwh,
        "add_kwh": add_kwh,
        "score": score,
        "metered_share": float(own["read_share"].sum() / len(times_s)),
        "event_s": float(own["event"].notna().sum() * step_s),
        "energy_kwh": float(seen["power_kw"].sum() * hours),
        "shifted_kwh": float((seen["power_kw"] - seen["left_alone_kw"]).sum() * hours),
    }


def price_columns(tariff: Tariff) -> dict[str, Floats]:
    """Those that are known, as the topic `prices` names them."""
    own = {**tariff.prices, "shed_share": tariff.shed_share} if tariff.prices else {}
    return own | ({} if tariff.energy_price is None else {"energy_price": tariff.energy_price})


def prices_in(tariff: Tariff) -> dict[str, float]:
    """Those of a tariff's first period."""
    return {name: float(each[0]) for name, each in price_columns(tariff).items()}


def priced(block: Block, market: MarketKeys, prices: Mapping[str, float]) -> Block:
    """With its `earnings` and `energy_cost`, which are None where they need a price that is not known."""
    own = {name: np.array([prices[name]]) for name in market.chosen.price_columns if name in prices}
    energy_price = np.array([prices["energy_price"]]) if "energy_price" in prices else None
    tariff = Tariff(own or None, np.array([prices.get("shed_share", 0.5)]), energy_price)
    product = product_for(market, 1.0, 1)
    earnings = tariff.earnings(product, 0, block["score"], block["shed_kwh"], block["add_kwh"])
    return block | {
        "prices": dict(prices),
        "earnings": earnings if block["delivered_kwh"] else 0.0,
        "energy_cost": tariff.energy_cost(0, block["shifted_kwh"]),
    }
