"""The score of a delivery, whether it was simulated or recorded."""

import pandas as pd

from aggregator.core.kind import call
from aggregator.markets.interface import Delivery, Product


def score_of(product: Product, rows: pd.DataFrame) -> dict[str, float | None]:
    """Over the steps in which anything was offered. With none, each part of the score is None.

    The `rows` have `signal`, `capacity_kw`, `baseline_kw` and `power_kw`.
    """
    offered = rows[rows["capacity_kw"] > 0]
    if offered.empty:
        return dict.fromkeys(product.parts)
    response = (offered["baseline_kw"] - offered["power_kw"]) / offered["capacity_kw"]
    delivery = Delivery(offered["signal"].to_numpy(), response.to_numpy(), offered["capacity_kw"].to_numpy())
    return dict(call(product, "score", delivery))
