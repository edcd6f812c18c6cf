"""How a device's thermostat is set in each of its modes, which are heating and cooling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats
from aggregator.identification.device.log import DeviceLog
from aggregator.identification.device.schedule import Habit, learn_habit
from aggregator.identification.device.thermostat import estimate_band


@dataclass(frozen=True, eq=False)
class Mode:
    input: int  # the position of its busiest input in the log
    heating: bool
    in_season: Bools  # the steps for which the thermostat was in this mode
    setpoint_c: float
    deadband_c: float
    habit: Habit

    @property
    def kind(self) -> str:
        return "heating" if self.heating else "cooling"

    def setpoints_c(self, log: DeviceLog) -> Floats:
        """In each step. Out of season it is NaN."""
        scheduled_c = None if log.times is None else self.habit.at(log.times)
        return np.where(self.in_season, self.setpoint_c if scheduled_c is None else scheduled_c, np.nan)


def modes_of(log: DeviceLog, directions: Floats) -> tuple[Mode, ...]:
    """That of the main input first. An input's direction is 1 if it heats, −1 if it cools, and else 0."""
    heats = bool(directions[0] > 0)
    opposite = np.flatnonzero(directions * directions[0] < 0)
    sides = directions[0], -directions[0]
    ran = [np.minimum(log.on[:, directions == side].sum(axis=1), 1) for side in sides]
    if not len(opposite):
        return (_mode(log, 0, heats, ran[0], np.ones(len(log.on), dtype=bool)),)
    # A day is in the season of the mode that ran more on it, or else in that of the day before.
    day = np.arange(len(log.on)) // (24 * log.horizon)
    lead = pd.Series(np.bincount(day, np.nan_to_num(ran[0] - ran[1]))).replace(0, np.nan).ffill().bfill()
    is_main = lead.to_numpy()[day] >= 0
    return _mode(log, 0, heats, ran[0], is_main), _mode(log, int(opposite[0]), not heats, ran[1], ~is_main)


def _mode(log: DeviceLog, main: int, heating: bool, ran: Floats, in_season: Bools) -> Mode:
    temperature_c = np.where(in_season, log.temperature_c, np.nan)
    setpoint_c, deadband_c = estimate_band(temperature_c, log.on[:, main], heating)
    habit = Habit("unknown")
    if log.times is not None:
        habit = learn_habit(log.times, temperature_c, ran, heating, deadband_c)
    return Mode(main, heating, in_season, setpoint_c, deadband_c, habit)
