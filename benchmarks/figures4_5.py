"""Vrettos et al.'s Figures 4–5: MHSE's gain in open loop, by process noise, meter noise and forcing."""

from itertools import product

import numpy as np
from support.common import print_table, require
from support.runs import run_all, save, seeds, subplots, with_figures

FORCING = {"high": 0.5, "low": 0.1}
PROCESS, METER = (5e-4, 1e-3, 5e-3), (0, 0.02, 0.05, 0.1)
VARIANTS = {
    "predictor": {"estimator.kind": "predictor"},
    "paper": {"estimator.weights": "paper"},
    "default": {"estimator.weights": "tuned"},
}
ERRORS = {"power_mae_kw": "power", "on_off_mae": "on/off", "soc_mae": "SOC"}


def by_run(base, other):
    """Each run's improvement in percent, as the paper plots it.

    A run with no error to improve is left out.
    """
    return 100 * (1 - other[base > 1e-9] / base[base > 1e-9])


def histograms(cells, forcing, key):
    figure, axes = subplots(len(PROCESS), len(METER), 10, 5.5, sharex=True)
    for axis, (w, v) in zip(axes.flat, product(PROCESS, METER), strict=True):
        for weights, colour in (("paper", "#999999"), ("default", "#0072B2")):
            gains = by_run(cells[forcing, w, v, "predictor"][key], cells[forcing, w, v, weights][key])
            axis.hist(
                np.clip(gains, -100, 100),
                np.linspace(-100, 100, 21),
                color=colour,
                alpha=0.5,
                label=f"{weights} weights",
            )
            axis.axvline(np.median(gains) if len(gains) else 0, color=colour, linewidth=1.5)
        axis.set_title(f"σw = {w:g} °C, σv = {v:g}", fontsize=9)
    axes.flat[0].legend(fontsize=8)
    figure.supxlabel(
        f"Improvement in {ERRORS[key]} error (%), {forcing} forcing, simulated. Lines are medians.",
        fontsize=11,
    )
    figure.supylabel("Runs", fontsize=11)
    return figure


if __name__ == "__main__":
    options = with_figures(__doc__, runs=200)
    repeats = seeds(3 if options.quick else options.runs)
    if options.quick:
        FORCING, PROCESS, METER = {"high": 0.5}, PROCESS[-1:], METER[:3]
    plan = {
        (forcing, w, v, name): (
            "paper-open-loop",
            {
                "forcing.reversal": FORCING[forcing],
                "noise.process_c": w,
                "noise.measurement": v,
                **VARIANTS[name],
            },
            repeats,
        )
        for forcing, w, v, name in product(FORCING, PROCESS, METER, VARIANTS)
    }
    cells = run_all(plan, options.quick)
    for key, error in ERRORS.items():
        rows = [
            [
                forcing,
                f"{w:g}",
                weights,
                *(cells[forcing, w, v, weights].gain(cells[forcing, w, v, "predictor"], key) for v in METER),
            ]
            for forcing, w, weights in product(FORCING, PROCESS, ("paper", "default"))
        ]
        print_table(
            f"Reduction in mean {error} error (%), {len(repeats)} runs",
            ["Forcing", "σw", "Weights", *(f"σv = {v:g}" for v in METER)],
            rows,
        )

    print("\nThe paper's weights at high forcing, run by run")
    for w, v in [*((w, 0.02) for w in PROCESS), (5e-3, 0.05)]:
        for key in list(ERRORS)[:2]:
            gains = by_run(cells["high", w, v, "predictor"][key], cells["high", w, v, "paper"][key])
            if len(gains):
                print(
                    f"σw {w:g}, σv {v:g}, {ERRORS[key]}: median {np.median(gains):.1f}%, "
                    f"better in {np.mean(gains > 0):.0%}"
                )
    for forcing, name in (("high", "figure4"), ("low", "figure5")):
        if options.figures and not options.quick:
            save(histograms(cells, forcing, "power_mae_kw"), options.figures, name)
    for v, most in ((0, 0.2), (0.02, 0.85)):
        share = cells["high", 5e-3, v, "paper"].over(cells["high", 5e-3, v, "predictor"], "power_mae_kw")
        require(f"At σv = {v:g}, MHSE's share of the predictor's power error", share, most=most)
