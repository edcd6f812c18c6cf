"""Three models of a room, each freer than the last, and a bank of compiled filters for each."""

from dataclasses import dataclass

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.threads import in_blocks
from aggregator.devices.inputs import Thermostats
from aggregator.filters.kalman import Gaussian
from aggregator.identification.device.model import LEAK_RANGE, physical
from aggregator.learning.compiled import room_filter
from aggregator.learning.compiled.sigma_points import AIR, COUPLING, GAIN, LEAK, MASS, SIZE
from aggregator.learning.filter_bank import NO_PATH, FilterBank
from aggregator.learning.observations import UNKNOWN_VARIANCE, LoadContext, Observations, Path


@dataclass(frozen=True)
class RoomModel:
    """How far a room may be from its given parameters. Spreads are standard deviations."""

    name: str
    size: int  # how many of the filter's entries are free
    speed: float = 1.0  # the mean of a factor on all rates, such as a wrong heat capacity gives
    speed_spread: float = 0.0
    rate_spread: float = 0.0  # of the gain alone, and of the leak, as a share of the given one
    offset_spread_c: float = 0.0  # of what sun and occupants add to the ambient temperature
    walk: float = 0.0  # the share by which the rates move in an hour
    drift_walk: float = 0.0  # the same for sun and occupants, as a share of the gain


# The priors are from the tuning runs, on the presets' ranges and on GridLAB-D's houses.
GIVEN = RoomModel("given", size=1)
ONE_NODE = RoomModel(
    "one node", size=4, speed_spread=0.2, rate_spread=0.18, offset_spread_c=0.5, walk=0.003, drift_walk=0.003
)
# Light air answers several times as fast as the whole house, whose C is the one that is usually given.
TWO_NODES = RoomModel(
    "two nodes",
    7,
    speed=2.5,
    speed_spread=2.5,
    rate_spread=0.8,
    offset_spread_c=15,
    walk=0.02,
    drift_walk=0.05,
)
MODELS = (GIVEN, ONE_NODE, TWO_NODES)
_TIME_CONSTANTS_S = np.array([900.0, 3000.0])  # of the air towards the mass, and of the mass towards the air
_THEIR_SPREADS = np.array([1.0, 0.2])  # as shares of those two rates
_GAIN_RANGE = (0.02, 50.0)  # times the given gain
_LEAST_LEAK = 0.05  # times the given leak
_BLOCK = 512  # filters that a thread takes at once


class RoomFilters(FilterBank):
    """A covariance is kept as its lower triangle, by rows."""

    def __init__(
        self, model: RoomModel, rates: Floats, thermostats: Thermostats, step_s: float, threads: int
    ) -> None:
        """`rates` are every load's given (leak, gain, drift)."""
        super().__init__(model.name, *_prior(model, rates, thermostats, step_s))
        self._size = model.size
        self._threads = threads
        walks = [0, model.walk, model.walk, model.drift_walk, 0, model.walk, model.walk]
        self._walk = np.square(walks) * step_s / 3600

    def run(
        self,
        rows: Observations,
        loads: LoadContext,
        column: Ints,
        process_c: Floats,
        sensor_c: Floats,
        path: Path | None = None,
    ) -> Floats:
        whole = path or Path(np.zeros(len(self.load), dtype=bool), NO_PATH, NO_PATH)

        def run(block: slice) -> Floats:
            fit = room_filter.Likelihoods(self.fit[block], np.zeros(len(rows.on)))
            noise = room_filter.NoiseLevels(process_c[block], sensor_c[block], self._walk)
            own = whole._replace(traced=whole.traced[block])
            room_filter.run(
                self.mean[block], self.covariance[block], column[block], rows, loads, noise, fit, own
            )
            return fit.by_row

        return sum(in_blocks(run, len(column), _BLOCK, self._threads), np.zeros(len(rows.on)))

    def reverse(self, which: Ints, ratio: Floats, is_new: Bools, air: Floats) -> None:
        """Scale these filters' gains, and restart their air. A gain that `is_new` is in more doubt."""
        row, column = np.tril_indices(self._size)
        self.mean[which, GAIN] *= ratio
        scales = ratio[:, None] ** (1 * (row == GAIN) + (column == GAIN))
        self.covariance[which] *= scales * (column != AIR)
        self.mean[which, AIR] = air[0]
        self.covariance[which, AIR] = air[1] ** 2
        doubt = is_new * (ONE_NODE.rate_spread * self.mean[which, GAIN]) ** 2
        self.covariance[which] += np.outer(doubt, (row == GAIN) & (column == GAIN))

    def likeliest(self, which: Ints, rates: Floats) -> Floats:
        """These filters' means, moved where need be to a stable model with the sign of their `rates`."""
        mean = self.mean[which]
        size = self._size
        if size > LEAK:
            leak, gain, _ = rates.T
            low = np.full(mean.shape, -np.inf)
            high = np.full(mean.shape, np.inf)
            low[:, GAIN], high[:, GAIN] = np.sort(np.outer(_GAIN_RANGE, gain), axis=0)
            low[:, LEAK] = np.maximum(_LEAST_LEAK * leak, LEAK_RANGE[0])
            high[:, LEAK] = np.maximum(leak, LEAK_RANGE[1])
            low[:, COUPLING] = 0.0
            row = np.maximum.outer(range(size), range(size))
            column = np.minimum.outer(range(size), range(size))
            free = Gaussian(mean[:, :size], self.covariance[which][:, row * (row + 1) // 2 + column])
            mean[:, :size] = physical(free, low[:, :size], high[:, :size])
        return mean


def _prior(model: RoomModel, rates: Floats, thermostats: Thermostats, step_s: float) -> tuple[Floats, Floats]:
    leak, gain, drift = rates.T
    given = np.stack([gain, leak, drift], axis=1)
    mean = np.zeros((len(rates), SIZE))
    mean[:, AIR] = mean[:, MASS] = thermostats.setpoint_c
    mean[:, GAIN:MASS] = model.speed * given
    mean[:, LEAK] = np.minimum(mean[:, LEAK], np.maximum(leak, LEAK_RANGE[1]))

    spread = np.zeros_like(mean)  # of each entry alone
    spread[:, AIR] = np.sqrt(UNKNOWN_VARIANCE)
    spread[:, MASS] = thermostats.deadband_c / 4
    spread[:, GAIN:MASS] = np.stack(
        [model.rate_spread * gain, model.rate_spread * leak, model.offset_spread_c * leak], axis=1
    )
    if model.size > MASS:
        mean[:, COUPLING:] = -np.expm1(-step_s / _TIME_CONSTANTS_S)
        spread[:, COUPLING:] = mean[:, COUPLING:] * _THEIR_SPREADS
    shared = np.zeros_like(mean)  # by which the rates move together
    shared[:, GAIN:MASS] = model.speed_spread * given

    pairs = list(zip(*np.tril_indices(model.size), strict=True))
    triangles = np.empty((len(rates), len(pairs)))
    for place, (a, b) in enumerate(pairs):
        triangles[:, place] = shared[:, a] * shared[:, b] + (a == b) * spread[:, a] ** 2
    return mean, triangles
