"""Fused power feedback: how far the fleet's true power is from the state estimator's.

Each expert models that gap as a fading random walk, and corrects it from the meters by Dynamic
Mirror Descent in its Kalman form, with bounds and the Huber loss. Fixed Share weights the experts.
"""

import time
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from aggregator.core.arrays import Bools, Floats
from aggregator.core.settings import Section
from aggregator.core.state import Origins, Stateful, same_groups
from aggregator.demand.convex_settings import ConvexSettings
from aggregator.filters.kalman import Gaussian, predict, update
from aggregator.filters.linear_algebra import diagonal, root
from formulations.convex.fixed_share import FixedShare, WeightRule
from formulations.convex.robust_descent import RobustDescent, Step

_LEAST_VARIANCE = 1e-6  # kW²; lets the gap move when the meters are perfect
_LEAST_WEIGHT = 1e-4  # of an expert in the correction, so that the solver still corrects it accurately
_MOST_CORRELATION = 0.995
_EXPERTS = [(0.98, 0.01, 0.0), (0.97, 0.03, 0.2), (0.95, 0.15, 0.6), (0.92, 0.5, 0.5), (0.9, 1.5, 1.5)]


class GapExpert(Section):
    """gap ← persistence × gap + noise, of variance (variance × σv + switching × power switched) × σv."""

    persistence: float = Field(default=0.9, ge=0, le=1, description="Share of the gap left after a step.")
    variance: float = Field(
        default=0.8, gt=0, le=1e6, description="New variance in a step, as a multiple of the meter's."
    )
    switching: float = Field(
        default=0.0, ge=0, le=1e6, description="More of it, for each meter's σv of power that switched."
    )


class FusionSettings(ConvexSettings):
    """Fused feedback, in which several experts estimate the gap between the true and the estimated power."""

    experts: tuple[GapExpert, ...] = Field(
        default=tuple(GapExpert(persistence=p, variance=v, switching=s) for p, v, s in _EXPERTS),
        min_length=1,
        max_length=100,
        description="The models of the gap: a list of tables with the keys `persistence`, `variance` and "
        "`switching`.",
    )
    pools: int = Field(
        default=8,
        ge=1,
        le=1000,
        description="The most gaps that are tracked. Further substations are pooled into them.",
    )
    caution: float = Field(
        default=0.6,
        ge=0,
        le=10,
        description="This share of the gap's standard deviation, or of one load's rating if that is less, "
        "is added to the price on switching.",
    )
    bounds: bool = Field(
        default=True,
        description="Keep each substation's corrected power between 0 and that of all its loads. Pooled "
        "substations are bounded together. It needs a solver, so `closed_form` leaves it out.",
    )
    loss: Literal["huber", "squared"] = Field(
        default="huber",
        description="`huber` limits the pull of a reading that is far from its forecast. It needs a solver, "
        "so `closed_form` always takes `squared`.",
    )
    huber_threshold: float = Field(
        default=2.5, gt=0, le=100, description="The standard deviations beyond which that loss is linear."
    )
    rule: Literal["decay", "window", "minimum"] = Field(
        default="decay",
        description="How an expert's old losses fade: by `decay`, out of a `window`, or under `minimum` "
        "not at all.",
    )
    rate: float = Field(default=1.0, gt=0, le=1e6, description="η: how strongly a loss moves the weights.")
    share: float = Field(
        default=1e-3, ge=0, le=1, description="λ: the weight that all experts share equally."
    )
    decay: float = Field(
        default=0.995, ge=0, le=1, description="γ: the share of old losses that is kept in a step."
    )
    window: int = Field(
        default=250, ge=1, le=100_000, description="The number of steps whose losses the window holds."
    )

    def needed_keys(self) -> Mapping[str, object]:
        solved = dict.fromkeys(("solver", "weight_solver", "bounds", "loss"), not self.closed_form)
        return solved | {
            "huber_threshold": not self.closed_form and self.loss == "huber",
            "decay": self.rule == "decay",
            "window": self.rule == "window",
        }

    @property
    def weight_rule(self) -> WeightRule:
        decay, window = self.decay if self.rule == "decay" else 1.0, self.window * (self.rule == "window")
        return WeightRule(rate=self.rate, share=self.share, decay=decay, window=window)


class Update(NamedTuple):
    """The data of one step's two convex programs."""

    correction: Step
    losses: Floats
    log_weights: Floats
    recent_losses: Floats


class _Weights(FixedShare, Stateful):
    saved = {"log_weights": "log_weights", "recent_losses": "recent_losses", "fallbacks": "fallbacks"}


class _Descent(RobustDescent, Stateful):
    saved = {"fallbacks": "fallbacks"}


class Fusion(Stateful):
    """Each step calls `reset` if there was a report, and then `update`.

    Attributes:
        solver_calls: The convex programs sent to a solver so far.
        solve_s: The wall time of the latest step's two updates.
        on_problem: If set, it is called with each step's `Update` before that is solved.
    """

    saved = {
        "mean": "_mean",
        "covariance": "_covariance",
        "unreported": "_unreported",
        "descent": "_descent",
        "mixer": "_mixer",
        "solver_calls": "solver_calls",
    }
    axes = {"mean": ("", "pool"), "covariance": ("", "pool"), "unreported": ("pool",)}
    newer = ("solver_calls",)

    def __init__(self, substations: int, settings: FusionSettings) -> None:
        pools, experts = min(substations, settings.pools), len(settings.experts)
        self._pool = np.arange(substations) % pools
        self._settings = settings
        self.solver_calls = 0
        self.solve_s = 0.0
        self.on_problem: Callable[[Update], None] | None = None
        self._members = np.bincount(self._pool)
        table = np.array([(each.persistence, each.variance, each.switching) for each in settings.experts])
        self._persistence, self._variance, self._switching = table.T[..., None]
        self._descent = _Descent(solver=settings.solver, closed_form=settings.closed_form)
        rule = settings.weight_rule
        self._mixer = _Weights(experts, rule, solver=settings.for_weights, closed_form=settings.closed_form)
        # An expert's state in a pool: the gap in kW, and the meters' noise in standard deviations.
        self._mean: Floats = np.zeros((experts, pools, 2))
        self._covariance: Floats = np.tile(np.diag([0.0, 1.0]), (experts, pools, 1, 1))
        self._unreported: Floats = np.ones(pools)

    @property
    def fallbacks(self) -> int:
        """Convex solves that failed, and were replaced by the closed form."""
        return self._descent.fallbacks + self._mixer.fallbacks

    def inherit(self, old: Self, origins: Origins) -> None:
        super().inherit(old, {"pool": same_groups(old._pool, self._pool, origins["substation"])})

    def price_kw(self, typical_kw: float) -> float:
        """A switch that is made on an uncertain estimate may miss, so a small error is not worth one.

        The price grows with the gap's standard deviation, up to a share of one load's rating.
        """
        spread_kw = np.sqrt(max(float(self._mixer.weights @ self._covariance[..., 0, 0].sum(axis=1)), 0.0))
        return self._settings.caution * float(min(spread_kw, typical_kw))

    def reset(self, share: Floats, noise_too: bool = False) -> None:
        """A report made this share of each substation's estimate exact, up to the next reading.

        With `noise_too` it also showed the meters' slow noise, which is then taken off the readings.
        """
        left = 1 - self._pooled(share) / self._members
        self._unreported = self._unreported * left
        if noise_too:
            kept = np.stack([np.ones_like(left), left], axis=-1)
            self._mean = self._mean * kept
            self._covariance = self._covariance * kept[..., None] * kept[:, None]

    def update(
        self,
        gap_kw: Floats,
        meter_variance: Floats,
        switched_kw: Floats,
        meter_correlation: float,
        white_variance: Floats | float = 0.0,
        room_kw: Floats | None = None,
        typical_kw: float = 0.0,
    ) -> float:
        """The fleet's correction in kW for the coming interval.

        `gap_kw` is each substation's reading less its estimate for the interval just ended, or NaN.
        `switched_kw` is the power that the estimator believes changed mode going into that interval.
        `white_variance` is that of any further noise on the meters, which has no autocorrelation.
        `room_kw` has two rows: the least and the most that each gap can be. `typical_kw` is a load's rating.
        """
        floored = meter_variance + white_variance + _LEAST_VARIANCE
        new_variance = self._variance * self._pooled(floored)
        new_variance += self._switching * self._pooled(switched_kw * np.sqrt(floored))
        belief = self._predict(new_variance, meter_correlation)
        self.solve_s = 0.0
        if (read := np.isfinite(gap_kw)).any():
            seen = self._pooled(read) / self._members
            reading = np.where(seen > 0, self._pooled(np.where(read, gap_kw, 0.0)), np.nan)
            output = np.stack([seen, np.sqrt(self._pooled(meter_variance * read))], axis=-1)
            # Under a fine meter, a jump is far likelier to be loads that switched unseen than an outlier.
            fineness = np.maximum(typical_kw**2 * self._members / self._pooled(floored), 1)
            bounds_kw = None
            if self._settings.bounds and room_kw is not None:
                bounds_kw = np.array([self._pooled(row) for row in room_kw])
            belief = self._correct(
                belief, output, reading, self._pooled(white_variance * read), fineness, bounds_kw
            )
        # In C order, as a checkpoint restores them: the order of a sum decides its last bit.
        self._mean = np.array(belief.mean, order="C")
        self._covariance = np.array(belief.covariance, order="C")
        self._unreported = np.ones_like(self._unreported)
        return float(self._mixer.weights @ (self._persistence * self._mean[..., 0]).sum(axis=1))

    def _pooled(self, values: Floats | Bools) -> Floats:
        return np.bincount(self._pool, values).astype(float)

    def _predict(self, new_variance: Floats, correlation: float) -> Gaussian:
        kept, fresh = np.zeros((2, *self._mean.shape))
        correlation = min(max(correlation, -_MOST_CORRELATION), _MOST_CORRELATION)
        kept[..., 0], kept[..., 1] = self._persistence * self._unreported, correlation
        fresh[..., 0] = new_variance * self._unreported + _LEAST_VARIANCE
        fresh[..., 1] = 1 - correlation**2
        return predict(Gaussian(self._mean, self._covariance), diagonal(kept), diagonal(fresh))

    def _correct(
        self,
        belief: Gaussian,
        output: Floats,
        reading: Floats,
        white: Floats,
        fineness: Floats,
        bounds_kw: Floats | None,
    ) -> Gaussian:
        settings = self._settings
        mixer = self._mixer
        kalman = update(belief, reading[:, None], output[:, None], white[:, None, None])
        residual = np.nan_to_num(kalman.innovation[..., 0])
        variance = kalman.innovation_covariance[..., 0, 0]
        shocks = np.zeros((*belief.mean.shape, 3))  # the third is the white noise
        shocks[..., :2] = root(belief.covariance)
        effect = (output[..., None] * shocks).sum(axis=-2)
        effect[..., 2] = np.sqrt(white)
        weights = np.maximum(mixer.weights, _LEAST_WEIGHT)
        threshold_kw = None
        if settings.loss == "huber":
            threshold_kw = settings.huber_threshold * fineness * np.sqrt(weights @ variance)
        step = Step(belief.mean, shocks, effect, residual, weights, threshold_kw, bounds_kw)

        began = time.perf_counter()
        corrected = self._descent.correct(step)
        # Without ½ log S, the vaguest expert would always have the least loss.
        losses = ((residual - corrected.outlier) ** 2 / variance + np.log(variance)).sum(axis=1) / 2
        if self.on_problem:
            self.on_problem(Update(step, losses, mixer.log_weights, mixer.recent_losses.copy()))
        mixer.update(losses)
        self.solve_s = time.perf_counter() - began
        self.solver_calls += 0 if settings.closed_form else 2
        return Gaussian(corrected.state, kalman.belief.covariance)
