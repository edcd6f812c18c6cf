"""The algorithms of Ledva et al.'s Table I, one that goes past them, and an exponential average."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np
from scipy.signal import lfilter

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.core.progress import Progress, silent
from aggregator.demand.experts import follow, scheduled
from aggregator.demand.markov import MarkovModel
from aggregator.demand.settings import Algorithms
from formulations.convex.fixed_share import FixedShare, WeightRule
from formulations.convex.kalman import KalmanCorrection

DESCRIPTIONS = {
    "MMKF": "Kalman filters weighted by Bayes' rule",
    "MMKF-S": "MMKF with scaled outputs",
    "MMKF-M": "MMKF with a minimum weight",
    "MMKF-W": "MMKF-M with a sliding window",
    "MMKF-E": "MMKF-M with exponential decay",
    "DFS-S": "DFS with scaled outputs and no minimum weight",
    "DFS-M": "DFS with a minimum weight",
    "DFS-W": "DFS-M with a sliding window",
    "DFS-E": "DFS-M with exponential decay",
    "DFS-T": "DFS-M on finer models that follow the temperature",
    "EWMA": "Exponential average, with the best gain in hindsight",
}
_PLAIN_GAIN = 0.04  # share of an error that DMD corrects when no covariance guides it


@dataclass(frozen=True)
class Models:
    """A batch of Markov models, and the outdoor temperature of each."""

    ambient_c: Floats
    batch: MarkovModel


@dataclass(frozen=True)
class DemandEstimates:
    """Every estimate is made before the reading of its step, as in eqs. 8 and 12."""

    demand_kw: dict[str, Floats]  # by algorithm
    weights: dict[str, dict[str, Floats]]  # by algorithm, then by expert
    expert_kw: dict[str, Floats]  # by expert
    on_share: Floats  # of the DMD experts on the fixed models, (steps, experts)
    fallbacks: int


def estimate_demand(
    reading_kw: Floats,
    ambient_c: Floats,
    noise_kw: float,
    fixed: Models,
    fine: Models,
    settings: Algorithms,
    progress: Progress = silent,
) -> DemandEstimates:
    """Run every algorithm but the exponential average."""
    done = count(1)

    def tick() -> None:
        progress(next(done), 5 * len(reading_kw))

    run = partial(follow, reading_kw=reading_kw, noise_kw=noise_kw, tick=tick)
    convex, choice, schedule = settings.convex, settings.descent, settings.scheduled
    size = len(fixed.ambient_c)
    # Each model runs twice in one batch: as it is, and with scaled outputs.
    twice, scaled = fixed.batch.blend(np.tile(np.eye(size), (2, 1))), np.arange(2 * size) >= size
    kalman = KalmanCorrection(solver=convex.solver, closed_form=convex.closed_form)
    descent = settings.mirror_descent(choice.step * _step_unit(fixed.batch, noise_kw, choice.divergence))
    # An offset is no share of the loads, so these experts take no feasible set.
    free = settings.mirror_descent(1.0, kalman_geometry=True)
    drift_kw = [noise_kw * drift for drift in schedule.drifts]
    by_kalman = run(lambda k: twice, method=kalman, scaled=scaled)
    try:
        with np.errstate(over="raise"):
            by_descent = run(lambda k: twice, method=descent, scaled=scaled)
    except FloatingPointError:
        raise InputError(
            "The DMD experts diverged. Lower descent.step, or set descent.feasible to simplex."
        ) from None
    by_schedule = run(
        scheduled(fine.batch, fine.ambient_c, ambient_c, drift_kw, schedule.inflation), method=free
    )

    rules = _table_one(settings)
    forecasts, losses = {}, {}
    for name in rules:
        experts, own = by_descent if "DFS" in name else by_kalman, scaled == name.endswith("-S")
        forecasts[name] = experts.demand_kw[:, own]
        losses[name] = (experts.loss if "DFS" in name else experts.loss + experts.log_normaliser)[:, own]
    forecasts["DFS-T"], losses["DFS-T"] = by_schedule.demand_kw, by_schedule.loss + by_schedule.log_normaliser
    weights: dict[str, Floats] = {}
    fallbacks = kalman.fallbacks + descent.fallbacks + free.fallbacks
    for group in (rules, {"DFS-T": WeightRule(share=settings.weights.share)}):
        paths, failed = _weigh(group, losses, reading_kw, settings, tick)
        weights, fallbacks = weights | paths, fallbacks + failed

    names = {name: [f"{value:g} °C" for value in fixed.ambient_c] for name in rules}
    names["DFS-T"] = [f"drift {drift:g}" for drift in schedule.drifts]
    return DemandEstimates(
        demand_kw={name: (weights[name] * forecasts[name]).sum(axis=1) for name in weights},
        weights={name: dict(zip(names[name], weights[name].T, strict=True)) for name in weights},
        expert_kw={
            expert: path
            for name in ("DFS-M", "DFS-T")
            for expert, path in zip(names[name], forecasts[name].T, strict=True)
        },
        on_share=by_descent.on_share,
        fallbacks=fallbacks,
    )


def _table_one(settings: Algorithms) -> dict[str, WeightRule]:
    w = settings.weights
    return {
        "MMKF": WeightRule(),
        "MMKF-S": WeightRule(),
        "MMKF-M": WeightRule(share=w.share),
        "MMKF-W": WeightRule(share=w.share, window=w.window),
        "MMKF-E": WeightRule(share=w.share, decay=w.decay),
        "DFS-S": WeightRule(),
        "DFS-M": WeightRule(share=w.share, rate=w.rate_minimum),
        "DFS-W": WeightRule(share=w.share, rate=w.rate_window, window=w.window),
        "DFS-E": WeightRule(share=w.share, rate=w.rate_decay, decay=w.decay),
    }


def _weigh(
    rules: Mapping[str, WeightRule],
    losses: Mapping[str, Floats],
    reading_kw: Floats,
    settings: Algorithms,
    tick: Callable[[], None],
) -> tuple[dict[str, Floats], int]:
    """Each rule's weights before each reading, and the count of failed solves."""
    loss, convex = np.stack([losses[name] for name in rules], axis=1), settings.convex
    mixer = FixedShare(
        loss.shape[-1], list(rules.values()), solver=convex.for_weights, closed_form=convex.closed_form
    )
    path, weights = np.empty_like(loss), mixer.weights
    for k, missing in enumerate(np.isnan(reading_kw)):
        path[k] = weights
        if not missing:
            weights = mixer.update(loss[k])
        tick()
    return dict(zip(rules, path.swapaxes(0, 1), strict=True)), mixer.fallbacks


def _step_unit(models: MarkovModel, noise_kw: float, divergence: str) -> float:
    """The η that `descent.step = 1` stands for."""
    if divergence == "mahalanobis":
        return 1.0
    reach = 0.25 if divergence == "entropic" else 0.5  # of a unit gradient on the share that is on
    return _PLAIN_GAIN / (reach * (float(models.output_kw.max()) / noise_kw) ** 2)


def best_average(reading_kw: Floats, target_kw: Floats, start_kw: float) -> tuple[Floats, float]:
    """The exponential average that comes closest to the target, and its gain.

    It is chosen in hindsight, among 150 gains and two starts: from `start_kw`, where the models
    start, or as a plain mean of the first readings. No user could tune it better.
    """
    read = ~np.isnan(reading_kw)
    readings, earlier = reading_kw[read], np.cumsum(read) - read
    least, best = np.inf, (reading_kw, 1.0)
    for gain in np.geomspace(1e-3, 1, 150):
        from_zero = np.r_[0.0, lfilter([gain], [1, gain - 1], readings)]
        unfilled = (1 - gain) ** np.arange(len(from_zero))
        for path in (from_zero + unfilled * start_kw, np.r_[start_kw, from_zero[1:] / (1 - unfilled[1:])]):
            if (error := np.nanmean((path[earlier] - target_kw) ** 2)) < least:
                least, best = error, (path[earlier], float(gain))
    return best
