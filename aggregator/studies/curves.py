"""Error against switching, as the price on switching is swept. Any variant can buy one with the other."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.studies.statistics import jackknife

PRICE = "controller.switch_price_kw"
Curve = tuple[dict[str, Any], list[int]]  # the keys other than the price, and the combinations' places


def curves_of(settings: Sequence[Mapping[str, Any]]) -> list[Curve]:
    """The combinations that differ in price alone, cheapest first. There are none unless it was swept."""
    if len({each.get(PRICE) for each in settings}) < 2:
        return []
    curves: dict[str, Curve] = {}
    for place, each in enumerate(settings):
        rest = {key: value for key, value in each.items() if key != PRICE}
        curves.setdefault(repr(rest), (rest, []))[1].append(place)
    return [(rest, sorted(places, key=lambda k: settings[k][PRICE])) for rest, places in curves.values()]


def at_equal_switching(
    curves: Sequence[Curve], runs: pd.DataFrame, seeds: int, switches: float | None
) -> list[dict[str, Any]]:
    """Each curve's RMSE where its mean switching is `switches`, and its improvement on the first curve's.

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

    def gain(k: int, kept: Ints) -> float:
        return 100 * (1 - rmse_kw(k, kept) / max(rmse_kw(0, kept), 1e-300))

    wanted = level(every) if len(every) and curves else np.nan
    reach = [x.min() <= wanted <= x.max() for x, _ in means(every)] if len(every) else [False] * len(curves)
    return [
        {
            "switches_per_load": wanted,
            "rmse_kw": jackknife(partial(rmse_kw, k), len(every) * reach[k]),
            "improvement_pct": jackknife(partial(gain, k), len(every) * (reach[k] and reach[0])),
        }
        for k in range(len(curves))
    ]
