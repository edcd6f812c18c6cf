"""What reports reveal after the fact: the meters' errors, the model's drift, and missed broadcasts."""

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.devices.thermostat import held_after, is_locked, next_mode

_METER_MEMORY = 2000  # steps
_DRIFT_MEMORY = 270  # short, so that errors from before the parameters were learnt fade
_DRIFT_BLOCK = 45  # the drift that matters is that over half the time between reports
_OUTLIER = 6.0  # standard deviations: the most that one glitch may count for
_ENOUGH = 8  # values whose median can be trusted


def _median(values: Floats) -> Floats:
    """Down each column, ignoring NaN; 0 where there is nothing else."""
    seen = (~np.isnan(values)).sum(axis=0)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), seen[None] // 2, axis=0)[0])


class MeterErrors(Stateful):
    """Each meter's bias and spread, and the autocorrelation that all share."""

    saved = {"sums": "_sums"}

    def __init__(self, prior_kw: Floats, trust: float) -> None:
        """`prior_kw` counts for as much as `trust` readings."""
        self._prior_kw, self._trust = prior_kw, trust
        self._sums = np.zeros((5, len(prior_kw)))

    def update(self, error_kw: Floats) -> None:
        """Errors of shape (steps, substations), NaN where unknown."""
        bias_kw, noise_kw, _ = self.learnt()
        if len(error_kw) >= _ENOUGH:
            bias_kw = _median(error_kw)
            noise_kw = np.maximum(noise_kw, 1.5 * _median(np.abs(error_kw - bias_kw)))
        widest_kw = _OUTLIER * np.maximum(noise_kw, 0.1)
        error_kw = np.clip(error_kw, bias_kw - widest_kw, bias_kw + widest_kw)
        seen, change = ~np.isnan(error_kw), np.diff(error_kw, axis=0)
        self._sums *= np.exp(-seen.sum(axis=0) / _METER_MEMORY)
        self._sums += [
            np.nansum(terms, axis=0) for terms in (seen, error_kw, error_kw**2, ~np.isnan(change), change**2)
        ]

    def learnt(self) -> tuple[Floats, Floats, float]:
        """Bias and standard deviation by substation, and the correlation from one step to the next."""
        count, total, squares, pairs, changes = self._sums
        known = (count > 1) & (squares > 1e-12)
        if not known.any():
            return 0 * total, np.sqrt(self._trust * self._prior_kw**2 / (self._trust + count)), 0.0
        n = np.maximum(count, 1)
        mean, power = total / n, np.maximum(squares / n, 1e-12)
        spread = np.maximum(power - mean**2, 1e-12)
        rough = self._correlation(changes, pairs, spread, known)
        # A bias is believed only as far as the means stand out from what chance would give.
        chance = spread * np.minimum((1 + rough) / (1 - rough) / n, 1)
        excess = max(
            np.mean(((mean**2 - chance) / power)[known])
            - 2 * np.mean((chance / power)[known]) / np.sqrt(known.sum()),
            0,
        )
        bias = mean * excess * power / (excess * power + chance)
        spread = spread + (mean - bias) ** 2
        variance = (count * spread + self._trust * self._prior_kw**2) / (count + self._trust)
        return bias, np.sqrt(variance), self._correlation(changes, pairs, spread, known)

    @staticmethod
    def _correlation(changes: Floats, pairs: Floats, spread: Floats, known: np.ndarray) -> float:
        """From E[(v[k+1] − v[k])²] = 2σ²(1 − ρ). A value within chance of 0 is 0."""
        count = pairs[known].sum()
        found = 1 - (changes / spread)[known].sum() / (2 * count) if count else 0.0
        return float(min(found, 0.995)) if found * np.sqrt(count) > 3 else 0.0


class Drift(Stateful):
    """Each load's effective process noise: what explains its forecast errors, the model's faults included."""

    saved = {"sums": "_sums"}

    def __init__(self, prior_c: Floats) -> None:
        self._prior_c = np.maximum(prior_c, 1e-5)
        self._sums = np.zeros((2, len(prior_c)))

    def update(self, residual_c: Floats, sensor_step_c: float) -> None:
        """One-step forecast errors of shape (steps, loads).

        Over a block, rounding cancels but at its ends.
        """
        for block in np.array_split(residual_c, max(round(len(residual_c) / _DRIFT_BLOCK), 1)):
            total, steps = block.sum(axis=0), len(block)
            if sensor_step_c and steps < 10:
                continue
            seen, weight = ~np.isnan(total), steps / _DRIFT_BLOCK
            ratio = np.where(seen, (total**2 - sensor_step_c**2 / 6) / steps / self._prior_c**2, 0.0)
            usual = max(self._level(), 2 * np.median(ratio[seen]) if seen.sum() >= _ENOUGH else 0)
            ratio = np.minimum(ratio, _OUTLIER**2 * usual + 2 * sensor_step_c**2 / steps / self._prior_c**2)
            self._sums = self._sums * np.exp(-steps / _DRIFT_MEMORY * seen) + [weight * seen, weight * ratio]

    def learnt(self) -> Floats:
        """The fleet's level, moved a little by each load's own few blocks."""
        count, total = self._sums
        return self._prior_c * np.sqrt((np.maximum(total, 0) + 20 * self._level()) / (count + 20))

    def _level(self) -> float:
        count, total = self._sums.sum(axis=1)
        return float(max((total + 2) / (count + 2), 0.01))


class Misses(Stateful):
    """How often a load that should have followed a broadcast did not."""

    saved = {"sums": "_sums"}

    def __init__(self) -> None:
        self._sums = np.zeros(2)

    def update(self, soc: Floats, on: Floats, sent: Floats, doubt: Floats, lockout: Ints) -> None:
        """A report's rows, and each interval's (threshold, increase).

        `doubt` is each SOC's possible error.
        """
        held: Ints = np.ones(soc.shape[1], dtype=np.int64)
        counts = np.zeros(2)
        for k in range(1, len(soc)):
            (threshold, increase), was_on = sent[k], on[k - 1] > 0.5
            if not np.isnan(threshold):
                band = (threshold - doubt, 1.0) if increase else (0.0, threshold + doubt)
                inside = (soc[k - 1] > doubt) & (soc[k - 1] < 1 - doubt) & ~np.isnan(on[k - 1] + on[k])
                told = (
                    inside
                    & ~is_locked(was_on, held, lockout)
                    & (next_mode(soc[k - 1], was_on, *band) != was_on)
                )
                counts += told.sum(), (told & (on[k] == on[k - 1])).sum()
            held = held_after(held, on[k] == on[k - 1])
        self._sums = 0.9 * self._sums + counts

    def learnt(self) -> float:
        return float(self._sums[1] / (self._sums[0] + 10))
