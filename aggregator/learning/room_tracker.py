"""The tracker of rooms, whose filters are compiled, and may find a mass that the table does not have."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.devices.interface import Device, device_of, from_columns
from aggregator.devices.room import Room, first_order
from aggregator.identification.device.model import to_rates, to_theta
from aggregator.learning.compiled.sigma_points import AIR, COUPLING, DRIFT, GAIN, LEAK, MASS, MASS_RATE, SIZE
from aggregator.learning.observations import LoadContext, Observations, Path
from aggregator.learning.room_filters import GIVEN, MODELS, RoomFilters
from aggregator.learning.tracker import Tracker, TrackerSetup


class RoomTracker(Tracker):
    """A mass's spread is not kept, since its particles share one mass.

    Attributes:
        given_theta: The parameters of the model `given`.
    """

    saved = {"theta": "given_theta", "other_lift_c": "_other_lift_c"}
    axes = dict.fromkeys(saved, ("load",))
    tried_loads = 32  # its filters are far quicker than another device's
    banks: Sequence[RoomFilters]

    def __init__(self, setup: TrackerSetup) -> None:
        fleet, group, settings = setup.fleet, setup.group, setup.settings
        thermostats = fleet.thermostats.take(group.loads)
        room = cast(Room, from_columns(Room, settings.step_s, fleet.columns_of(group)))
        self.given_theta = room.theta(thermostats.heating)
        self._rated_kw = room.rated_kw
        self._theta = self.given_theta.copy()
        self._mass_share, self._mass_rate = np.zeros((2, len(group.loads)))
        # θ2 as it was last learnt in a reversible unit's other mode.
        self._other_lift_c: Floats = np.broadcast_to(np.float32(np.nan), len(group.loads))
        rates = to_rates(self.given_theta)
        models = MODELS if settings.method == "adaptive" else (GIVEN,)
        banks = [
            RoomFilters(model, rates, thermostats, settings.step_s, settings.threads) for model in models
        ]
        super().__init__(setup, banks, np.abs(rates[:, 1]))

    def device(self, which: slice = slice(None)) -> Device:
        parameters = first_order(self._rated_kw[which], *(column.copy() for column in self._theta[which].T))
        for name, values in (("mass_share", self._mass_share[which]), ("mass_rate", self._mass_rate[which])):
            if values.any():  # otherwise it takes no memory
                parameters[name] = values.copy()
        return device_of(Room, self._step_s, parameters)

    def use_theta(self, theta: Floats) -> None:
        """Follow the states with parameters that were learnt elsewhere."""
        self.given_theta = theta.copy()
        for filters in (self.banks[0], self.noise.filters):
            _set_rates(filters.mean, theta[filters.load])
        self._estimate_all()

    def reverse(self, which: Ints, lift_ratio: Floats, air: Floats) -> Floats:
        """Give these loads the gain of their other mode, and keep all else. Returns its ratio to the old.

        That is what was last learnt in that mode, or else what the table's `lift_ratio` makes of this one's.
        """
        lift_c, is_new = self._theta[which, 1], np.isnan(self._other_lift_c[which])
        ratio = np.where(is_new, lift_ratio, self._other_lift_c[which] / lift_c)
        self._other_lift_c = self._other_lift_c.astype(float)
        self._other_lift_c[which] = lift_c
        self.given_theta[which, 1] *= lift_ratio
        for bank in self.banks:
            bank.reverse(which, lift_ratio if bank is self.banks[0] else ratio, is_new, air)
        before, self.noise = self.noise, self._new_trial()
        self.noise.inherit(before, {})
        self._estimate_all()
        return ratio

    def states_only(
        self, which: Ints, rows: Observations, loads: LoadContext, least_noise_c: Floats
    ) -> tuple[Floats, Floats]:
        """The temperature and its spread after these loads' rows, with the parameters as they now are."""
        filters = self.banks[0].part(which)
        filters.mean[:, [AIR, MASS]] = self.x[:, which].T
        _set_rates(filters.mean, self._theta[which], self._mass_share[which], self._mass_rate[which])
        filters.covariance[:, AIR] = self.spread[0, which] ** 2
        process_c, sensor_c = self.noise_levels(which)
        path = np.full((2, len(rows.on) + 1, len(which)), np.nan)
        column = np.arange(len(which))
        traced = Path(np.ones(len(which), dtype=bool), *path[:, 1:])
        filters.run(rows, loads, column, np.maximum(process_c, least_noise_c), sensor_c, traced)
        temperature_c, spread_c = path[:, np.maximum(loads.end, 0), column]
        return temperature_c, spread_c

    def _estimate(self, part: slice) -> None:
        chosen = self.chosen[part]
        given = self.given_theta[part]
        rates = to_rates(given)
        mean = np.empty((len(chosen), SIZE))
        variance = np.empty(len(chosen))
        for place, bank in enumerate(each.part(part) for each in self.banks):
            which = np.flatnonzero(chosen == place)
            mean[which] = bank.likeliest(which, rates[which])
            variance[which] = bank.covariance[which, AIR]
        leak = mean[:, LEAK] + mean[:, COUPLING]
        learnt = to_theta(np.column_stack([leak, mean[:, GAIN], mean[:, DRIFT]]))
        self._theta[part] = np.where(chosen[:, None] > 0, learnt, given)
        self._mass_share[part] = mean[:, COUPLING] / leak
        self._mass_rate[part] = mean[:, MASS_RATE]
        self.x[:, part] = mean[:, [AIR, MASS]].T
        self.spread[0, part] = np.sqrt(np.maximum(variance, 0))


def _set_rates(
    mean: Floats, theta: Floats, mass_share: Floats | float = 0.0, mass_rate: Floats | float = 0.0
) -> None:
    leak, gain, drift = to_rates(theta).T
    mean[:, GAIN] = gain
    mean[:, DRIFT] = drift
    mean[:, COUPLING] = mass_share * leak
    mean[:, LEAK] = leak - mean[:, COUPLING]
    mean[:, MASS_RATE] = mass_rate
