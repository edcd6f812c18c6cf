"""The largest band that a fleet can follow well enough to qualify."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aggregator.core.errors import InputError
from aggregator.core.progress import Progress, silent
from aggregator.io.times.sampling import Sampled
from aggregator.simulation.case import build_case
from aggregator.simulation.scenario import Scenario, load_scenario
from aggregator.studies.left_alone import left_alone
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
    name_or_path: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    score: float | None = None,
    part: str = "composite",
    share: float = 0.9,
    hours: int = 3,
    seeds: int = 2,
    max_band: float = 1.0,
    out: str | Path | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Find the widest regulation range (`signal.band`) at which the fleet reaches its product's score.

    Args:
        name_or_path: A shipped scenario's name, or a TOML file.
        overrides: Scenario keys and their values.
        score: The score that a run must reach. The default is the product's pass mark.
        part: Which part of the product's score that is.
        share: The share of runs that must reach it.
        hours: How many successive stretches of the signal to try, each `duration_s` long.
        seeds: How many seeds to try on each.
        max_band: The widest regulation range to try, as a share of the baseline.
        out: A folder in which finished runs are kept, so that the same call resumes.
        progress: Called with the runs done, and those to do, for each set of ranges.

    Returns:
        What `aggregator capacity --json` prints. `band` is the range, and `capacity_kw` is that times the
        baseline. It never exceeds `headroom_kw`, the most that the fleet can move in both directions.
        Where that caps it, the score and the other figures are still those of `band`.
    """
    unsettled = dict.fromkeys(("market.bids", "market.prices", "market.energy_prices", "plan.rolling"))
    scenario = load_scenario(name_or_path, {**(overrides or {}), **unsettled})
    scenario.check_closed_loop()
    if scenario.plans:
        raise InputError(
            f"The product {scenario.market.product} has no signal to follow. Use aggregator bid."
        )
    score = scenario.market.chosen.pass_mark if score is None else score
    for name, value, most in (("--score", score, 1), ("--share", share, 1), ("--max-band", max_band, 100)):
        if not 0 < value <= most:
            raise InputError(f"{name} is {value:g}, but must be above 0 and at most {most}.")
    if min(hours, seeds) < 1:
        raise InputError(f"hours is {hours} and seeds is {seeds}, but each must be at least 1.")
    required = Requirement(score, part, share)
    if required.part not in scenario.market.chosen.parts:
        raise InputError(f"The score of {scenario.market.product} has no {required.part}. Leave out --part.")
    check_size(hours * seeds * 2 * len(_SCAN))
    trials = _stretches(scenario, hours, seeds)
    tried: dict[float, dict[str, Any]] = {}
    reach, headroom_kw = _headroom(trials)
    limited = reach < max_band
    max_band = min(reach, max_band)
    with closing(Runner(scenario.compute, Path(out) if out else None)) as runner:

        def attempt(bands: Sequence[float]) -> None:
            summaries = runner.run([trial.at_band(band) for band in bands for trial in trials], progress)
            for k, band in enumerate(bands):
                own = summaries[k * len(trials) : (k + 1) * len(trials)]
                tried[band] = _judged(band, own, required, scenario.steps)

        attempt([float(f"{band:.4g}") for band in max_band * _SCAN])
        while best := max((band for band in tried if tried[band]["qualifies"]), default=None):
            above = min((band for band in tried if band > best), default=best)
            if above - best <= _RESOLUTION * max_band:
                break
            attempt([float(f"{(best + above) / 2:.4g}")])

    bands = [tried[band] for band in sorted(tried)]
    shown = tried[best] if best else max(bands, key=lambda entry: np.nan_to_num(entry["score"]))
    return {
        "capacity_kw": min(best * shown["baseline_kw"], headroom_kw) if best else 0.0,
        "headroom_kw": headroom_kw,
        "band": best or 0.0,
        **{key: shown[key] for key in shown if key not in ("band", "qualifies", "errors")},
        "required": required._asdict(),
        "hours": hours,
        "duration_s": scenario.duration_s,
        "seeds": seeds,
        "signal": trials[0].inputs.signal.label if trials[0].inputs.signal else "synthetic",
        "bands": bands,
        "warnings": [*trials[0].inputs.notes, *_warnings(bands, shown, best, limited, scenario)],
    }


def _headroom(trials: Sequence[Trial]) -> tuple[float, float]:
    """The largest band that the fleet could follow to its ends in every run, and its least headroom."""
    reach, headroom_kw, seen = np.inf, np.inf, set()
    for trial in trials:
        case = build_case(*trial)
        if (same := (trial.scenario.seed, case.ambient_c.tobytes())) not in seen:
            seen.add(same)
            alone = left_alone(case)
            reach = min(reach, (alone.headroom_kw / np.maximum(alone.baseline_kw, 1e-9)).min())
            headroom_kw = min(headroom_kw, alone.headroom_kw.min())
    return float(np.floor(reach * 1e3) / 1e3), float(headroom_kw)


def _stretches(scenario: Scenario, hours: int, seeds: int) -> list[Trial]:
    """Read one long signal and weather, and cut them up. A synthetic signal is drawn anew for each run."""
    steps, lead = scenario.steps, scenario.lead_steps
    try:
        (whole,) = prepare([scenario.model_copy(update={"duration_s": hours * scenario.duration_s})])
    except InputError as error:
        prepare([scenario])  # raises if one stretch is faulty too
        raise InputError(f"{error} Or ask for fewer than --hours {hours}.") from None
    signal, market, trials = whole.inputs.signal, whole.inputs.market, []
    for hour in range(hours):
        inputs = replace(
            whole.inputs,
            signal=_cut(signal, hour * steps, steps, scenario.step_s),
            weather=_cut(whole.inputs.weather, hour * steps, steps + lead, scenario.step_s),
            sunshine=_cut(whole.inputs.sunshine, hour * steps, steps + lead, scenario.step_s),
            market=replace(market, start=market.start.later(hour * scenario.duration_s)),
            digest=f"{whole.inputs.digest} {hour}",
        )
        first = scenario.seed + (0 if signal else hour * seeds)
        trials += [Trial(scenario, inputs).with_seed(first + k) for k in range(seeds)]
    return trials


def _cut(series: Sampled | None, first: int, steps: int, step_s: float) -> Sampled | None:
    return series and replace(
        series, values=series.values[first : first + steps], start=series.start.later(first * step_s)
    )


def _judged(
    band: float, summaries: list[dict[str, Any]], required: Requirement, steps: int
) -> dict[str, Any]:
    """A run that failed counts as one that did not qualify."""
    runs = [summary for summary in summaries if "error" not in summary]
    scores = [run["score"][required.part] or 0.0 for run in runs]
    passed = sum(score >= required.score for score in scores) / len(summaries)

    def mean(values: list[float]) -> float:
        return float(np.mean(values)) if values else np.nan

    return {
        "band": band,
        "qualifies": passed >= required.share - 1e-9,
        "score": mean(scores),
        "worst_score": min(scores, default=np.nan),
        "precision": mean([each for run in runs if (each := run["score"].get("precision")) is not None]),
        "passed": passed,
        **{key: mean([run[key] for run in runs]) for key in ("baseline_kw", "rmse_kw", "switches_per_load")},
        "comfort_violation_c": max((run["comfort_violation_c"] for run in runs), default=np.nan),
        "saturated_steps": sum(run["saturated_steps"] for run in runs),
        "saturated_share": mean([run["saturated_steps"] / steps for run in runs]),
        "fallbacks": sum(run["solves"]["fallback"] + run["solves"]["convex_fallback"] for run in runs),
        "errors": [summary["error"] for summary in summaries if "error" in summary],
    }


def _warnings(
    bands: list[dict[str, Any]], shown: dict[str, Any], best: float | None, limited: bool, scenario: Scenario
) -> list[str]:
    found = [
        f"A run at signal.band = {entry['band']:g} failed: {error}"
        for entry in bands
        for error in entry["errors"]
    ]
    if fallbacks := sum(entry["fallbacks"] for entry in bands):
        found.append(f"{fallbacks} solves failed or ran out of time, and a fallback was used.")
    if not best:
        found.append(
            f"No regulation range qualifies. The figures are those of the best one, {shown['band']:g}."
        )
    elif best == bands[-1]["band"]:
        beyond = "The fleet has no headroom for more." if limited else "Raise --max-band to look further."
        found.append(f"The widest range tried still qualifies. {beyond}")
    if not bands[-1]["band"]:
        found.append("The fleet has no headroom: the weather or the limits leave it no room to move.")
    if shown["saturated_share"] > scenario.bid.max_saturation:
        found.append(
            f"At a regulation range of {shown['band']:.3g}, the set-point was out of reach in "
            f"{shown['saturated_share']:.0%} of steps. `aggregator bid` keeps that within a budget."
        )
    return found
