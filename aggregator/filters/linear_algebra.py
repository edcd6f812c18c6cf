"""Linear algebra on stacks of matrices.

LAPACK and BLAS are called once per matrix, which dominates when there are thousands of 3 x 3
ones. Such stacks are worked entry by entry instead, in Fortran order, so that every NumPy loop
runs along the batch.
"""

import numpy as np

from aggregator.core.arrays import Floats

_MANY = 64
_SMALL = 12


def _are_many(stack: Floats) -> bool:
    return stack.size >= _MANY * stack.shape[-1] * stack.shape[-2]


def product(left: Floats, right: Floats) -> Floats:
    """The matrix product, pair by pair."""
    if (_are_many(left) or _are_many(right)) and max(*left.shape[-2:], right.shape[-1]) <= _SMALL:
        return np.asarray(np.einsum("...ij,...jk->...ik", left, right, order="F"))
    return left @ right


def apply(matrix: Floats, vector: Floats) -> Floats:
    """The matrix-vector product, pair by pair."""
    return product(matrix, vector[..., None])[..., 0]


def symmetric(matrix: Floats) -> Floats:
    """The symmetric part: rounding otherwise skews a covariance over a long run."""
    return 0.5 * np.add(matrix, matrix.swapaxes(-1, -2), order="F")


def diagonal(values: Floats) -> Floats:
    """Diagonal matrices (..., n, n) from their diagonals (..., n)."""
    return np.multiply(values[..., None], np.eye(values.shape[-1]), order="F")


def solve(matrix: Floats, right: Floats) -> Floats:
    """matrix⁻¹ right."""
    if matrix.shape[-1] == 1:
        return right / matrix
    return np.asarray(np.linalg.solve(matrix, right), dtype=float)


def root(covariance: Floats) -> Floats:
    """The lower triangular L with L Lᵀ = covariance, which may be singular.

    A direction with no variance left, or a negative amount through rounding, gets a zero column.
    """
    if not _are_many(covariance) or covariance.shape[-1] > _SMALL:
        try:
            return np.asarray(np.linalg.cholesky(covariance), dtype=float)
        except np.linalg.LinAlgError:
            pass  # only semi-definite, which the loop below allows
    lower = np.zeros(covariance.shape, order="F")
    for j in range(covariance.shape[-1]):
        column = covariance[..., j:, j]
        for k in range(j):
            column = column - lower[..., j:, k] * lower[..., j, k, None]
        pivot = column[..., :1]
        alive = pivot > 1e-14 * np.abs(covariance[..., j, j, None])
        lower[..., j:, j] = column / np.sqrt(np.where(alive, pivot, np.inf))
    return lower
