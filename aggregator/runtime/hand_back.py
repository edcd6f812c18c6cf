"""Giving loads back to their own thermostats, when control has taken them beyond their dead-bands.

Let go at once, all that are too cold would start together, and run until they were warm. So the controller
stays in charge: it repays the energy a little above the baseline, and narrows the ranges as the loads return.
"""

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.state import Stateful

# Judgements, checked on GridLAB-D's houses and on the presets.
_MOST_EXTRA = 0.08  # of the baseline, by which the fleet may run above or below it
_NEAR = 0.08  # of a dead-band: a mean state of charge this near to the middle is as good as home
_ROOMY = 0.15  # of the wider range: this near to its middle, there is room to narrow it
_QUICKEST_S = 1800.0  # in which the whole allowance is given up


class HandBack(Stateful):
    """Chooses each step's set-point and comfort share on the way back.

    Attributes:
        is_due: Whether a comfort range has been used, and not yet given back.
    """

    saved = {"is_due": "is_due"}

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self.is_due = False

    def next_step(
        self, share: float, soc: Floats, wider_soc: Floats, weights: Floats
    ) -> tuple[float, float] | None:
        """The set-point over the baseline, and the comfort share; or None once the loads are back.

        `soc` is on each load's own dead-band, and `wider_soc` on its range under the present `share`. The
        `weights` are 0 for loads that no broadcast moves.
        """
        lack, wider_lack = (0.5 - weights @ each / max(weights.sum(), 1e-9) for each in (soc, wider_soc))
        if not weights.any() or (share == 0 and abs(lack) < _NEAR):
            self.is_due = False
            return None
        if min(abs(lack), abs(wider_lack)) < _ROOMY:
            share = max(share - self._step_s / _QUICKEST_S, 0.0)
        return 1 + _MOST_EXTRA * float(np.clip(lack / _NEAR, -1, 1)), share
