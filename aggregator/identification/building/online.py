"""Joint estimation of a building's temperatures and parameters (Maasoumy et al., section 3)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.durations import DAY_S
from aggregator.core.progress import Progress, silent
from aggregator.filters import extended, kalman, unscented
from aggregator.filters.kalman import Correction, Gaussian, stack
from aggregator.filters.linear_algebra import diagonal
from aggregator.identification.building.heat_model import Forcing, HeatModel
from aggregator.identification.building.offline import OfflineFit, Stretch, simulate

_DRIFTS = ((0.01, 0.02), (0.01, 0.2), (0.05, 0.2))  # of the fabric, and of the gains
_WIDEST = 0.3  # of a parameter at the start, which keeps the linearisation sound
_OUTLIER = 5.0
_GAP_C = 2.0  # how far temperatures may have moved unseen
# Sigma points stay close, since at √L standard deviations a parameter would be several times off.
_SCALING = unscented.Scaling(alpha=0.3)


@dataclass(frozen=True)
class Noise:
    """What the filters allow for. Variances are in °C², with any leading axes a batch."""

    process: Floats  # (..., nodes), per step
    sensor: Floats  # (..., sensors)
    # The paper's "fictitious noise": the share by which a parameter wanders in a day.
    drift: Floats | float = 0.0  # (..., 1)
    gain_drift: Floats | float = 0.0  # blinds and occupants change far faster than walls


@dataclass(frozen=True)
class Estimates:
    """After each step's readings."""

    temperature_c: Floats  # (steps, nodes)
    z: Floats  # (steps, parameters)
    z_std: Floats
    last: Gaussian  # about z
    outliers: int


def fit_noise(offline: OfflineFit, stretch: Stretch) -> Noise:
    """The likeliest noise levels for the offline model, from a batch of Kalman filters."""
    model, z = offline.model, offline.z.mean
    error_c = stretch.measured_c - simulate(model, z, offline.start_c, stretch)
    scale = float(np.nanmean(np.r_[np.diff(error_c, axis=0).ravel() ** 2, 0.0])) + 1e-8
    levels = scale * np.array(
        list(product([0.01, 0.1, 0.3, 1.0], [1e-3, 0.01, 0.1, 0.3, 1.0, 3.0, 10.0], [0.01, 0.1, 0.5]))
    )
    trials = Noise(
        np.where(model.sensors.any(0), levels[:, :1], levels[:, 1:2]),
        levels[:, 2:] * np.ones(len(model.sensors)),
    )
    advance, transition = model.stepper(z, stretch.forcing)
    process, sensor = diagonal(trials.process), diagonal(trials.sensor)
    belief, total = Gaussian(offline.start_c, _unseen(len(model.states))), np.zeros(len(levels))
    for k in range(len(stretch)):
        corrected = kalman.update(belief, stretch.measured_c[k], model.sensors, sensor)
        belief, total = corrected.belief, total + np.maximum(corrected.log_likelihood, -50)
        if stretch.driven[k]:
            belief = Gaussian(advance(belief.mean, k), kalman.spread(belief, transition(k)) + process)
        else:
            belief = Gaussian(belief.mean, belief.covariance + _unseen(len(model.states)) * _gap_share(model))
    best = int(np.argmax(np.nan_to_num(total, nan=-np.inf)))
    return Noise(trials.process[best], trials.sensor[best])


def fit_drift(offline: OfflineFit, noise: Noise, stretch: Stretch) -> Noise:
    """The noise with the likeliest of a few drifts. A faster one must be clearly likelier."""
    drifts = np.array(_DRIFTS)
    trials = replace(noise, drift=drifts[:, :1], gain_drift=drifts[:, 1:])
    scores = np.zeros(len(drifts))
    for _, corrected, far in _filtered("ekf", offline, trials, stretch):
        scores += corrected.log_likelihood - far * _OUTLIER**2 / 2
    fabric, gains = _DRIFTS[int(np.argmax(scores >= scores.max() - 5 - 0.01 * len(stretch)))]
    return replace(noise, drift=fabric, gain_drift=gains)


def _unseen(nodes: int) -> Floats:
    """The covariance of temperatures that nobody watched: they move mostly together."""
    return _GAP_C**2 * (0.9 + 0.1 * np.eye(nodes))


def _gap_share(model: HeatModel) -> float:
    return model.step_s / (6 * 3600)


def _predict(model: HeatModel, method: str, belief: Gaussian, forcing: Forcing, noise: Floats) -> Gaussian:
    """One step of the temperatures, with the parameters as states that stand still (eqs. 23 to 30)."""
    nodes = len(model.states)

    def moved(points: Floats) -> Floats:
        z = points[..., nodes:]
        return np.concatenate([model.step(points[..., :nodes], z, forcing), z], axis=-1)

    def linearised(state: Floats) -> tuple[Floats, Floats]:
        z = state[..., nodes:]
        next_c, by_temperature, by_z = model.jacobians(state[..., :nodes], z, forcing)
        jacobian = diagonal(np.ones(state.shape))
        jacobian[..., :nodes, :nodes], jacobian[..., :nodes, nodes:] = by_temperature, by_z
        return np.concatenate([next_c, z], axis=-1), jacobian

    if method == "ukf":
        return unscented.predict(belief, moved, noise, _SCALING)
    return extended.predict(belief, linearised, noise)


def _correct(belief: Gaussian, reading_c: Floats, sensors: Floats, noise: Floats) -> tuple[Correction, Bools]:
    """Take a reading. One far from its forecast moves its own node, and not the parameters."""
    corrected = kalman.update(belief, reading_c, sensors, noise)
    squared = corrected.innovation**2
    far = squared > _OUTLIER**2 * corrected.innovation_covariance.diagonal(0, -2, -1)
    if far.any():
        jumped = Gaussian(belief.mean, belief.covariance + diagonal(np.where(far, squared, 0.0) @ sensors))
        corrected = kalman.update(jumped, reading_c, sensors, noise)
    return corrected, np.asarray(far.any(-1))


def _filtered(
    method: str, offline: OfflineFit, noise: Noise, stretch: Stretch
) -> Iterator[tuple[Gaussian, Correction, Bools]]:
    """For each step: the belief after its readings, their correction, and whether one was an outlier."""
    model = offline.model
    nodes, count = len(model.states), len(offline.z.mean)
    adapts = method != "offline"
    shrink = np.minimum(1, np.where(model.signed, 1.0, _WIDEST) / offline.z.std) * adapts
    belief = stack(
        Gaussian(offline.start_c, _unseen(nodes) / 16),
        Gaussian(offline.z.mean, offline.z.covariance * np.outer(shrink, shrink)),
    )
    drift = np.where(model.signed, noise.gain_drift, noise.drift) * offline.freedom
    drift = drift**2 * model.step_s / DAY_S * adapts
    floor = np.r_[np.full(nodes, -np.inf), np.where(offline.floored, -1.0, -np.inf)]
    process = diagonal(np.insert(drift, [0] * nodes, noise.process, axis=-1))
    in_gap = process + np.pad(_unseen(nodes) * _gap_share(model), (0, count))
    sensors, sensor_noise = np.pad(model.sensors, ((0, 0), (0, count))), np.diag(noise.sensor)
    for k in range(len(stretch)):
        corrected, far = _correct(belief, stretch.measured_c[k], sensors, sensor_noise)
        now = Gaussian(np.maximum(corrected.belief.mean, floor), corrected.belief.covariance)
        yield now, corrected, far
        if stretch.driven[k]:
            belief = _predict(model, method, now, stretch.forcing[k], process)
        else:
            belief = Gaussian(now.mean, now.covariance + in_gap)


def estimate(
    method: str, offline: OfflineFit, noise: Noise, stretch: Stretch, progress: Progress = silent
) -> Estimates:
    """Filter the record by `ekf` or `ukf`; `offline` estimates the temperatures alone."""
    nodes, outliers = len(offline.model.states), 0
    means, stds = np.empty((2, len(stretch), nodes + len(offline.z.mean)))
    for k, (now, _, far) in enumerate(_filtered(method, offline, noise, stretch)):
        means[k], stds[k], outliers = now.mean, now.std, outliers + int(far)
        if k % 200 == 0:
            progress(k, len(stretch))
    last = now.part(slice(nodes, None))
    return Estimates(means[:, :nodes], means[:, nodes:], stds[:, nodes:], last, outliers)
