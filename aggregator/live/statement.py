"""A record's blocks, as a statement to set beside a market's invoice."""

import json
import sqlite3
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.errors import InputError, counted
from aggregator.core.kind import name_of
from aggregator.live.notices import Notices
from aggregator.live.payloads import iso
from aggregator.live.service.commitments import saved_in
from aggregator.live.service.forecasts import Forecasts
from aggregator.live.service.record import BLOCK_COLUMNS
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.settlement import BY_EVENT, Block, block_of, priced, prices_in, product_for
from aggregator.markets.bids import Bids

_STORED = f"SELECT {', '.join(BLOCK_COLUMNS)} FROM blocks WHERE start >= ? AND start < ? ORDER BY start"
_SUMMED = ("committed_kwh", "delivered_kwh", "energy_kwh", "shifted_kwh", "earnings", "energy_cost")


def stored_blocks(db: sqlite3.Connection, begin_s: float, end_s: float) -> dict[float, Block]:
    """Those that begin between these times."""
    blocks = [dict(zip(BLOCK_COLUMNS, row, strict=True)) for row in db.execute(_STORED, (begin_s, end_s))]
    try:
        for block in blocks:
            block["prices"] = {name: float(price) for name, price in json.loads(block["prices"]).items()}
            numbers = [block[name] for name in BLOCK_COLUMNS if name not in ("product", "prices", "currency")]
            if not (block["duration_s"] > 0 and 0 <= block["start"] < 1e11 and np.array(numbers, float).ndim):
                raise ValueError
    except (ValueError, TypeError, AttributeError):
        raise sqlite3.DatabaseError from None
    return {block["start"]: block for block in blocks}


def statement(
    stored: dict[float, Block],
    rows: pd.DataFrame,
    keys: ServiceKeys,
    is_anew: bool,
    to_s: float,
    notes: list[str],
) -> dict[str, Any]:
    """The `rows` give the blocks that are not `stored`, and with `is_anew` all that they cover."""
    product, blocks = name_of(keys.market.chosen), dict(stored)
    forecasts = _forecasts(keys, notes)
    for block in _from_rows(rows, keys, stored, is_anew, to_s):
        old = stored.get(block["start"], {})
        blocks[block["start"]] = {"prices": {}, "currency": None} | old | block
    for start_s, block in blocks.items():
        if block["product"] == product:  # a file's prices may be later, and better, than those of the time
            tariff = forecasts and forecasts.tariff(np.array([start_s, start_s + block["duration_s"]]))
            later = prices_in(tariff) if tariff else {}
            if BY_EVENT in block["prices"]:
                later.pop("energy_price", None)
            prices = block["prices"] | later
            blocks[start_s] = priced(block, keys.market, prices) | {"price": _price(keys, prices)}
    listed = [_shown(blocks[start_s]) for start_s in sorted(blocks)]
    unpriced = [block for block in listed if block["earnings"] is None]
    delivered = [block for block in listed if block["delivered_kwh"]]
    if unpriced and (len(unpriced) < len(delivered) or keys.market.prices):
        notes.append(
            f"{counted(len(unpriced), 'block')} had no price, the first from {unpriced[0]['start']}, so the "
            "earnings leave them out. Give the prices in market.prices."
        )
    totals = (
        pd.DataFrame(listed, columns=_SUMMED, dtype=float).sum(min_count=1).replace(np.nan, None).to_dict()
    )
    if unpriced and not totals["earnings"]:
        totals["earnings"] = None
    stated = (block["currency"] for block in blocks.values() if block["currency"])
    usual = forecasts.currency if forecasts else keys.market.chosen.currency
    currency = usual if keys.market.files else next(stated, usual)
    net = None if totals["earnings"] is None else totals["earnings"] - (totals["energy_cost"] or 0)
    return totals | {"net_earnings": net, "currency": currency, "blocks": listed}


def _from_rows(
    rows: pd.DataFrame, keys: ServiceKeys, stored: dict[float, Block], is_anew: bool, to_s: float
) -> list[Block]:
    """A block that the stretch cuts counts only for its part, so that two stretches add up."""
    found, place = [], 0
    times_s = rows["time"].to_numpy()
    while place < len(rows):
        step_s = float(rows["step_s"].iloc[place])
        start_s = keys.period_start(times_s[place])
        end_s = start_s + keys.terms_at(start_s).period_s
        lead, place = np.searchsorted(times_s, [start_s - keys.market.chosen.lead_s, end_s])
        old = stored.get(start_s) if end_s <= to_s else None
        if not old or (is_anew and times_s[0] <= start_s):
            block = block_of(keys.market, step_s, rows.iloc[lead:place], start_s, end_s, Bids.none())
            if old:
                block["committed_kwh"] = max(block["committed_kwh"], old["committed_kwh"])
            else:
                block["covered_s"] = float(min(end_s, times_s[-1] + step_s) - max(start_s, times_s[0]))
                block["metered_share"] *= block["duration_s"] / block["covered_s"]
            found.append(block)
    return found


def _forecasts(keys: ServiceKeys, notes: list[str]) -> Forecasts | None:
    try:
        forecasts = Forecasts(keys, Notices())
        if (saved := saved_in(Path(keys.state))) and not keys.market.files:
            forecasts.told_prices = saved.prices
        return forecasts
    except InputError as error:
        notes.append(f"The prices are those that the service had at the time. {error}")
        return None


def _price(keys: ServiceKeys, prices: dict[str, float]) -> float | None:
    """Of a MW for an hour, with a perfect score."""
    names = keys.market.chosen.price_columns
    return product_for(keys.market, 1.0, 1).payment(1.0, prices) if prices.keys() >= names.keys() else None


def _shown(block: Block) -> Block:
    """Its means are over `covered_s`, which is less than its duration if the stretch cuts it."""
    covered_s = block.get("covered_s") or block["duration_s"]
    hours = covered_s / 3600
    return {key: value for key, value in block.items() if key not in ("prices", "currency")} | {
        "start": iso(block["start"]),
        "covered_s": covered_s,
        "committed_kw": block["committed_kwh"] / hours,
        "delivered_kw": block["delivered_kwh"] / hours,
        "price": block.get("price"),
        "energy_price": block["prices"].get("energy_price"),
    }
