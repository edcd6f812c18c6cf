"""Random streams. Each purpose has its own at each step, so no setting disturbs another's draws."""

from zlib import crc32

import numpy as np

from aggregator.core.arrays import Floats


def stream(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """The warm-up's steps are negative."""
    return np.random.default_rng([seed, crc32(purpose.encode()), step % 2**32])


def unit_noise(rng: np.random.Generator, count: int, tail_dof: float | None) -> Floats:
    """Mean 0 and variance 1: normal, or Student's t."""
    if tail_dof is None:
        return rng.standard_normal(count)
    return rng.standard_t(tail_dof, count) * np.sqrt(1 - 2 / tail_dof)
