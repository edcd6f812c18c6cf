"""Runs a device filter along a whole log, with its block and noise levels taken from the data."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.filters.kalman import Gaussian
from aggregator.identification.device.filters import Block, FilterState, Tuning, learn
from aggregator.identification.device.log import DeviceLog, Windows
from aggregator.identification.device.model import physical
from aggregator.identification.record import sensor_variance

FEWEST_WINDOWS = 12
_MOST_BLOCKS = 12_000  # bounds the time that a very long log takes
_MOST_PHASES = 12
_PRIOR_BLOCKS = 5  # the batch fit starts the filter with the weight of this many blocks
_MISFIT = 0.03


@dataclass(frozen=True)
class Plan:
    """How to filter a log."""

    block: int  # steps between the readings that an update compares
    process_variance: float  # °C² over a block
    sensor_variance: float  # °C² a reading


@dataclass(frozen=True)
class Track:
    """The belief about the rates after each block, within their physical bounds."""

    steps: Ints  # (blocks,): the last step that each belief has seen
    rates: Gaussian
    residual_c: Floats  # (blocks,)

    def at(self, step: int) -> Gaussian:
        block = max(int(np.searchsorted(self.steps, step, side="right")) - 1, 0)
        return Gaussian(self.rates.mean[block], self.rates.covariance[block])


def plan_for(log: DeviceLog, split: int) -> Plan:
    """Short blocks if the model fits the device; blocks of one hour if it does not.

    Short blocks are efficient, and unbiased under a thermostat's feedback. But a real house has
    lags and slow gains, and a model fitted to its next few minutes forecasts its next hour badly.
    Each piece of the log is judged alone, so that a device that changes is not taken for a misfit.
    """
    usable = np.flatnonzero(log.usable[: split + 1])
    pieces = int(np.clip(len(usable) // (20 * log.horizon), 1, 5))
    parts = [slice(piece[0], piece[-1] + 1) for piece in np.array_split(usable, pieces)]

    if min(len(Windows(log, 1, part)) for part in parts) < FEWEST_WINDOWS:
        parts = [slice(split + 1)]

    @cache
    def fitted(steps: int) -> list[tuple[slice, Windows, Floats]]:
        sets = [(part, Windows(log, steps, part)) for part in parts]
        return [(part, each, each.fit()) for part, each in sets if len(each) >= FEWEST_WINDOWS]

    def process(steps: int) -> float:
        left = [
            (np.mean(each.residual_c(rates) ** 2), sensor * (1 + (1 - rates[0]) ** (2 * steps)))
            for _, each, rates in fitted(steps)
        ]
        variances = [max(total - noise, 0.05 * total, 1e-12) for total, noise in left]
        return float(np.median(variances)) if variances else np.nan

    readings = [(log.temperature_c[part], each.forecast_c(rates)) for part, each, rates in fitted(1)]
    sensor = float(np.median([sensor_variance(seen_c, seen_c - next_c) for seen_c, next_c in readings]))
    block = min(-(-len(log.on) // _MOST_BLOCKS), log.horizon)
    block = block if fitted(block) else 1
    variance = process(block)
    # A block should gather more process noise than its two readings add. But the thermostat answers
    # that noise, so a block that spans whole cycles would shrink the gain.
    switches = np.nansum(np.abs(np.diff(log.on[:split, :1], axis=0)))
    longest = min(log.horizon / 3, len(usable) / max(switches, 1))
    while variance < 2 * sensor and 2 * block <= longest and (longer := process(2 * block)) > 0:
        block, variance = 2 * block, longer
    patterns = [
        _pattern(log, part, block, windows.forecast_c(rates)) for part, windows, rates in fitted(block)
    ]
    if np.median(patterns) > _MISFIT and (hour := process(log.horizon)) > 0:
        return Plan(log.horizon, hour, sensor)
    return Plan(block, variance, sensor)


def _pattern(log: DeviceLog, part: slice, block: int, forecast_c: Floats) -> float:
    """The share of the residuals' variance that the past explains, beyond chance. White noise gives 0.

    The past is the last hour's inputs and residuals, except the residual that shares a reading.
    """
    residual_c = log.temperature_c[part] - forecast_c
    lags = np.unique(np.geomspace(1, max(log.horizon // block, 2), 5).round().astype(int)) * block
    now = np.arange(block + lags[-1] + 1, len(residual_c))
    on = log.on[part]
    past = [residual_c[now - lag - 1] for lag in lags] + [on[now - block - lag] for lag in (1, *lags)]
    table = np.column_stack([np.ones(len(now)), on[now - block], *past, residual_c[now]])
    table = table[np.isfinite(table).all(-1)]
    if len(table) < 3 * block * table.shape[1] or (total := np.sum(table[:, -1] ** 2)) < 1e-8 * len(table):
        return 0.0
    explained = table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return float(np.sum(explained**2) / total - (block + 1) / 2 * table.shape[1] / len(table))


def batch_start(log: DeviceLog, split: int, plan: Plan) -> Gaussian:
    """The least-squares fit to whole blocks before `split`, as a weak prior."""
    windows = Windows(log, plan.block, slice(split + 1))
    rates = windows.fit()
    move_c = float(np.sqrt(np.nanmean(np.diff(log.temperature_c[: split + 1]) ** 2))) + 1e-6
    # Where the log says nothing, a rate is still within reach of what the temperature does.
    widest = np.r_[rates[0] + 0.01 / log.horizon, np.abs(rates[1:]) + 3 * move_c]
    widest[-1] += widest[0] * np.nanmax(np.abs(log.outside_c - log.temperature_c)[: split + 1])
    weight = _PRIOR_BLOCKS / (np.mean(windows.residual_c(rates) ** 2) + plan.process_variance)
    scale = np.outer(widest, widest)
    values, axes = np.linalg.eigh(weight * windows.information(rates) * scale)
    return Gaussian(rates, (axes / (1 + np.maximum(values, 0))) @ axes.T * scale)


def track(log: DeviceLog, method: str, plan: Plan, prior: Gaussian, split: int) -> Track:
    """Filter the whole log, with a block ending exactly at `split`.

    One filter would use only every block-th reading. So several run as a batch, each starting a
    few steps before the last, and their beliefs are averaged.
    """
    block, steps = plan.block, len(log.on)
    lags = np.unique(np.linspace(0, block, min(block, _MOST_PHASES), endpoint=False).astype(int))
    ends = np.arange(split % block, steps, block)
    temperature_c, outside_c, on = (
        np.concatenate([np.full((2 * block, *each.shape[1:]), np.nan), each])
        for each in (log.temperature_c, log.outside_c, log.on)
    )
    known = FilterState.from_prior(Gaussian(np.tile(prior.mean, (len(lags), 1)), prior.covariance))
    tuning = Tuning(log.step_s, np.full(len(lags), plan.process_variance), plan.sensor_variance)
    span = np.arange(block, 2 * block + 1)[:, None] - lags
    means, covariances, residuals = [], [], []
    for end in ends:
        rows = end + span
        taken = Block(temperature_c[rows[0]], temperature_c[rows[-1]], outside_c[rows[:-1]], on[rows[:-1]])
        known, residual_c = learn(method, known, taken, tuning)
        means.append(known.mean[:, :-1].mean(0))
        covariances.append(known.covariance[:, :-1, :-1].mean(0))
        residuals.append(residual_c[0])
    free = Gaussian(np.array(means), np.array(covariances))
    return Track(ends, Gaussian(physical(free, *log.bounds()), free.covariance), np.array(residuals))
