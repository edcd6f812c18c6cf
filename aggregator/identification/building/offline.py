"""The offline start: the fixed parameters whose simulation best matches the record (section 5)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from aggregator.core.arrays import Bools, Floats
from aggregator.filters.kalman import Gaussian
from aggregator.identification.building.heat_model import Forcing, HeatModel

_HIDDEN_START_C = 2.0  # how far from balance a wall may be at the first step
_NUDGE = 1e-5
_FEWEST_INDEPENDENT = 30


@dataclass(frozen=True)
class Stretch:
    """Steps of a record as the model takes them. The first has all its readings and inputs."""

    measured_c: Floats  # (steps, sensors)
    forcing: Forcing
    driven: Bools  # whether a step's inputs are known

    def __len__(self) -> int:
        return len(self.driven)

    def __getitem__(self, steps: slice) -> "Stretch":
        return Stretch(self.measured_c[steps], self.forcing[steps], self.driven[steps])


@dataclass(frozen=True)
class OfflineFit:
    model: HeatModel  # with the fitted values as its starts
    z: Gaussian  # so the mean is 0
    freedom: Floats  # below 1 for a parameter that the network says is well known
    floored: Bools  # the gains that were positive, and must stay so
    start_c: Floats  # every node's temperature at the first step
    rmse_c: float  # of the simulation


def simulate(model: HeatModel, z: Floats, start_c: Floats, stretch: Stretch) -> Floats:
    """The sensors' temperatures, (steps, ..., sensors). After a gap all nodes shift to meet them."""
    advance, _ = model.stepper(z, stretch.forcing)
    path_c = np.empty((len(stretch), *start_c.shape))
    now_c, lost = start_c, False
    for k, driven in enumerate(stretch.driven.tolist()):
        if lost and (seen := np.isfinite(stretch.measured_c[k])).any():
            now_c = now_c + (stretch.measured_c[k, seen] - now_c @ model.sensors[seen].T).mean(-1)[..., None]
            lost = False
        path_c[k] = now_c
        if driven:
            now_c = advance(now_c, k)
        else:
            lost = True
    return path_c @ model.sensors.T


def size_directions(model: HeatModel) -> Floats:
    """The moves in z that make the building e times larger, and that make it e times heavier."""
    products = model.network.fabric() + [gain.coefficient for _, gain in model.network.gains()]
    wanted = np.column_stack([np.ones(len(products)), np.arange(len(products)) < len(model.states)])
    return np.asarray(np.linalg.lstsq(model.exponents(products)[1], wanted)[0].T)


def fit_offline(model: HeatModel, stretch: Stretch) -> OfflineFit:
    """Least squares over the parameters and first temperatures, held loosely to the network's starts."""
    spreads = np.array([1.0 if p.signed else np.log(p.spread) for p in model.network.parameters.values()])
    count, nodes = len(spreads), len(model.states)
    scales = size_directions(model) * np.log(model.network.size_spread) * [[1.0], [0.4]]
    # The unknowns are scaled so that their prior is a standard normal.
    root = np.linalg.cholesky(np.diag(spreads**2) + scales.T @ scales)
    leeway_c = np.where(model.sensors.any(0), 0.2, _HIDDEN_START_C)
    seen = np.isfinite(stretch.measured_c)

    def unpack(x: Floats) -> tuple[Floats, Floats]:
        z = x[..., :count] @ root.T
        return z, model.settled(stretch.measured_c[0], z, stretch.forcing[0]) + x[..., count:] * leeway_c

    def errors_c(x: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):  # a wild trial is scored as a bad one
            error_c = np.moveaxis(simulate(model, *unpack(x), stretch), 0, -2) - stretch.measured_c
        return np.clip(np.nan_to_num(error_c[..., seen], nan=1e3), -1e3, 1e3)

    def residual(x: Floats, weight: float) -> Floats:
        return np.concatenate([weight * errors_c(x), x], axis=-1)

    def jacobian(x: Floats, weight: float) -> Floats:
        nudged = residual(x + _NUDGE * np.eye(len(x) + 1, len(x)), weight)  # one batch for all columns
        return (nudged[:-1] - nudged[-1]).T / _NUDGE

    grid = np.stack(np.meshgrid(np.linspace(-2, 2, 13), np.linspace(-1.5, 1.5, 5)), axis=-1).reshape(-1, 2)
    trials = np.pad(np.linalg.solve(root, (grid @ scales).T).T, ((0, 0), (0, nodes)))
    misfits = np.log(np.mean(errors_c(trials) ** 2, axis=-1) + 1e-12)
    x = trials[np.argmin(misfits + 0.03 * (trials**2).sum(-1))]
    weight = _weight(errors_c(x))
    for _ in range(4):  # the data's weight depends on how well they can be fitted
        found = least_squares(residual, x, jacobian, args=(weight,), ftol=1e-3, max_nfev=25)
        x, used, error_c = found.x, weight, errors_c(found.x)
        if (weight := _weight(error_c)) < 1.5 * used:
            break
    covariance = np.linalg.inv(found.jac.T @ found.jac)[:count, :count]
    z, start_c = unpack(x)
    values = dict(zip(model.network.parameters, model.values(z).tolist(), strict=True))
    centred = HeatModel(model.network.starting_at(values), model.step_s)
    return OfflineFit(
        centred,
        Gaussian(np.zeros(count), root @ covariance @ root.T),
        np.minimum(spreads, 1.0),
        centred.signed & ~model.signed,
        start_c,
        float(np.sqrt(np.mean(error_c**2))),
    )


def _weight(error_c: Floats) -> float:
    """A simulation's errors last for hours, so they count as far fewer independent ones."""
    power = float(np.mean(error_c**2)) + 1e-8
    correlation = np.clip(np.mean(error_c[1:] * error_c[:-1]) / power, 0, 1)
    independent = max((1 - correlation) / (1 + correlation), min(_FEWEST_INDEPENDENT / len(error_c), 1))
    return float(np.sqrt(independent / power))
