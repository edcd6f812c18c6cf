"""What device logs and building records share: a regular clock, a split, and a score."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from aggregator.core.arrays import Bools, Floats

HORIZON_S = 3600.0
FITTED_SHARE = 0.7


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """A file on a regular clock. Inputs hold from their step to the next, and NaN is a gap."""

    name: str
    step_s: float
    origin: datetime | None = None  # the first step's date, if the file has dates
    rows_used: int = 0
    notes: tuple[str, ...] = ()  # what was read, and what was dropped
    warnings: tuple[str, ...] = ()

    @property
    def horizon(self) -> int:
        """The steps in a forecast: the nearest to one hour."""
        return max(1, round(HORIZON_S / self.step_s))


@dataclass(frozen=True)
class Score:
    """Errors of a forecast and of "no change", over the same windows. NaN if there are none."""

    forecast_rmse_c: float
    persistence_rmse_c: float
    windows: int

    @property
    def ratio(self) -> float:
        return self.forecast_rmse_c / self.persistence_rmse_c if self.persistence_rmse_c > 0 else np.nan

    def warnings(self) -> list[str]:
        if not self.windows:
            return ["The last 30% holds no whole hour, so the fit is untested. Give a longer file."]
        if self.ratio < 1:
            return []
        return [
            f'The forecast is no better than "no change" ({self.forecast_rmse_c:.3g} against '
            f"{self.persistence_rmse_c:.3g} °C). Do not rely on these parameters."
        ]


def split_of(usable: Bools) -> int:
    """The step at which fitting ends and scoring begins: 70% of the usable steps lie before it."""
    steps = np.flatnonzero(usable)
    return int(steps[int(FITTED_SHARE * len(steps))])


def score(measured_c: Floats, forecast_c: Floats, horizon: int, split: int) -> Score:
    """Score the forecasts that start at or after `split`. `forecast_c[k]` was made at k - horizon."""
    start_c, end_c = measured_c[split:-horizon], measured_c[split + horizon :]
    error_c, change_c = forecast_c[split + horizon :] - end_c, end_c - start_c
    whole = np.isfinite(error_c + change_c)
    if not whole.any():
        return Score(np.nan, np.nan, 0)
    forecast, persistence = (float(np.sqrt(np.mean(each[whole] ** 2))) for each in (error_c, change_c))
    return Score(forecast, persistence, int(whole.sum()))


def sensor_variance(temperature_c: Floats, residual_c: Floats) -> float:
    """A reading's error variance, from its rounding step or from one-step residuals.

    An error in one reading enters two neighbouring residuals with opposite signs.
    """
    pairs = residual_c[1:] * residual_c[:-1]
    pairs = pairs[np.isfinite(pairs)]
    moves = np.abs(np.diff(temperature_c))
    moves = moves[moves > 1e-9]
    rounding_c = np.quantile(moves, 0.01) if len(moves) else 0.0
    return float(max(-pairs.mean() if len(pairs) else 0.0, rounding_c**2 / 12, 1e-12))
