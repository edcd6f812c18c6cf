"""Random MHSE windows, and their optimum by enumeration. Nothing here shares code with the formulations."""

import itertools
from functools import cache

import numpy as np
from scipy.optimize import linprog

from formulations.window.problem import FAR, MARGIN, Window


def random_window(seed, loads=2, steps=3, lockout=False, **changes):
    """Edges lie within a few σw of the path, so that most mode sequences are plausible."""
    rng = np.random.default_rng(seed)
    increase = rng.random(steps) < 0.5
    threshold = rng.normal(0, 2.5, (loads, steps))
    threshold += 2 * MARGIN * np.sign(threshold)  # a reported start cannot lie within the margin
    reported = rng.random(loads) < 0.3
    least = rng.integers(0, 4, (loads, 2)) * lockout
    was_on = rng.random(loads) < 0.5
    reading = rng.uniform(0, loads, steps) * 1.5
    reading[rng.random(steps) < 0.15] = np.nan
    window = Window(
        decay=rng.uniform(0.9, 1, loads),
        gain=rng.uniform(0.5, 2, loads),
        drift=rng.normal(-0.5, 0.7, (loads, steps)),
        low=np.where(increase, threshold, -12.0),
        high=np.where(increase, 12.0, threshold),
        start=np.where(reported[:, None], 0.0, [-FAR, FAR]),
        anchor=rng.choice([0.3, 1.0]) * ~reported[:, None] * (np.arange(steps) < steps - 1),
        was_on=was_on,
        hold=rng.integers(0, 3, loads) * lockout,
        lockout=least,
        guess=np.zeros((loads, steps), dtype=bool),
        rated=rng.uniform(0.8, 2.5, loads),
        reading=reading,
        past_noise=rng.normal(0, 2, loads) * reported,
        past_error=float(rng.normal()),
        horizon=steps + int(rng.integers(0, 3)),
        m1=1e8,
        m2=1.0,
        m3=float(rng.choice([1, 3, 8])),
        m5=float(rng.choice([0, 1, 5])),
        m6=float(rng.choice([0, 1, 5])),
    )._replace(**changes)
    guess = [thermostat(window, i, np.zeros(steps)) for i in range(loads)]
    return window._replace(guess=np.array(guess))


def thermostat(window, i, x):
    """The modes that one load's thermostat gives along the temperatures x."""
    on, wait, modes = bool(window.was_on[i]), int(window.hold[i]), []
    for j, value in enumerate(x):
        if wait <= 0 and (value >= window.high[i, j] if on else value <= window.low[i, j]):
            on = not on
            wait = window.lockout[i, int(on)]
        wait -= 1
        modes.append(on)
    return modes


def _least_absolute(terms, bounds):
    """min Σ weight |row·x + constant|, as a linear program."""
    weights, rows, constants = (np.array(part, dtype=float) for part in zip(*terms, strict=True))
    slack = -np.eye(len(terms))
    found = linprog(
        np.r_[np.zeros(len(bounds)), weights],
        A_ub=np.block([[rows, slack], [-rows, slack]]),
        b_ub=np.r_[-constants, constants],
        bounds=[*bounds, *[(0, None)] * len(terms)],
    )
    return found.fun if found.status == 0 else np.inf


def load_cost(window, i, modes):
    steps, bounds = len(modes), []
    on, wait = bool(window.was_on[i]), int(window.hold[i])
    for j, mode in enumerate(modes):
        low, high = window.start[i] if j == 0 else (-FAR, FAR)
        edge = window.high[i, j] if on else window.low[i, j]
        if wait > 0 and mode != on:
            return np.inf
        if wait <= 0:
            low, high = (low, min(high, edge - MARGIN)) if mode else (max(low, edge + MARGIN), high)
        if low > high:
            return np.inf
        bounds.append((low, high))
        wait = (wait if mode == on else window.lockout[i, int(mode)]) - 1
        on = mode
    unit = np.eye(steps)
    noise = [
        (unit[j + 1] - window.decay[i] * unit[j], -window.gain[i] * modes[j] - window.drift[i, j])
        for j in range(steps - 1)
    ]
    mean = (
        sum((row for row, _ in noise), 0 * unit[0]),
        window.past_noise[i] + sum(constant for _, constant in noise),
    )
    terms = [(window.m2, *each) for each in noise] + [(window.m5 / window.horizon, *mean)]
    return _least_absolute(terms + [(window.anchor[i, j], unit[j], 0) for j in range(steps)], bounds)


def meter_cost(window, modes):
    miss = np.nan_to_num(window.reading - window.rated @ np.array(modes, dtype=float))
    if window.m1 > 1e6:
        return window.m3 * np.abs(miss).sum() + window.m6 / window.horizon * abs(
            window.past_error + miss.sum()
        )
    unit = np.eye(len(miss))
    terms = [(window.m3, row, 0) for row in unit] + [
        (window.m1, row, -each) for row, each in zip(unit, miss, strict=True)
    ]
    return _least_absolute(
        [*terms, (window.m6 / window.horizon, unit.sum(0), window.past_error)], [(None, None)] * len(miss)
    )


def optimum(window):
    loads, steps = window.low.shape
    sequences = list(itertools.product([False, True], repeat=steps))
    costs = [
        {modes: cost for modes in sequences if (cost := load_cost(window, i, modes)) < np.inf}
        for i in range(loads)
    ]
    return min(
        sum(own[modes] for own, modes in zip(costs, choice, strict=True)) + meter_cost(window, choice)
        for choice in itertools.product(*costs)
    )


@cache
def bank():
    """Windows with known optima: plain ones, ones with lockout, and one where m1 is soft."""
    windows = [random_window(seed, 3, 4, lockout=seed % 2 == 1) for seed in range(8)]
    return [(window, optimum(window)) for window in [*windows, random_window(8, m1=0.7)]]
