"""Each estimator's error against its switches, as the price on switching is swept, on RegD."""

import numpy as np
import pandas as pd
from support.common import print_table, require
from support.runs import ESTIMATORS, TRUE, as_share, best, regd, run_all, save, subplots, with_figures

from aggregator.studies.curves import PRICE, at_equal_switching, curves_of

NAMES = ["Predictor, fused", "Predictor, B", "Markov", "MHSE, fused", "Belief"]
PRICES = {2: (0, 2, 4, 8, 16), 20: (0, 5, 10, 20, 40)}  # by substations


def equal(cells, size, names, prices):
    """The level of switching, and each estimator's error there with its share of the first one's."""
    own = [cells[size, name, price] for name in names for price in prices]
    runs = pd.DataFrame(
        {key: np.concatenate([c[key] for c in own]) for key in ("switches_per_load", "rmse_kw")}
    )
    curves = curves_of([{"name": name, PRICE: price} for name in names for price in prices])
    return at_equal_switching(curves, runs, len(own[0]["rmse_kw"]), None, [0] * len(curves))


if __name__ == "__main__":
    options = with_figures(__doc__)
    sweeps, names = ({2: (0, 4, 16)}, NAMES[::4]) if options.quick else (PRICES, NAMES)
    hours = {2: regd(3 if options.quick else 12), 20: regd(6)}
    plan = {
        (size, name, price): (
            "lfc",
            TRUE | ESTIMATORS[name] | {"fleet.substations": size, PRICE: price},
            hours[size],
        )
        for size, prices in sweeps.items()
        for name in names
        for price in prices
    }
    cells, gains = run_all(plan, options.quick), []
    figure, axes = subplots(1, 2, 9.5, 3.6)
    for axis, (size, prices) in zip(axes, sweeps.items(), strict=False):
        found, rows = equal(cells, size, names, prices), []
        curves = {name: [cells[size, name, price] for price in prices] for name in names}
        for (name, curve), entry in zip(curves.items(), found, strict=True):
            least = best(*curve)
            rows.append(
                [
                    name,
                    curve[0],
                    least,
                    least.ratio(best(*curves[names[0]])),
                    entry["rmse_kw"]["mean"],
                    as_share(entry["improvement_pct"]),
                ]
            )
            axis.plot(
                [c.mean("switches_per_load") for c in curve], [c.mean() for c in curve], "o-", label=name
            )
        print_table(
            f"{20 * size} loads, {len(hours[size])} hours: RMSE in kW (switches per load)",
            [
                "Estimator",
                "No price",
                "Best price",
                "Share",
                f"At {found[0]['switches_per_load']:.1f} switches",
                "Share",
            ],
            rows,
        )
        gains.append(found[-1]["improvement_pct"]["mean"])
        axis.set(xlabel="Switches per load in an hour", ylim=0, title=f"{20 * size} simulated heaters")
    axes[0].set_ylabel("Tracking RMSE (kW)")
    axes[0].legend(frameon=False)
    save(figure, options.figures, "switching")
    require(
        "The belief's least gain on the fused predictor at equal switching, in percent", min(gains), least=3
    )
