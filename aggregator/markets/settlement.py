"""The score and the payment of a delivery, whether it was simulated or recorded.

Each function takes `rows` by step, with `signal`, `capacity_kw`, `baseline_kw` and `power_kw`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.kind import call
from aggregator.markets.interface import Delivery, Product


@dataclass(frozen=True, eq=False)
class Tariff:
    """The prices of each of some periods. Each is None if it is not known.

    Attributes:
        prices: The product's own, for a MW and an hour in both directions.
        shed_share: The part of those that is for shedding.
        energy_price: For a MWh.
    """

    prices: Mapping[str, Floats] | None
    shed_share: Floats
    energy_price: Floats | None

    def take(self, periods: Any) -> Self:
        prices = self.prices and {name: each[periods] for name, each in self.prices.items()}
        energy_price = None if self.energy_price is None else self.energy_price[periods]
        return type(self)(prices, self.shed_share[periods], energy_price)

    def earnings(
        self, product: Product, period: int, score: float | None, shed_kwh: float, add_kwh: float
    ) -> float | None:
        """For holding so much capacity for so long, in each direction."""
        if self.prices is None and product.price_columns:
            return None
        prices = {name: float(each[period]) for name, each in (self.prices or {}).items()}
        paid_kwh = add_kwh + self.shed_share[period] * (shed_kwh - add_kwh)
        return float(call(product, "payment", score, prices) * paid_kwh / 1e3) if score else 0.0

    def energy_cost(self, period: int, kwh: float) -> float | None:
        return None if self.energy_price is None else float(self.energy_price[period] * kwh / 1e3)


def score_of(
    product: Product, rows: pd.DataFrame, earlier: pd.DataFrame | None = None
) -> dict[str, float | None]:
    """Over the steps in which anything was offered and measured. With none, each part is None.

    The last of the `earlier` rows lead up to these.
    """
    offered = rows[_counts(rows)]
    if offered.empty:
        return dict.fromkeys(product.parts)
    lead = 0
    if product.lead_s and earlier is not None:
        before = earlier.tail(math.ceil(product.lead_s / product.setup.step_s))
        before = before[np.logical_and.accumulate(_counts(before).to_numpy()[::-1])[::-1]]
        lead = len(before)
        offered = pd.concat([before, offered]) if lead else offered
    capacity_kw = offered["capacity_kw"].to_numpy()
    response = (offered["baseline_kw"] - offered["power_kw"]).to_numpy() / capacity_kw
    return dict(call(product, "score", Delivery(offered["signal"].to_numpy(), response, capacity_kw, lead)))


def delivered(
    product: Product, rows: pd.DataFrame, earlier: pd.DataFrame
) -> tuple[float | None, float, float]:
    """One period's composite score, and the kWh of capacity to shed and to add that it is paid on."""
    shed_kwh, add_kwh = rows[["shed_kw", "add_kw"]][_counts(rows)].sum() * product.setup.step_s / 3600
    return score_of(product, rows, earlier)["composite"], shed_kwh, add_kwh


def settled(product: Product, rows: pd.DataFrame, tariff: Tariff) -> pd.DataFrame:
    """The `score` and the `earnings` of each period. A step whose power is not known earns nothing.

    The rows also have `shed_kw`, `add_kw`, and their `period` in the tariff.
    """
    found = {}
    for period, places in rows.groupby("period").indices.items():
        score, *held_kwh = delivered(product, rows.iloc[places], rows.iloc[: places[0]])
        found[period] = score, tariff.earnings(product, int(period), score, *held_kwh)
    return pd.DataFrame(list(found.values()), list(found), ["score", "earnings"], dtype=float)


def _counts(rows: pd.DataFrame) -> pd.Series:
    return (rows["capacity_kw"] > 0) & rows["power_kw"].notna()
