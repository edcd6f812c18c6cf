"""Error against switching, as the price on switching is swept. Any variant can buy one with the other."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.studies.statistics import as_improvement, jackknife, within_range
from aggregator.studies.sweep import curves_along

PRICE = "controller.switch_price_kw"
Curve = tuple[dict[str, Any], list[int]]  # the keys other than the price, and the combinations' places


def curves_of(settings: Sequence[Mapping[str, Any]]) -> list[Curve]:
    """The combinations that differ in price alone, cheapest first. There are none unless it was swept."""
    if len({each.get(PRICE) for each in settings}) < 2:
        return []
    return curves_along(settings, PRICE)


def at_equal_switching(
    curves: Sequence[Curve], runs: pd.DataFrame, seeds: int, switches: float | None, baselines: Sequence[int]
) -> list[dict[str, Any]]:
    """Each curve's RMSE where its mean switching is `switches`, and its improvement on its baseline's.

    The default is the most switching that all curves reach. A curve is never extended: beyond it is NaN.
    """
    values = runs[["switches_per_load", "rmse_kw"]].to_numpy().T.reshape(2, -1, seeds)
    values = values[..., ~np.isnan(values).any(axis=(0, 1))]  # a seed counts only if all its runs ended
    every = np.arange(values.shape[-1])

    def means(kept: Ints) -> list[Floats]:
        return [values[:, places][..., kept].mean(axis=-1) for _, places in curves]

    def level(kept: Ints) -> float:
        return switches or min(float(x.max()) for x, _ in means(kept))

    def rmse_kw(k: int, kept: Ints) -> float:
        x, y = means(kept)[k]
        return float(np.interp(level(kept), np.sort(x), y[np.argsort(x)]))

    def log_ratio(k: int, kept: Ints) -> float:
        return float(np.log(max(rmse_kw(k, kept), 1e-12) / max(rmse_kw(baselines[k], kept), 1e-12)))

    wanted = level(every) if len(every) and curves else np.nan
    reach = [x.min() <= wanted <= x.max() for x, _ in means(every)] if len(every) else [False] * len(curves)
    return [
        {
            "switches_per_load": wanted,
            "rmse_kw": within_range(jackknife(partial(rmse_kw, k), len(every) * reach[k]), 0),
            "improvement_pct": as_improvement(
                jackknife(partial(log_ratio, k), len(every) * (reach[k] and reach[baselines[k]]))
            ),
            "baseline": baselines[k],
        }
        for k in range(len(curves))
    ]
