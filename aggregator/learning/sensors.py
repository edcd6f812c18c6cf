"""Telling from reported temperatures how their sensors round them."""

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats

# Judgements, fitted to no data.
_FEWEST_ROWS = 10
_FEWEST_MOVES = 5
_SURE_MOVES = 50  # which show rounding even if no sample repeats
_TOLERANCE = 0.02  # of a step, since a reading in °F may have been rounded again in °C


def rounding_step(temperature_c: Floats) -> float | None:
    """The step of which every change is a multiple: 0 if there is none, and None if it cannot be told."""
    changes = np.abs(temperature_c[1:] - pd.DataFrame(temperature_c).ffill().to_numpy()[:-1])
    changes = changes[~np.isnan(changes)]
    moves = changes[changes > 1e-9]
    if len(moves) < _FEWEST_MOVES or len(temperature_c) < _FEWEST_ROWS:
        return None
    multiples = moves / moves.min()
    whole = np.abs(multiples - np.round(multiples)).max() < _TOLERANCE
    return float(moves.min()) if whole and (len(moves) < len(changes) or len(moves) > _SURE_MOVES) else 0.0
