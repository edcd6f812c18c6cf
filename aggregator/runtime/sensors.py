"""What sensors do to reported temperatures: glitches, and rounding."""

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats


def without_glitches(temperature_c: Floats, widest_c: Floats) -> Floats:
    """Blank each reading that lies further than `widest_c` from every neighbour in time that it has."""
    if not (np.fmax.reduce(temperature_c) - np.fmin.reduce(temperature_c) > widest_c).any():
        return temperature_c
    jump = np.abs(np.diff(temperature_c, axis=0))
    far, near = (np.pad(flags, ((1, 1), (0, 0))) for flags in (jump > widest_c, jump <= widest_c))
    return np.where((far[:-1] | far[1:]) & ~near[:-1] & ~near[1:], np.nan, temperature_c)


def rounding_step(temperature_c: Floats) -> float | None:
    """The step of which every change is a multiple: 0 if there is none, and None if it cannot be told."""
    some_c = temperature_c[:, :500]
    changes = np.abs(some_c[1:] - pd.DataFrame(some_c).ffill().to_numpy()[:-1])
    changes = changes[~np.isnan(changes)]
    moves = changes[changes > 1e-9]
    if len(moves) < 5 or len(temperature_c) < 10:
        return None
    multiples = moves / moves.min()
    whole = np.abs(multiples - np.round(multiples)).max() < 0.02
    return float(moves.min()) if whole and (len(moves) < len(changes) or len(moves) > 50) else 0.0
