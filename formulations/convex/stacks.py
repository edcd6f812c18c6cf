"""Checks and factors for the stacks of small matrices that the convex programs take."""

import numpy as np
from numpy.typing import ArrayLike

from formulations.arrays import Floats


def vectors(name: str, value: ArrayLike) -> Floats:
    """A finite vector, or a stack of them."""
    array = np.asarray(value, dtype=float)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but must be a vector or a stack of them.")
    return stacked(name, array, array.shape[:-1], array.shape[-1:])


def stacked(
    name: str, value: ArrayLike, batch: tuple[int, ...], shape: tuple[int, ...], gaps: bool = False
) -> Floats:
    """One array of `shape` for each member of the batch, which may share it."""
    array = np.asarray(value, dtype=float)
    leading = array.shape[: -len(shape)]
    fits = all(given in (1, full) for given, full in zip(leading[::-1], batch[::-1], strict=False))
    if array.shape[-len(shape) :] != shape or len(leading) > len(batch) or not fits:
        wanted = f"{shape} or {batch + shape}" if batch else f"{shape}"
        raise ValueError(f"{name} has shape {array.shape}, but must have shape {wanted}.")
    if (np.isinf(array) if gaps else ~np.isfinite(array)).any():
        raise ValueError(f"{name} holds a value that is not finite.")
    return array if leading == batch else np.broadcast_to(array, batch + shape)


def square_root(name: str, covariance: Floats) -> Floats:
    """L with L Lᵀ = covariance. Unlike Cholesky's factor, it exists for singular ones too."""
    if covariance.shape[-1] == 1 and covariance.min() >= 0:
        return np.sqrt(covariance)
    size = np.abs(covariance).max(axis=(-2, -1), keepdims=True)
    if (np.abs(covariance - covariance.swapaxes(-1, -2)) > 1e-8 * size).any():
        raise ValueError(f"{name} is not symmetric, as a covariance must be.")
    values, directions = np.linalg.eigh(covariance)
    if (values < -1e-8 * size[..., 0]).any():
        raise ValueError(f"{name} is not positive semidefinite: it has the eigenvalue {values.min():.3g}.")
    # The root of a rounding error is no longer small: it would open a direction that is shut.
    values = np.where(values > 1e-15 * size[..., 0], values, 0.0)
    return directions * np.sqrt(values)[..., None, :]


def times(matrix: Floats, vector: Floats) -> Floats:
    """Matrix-vector products over a stack."""
    return (matrix @ vector[..., None])[..., 0]


def on_simplex(points: Floats) -> Floats:
    """The nearest vectors whose entries are at least 0, and add up to 1."""
    points = points - points.max(axis=-1, keepdims=True)
    excess = np.cumsum(-np.sort(-points, axis=-1), axis=-1) - 1
    level = (excess / np.arange(1, points.shape[-1] + 1)).max(axis=-1, keepdims=True)
    return np.clip(points - level, 0.0, 1.0)


def innovation(
    estimate: Floats, output_matrix: ArrayLike, reading: ArrayLike, name: str, covariance: ArrayLike
) -> tuple[Floats, Floats, Floats]:
    """C, y − C x̂ and the named output covariance, with missing (NaN) outputs cut loose.

    A missing output gets a row of zeros, no residual and unit variance, so it corrects nothing.
    """
    batch, states = estimate.shape[:-1], estimate.shape[-1]
    outputs = np.shape(np.atleast_2d(output_matrix))[-2]
    matrix = stacked("output_matrix", output_matrix, batch, (outputs, states))
    measured = stacked("reading", reading, batch, (outputs,), gaps=True)
    spread = stacked(name, covariance, batch, (outputs, outputs))
    residual = measured - times(matrix, estimate)
    missing = np.isnan(measured)
    if missing.any():
        matrix = np.where(missing[..., None], 0.0, matrix)
        residual = np.where(missing, 0.0, residual)
        spread = np.where(missing[..., None] | missing[..., None, :], np.eye(outputs), spread)
    return matrix, residual, spread
