"""Vrettos et al.'s Figure 3: estimation errors over one report period, at medium w, low v and high
forcing.
"""

from support.common import print_table, require
from support.runs import run_all, save, seeds, subplots, with_figures

from aggregator.simulation.case import load_case
from aggregator.studies.run import simulate

VARIANTS = {
    "Predictor": {"estimator.kind": "predictor"},
    "MHSE, paper's weights": {"estimator.weights": "paper"},
    "MHSE, default weights": {"estimator.weights": "tuned"},
}
ERRORS = {
    "SOC": ("soc_error", "soc_mae", 13),
    "On/off (loads)": ("on_error", "on_off_mae", 19),
    "Power (kW)": ("power_error_kw", "power_mae_kw", 47),
}

if __name__ == "__main__":
    options = with_figures(__doc__)
    repeats = seeds(8 if options.quick else 200)
    base, *others = run_all(
        {name: ("paper-open-loop", own, repeats) for name, own in VARIANTS.items()}, options.quick
    ).values()
    print_table(
        f"Reduction in mean absolute error (%), {len(repeats)} runs",
        ["Error", "Paper, one run", *list(VARIANTS)[1:]],
        [
            [name, paper, *(cell.gain(base, key) for cell in others)]
            for name, (_, key, paper) in ERRORS.items()
        ],
    )
    figure, axes = subplots(3, 1, 8, 5.5, sharex=True)
    for label, settings in VARIANTS.items():
        rows = simulate(load_case("paper-open-loop", settings | {"compute.workers": 0})).rows
        for axis, (name, (column, _, _)) in zip(axes, ERRORS.items(), strict=True):
            axis.step(rows["time_s"] / 60, rows[column], label=label, linewidth=1.1)
            axis.set_ylabel(name)
    axes[-1].set_xlabel("Time since the report (min)")
    axes[0].set_title("Estimation errors, simulated, seed 0")
    axes[0].legend()
    save(figure, options.figures, "figure3")
    for name, cell in zip(list(VARIANTS)[1:], others, strict=True):
        require(
            f"{name}: its share of the predictor's power error", cell.over(base, "power_mae_kw"), most=0.9
        )
