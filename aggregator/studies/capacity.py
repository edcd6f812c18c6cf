"""The largest band that a fleet can follow well enough to qualify."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aggregator.core.errors import InputError
from aggregator.core.progress import Progress
from aggregator.io.times.sampling import Sampled
from aggregator.simulation.scenario import Scenario
from aggregator.studies.trials import Runner, Trial, check_size, prepare

# A score is poor both at small bands, where noise drowns the signal, and at large ones, which saturate.
# So the search scans these first, and only then narrows in above the largest that passes.
_SCAN = np.array([0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0])
_RESOLUTION = 0.02  # of the largest band tried


class Requirement(NamedTuple):
    """A `share` of the runs must reach this `score` in this `part` of the product's."""

    score: float
    part: str
    share: float


def capacity(
    scenario: Scenario,
    required: Requirement,
    hours: int,
    seeds: int,
    max_band: float,
    folder: Path | None,
    progress: Progress,
) -> dict[str, Any]:
    """Each band is judged on `hours` successive stretches of the signal, on each of `seeds` seeds."""
    if scenario.study != "closed-loop":
        raise InputError(
            "study is open-loop, which follows no signal. Choose a closed-loop scenario, such as lfc."
        )
    if required.part not in scenario.market.chosen.parts:
        raise InputError(f"The score of {scenario.market.product} has no {required.part}. Leave out --part.")
    check_size(hours * seeds * 2 * len(_SCAN))
    trials = _stretches(scenario, hours, seeds)
    tried: dict[float, dict[str, Any]] = {}
    with closing(Runner(scenario.compute, folder)) as runner:

        def attempt(bands: Sequence[float]) -> None:
            summaries = runner.run([_at_band(trial, band) for band in bands for trial in trials], progress)
            for k, band in enumerate(bands):
                tried[band] = _judged(band, summaries[k * len(trials) : (k + 1) * len(trials)], required)

        attempt([float(f"{band:.4g}") for band in max_band * _SCAN])
        while best := max((band for band in tried if tried[band]["qualifies"]), default=None):
            above = min((band for band in tried if band > best), default=best)
            if above - best <= _RESOLUTION * max_band:
                break
            attempt([float(f"{(best + above) / 2:.4g}")])

    bands = [tried[band] for band in sorted(tried)]
    shown = tried[best] if best else max(bands, key=lambda entry: np.nan_to_num(entry["score"]))
    return {
        "capacity_kw": best * shown["baseline_kw"] if best else 0.0,
        "band": best or 0.0,
        **{key: shown[key] for key in shown if key not in ("band", "qualifies", "errors")},
        "required": required._asdict(),
        "hours": hours,
        "duration_s": scenario.duration_s,
        "seeds": seeds,
        "signal": trials[0].inputs.signal.label if trials[0].inputs.signal else "synthetic",
        "bands": bands,
        "warnings": [*trials[0].inputs.notes, *_warnings(bands, shown, best, max_band)],
    }


def _stretches(scenario: Scenario, hours: int, seeds: int) -> list[Trial]:
    """Read one long signal and weather, and cut them up. A synthetic signal is drawn anew for each run."""
    steps, lead = scenario.steps, scenario.lead_steps
    try:
        (whole,) = prepare([scenario.model_copy(update={"duration_s": hours * scenario.duration_s})], 1)
    except InputError as error:
        prepare([scenario], 1)  # raises if one stretch is faulty too
        raise InputError(f"{error} Or ask for fewer than --hours {hours}.") from None
    signal, trials = whole.inputs.signal, []
    for hour in range(hours):
        inputs = replace(
            whole.inputs,
            signal=_cut(signal, hour * steps, steps, scenario.step_s),
            weather=_cut(whole.inputs.weather, hour * steps, steps + lead, scenario.step_s),
            sunshine=_cut(whole.inputs.sunshine, hour * steps, steps + lead, scenario.step_s),
            digest=f"{whole.inputs.digest} {hour}",
        )
        first = scenario.seed + (0 if signal else hour * seeds)
        trials += [Trial(scenario, inputs).with_seed(first + k) for k in range(seeds)]
    return trials


def _cut(series: Sampled | None, first: int, steps: int, step_s: float) -> Sampled | None:
    return series and replace(
        series, values=series.values[first : first + steps], clock_s=series.clock_s + first * step_s
    )


def _at_band(trial: Trial, band: float) -> Trial:
    signal = trial.scenario.signal.model_copy(update={"band": band})
    return Trial(trial.scenario.model_copy(update={"signal": signal}), trial.inputs)


def _judged(band: float, summaries: list[dict[str, Any]], required: Requirement) -> dict[str, Any]:
    """A run that failed counts as one that did not qualify."""
    runs = [summary for summary in summaries if "error" not in summary]
    scores = [run["score"][required.part] for run in runs]
    passed = sum(score >= required.score for score in scores) / len(summaries)

    def mean(values: list[float]) -> float:
        return float(np.mean(values)) if values else np.nan

    return {
        "band": band,
        "qualifies": passed >= required.share - 1e-9,
        "score": mean(scores),
        "worst_score": min(scores, default=np.nan),
        "precision": mean([run["score"].get("precision", np.nan) for run in runs]),
        "passed": passed,
        **{key: mean([run[key] for run in runs]) for key in ("baseline_kw", "rmse_kw", "switches_per_load")},
        "comfort_violation_c": max((run["comfort_violation_c"] for run in runs), default=np.nan),
        "saturated_steps": sum(run["saturated_steps"] for run in runs),
        "fallbacks": sum(run["solves"]["fallback"] + run["solves"]["convex_fallback"] for run in runs),
        "errors": [summary["error"] for summary in summaries if "error" in summary],
    }


def _warnings(
    bands: list[dict[str, Any]], shown: dict[str, Any], best: float | None, max_band: float
) -> list[str]:
    found = [
        f"A run at band {entry['band']:g} failed: {error}" for entry in bands for error in entry["errors"]
    ]
    if fallbacks := sum(entry["fallbacks"] for entry in bands):
        found.append(f"{fallbacks} solves fell back.")
    if not best:
        found.append(f"No band qualifies. The figures are those of the best-scoring one, {shown['band']:g}.")
    elif best == bands[-1]["band"]:
        beyond = (
            "Above 1, a full signal would ask for less than no power."
            if max_band == 1
            else "Raise --max-band to look further."
        )
        found.append(f"The largest band tried still qualifies. {beyond}")
    return found
