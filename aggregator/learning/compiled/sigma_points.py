"""The unscented transform of a room's filter, compiled (Burger and Moura, eqs. 9 to 14).

The points are drawn once, and carried through all steps up to the next evidence. So a stretch of steps
costs one Cholesky factor. Only the two temperatures move, so only their rows of the covariance change.

`points` has a row for each entry of the filter. Of n free entries, column j is the mean plus column j of the
factor, column n + j is the mean less that, and column 2n is the mean itself. This is the scaling
α² = 1 / n, κ = 0: points further out would be rooms so fast that their steps are unstable.
"""

import math

import numpy as np

from aggregator.core.arrays import Floats
from formulations.jit import inlined, scratch

# In this order, the simpler models are those that hold all but the first 1 or 4 entries fixed.
SIZE = 7
AIR, GAIN, LEAK, DRIFT, MASS, COUPLING, MASS_RATE = range(SIZE)
POINTS = 2 * SIZE + 2  # one is spare, so that a row fills whole vector registers
_BETA = 2.0  # which is right for a Gaussian
_ANY_ORDER = {"reassoc", "contract"}  # sums may use vector instructions


@inlined(fastmath=_ANY_ORDER)
def _draw_pair(mean: Floats, covariance: Floats, root: Floats, points: Floats, size: int, j: int) -> None:
    """Finish column j of the factor, take it off the later columns, and place its two points."""
    # An entry that is known exactly, or by those before it, has a column of zeros.
    inverse = 1 / root[j, j] if root[j, j] > 1e-14 * abs(covariance[j, j]) else 0.0
    for a in range(j + 1, size):
        for b in range(j + 1, a + 1):
            root[a, b] -= root[a, j] * root[b, j] * inverse
    scale = math.sqrt(inverse)  # for which the next column need not wait
    for a in range(j, size):
        root[a, j] *= scale
        points[a, j] = mean[a] + root[a, j]
        points[a, size + j] = mean[a] - root[a, j]


@inlined(fastmath=_ANY_ORDER)
def draw(mean: Floats, covariance: Floats, root: Floats, points: Floats, size: int) -> None:
    """Fill the lower triangle of `root` with the covariance's factor, and place the points."""
    for a in range(size):
        for b in range(a + 1):
            root[a, b] = covariance[a, b]
    for a in range(SIZE):
        for j in range(2 * size + 2):
            points[a, j] = mean[a]
    # The compiler would not unroll a loop over these, and the filter would take half as long again.
    _draw_pair(mean, covariance, root, points, size, AIR)
    if size > GAIN:
        _draw_pair(mean, covariance, root, points, size, GAIN)
        _draw_pair(mean, covariance, root, points, size, LEAK)
        _draw_pair(mean, covariance, root, points, size, DRIFT)
    if size > MASS:
        _draw_pair(mean, covariance, root, points, size, MASS)
        _draw_pair(mean, covariance, root, points, size, COUPLING)
        _draw_pair(mean, covariance, root, points, size, MASS_RATE)


@inlined(fastmath=_ANY_ORDER)
def step(points: Floats, size: int, on: float, ambient_c: float) -> None:
    """The step of `devices.room`, in coordinates in which it is linear in each rate."""
    for j in range(2 * size + 2):
        mass_gap_c = points[MASS, j] - points[AIR, j]
        points[AIR, j] += (
            points[COUPLING, j] * mass_gap_c
            + points[LEAK, j] * (ambient_c - points[AIR, j])
            + points[GAIN, j] * on
            + points[DRIFT, j]
        )
        points[MASS, j] -= points[MASS_RATE, j] * mass_gap_c


@inlined(fastmath=_ANY_ORDER)
def mean_of(points: Floats, size: int, a: int) -> float:
    centre = points[a, 2 * size]
    total = 0.0
    for j in range(2 * size + 2):
        total += points[a, j] - centre
    return centre + total / 2


@inlined(fastmath=_ANY_ORDER)
def covariance_of(points: Floats, size: int, mean: Floats, a: int, b: int) -> float:
    """Taken about the central point, so that no weight is negative."""
    centre_a = points[a, 2 * size]
    centre_b = points[b, 2 * size]
    total = 0.0
    for j in range(2 * size + 2):
        total += (points[a, j] - centre_a) * (points[b, j] - centre_b)
    return total / 2 + (_BETA - 1 / size) * (mean[a] - centre_a) * (mean[b] - centre_b)


@inlined(fastmath=_ANY_ORDER)
def _gather_rates(covariance: Floats, root: Floats, points: Floats, size: int, moved: int) -> None:
    """The covariances of a temperature with the rates, which are still where they were drawn."""
    slopes = scratch(SIZE, np.float64)
    for j in range(size):
        slopes[j] = (points[moved, j] - points[moved, size + j]) / 2
    for a in range(size):
        if a != AIR and a != MASS:
            total = 0.0
            for j in range(a + 1):
                total += root[a, j] * slopes[j]
            covariance[a, moved] = covariance[moved, a] = total


@inlined()
def gather(mean: Floats, covariance: Floats, root: Floats, points: Floats, size: int) -> None:
    """Turn the points back into a Gaussian, whose air has its mean and its variance already."""
    mean[MASS] = mean_of(points, size, MASS)
    _gather_rates(covariance, root, points, size, AIR)
    if size > MASS:
        _gather_rates(covariance, root, points, size, MASS)
        covariance[MASS, MASS] = covariance_of(points, size, mean, MASS, MASS)
        covariance[AIR, MASS] = covariance[MASS, AIR] = covariance_of(points, size, mean, AIR, MASS)
