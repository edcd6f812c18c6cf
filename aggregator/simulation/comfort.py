"""What a run has meant for each home, beside the same home left alone."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats
from aggregator.core.cells import cell
from aggregator.core.state import Stateful
from aggregator.devices.comfort import SHORTFALLS, Comfort, is_clearly_worse
from aggregator.devices.fleet import Fleet
from aggregator.simulation.case import Case
from aggregator.simulation.homes import Homes

CURVES = ("temperature_c", "lowest_c", "highest_c", "alone_c")
_SAMPLES = (24, 288)  # of each curve: the fewest that are worth drawing, and the most
_MOST_VALUES = 600_000  # in one curve of all homes
_FEW_HOMES = 0.05  # the share that may be worse off by chance


def has_customers(case: Case) -> bool:
    """Whether comfort is more than a fixed dead-band here, or the user has asked to compare it."""
    keys, fleet = case.scenario.occupants, case.fleet
    occupants_act = keys.setpoint_changes_per_day or keys.opt_outs_per_day
    return bool(
        fleet.is_tank.any()
        or fleet.schedules
        or fleet.allowance_c is not None
        or occupants_act
        or keys.left_alone
    )


def comfort_warnings(means: Mapping[str, float], fleet: Fleet) -> list[str]:
    """From a summary's `comfort`."""
    found = [
        f"Control made comfort worse: the mean home {words.format(cell(means[name]))}, against "
        f"{cell(means[f'{name}_left_alone'])} if left alone. loads.csv shows which homes."
        for name, words in SHORTFALLS.items()
        if f"{name}_left_alone" in means and is_clearly_worse(means, name)
    ]
    if (worse_off := means.get("homes_worse_off", 0)) > _FEW_HOMES * len(fleet):
        text = (
            f"Control kept {worse_off:,} of {len(fleet):,} homes outside their range clearly longer. "
            "loads.csv shows which."
        )
        if fleet.min_on_s.any() or fleet.min_off_s.any():
            text += (
                " A lockout can carry a home past the edge. Check their min_on_s and min_off_s against the "
                "devices, or leave those homes out."
            )
        found.append(text)
    return found


class HomesComfort(Stateful):
    """The sums for each home, and samples of its `CURVES` for the page."""

    saved = {
        "controlled": "_controlled",
        "alone": "_alone",
        "overrides": "_overrides",
        "curves": "_curves",
        "cold": "_cold",
        "short_steps": "_short_steps",
        "below_c": "_below_c",
    }
    newer = ("short_steps", "below_c")

    def __init__(self, case: Case, compared: bool, drawn: bool) -> None:
        self._fleet = fleet = case.fleet
        self._step_s = case.scenario.step_s
        self._controlled = Comfort(len(fleet))
        self._alone = Comfort(len(fleet)) if compared else None
        self._overrides = np.zeros(len(fleet), dtype=np.int32)
        # These three have a row for the homes under control, and one for any left alone.
        self._short_steps = np.zeros((1 + compared, len(fleet)), dtype=np.int32)
        self._cold = np.zeros((1 + compared, len(fleet) * bool(case.draws)), dtype=np.int32)
        self._below_c = np.zeros(self._cold.shape)
        most, steps = min(_MOST_VALUES // len(fleet), _SAMPLES[1]), case.scenario.steps
        self._every = -(-steps // max(most, 1))
        samples = -(-steps // self._every) if drawn and most >= _SAMPLES[0] else 0
        self._curves: Floats = np.full((len(CURVES), samples, len(fleet)), np.nan, np.float32)

    def add(self, step: int, homes: Homes, was_on: Bools) -> None:
        self._controlled.add(homes.outside_c, self._step_s, homes.plant.on & ~was_on)
        self._overrides[homes.overridden] += 1
        self._add_shortfalls(0, homes)
        if self._curves.size and not step % self._every:
            allowed = homes.allowed
            middle_c = allowed.setpoint_c
            if self._fleet.off is not None:
                middle_c = np.where(self._fleet.off, np.nan, middle_c)
            edges_c = (middle_c + side * allowed.deadband_c for side in (-0.5, 0.5))
            self._curves[:3, step // self._every] = homes.plant.temperature_c, *edges_c

    def add_alone(self, step: int, homes: Homes, was_on: Bools) -> None:
        if self._alone:
            self._alone.add(homes.outside_c, self._step_s, homes.plant.on & ~was_on)
            self._add_shortfalls(1, homes)
        if self._curves.size and not step % self._every:
            self._curves[3, step // self._every] = homes.plant.temperature_c

    def _add_shortfalls(self, row: int, homes: Homes) -> None:
        temperature_c = homes.plant.temperature_c
        is_short = (temperature_c < homes.setpoint_c) == self._fleet.heating
        self._short_steps[row] += is_short & (homes.outside_c > 0)
        if self._cold.size:
            allowed = homes.allowed
            lowest_c = allowed.setpoint_c - allowed.deadband_c / 2
            self._below_c[row] = np.maximum(self._below_c[row], lowest_c - temperature_c)
            self._cold[row] += homes.turned_cold

    @property
    def loads(self) -> pd.DataFrame:
        """A row for each load, as `loads.csv` has it."""
        names = {"load": self._fleet.load, "substation": self._fleet.substation}
        alone = self._alone.columns("_left_alone") if self._alone else {}
        frame = pd.DataFrame(names | self._controlled.columns() | {"overrides": self._overrides} | alone)
        if self._cold.size:
            frame[["cold_draws", "cold_draws_left_alone"][: len(self._cold)]] = self._cold.T
        minutes = self._short_steps * (self._step_s / 60)
        is_tank = self._fleet.is_tank & bool(self._cold.size)
        for name, values, applies in (
            ("minutes_too_warm", minutes, ~self._fleet.heating),
            ("minutes_too_cold", minutes, self._fleet.heating & ~is_tank),
            ("furthest_below_c", self._below_c, is_tank),
        ):
            if applies.any():
                frame[[name, f"{name}_left_alone"][: len(values)]] = np.where(applies, values, np.nan).T
        return frame.astype({name: int for name in frame if name.startswith("starts")})

    def fleet_curves(self) -> pd.DataFrame:
        """From each home's set-point: the mean and the spread of the temperatures, and the mean range."""
        temperature_c, lowest_c, highest_c = self._curves[:3, :, ~np.isnan(self._curves[1]).all(axis=0)]
        if not temperature_c.size:
            return pd.DataFrame()
        allowance_c = np.zeros(2) if self._fleet.allowance_c is None else self._fleet.allowance_c.mean(axis=1)
        setpoint_c = (lowest_c + highest_c - allowance_c[1] + allowance_c[0]) / 2
        off_c = temperature_c - setpoint_c
        found = dict(zip(("coolest_c", "warmest_c"), np.quantile(off_c, [0.05, 0.95], axis=1), strict=True))
        found |= {
            name: (each - setpoint_c).mean(axis=1)
            for name, each in (("mean_c", temperature_c), ("lowest_c", lowest_c), ("highest_c", highest_c))
        }
        return pd.DataFrame(found, self._seconds).dropna()

    @property
    def _seconds(self) -> Floats:
        return (np.arange(self._curves.shape[1]) * self._every + 1) * self._step_s

    def curves(self, load: int) -> pd.DataFrame:
        """It is empty if the fleet is too large for them to be kept."""
        return pd.DataFrame(self._curves[..., load].T, self._seconds, CURVES).dropna(axis=1, how="all")
