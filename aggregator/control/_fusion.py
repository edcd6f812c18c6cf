"""Fused power feedback: how far the fleet's true power is from the state estimator's.

Each expert models that gap as a decaying random walk and corrects it from the meters, by Dynamic
Mirror Descent in its Kalman form. Fixed Share weights the experts.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from pydantic import Field

from aggregator._arrays import Floats
from aggregator._settings import Section
from aggregator._state import Stateful
from aggregator.estimation._convex_settings import ConvexSettings
from formulations._fixed_share import FixedShare, WeightRule
from formulations._mirror_descent import MirrorDescent

_LEAST_VARIANCE = 1e-6  # kW²; keeps the experts apart when the meters are perfect


class GapExpert(Section):
    """One belief about how the gap moves from step to step."""

    persistence: float = Field(default=0.9, ge=0, le=1, description="Share of the gap left after a step.")
    variance: float = Field(
        default=0.1, gt=0, le=1e6, description="New variance in a step, as a multiple of the meter's."
    )


class FusionSettings(ConvexSettings):
    """The experts of `fused` feedback, their weight rule, and what solves for them."""

    experts: tuple[GapExpert, ...] = Field(
        default=tuple(
            GapExpert(persistence=persistence, variance=variance)
            for persistence, variance in [(0.98, 0.01), (0.98, 0.1), (0.9, 0.1), (0.9, 0.5), (0.7, 1)]
        ),
        min_length=1,
        max_length=100,
        description="Models of the gap between true and estimated power.",
    )
    pools: int = Field(
        default=8, ge=1, le=1000, description="Most gaps tracked. Further substations are pooled into them."
    )
    rule: Literal["decay", "window", "minimum"] = Field(
        default="decay", description="How old losses fade: by decay, out of a window, or not at all."
    )
    rate: float = Field(default=1.0, gt=0, le=1e6, description="How hard a loss moves the weights.")
    share: float = Field(default=1e-3, ge=0, le=1, description="Weight that all experts share equally.")
    decay: float = Field(default=0.995, ge=0, le=1, description="Share of old losses kept in a step.")
    window: int = Field(default=250, ge=1, le=100_000, description="Steps of losses that the window holds.")


class _Weights(FixedShare, Stateful):
    _saved = ("log_weights", "recent_losses", "fallbacks")


class _Descent(MirrorDescent, Stateful):
    _saved = ("fallbacks",)


class Fusion(Stateful):
    """Estimate true less estimated power from the substation meters."""

    _saved = ("mean", "covariance", "unreported", "_descent", "_mixer")

    def __init__(self, substations: int, settings: FusionSettings) -> None:
        pools, experts = min(substations, settings.pools), len(settings.experts)
        self._pool = np.arange(substations) % pools
        self._members = np.bincount(self._pool)
        self._persistence = np.array([[expert.persistence] for expert in settings.experts])
        self._variance = np.array([[expert.variance] for expert in settings.experts])
        self._descent = _Descent(solver=settings.solver, closed_form=settings.closed_form)
        rule = WeightRule(
            rate=settings.rate,
            share=settings.share,
            decay=settings.decay if settings.rule == "decay" else 1.0,
            window=settings.window if settings.rule == "window" else 0,
        )
        self._mixer = _Weights(
            experts,
            rule,
            solver=settings.for_weights,
            closed_form=settings.closed_form,
        )
        # The state of an expert in a pool: the gap in kW, and the meter's noise in units of its
        # standard deviation.
        self.mean: Floats = np.zeros((experts, pools, 2))
        self.covariance = np.tile(np.diag([0.0, 1.0]), (experts, pools, 1, 1))
        self.unreported = np.ones(pools)

    @property
    def fallbacks(self) -> int:
        """Convex solves that failed, and were replaced by the closed form."""
        return self._descent.fallbacks + self._mixer.fallbacks

    def reset(self, share: Floats) -> None:
        """A report made this share of each substation's estimate exact, up to the next reading."""
        self.unreported = self.unreported * (1 - self._pooled(share) / self._members)

    def update(
        self, gap_kw: Floats, meter_variance: Floats, switched_kw: Floats, meter_correlation: float
    ) -> float:
        """The fleet's correction in kW, from each substation's reading less its estimate."""
        read = np.isfinite(gap_kw)
        self._predict(self._pooled(meter_variance), meter_correlation)
        if read.any():
            seen = self._pooled(read) / self._members
            reading = np.where(seen > 0, self._pooled(np.where(read, gap_kw, 0.0)), np.nan)
            noise_kw = np.sqrt(self._pooled(meter_variance * read))
            self._correct(reading, np.stack([seen, noise_kw], axis=-1))
        return float(self._mixer.weights @ self.mean[..., 0].sum(axis=1))

    def _pooled(self, values: np.ndarray) -> Floats:
        return np.bincount(self._pool, values).astype(float)

    def _predict(self, meter_variance: Floats, correlation: float) -> None:
        kept, fresh = np.empty_like(self.mean), np.empty_like(self.mean)
        correlation = min(max(correlation, -0.99), 0.99)
        kept[..., 0] = self._persistence * self.unreported
        kept[..., 1] = correlation
        fresh[..., 0] = self._variance * (meter_variance * self.unreported + _LEAST_VARIANCE)
        fresh[..., 1] = 1 - correlation**2
        self.mean = kept * self.mean
        self.covariance = kept[..., None] * self.covariance * kept[..., None, :]
        self.covariance += fresh[..., None] * np.eye(2)
        self.unreported = np.ones_like(self.unreported)

    def _correct(self, reading: Floats, output: Floats) -> None:
        cross = (self.covariance @ output[..., None])[..., 0]
        variance = (cross * output).sum(axis=-1) + np.isnan(reading)
        seen = (output[:, None], reading[:, None])
        spread = variance[..., None, None]
        losses = self._descent.losses(self.mean, *seen, spread) + np.log(variance) / 2
        self.mean = self._descent.correct(self.mean, *seen, self.covariance, spread)
        self.covariance = self.covariance - cross[..., None] * cross[..., None, :] / spread
        self._mixer.update(losses.sum(axis=1))
