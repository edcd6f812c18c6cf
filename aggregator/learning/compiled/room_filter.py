"""The filter of a room, compiled: an unscented Kalman filter on two temperatures and five rates.

    air'  = air + coupling (mass − air) + leak (ambient − air) + gain on + drift
    mass' = mass + mass_rate (air − mass)

This is the fast path of `learning.device_filters`, and takes the evidence as that does. In each function,
`mean` and `covariance` are one filter's.
"""

import math
from typing import NamedTuple

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.learning.compiled import sigma_points
from aggregator.learning.compiled.sigma_points import (
    AIR,
    COUPLING,
    DRIFT,
    GAIN,
    MASS,
    MASS_RATE,
    POINTS,
    SIZE,
)
from aggregator.learning.observations import (
    BOUND_STEPS,
    DISOBEDIENCE,
    EDGE_BLUR,
    OUTLIER,
    UNBOUNDED_C,
    UNKNOWN_VARIANCE,
    LoadContext,
    Observations,
    Path,
)
from formulations.jit import inlined, scratch, threaded
from formulations.thermostat import deciding_edge

_IF_HEARD, _IN_ANY_CASE = range(2)  # the rows of a relay's bounds
_ROOT_TWO_PI = 2.5066282746310002
_PEAK_DENSITY = 0.3989422804014327  # of a standard normal
# Judgements, fitted to no data.
_TIMING = 0.06  # the spread of where in a row its run time lay, by its effect on a house with mass
_DRIFT_AFTER_OUTLIER = 0.02  # of the gain, so that a lasting change is followed in the end
_MOST_MASS_VARIANCE = 0.1  # °C², that a gap in the reports adds
_RATE_RANGE = (1e-5, 0.9)  # per step, which keeps the model stable while it is still far from the truth


class NoiseLevels(NamedTuple):
    """For each filter."""

    process_c: Floats
    sensor_c: Floats
    walk: Floats  # the variance of each rate's walk in a step, as a share of its square; shared by all


class Likelihoods(NamedTuple):
    """`run` adds log likelihoods to these."""

    by_filter: Floats
    by_row: Floats


@inlined()
def _normal_between(low: float, high: float) -> tuple[float, float, float]:
    """A standard normal's probability between two points, and its first two derivatives by the mean."""
    if low >= high:
        return 0.0, 0.0, 0.0
    root = math.sqrt(2.0)
    if low > 0:  # the difference of two small numbers keeps its digits
        chance = (math.erfc(low / root) - math.erfc(high / root)) / 2
    else:
        chance = (math.erfc(-high / root) - math.erfc(-low / root)) / 2
    at_low = math.exp(-low * low / 2) * _PEAK_DENSITY
    at_high = math.exp(-high * high / 2) * _PEAK_DENSITY
    return chance, at_low - at_high, low * at_low - high * at_high


@inlined()
def _correct(mean: Floats, covariance: Floats, score: float, information: float) -> None:
    """`score` and `−information` are the log likelihood's first two derivatives by the air's mean."""
    size = len(covariance)
    with_air = scratch(SIZE, np.float64)
    for a in range(size):
        with_air[a] = covariance[AIR, a]
    for a in range(size):
        mean[a] += with_air[a] * score
        for b in range(size):
            covariance[a, b] -= with_air[a] * with_air[b] * information


@inlined()
def _take_sample(mean: Floats, covariance: Floats, sample_c: float, sensor_c: float, step_c: float) -> float:
    """Returns its log likelihood. One that is far off moves the air, and not the rates."""
    error_c = sample_c - mean[AIR]
    variance = covariance[AIR, AIR] + sensor_c**2 + 1e-14
    penalty = 0.0
    if abs(error_c) - step_c / 2 > OUTLIER * math.sqrt(variance):
        covariance[AIR, AIR] += error_c**2
        if len(covariance) > DRIFT:
            covariance[DRIFT, DRIFT] += (_DRIFT_AFTER_OUTLIER * mean[GAIN]) ** 2
        variance += error_c**2
        penalty = OUTLIER**2 / 2
    sigma = math.sqrt(variance)
    if step_c > 1e-3 * sigma:
        chance, slope, curve = _normal_between((error_c - step_c / 2) / sigma, (error_c + step_c / 2) / sigma)
        _correct(
            mean, covariance, slope / chance / sigma, ((slope / chance) ** 2 - curve / chance) / variance
        )
        return math.log(chance / step_c) - penalty
    _correct(mean, covariance, error_c / variance, 1 / variance)
    if not sensor_c and not step_c:  # exact, with no trace of rounding
        mean[AIR] = sample_c
        for a in range(len(covariance)):
            covariance[AIR, a] = covariance[a, AIR] = 0.0
    return -(error_c**2) / variance / 2 - math.log(_ROOT_TWO_PI * sigma) - penalty


@inlined()
def _clear(bounds: Floats) -> None:
    for row in range(2):
        bounds[row, 0] = -UNBOUNDED_C
        bounds[row, 1] = UNBOUNDED_C


@inlined()
def _narrow(bounds: Floats, error_c: float, above: bool) -> None:
    bounds[0] = max(bounds[0], error_c if above else -UNBOUNDED_C)
    bounds[1] = min(bounds[1], UNBOUNDED_C if above else error_c)


@inlined()
def _note_relay(
    bounds: Floats, air_c: float, was_on: bool, on: bool, sent_edge: float, empty_c: float, span_c: float
) -> None:
    """Narrow the bounds on the air's error by a load's choice of mode. `sent_edge` is a SOC, or NaN."""
    above = (not on) == (span_c > 0)  # a load that is off has more charge than the edge
    if not math.isnan(sent_edge):
        _narrow(bounds[_IF_HEARD], empty_c + sent_edge * span_c - air_c, above)
        if on != was_on:
            _narrow(bounds[_IN_ANY_CASE], empty_c + sent_edge * span_c - air_c, above)
    if on == was_on:
        for row in range(2):
            _narrow(bounds[row], empty_c + deciding_edge(was_on, 0.0, 1.0) * span_c - air_c, above)


@inlined()
def _take_bounds(mean: Floats, covariance: Floats, bounds: Floats, blur: float, miss_rate: float) -> float:
    """Use up the relay's bounds, whose edges have the variance `blur`. Returns their log likelihood."""
    variance = covariance[AIR, AIR] + blur
    nearest_c = max(min(-bounds[_IF_HEARD, 0], bounds[_IF_HEARD, 1]), 0.0)
    informative = nearest_c**2 < OUTLIER**2 * variance
    chance = DISOBEDIENCE
    slope = curve = 0.0
    if informative:
        sigma = math.sqrt(variance)
        for row in range(2):
            share = (1 - DISOBEDIENCE) * (miss_rate if row == _IN_ANY_CASE else 1 - miss_rate)
            part = _normal_between(bounds[row, 0] / sigma, bounds[row, 1] / sigma)
            chance += share * part[0]
            slope += share * part[1]
            curve += share * part[2]
        if covariance[AIR, AIR] > 0:
            information = max((slope / chance) ** 2 - curve / chance, -1.0)
            _correct(mean, covariance, slope / chance / sigma, information / variance)
    _clear(bounds)
    return math.log(chance) if informative else 0.0


@inlined()
def _walk(mean: Floats, covariance: Floats, walk: Floats, steps: int) -> None:
    for a in range(len(covariance)):
        covariance[a, a] += steps * walk[a] * mean[GAIN if a == DRIFT else a] ** 2


@inlined()
def _bounds_are_due(rows: Observations, k: int, i: int, weather: int, end: int, was_on: float) -> bool:
    """Whether the relay's bounds must be used before row k, however few steps they cover."""
    if k >= end - 1:
        return True
    missing = math.isnan(rows.on[k, i] + rows.ambient_c[k, weather])
    return missing or abs(rows.on[k, i] - was_on) > 0.5 or not math.isnan(rows.temperature_c[k, i])


@inlined()
def _pass_unseen(mean: Floats, covariance: Floats, steps: int) -> None:
    """Steps pass in which the load may have done anything."""
    before = max(covariance[AIR, AIR], 0.0)
    widened = (math.sqrt(before) + steps * abs(mean[GAIN])) ** 2
    covariance[AIR, AIR] = max(min(widened, UNKNOWN_VARIANCE), before)
    if len(covariance) > MASS:
        followed = min(steps * mean[MASS_RATE], 1.0)
        covariance[MASS, MASS] += min(covariance[AIR, AIR] - before, _MOST_MASS_VARIANCE) * followed**2


@inlined()
def _timing_variance(mean: Floats, on: float, switched: bool, row_steps: int) -> float:
    """A relay may have changed at any time within the step, or if its mode is a guess, within the row."""
    guessed = on * (1 - on) > 0
    return (switched / 12 + guessed * (_TIMING * mean[COUPLING]) ** 2 * row_steps**3) * mean[GAIN] ** 2


@inlined()
def _keep_stable(mean: Floats) -> None:
    mean[COUPLING] = min(max(mean[COUPLING], -mean[MASS_RATE]), _RATE_RANGE[1])
    mean[MASS_RATE] = min(max(mean[MASS_RATE], _RATE_RANGE[0]), _RATE_RANGE[1])


@inlined()
def _filter_rows(
    size: int,
    mean: Floats,
    covariance: Floats,
    place: int,
    i: int,
    rows: Observations,
    loads: LoadContext,
    noise: NoiseLevels,
    fit: Likelihoods,
    path: Path,
) -> None:
    """Take the filter at this `place` through the new rows in column i."""
    span_c = loads.span_c[i]
    empty_c = loads.setpoint_c[i] - span_c / 2
    weather = i if rows.ambient_c.shape[1] > 1 else 0
    zone = loads.zone[i] if rows.band.shape[1] > 1 else 0
    process_variance = noise.process_c[place] ** 2
    sensor_c = noise.sensor_c[place]
    too_vague = span_c**2 / 4 + (loads.sensor_step_c + sensor_c) ** 2  # a variance that locates nothing
    bounds = scratch((2, 2), np.float64)
    _clear(bounds)
    bound_steps = 0
    root = scratch((SIZE, SIZE), np.float64)
    points = scratch((SIZE, POINTS), np.float64)
    carried = 0  # the steps since the points were drawn. Until they are gathered, only the air is up to date.
    added_variance = 0.0  # by the noise of those steps
    total_fit = fit.by_filter[place]
    was_on = loads.was_on[i]
    held = loads.held[i]
    if loads.gap[i]:
        _pass_unseen(mean, covariance, loads.gap[i])
        was_on = math.nan
    due = _bounds_are_due(rows, loads.first[i], i, weather, loads.end[i], was_on)

    for k in range(loads.first[i], loads.end[i]):
        on = rows.on[k, i]
        ambient_c = rows.ambient_c[k, weather]
        sample_c = rows.temperature_c[k, i]
        switched = abs(on - was_on) > 0.5
        missing = math.isnan(on + ambient_c)
        located = covariance[AIR, AIR] < too_vague
        row_fit = 0.0

        both_sure = on * (1 - on) == 0 and was_on * (1 - was_on) == 0
        if both_sure and located and k >= loads.relay_from[i] and held >= loads.lockout[int(was_on > 0), i]:
            low = rows.band[k, zone, 0] if loads.responsive[i] else 0.0
            high = rows.band[k, zone, 1] if loads.responsive[i] else 1.0
            _note_relay(
                bounds, mean[AIR], was_on > 0, on > 0, deciding_edge(was_on > 0, low, high), empty_c, span_c
            )
        blur = (EDGE_BLUR * mean[GAIN]) ** 2 + process_variance * bound_steps / 2
        bound_steps += 1
        if due:
            row_fit = _take_bounds(mean, covariance, bounds, blur, loads.miss_rate)
            bound_steps = 0
        due = bound_steps + 1 >= BOUND_STEPS or _bounds_are_due(rows, k + 1, i, weather, loads.end[i], on)

        if missing:
            _pass_unseen(mean, covariance, np.int64(1))
        else:
            if not carried:
                sigma_points.draw(mean, covariance, root, points, size)
            sigma_points.step(points, size, on, ambient_c)
            carried += 1
            added_variance += process_variance + _timing_variance(mean, on, switched, loads.row_steps)
            mean[AIR] = sigma_points.mean_of(points, size, AIR)
            covariance[AIR, AIR] = sigma_points.covariance_of(points, size, mean, AIR, AIR) + added_variance
            if due or not math.isnan(sample_c):
                sigma_points.gather(mean, covariance, root, points, size)
                _walk(mean, covariance, noise.walk, carried)
                carried = 0
                added_variance = 0.0
        if not math.isnan(sample_c):
            if not located:  # the mass is near wherever the air turns out to be
                mean[MASS] = min(max(mean[MASS], sample_c - abs(span_c)), sample_c + abs(span_c))
            row_fit += located * _take_sample(mean, covariance, sample_c, sensor_c, loads.sensor_step_c)
        if size > MASS:
            _keep_stable(mean)

        held = held + 1 if on == was_on else 1
        was_on = on
        total_fit += row_fit
        fit.by_row[k] += row_fit
        if path.traced[place] and covariance[AIR, AIR] < too_vague:
            path.temperature_c[k, i] = mean[AIR]
            path.spread_c[k, i] = math.sqrt(max(covariance[AIR, AIR], 0.0))
    fit.by_filter[place] = total_fit


@inlined()
def _run_each(
    size: int,
    means: Floats,
    triangles: Floats,
    column: Ints,
    rows: Observations,
    loads: LoadContext,
    noise: NoiseLevels,
    fit: Likelihoods,
    path: Path,
) -> None:
    """Each filter in turn is unpacked onto the stack, and packed again. It has `size` free entries."""
    mean = scratch(SIZE, np.float64)
    covariance = scratch((size, size), np.float64)
    for place in range(len(column)):
        if loads.first[column[place]] < loads.end[column[place]]:
            for a in range(SIZE):
                mean[a] = means[place, a]
            for a in range(size):
                for b in range(a + 1):
                    covariance[a, b] = covariance[b, a] = triangles[place, a * (a + 1) // 2 + b]
            _filter_rows(size, mean, covariance, place, column[place], rows, loads, noise, fit, path)
            for a in range(SIZE):
                means[place, a] = mean[a]
            for a in range(size):
                for b in range(a + 1):
                    triangles[place, a * (a + 1) // 2 + b] = covariance[a, b]


@threaded()
def run(
    means: Floats,
    triangles: Floats,
    column: Ints,
    rows: Observations,
    loads: LoadContext,
    noise: NoiseLevels,
    fit: Likelihoods,
    path: Path,
) -> None:
    """Take each filter through the new rows in its `column`, in place. Covariances are lower `triangles`."""
    # A literal is compiled for by value, so that the loops unroll and the filter stays in registers.
    if triangles.shape[1] == 1:
        _run_each(1, means, triangles, column, rows, loads, noise, fit, path)
    elif triangles.shape[1] == 10:
        _run_each(4, means, triangles, column, rows, loads, noise, fit, path)
    else:
        _run_each(7, means, triangles, column, rows, loads, noise, fit, path)
