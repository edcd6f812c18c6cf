"""What reports reveal about the meters: their errors, and how far true power is from the nameplates."""

from itertools import product

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.durations import steps_in
from aggregator.core.state import Stateful
from aggregator.learning.calibration import ENOUGH, OUTLIER

# Judgements, fitted to no data.
_MEMORY_S = 20_000.0
_LEAST_MEMORY = 200  # steps
_RATING_SPREAD = 0.15  # of true power, as a share of the nameplate
_PER_C_SPREAD = 0.02  # of that share's change with each °C outdoors
_SHARED_BIAS_SPREAD = 0.1  # of a bias that all meters share, as a share of a mean substation's rated power
_BIAS_SPREADS = (0.0, 0.01, 0.1)  # that are tried for each meter's own bias, likewise
_ODDS_AGAINST = 4.0  # log odds, so that chance does not overrule a nameplate
FACTOR_RANGE = (0.2, 5.0)  # of true over nameplate power
GUESSED_NOISE = 0.05  # of a substation's rated power, which counts as one reading in the regression
# The hypotheses: whether there is a shared bias, an excess of power, and a slope with the weather.
_HYPOTHESES = ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 1, 1), (1, 1, 1))


def _median(values: Floats) -> Floats:
    """Down each column, ignoring NaN; 0 where there is nothing else."""
    seen = (~np.isnan(values)).sum(axis=0)
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), seen[None] // 2, axis=0)[0])


def _without_outliers(error_kw: Floats, bias_kw: Floats, noise_kw: Floats) -> Floats:
    if len(error_kw) >= ENOUGH:
        bias_kw = _median(error_kw)
        noise_kw = np.maximum(noise_kw, 1.5 * _median(np.abs(error_kw - bias_kw)))
    widest_kw = OUTLIER * np.maximum(noise_kw, 0.1)
    return np.clip(error_kw, bias_kw - widest_kw, bias_kw + widest_kw)


class MeterErrors(Stateful):
    """reading − nameplate power = bias + Σ by class (excess + slope × warmth) × nameplate power + noise.

    A bias does not grow with the number of loads that are on, which is what tells it from an excess.
    """

    saved = {
        "sums": "_sums",
        "moments": "_moments",
        "terms": "terms",
        "usual_c": "_usual_c",
        "earlier_sums": "_earlier_sums",
        "earlier_moments": "_earlier_moments",
    }
    axes = {
        **dict.fromkeys(("sums", "earlier_sums"), ("", "substation")),
        **dict.fromkeys(("moments", "earlier_moments"), ("", "substation", "z", "z")),
        "terms": ("term",),
    }

    def __init__(
        self,
        prior_kw: Floats,
        prior_readings: float,
        rated_kw: Floats,
        classes: int,
        raw: bool,
        step_s: float,
    ) -> None:
        """The noise `prior_kw` counts for so many readings. With `raw`, only changes tell of power."""
        self._prior_kw = prior_kw
        self._prior_readings = prior_readings
        self._rated_kw = rated_kw
        self._raw = raw
        self._memory = steps_in(_MEMORY_S, step_s, _LEAST_MEMORY)
        # Of readings, errors and squared errors, and then of consecutive pairs and their squared changes.
        self._sums = np.zeros((5, len(prior_kw)))
        self.terms: Floats = np.zeros(2 * classes)  # each class's excess, then each one's slope
        # Sums of z zᵀ for z = (1, the terms' regressors, the error): of its levels, and of its changes.
        self._moments = np.zeros((2, len(prior_kw), 2 * classes + 2, 2 * classes + 2))
        self._usual_c = np.nan  # where warmth is 0
        self.remember()

    @property
    def readings(self) -> Floats:
        """How many each meter has given, less what has faded."""
        return self._sums[0]

    def remember(self) -> None:
        """Keep what is known now, for `unlearn` to go back to."""
        self._earlier_sums = self._sums.copy()
        self._earlier_moments = self._moments.copy()

    def unlearn(self, lately: Bools, ever: Bools) -> None:
        """Take back what some meters have taught since `remember`, and all that others have."""
        for present, earlier in ((self._sums, self._earlier_sums), (self._moments, self._earlier_moments)):
            earlier[:, ever] = 0
            present[:, lately | ever] = earlier[:, lately | ever]
        self.fit_power()

    def power_doubts(self, ambient_c: float) -> tuple[float, float]:
        """Standard deviations of the fleet's true power, as shares of it.

        The first is in the weather that has been learnt, and the second is what other weather adds.
        """
        classes = len(self.terms) // 2
        moments = self._weighed_moments()
        power = slice(1, 1 + classes)
        squares = moments[:, power, power].sum(axis=(1, 2))
        swings = squares - moments[:, 0, power].sum(axis=1) ** 2 / np.maximum(moments[:, 0, 0], 1e-9)
        power_kw, warmed_kw = self._moments[0, :, 0, 1:-1].sum(axis=0).reshape(2, -1).sum(axis=1)
        warmer_c = np.nan_to_num(ambient_c - self._usual_c - warmed_kw / max(power_kw, 1e-9))
        return float((max(swings.sum(), 0) + _RATING_SPREAD**-2) ** -0.5), _PER_C_SPREAD * abs(warmer_c)

    def factors(self, ambient_c: Floats | float) -> Floats:
        """True over nameplate power, with a last axis of classes."""
        excess, slope = self.terms.reshape(2, -1)
        warmth = np.nan_to_num(np.asarray(ambient_c) - self._usual_c)[..., None]
        return np.clip(1 + excess + slope * warmth, *FACTOR_RANGE)

    def update(
        self, reading_kw: Floats, class_kw: Floats, ambient_c: Floats, row_steps: int, meters: slice
    ) -> None:
        """These meters' readings (rows, meters), nameplate power (rows, meters, classes), and (rows,) °C.

        Rows of several steps are means, which show the bias and the power but hide the noise.
        """
        if np.isnan(self._usual_c) and np.isfinite(ambient_c).any():
            self._usual_c = float(np.nanmean(ambient_c))
        nameplate_kw = class_kw.sum(axis=-1)
        true_kw = (class_kw * self.factors(ambient_c)[:, None]).sum(axis=-1)
        bias_kw, noise_kw = (each[meters] for each in self.learnt()[:2])
        error_kw = reading_kw - true_kw
        if not self._raw:  # whose other load may do anything
            error_kw = _without_outliers(error_kw, bias_kw, noise_kw)
        error_kw = error_kw + (true_kw - nameplate_kw)
        seen = ~np.isnan(error_kw)
        change_kw = np.diff(error_kw, axis=0) if row_steps == 1 else error_kw[:0]
        kept = np.exp(-row_steps * seen.sum(axis=0) / self._memory)
        terms = (seen, error_kw, error_kw**2, ~np.isnan(change_kw), change_kw**2)
        sums = self._sums[:, meters]
        sums *= kept
        sums += row_steps * np.array([np.nansum(each, axis=0) for each in terms])
        both = self._moments[:, meters]
        unseen_variance = (row_steps - 1) * seen.sum(axis=0) * noise_kw**2
        sums[2] += unseen_variance
        warmth = np.nan_to_num(ambient_c - self._usual_c)[:, None, None]
        z = np.concatenate([seen[..., None], class_kw, warmth * class_kw, error_kw[..., None]], axis=-1)
        z[~seen] = np.nan
        both *= kept[:, None, None]
        for moments, rows in zip(both, (z, np.diff(z, axis=0)), strict=True):
            rows = np.nan_to_num(rows).swapaxes(0, 1)
            moments += row_steps * rows.swapaxes(1, 2) @ rows
        both[0, :, -1, -1] += unseen_variance

    def fit_power(self) -> None:
        """Take the simplest account that the readings support. With no evidence, nameplates stand."""
        classes = len(self.terms) // 2
        moments = self._weighed_moments()
        mean_kw = float(self._rated_kw.mean())
        spreads = np.r_[_SHARED_BIAS_SPREAD * mean_kw, np.repeat([_RATING_SPREAD, _PER_C_SPREAD], classes)]
        best = -np.inf
        for bias, (shared, excess, slope) in product(_BIAS_SPREADS, _HYPOTHESES):
            used = spreads * np.r_[shared, np.repeat([excess, slope], classes)]
            evidence, terms = _regress(moments, bias * self._rated_kw, used)
            if evidence - _ODDS_AGAINST * excess > best:
                best = evidence - _ODDS_AGAINST * excess
                self.terms = terms[1:]

    def learnt(self) -> tuple[Floats, Floats, float]:
        """Bias and standard deviation by substation, and the correlation from one step to the next."""
        count, total, squares, pairs, changes = self._sums
        if self.terms.any():
            weights = np.r_[0, -self.terms, 1]
            levels = self._moments[0]
            total = total + levels[:, 0] @ weights - levels[:, 0, -1]
            squares, changes = (
                (squares, changes) + self._moments @ weights @ weights - self._moments[..., -1, -1]
            )
        known = (count > 1) & (squares > 1e-12)
        assumed = self._prior_readings * self._prior_kw**2
        if not known.any():
            return 0 * total, np.sqrt(assumed / (count + self._prior_readings)), 0.0
        n = np.maximum(count, 1)
        mean = total / n
        power = np.maximum(squares / n, 1e-12)
        spread = np.maximum(power - mean**2, 1e-12)
        first_correlation = _correlation(changes, pairs, spread, known)
        # A bias is believed only as far as the means stand out from what chance would give.
        chance = spread * np.minimum((1 + first_correlation) / (1 - first_correlation) / n, 1)
        excess = max(
            np.mean(((mean**2 - chance) / power)[known])
            - 2 * np.mean((chance / power)[known]) / np.sqrt(known.sum()),
            0,
        )
        bias = mean * excess * power / (excess * power + chance)
        spread = spread + (mean - bias) ** 2
        variance = (count * spread + assumed) / (count + self._prior_readings)
        return bias, np.sqrt(variance), _correlation(changes, pairs, spread, known)

    def _weighed_moments(self) -> Floats:
        """As if each meter's errors were independent, and of variance 1."""
        correlation = 1.0 if self._raw else self.learnt()[2]
        moments = (1 - correlation) ** 2 * self._moments[0] + correlation * self._moments[1]
        return moments / self._noise_variance(moments)[:, None, None]

    def _noise_variance(self, moments: Floats) -> Floats:
        """Of what the present terms and a free bias leave of each meter's error."""
        weights = np.r_[0, -self.terms, 1]
        by_bias = (moments[:, 0] @ weights) ** 2 / np.maximum(moments[:, 0, 0], 1e-9)
        left = moments @ weights @ weights - by_bias
        count = self._moments[0, :, 0, 0]
        return (np.maximum(left, 0) + (GUESSED_NOISE * self._rated_kw) ** 2) / (count + 1)


def _regress(moments: Floats, bias_kw: Floats, spreads: Floats) -> tuple[float, Floats]:
    """The log evidence and the terms of a Bayesian regression, in which each meter also has its own bias."""
    widened = 1 + moments[:, 0, 0] * bias_kw**2
    total = moments.sum(axis=0) - np.einsum("s,si,sj->ij", bias_kw**2 / widened, moments[:, 0], moments[:, 0])
    precision = np.eye(len(spreads)) + total[:-1, :-1] * np.outer(spreads, spreads)
    scaled = np.linalg.solve(precision, spreads * total[:-1, -1])
    misfit = total[-1, -1] - scaled @ (spreads * total[:-1, -1])
    return -float(misfit + np.linalg.slogdet(precision)[1] + np.log(widened).sum()) / 2, spreads * scaled


def _correlation(changes: Floats, pairs: Floats, spread: Floats, known: np.ndarray) -> float:
    """From E[(v[k+1] − v[k])²] = 2σ²(1 − ρ). A value within chance of 0 is 0."""
    count = pairs[known].sum()
    found = 1 - (changes / spread)[known].sum() / (2 * count) if count else 0.0
    return float(min(found, 0.995)) if found * np.sqrt(count) > 3 else 0.0
