"""Any scenario as a Gymnasium environment: `gymnasium.make("aggregator.gym:TclRegulation-v0")`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.errors import InputError, missing_extra
from aggregator.devices.broadcast import Broadcast
from aggregator.estimators.response import binned
from aggregator.simulation.case import build_case, read_inputs
from aggregator.simulation.scenario import load_scenario
from aggregator.simulation.simulation import Simulation

try:
    import gymnasium
except ImportError:
    raise missing_extra("The Gymnasium environment", "gym") from None

_BINS = 8
_LARGEST = 4.0  # of any observation. Only a faulty meter is cut by it.


class TclRegulation(gymnasium.Env):
    """The agent chooses each broadcast, and the scenario's estimator follows it.

    An action is one number. From 0 to 1, it switches on the loads whose state of charge is below it. From 0
    to −1, it switches off those that are as near to the top. The reward is minus the tracking error, as a
    share of the capacity.

    An observation has the signal, and then as shares of the fleet's rating: the set-point, the baseline, the
    capacity, the meters' last reading, the power that was expected in that step, and the estimated power of
    the loads that were off and on before it, each in 8 bins of state of charge. The last entry is the last
    action.

    Args:
        scenario: A shipped scenario's name, or a TOML file.
        overrides: Scenario keys and their values.
    """

    def __init__(self, scenario: str | Path = "lfc", overrides: Mapping[str, Any] | None = None) -> None:
        self._scenario = load_scenario(scenario, overrides).in_one_process()
        self._scenario.check_closed_loop()
        self._inputs = read_inputs(self._scenario)
        self._simulation: Simulation | None = None
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,))
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (7 + 2 * _BINS,))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        """The `seed` is the scenario's, which fixes the fleet, the noise and any synthetic signal."""
        super().reset(seed=seed)
        self.close()
        self._simulation = self._opened(int(self.np_random.integers(2**31)) if seed is None else seed)
        return self._observed(self._simulation, None, 0.0), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        if not (simulation := self._simulation) or np.size(action) != 1 or np.isnan(action).any():
            raise InputError(f"step takes one number from -1 to 1, after reset, but got {action!r:.60}.")
        level = min(max(float(np.ravel(action)[0]), -1.0), 1.0)
        share = simulation.comfort_share
        row = simulation.step(Broadcast(level if level >= 0 else 1 + level, level >= 0, comfort_share=share))
        return self._observed(simulation, row, level), _reward(row), False, simulation.done, {}

    def baseline_return(self, seed: int) -> float:
        """The sum of the rewards that the scenario's own controller earns on this `seed`."""
        with self._opened(seed) as simulation:
            return sum(_reward(simulation.step()) for _ in range(self._scenario.steps))

    def close(self) -> None:
        if self._simulation:
            self._simulation.close()
            self._simulation = None

    def _opened(self, seed: int) -> Simulation:
        case = build_case(self._scenario.model_copy(update={"seed": seed}), self._inputs)
        return Simulation.of(case, compared=False)

    def _observed(self, simulation: Simulation, row: Mapping[str, float] | None, level: float) -> Any:
        """After the last step, the request is the last one."""
        asked = row if simulation.done and row else simulation.request._asdict()
        aggregator = simulation.aggregator
        rated_kw = aggregator.fleet.rated_kw
        found = np.zeros(7 + 2 * _BINS)
        found[1:4] = asked["setpoint_kw"], asked["baseline_kw"], asked["capacity_kw"]
        found[4] = np.nansum(simulation.meters.reading_kw)
        if row and (estimate := aggregator.estimate):
            soc = aggregator.estimator.model.thermostats.soc(estimate.temperature_c)
            found[5] = row["estimated_kw"]
            found[6:-1] = binned(rated_kw, soc, estimate.on > 0.5, np.zeros(1, int), _BINS).ravel()
        found /= rated_kw.sum()
        found[0], found[-1] = asked["signal"], level
        return np.nan_to_num(found).clip(-_LARGEST, _LARGEST).astype(np.float32)


def _reward(row: Mapping[str, float]) -> float:
    """0 while nothing is offered."""
    return -abs(row["power_kw"] - row["setpoint_kw"]) / row["capacity_kw"] if row["capacity_kw"] else 0.0


gymnasium.register("TclRegulation-v0", TclRegulation)
