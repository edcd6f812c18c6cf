"""Where each estimator wins, by meter noise, loads per substation and time between reports, on RegD."""

from itertools import product

import numpy as np
from support.common import print_table, require
from support.runs import ESTIMATORS, TRUE, best, regd, run_all, save, subplots, with_figures

LOADS = 80
REPORTS_S, SIZES, NOISES = (300, 900, 3600), (5, 20, 80), (0.005, 0.02, 0.08)
SETTINGS = {  # each gets the better of its two in each case
    "Predictor": ["Predictor, fused", "Predictor, A"],
    "Markov": ["Markov", "Markov, inflated"],
    "MHSE": ["MHSE, fused", "MHSE, A"],
    "Belief": ["Belief"],
}


def keys_of(report_s, size, noise):
    fleet = {"fleet.substations": LOADS // size, "fleet.loads_per_substation": size}
    return TRUE | fleet | {"comms.report_s": report_s, "noise.measurement": noise}


def drawn(errors_kw):
    """`errors_kw` is by estimator, report interval, size and noise."""
    figure, axes = subplots(len(SETTINGS), len(REPORTS_S), 9, 8, sharex=True, sharey=True)
    excess = errors_kw / errors_kw.min(axis=0)
    for (row, column), axis in np.ndenumerate(axes):
        image = axis.imshow(
            excess[row, column], cmap="Oranges", vmin=1, vmax=2, origin="lower", aspect="auto"
        )
        for (y, x), value in np.ndenumerate(excess[row, column]):
            style = {"weight": "bold", "bbox": {"fill": False}} if value == 1 else {}
            colour = "white" if value > 1.6 else "black"
            axis.text(
                x, y, f"{errors_kw[row, column, y, x]:.1f}", ha="center", va="center", color=colour, **style
            )
        axis.set_xticks(range(len(NOISES)), map(str, NOISES))
        axis.set_yticks(range(len(SIZES)), map(str, SIZES))
        axes[row, 0].set_ylabel(list(SETTINGS)[row], weight="bold")
        axes[0, column].set_title(f"A report every {REPORTS_S[column] // 60} minutes", fontsize=10)
    figure.colorbar(image, ax=axes, label="Error over the best estimator's", extend="max", shrink=0.6)
    figure.suptitle(f"Tracking RMSE in kW of {LOADS} simulated heaters. The best in each case is boxed.")
    figure.supxlabel("Meter noise σv, as a share of the substation's load")
    figure.supylabel("Loads per substation")
    return figure


if __name__ == "__main__":
    options = with_figures(__doc__, runs=6)
    cases = [(900, 5, 0.02)] if options.quick else list(product(REPORTS_S, SIZES, NOISES))
    hours = regd(3 if options.quick else options.runs)
    plan = {
        (case, name): ("lfc", keys_of(*case) | ESTIMATORS[name], hours)
        for case in cases
        for names in SETTINGS.values()
        for name in names
    }
    cells = run_all(plan, options.quick)
    found = {
        case: {kind: best(*(cells[case, name] for name in names)) for kind, names in SETTINGS.items()}
        for case in cases
    }
    rows = []
    for case, own in found.items():
        first, second, *_ = sorted(own, key=lambda kind: own[kind].mean())
        rows.append([*case, *own.values(), f"{first} over {second}", own[first].ratio(own[second])])
    headers = ["Reports (s)", "Loads a substation", "σv", *SETTINGS, "The best two", "Ratio"]
    print_table(f"RMSE in kW (switches per load), {len(hours)} hours", headers, rows)
    errors_kw = np.array([[own[kind].mean() for own in found.values()] for kind in SETTINGS])
    if not options.quick:
        save(
            drawn(errors_kw.reshape(-1, len(REPORTS_S), len(SIZES), len(NOISES))),
            options.figures,
            "estimators",
        )
    shares = dict(zip(SETTINGS, (errors_kw / errors_kw[0]).mean(axis=1), strict=True))
    require("Markov's mean share of the predictor's error", shares["Markov"], most=1.5)
    require("MHSE's", shares["MHSE"], most=1)
    require("The belief's", shares["Belief"], most=0.95)
