"""Many scenario runs at once, and their paired statistics.

Defaults were tuned on seeds from 100 and the even hours of the RegD day. Every benchmark reports on
seeds from 0 and the odd hours.
"""

import argparse
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.io.formats.settings_file import flatten
from aggregator.runtime.options import ComputeSettings
from aggregator.simulation.scenario import load_scenario
from aggregator.studies.statistics import Interval, improvement
from aggregator.studies.trials import Runner, prepare
from support.common import KEPT, arguments, data

Settings = dict[str, Any]
SHORT = {"duration_s": 900, "warmup_s": 900}
TRUE = {"estimator.parameters": "true", "warmup_s": 900}
ESTIMATORS = {
    "Exact states": {"estimator.kind": "exact"},
    "Predictor, A": {"estimator.kind": "predictor", "controller.feedback": "estimate"},
    "Predictor, B": {"estimator.kind": "predictor", "controller.feedback": "meter"},
    "Predictor, fused": {"estimator.kind": "predictor", "controller.feedback": "fused"},
    "MHSE, A": {"estimator.kind": "mhse", "controller.feedback": "estimate"},
    "MHSE, B": {"estimator.kind": "mhse", "controller.feedback": "meter"},
    "MHSE, fused": {"estimator.kind": "mhse", "controller.feedback": "fused"},
    "Markov": {"estimator.kind": "markov"},
    "Markov, inflated": {"estimator.kind": "markov", "estimator.inflation": 4},
    "Belief": {"estimator.kind": "belief"},
}
CLOSED_FORM = {"controller.fusion.closed_form": True}  # for quick runs: no bounds and no Huber loss


def regd(count: int) -> list[Settings]:
    """Up to 12 odd hours, spread over the day, each with a seed of its own.

    More repeats them on new seeds.
    """
    file, hours = data("signals/pjm-regd-2020-07-16.csv"), (9, 15, 21, 3, 13, 19, 1, 7, 11, 17, 23, 5)
    return [{"signal.file": file, "signal.start": f"{hours[k % 12]:02}:00", "seed": k} for k in range(count)]


def rega(count: int) -> list[Settings]:
    file = data("signals/pjm-rega-2017-08-evenings.csv")
    starts = [f"2017-08-0{day} {hour}:00" for hour in (17, 19, 21, 23, 16, 18, 20, 22) for day in (1, 2)]
    return [
        {"signal.file": file, "signal.start": start, "signal.date_order": "mdy", "seed": k}
        for k, start in enumerate(starts[:count])
    ]


def seeds(count: int) -> list[Settings]:
    return [{"seed": k} for k in range(count)]


def as_share(gain_pct: Interval) -> str:
    """An improvement in percent, as a share of the baseline's error."""
    mean, high, low = (1 - gain_pct[key] / 100 for key in ("mean", "low", "high"))
    return "–" if np.isnan(mean) else f"{mean:.2f} [{low:.2f}, {high:.2f}]"


class Cell(dict[str, Any]):
    """One setting's results: an array by run for each dotted key of the summary."""

    def mean(self, key: str = "rmse_kw") -> float:
        return float(np.mean(self[key]))

    def gain(self, baseline: "Cell", key: str = "rmse_kw") -> str:
        found = improvement(baseline[key], self[key])
        return f"{found['mean']:.1f} [{found['low']:.1f}, {found['high']:.1f}]"

    def over(self, baseline: "Cell", key: str = "rmse_kw") -> float:
        return self.mean(key) / baseline.mean(key)

    def ratio(self, baseline: "Cell") -> str:
        return as_share(improvement(baseline["rmse_kw"], self["rmse_kw"]))

    def __str__(self) -> str:
        return f"{self.mean():.1f} ({self.mean('switches_per_load'):.1f})"


def best(*cells: Cell) -> Cell:
    """A baseline is given whichever of its settings does best, even on the hours that are reported."""
    return min(cells, key=Cell.mean)


def run_all(
    plan: Mapping[Any, tuple[str, Settings, Sequence[Settings]]], quick: bool
) -> dict[Hashable, Cell]:
    """For each key, run a scenario with some settings, once for each of its repeats."""
    scenarios = [
        load_scenario(name, CLOSED_FORM | settings | repeat | SHORT if quick else settings | repeat)
        for name, settings, repeats in plan.values()
        for repeat in repeats
    ]
    compute = ComputeSettings.model_validate({"workers": 0 if quick else None})
    with closing(Runner(compute, KEPT)) as runner:
        summaries = runner.run(prepare(scenarios), lambda done, total: None)
    if errors := [summary["error"] for summary in summaries if "error" in summary]:
        raise SystemExit(f"{len(errors)} runs failed, the first with: {errors[0]}")
    solves = {
        key: sum(summary["solves"][key] for summary in summaries)
        for key in ("total", "fallback", "reduced", "convex_fallback")
    }
    print(f"{len(summaries)} runs. Solves: {solves}")
    cells, left = {}, iter(map(flatten, summaries))
    for key, (_, _, repeats) in plan.items():
        own = [next(left) for _ in repeats]
        numeric = [name for name, value in own[0].items() if isinstance(value, int | float)]
        cells[key] = Cell({name: np.array([run.get(name) for run in own], dtype=float) for name in numeric})
    return cells


def with_figures(doc: str | None, runs: int | None = None, parts: Collection[str] = ()) -> argparse.Namespace:
    parser = arguments(doc, parts)
    parser.add_argument(
        "--figures", type=Path, metavar="DIR", help="save the plots here, such as docs/figures"
    )
    if runs:
        parser.add_argument("--runs", type=int, default=runs, help=f"runs in each cell (default {runs})")
    return parser.parse_args()


def subplots(rows: int, columns: int, width: float, height: float, **options: Any) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Any, folder: Path | None, name: str) -> None:
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=100, metadata={"Software": None})
