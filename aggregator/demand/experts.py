"""Experts that follow a fleet's demand: Kalman filters or DMD, one for each Markov model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.demand.markov import MarkovModel
from aggregator.filters.kalman import Gaussian, predict, update
from formulations.convex.kalman import KalmanCorrection
from formulations.convex.mirror_descent import MirrorDescent

_HEAD_START = 1000  # steps that an offset is taken to have walked before the first reading


@dataclass(frozen=True)
class Forecasts:
    """What each expert expected before each reading, and what that cost it: (steps, experts)."""

    demand_kw: Floats
    on_share: Floats
    loss: Floats  # DMD's loss; for a Kalman filter, half the squared Mahalanobis distance
    log_normaliser: Floats  # of the Gaussian density, so that loss + this is −log h in eq. 6


def follow(
    model_at: Callable[[int], MarkovModel],
    reading_kw: Floats,
    noise_kw: float,
    method: KalmanCorrection | MirrorDescent,
    scaled: Bools | bool = False,
    tick: Callable[[], None] = lambda: None,
) -> Forecasts:
    """Run a batch of experts over the readings. A missing (NaN) one only advances the models.

    The readings are one series for all, or a column for each expert, missing at the same steps.
    Outputs are counted in standard deviations of the meter's noise, which gives DMD's step size
    the same meaning for every fleet. Experts marked `scaled` use the scaling of Section V-B.
    """
    first = model_at(0)
    belief = Gaussian(first.shares, first.share_covariance)
    result = Forecasts(*np.zeros((4, len(reading_kw), len(first.shares))))
    bins = first.shares.shape[-1] // 2
    for k, measured_kw in enumerate(reading_kw.reshape(len(reading_kw), -1)):
        model = model_at(k)
        result.demand_kw[k] = (model.output_kw[:, 0] * belief.mean).sum(axis=-1)
        result.on_share[k] = belief.mean[:, bins : 2 * bins].sum(axis=-1)
        if not np.isnan(measured_kw).all():
            variance = model.output_kw @ belief.covariance @ model.output_kw.swapaxes(-1, -2) + noise_kw**2
            alpha = np.where(np.reshape(scaled, (-1, 1, 1)), output_scale(variance), 1 / noise_kw)
            belief, result.loss[k] = _correct(
                method,
                belief,
                alpha * model.output_kw,
                alpha[:, 0] * measured_kw[:, None],
                (alpha * noise_kw) ** 2,
            )
            result.log_normaliser[k] = np.log(2 * np.pi * alpha**2 * variance)[:, 0, 0] / 2
        belief = predict(belief, model.transition, model.process_covariance)
        tick()
    return result


def output_scale(variance: Floats) -> Floats:
    """α = √β, with the β of eq. 17 for one output: it makes the likelihood's constant 1."""
    return 1 / np.sqrt(2 * np.pi * variance)


def _correct(
    method: KalmanCorrection | MirrorDescent, belief: Gaussian, output: Floats, reading: Floats, noise: Floats
) -> tuple[Gaussian, Floats]:
    """The mean comes from the convex program. The covariance does not depend on the reading."""
    kalman = update(belief, reading, output, noise)
    spread = kalman.innovation_covariance
    loss: Floats
    if isinstance(method, KalmanCorrection):
        mean = method.correct(belief.mean, output, reading, belief.covariance, noise)
        loss = kalman.innovation[:, 0] ** 2 / spread[:, 0, 0] / 2
    else:
        mean = method.correct(belief.mean, output, reading, belief.covariance, spread)
        loss = method.losses(belief.mean, output, reading, spread)
    return Gaussian(mean, kalman.belief.covariance), loss


def scheduled(
    models: MarkovModel, models_c: Floats, ambient_c: Floats, drift_kw: Sequence[float], inflation: float
) -> Callable[[int], MarkovModel]:
    """Experts whose model is interpolated at each step's outdoor temperature.

    Each has one more state, an offset in kW that walks by its entry of `drift_kw` a step.
    """
    drift = np.asarray(drift_kw)
    corner = np.pad([[1.0]], (models.shares.shape[-1], 0))

    def widened(matrices: Floats, last: Floats) -> Floats:
        return np.pad(matrices, [(0, 0), (0, 1), (0, 1)])[:, None] + last[:, None, None] * corner

    experts = replace(
        models,
        transition=widened(models.transition, np.ones_like(drift)),
        output_kw=np.pad(models.output_kw, [(0, 0), (0, 0), (0, 1)], constant_values=1)[:, None],
        process_covariance=widened(inflation * models.process_covariance, drift**2),
        shares=np.pad(models.shares, [(0, 0), (0, 1)])[:, None].repeat(len(drift), axis=1),
        share_covariance=widened(models.share_covariance, _HEAD_START * drift**2),
    )
    weights = np.stack([np.interp(ambient_c, models_c, unit) for unit in np.eye(len(models_c))], axis=1)
    return lambda k: experts.blend(weights[k])
