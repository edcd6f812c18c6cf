"""Markov models of a fleet's aggregate demand (Ledva et al., Section VI-A)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class MarkovModel:
    """x[k+1] = A x[k] + ω,  demand = C x. Leading axes, if any, are a batch of models.

    x holds the shares of the loads in each SOC bin: first the bins of those that are off, then of
    those that are on. With one bin it is the paper's (off, on).
    """

    transition: Floats  # A, whose columns sum to one
    output_kw: Floats  # C, a single row
    process_covariance: Floats  # of ω
    shares: Floats  # the mean of x
    share_covariance: Floats

    @property
    def mean_kw(self) -> Floats:
        return np.asarray((self.output_kw[..., 0, :] * self.shares).sum(axis=-1))

    def resized(self, factor: float) -> "MarkovModel":
        """The model of a fleet with `factor` times the loads."""
        return replace(
            self,
            output_kw=self.output_kw * factor,
            process_covariance=self.process_covariance / factor,
            share_covariance=self.share_covariance / factor,
        )

    def over(self, steps: int) -> "MarkovModel":
        """The model whose one step is `steps` of this one's."""
        transition, covariance = self.transition, self.process_covariance
        for _ in range(steps - 1):
            transition = self.transition @ transition
            covariance = self.transition @ covariance @ self.transition.swapaxes(-1, -2)
            covariance = covariance + self.process_covariance
        return replace(self, transition=transition, process_covariance=covariance)

    def blend(self, weights: Floats) -> "MarkovModel":
        """Weighted means over the batch: one model for each row of `weights`."""
        return MarkovModel(*(np.tensordot(weights, getattr(self, f.name), axes=1) for f in fields(self)))


def batch_of(models: Sequence[MarkovModel]) -> MarkovModel:
    return MarkovModel(*(np.stack([getattr(m, f.name) for m in models]) for f in fields(MarkovModel)))


def state_of(soc: Floats, on: Bools, bins: int, group: Ints | int = 0, groups: int = 1) -> Ints:
    """Each load's place in x."""
    return np.clip(soc * bins, 0, bins - 1).astype(np.int64) + (group + groups * on) * bins


def transition_of(moves: Floats) -> Floats:
    """A, from the counts of moves to each row from each column. A bin that none left keeps what it gets."""
    moves = moves + np.eye(moves.shape[-1]) * (moves.sum(axis=-2, keepdims=True) == 0)
    return np.asarray(moves / moves.sum(axis=-2, keepdims=True))


def identify_markov(
    history: Iterable[tuple[Floats, Bools]], rated_kw: Floats, bins: int, group: Ints
) -> MarkovModel:
    """Count the moves between bins in a history of every load's SOC and mode.

    Each `group` of loads, numbered from 0, has its own bins. The process covariance is that of the
    model's one-step errors over the same history.
    """
    groups, loads = int(group.max()) + 1, len(rated_kw)
    states = 2 * groups * bins
    moves, steps_on, path = np.zeros(states**2), np.zeros(loads), []
    before = None
    for soc, on in history:
        state = state_of(soc, on, bins, group, groups)
        if before is not None:
            moves += np.bincount(state * states + before, minlength=states**2)
        path.append(np.bincount(state, minlength=states) / loads)
        steps_on += on
        before = state
    transition, shares = transition_of(moves.reshape(states, states)), np.array(path)
    errors = shares[1:] - shares[:-1] @ transition.T
    steps_on += 1e-9  # so that a group that never ran has its plain mean rating
    running_kw = np.bincount(group, steps_on * rated_kw) / np.bincount(group, steps_on)
    mean = shares.mean(axis=0)
    return MarkovModel(
        transition=transition,
        output_kw=np.r_[np.zeros(groups), loads * running_kw].repeat(bins)[None],
        process_covariance=errors.T @ errors / len(errors),
        shares=mean,
        share_covariance=(np.diag(mean) - np.outer(mean, mean)) / loads,
    )
