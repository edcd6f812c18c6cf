"""Identifies a building's heat network from its record, and scores the result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, suggest
from aggregator.core.progress import Progress, silent
from aggregator.filters.kalman import Gaussian
from aggregator.identification.building.heat_model import HeatModel
from aggregator.identification.building.network import AMBIENT, Network
from aggregator.identification.building.offline import OfflineFit, Stretch, fit_offline, size_directions
from aggregator.identification.building.online import Estimates, Noise, estimate, fit_drift, fit_noise
from aggregator.identification.building.record import CUTOFF_HZ, BuildingRecord, prefiltered
from aggregator.identification.record import Score, score, split_of

METHODS = ("ukf", "ekf", "offline")
_FEWEST_ROWS = 30
_OFFLINE_STEPS = 10_000  # of a long record, these are enough for a start
_FORECAST_WORK = 200_000  # steps forecast in all; a longer record is scored on fewer windows
_MOST_RISE_C = 100.0
_WALL_MARGINS_C = (5.0, 15.0)  # below the coldest air and, in the sun, above the warmest


@dataclass(frozen=True, eq=False)
class BuildingFit:
    """A network fitted to a record. Arrays begin at the record's first complete step, `first`."""

    record: BuildingRecord
    method: str
    first: int
    split: int
    offline: OfflineFit
    noise: Noise
    estimates: Estimates
    forecast_c: Floats  # (steps, sensors), each made an hour earlier
    score: Score
    warnings: tuple[str, ...] = ()

    @property
    def model(self) -> HeatModel:
        return self.offline.model

    @property
    def has_scale(self) -> bool:
        """Whether some known heat acts. Without it a building twice the size behaves the same."""
        network, inputs = self.model.network, self.record.inputs
        known = [gain.input for _, gain in network.gains() if not gain.coefficient.powers]
        known += [flow for *_, flow in network.graph.edges(data="flow")]
        return network.size_spread == 1 or any(np.nanmax(np.abs(inputs[r])) > 0 for r in inputs if r in known)

    @property
    def undetermined(self) -> list[str]:
        """The parameters that grow or shrink with the building, where its size cannot be told."""
        if self.has_scale:
            return []
        scaling = np.abs(size_directions(self.model)[0]) > 1e-6
        names = zip(self.model.network.parameters, scaling, strict=True)
        return [name for name, scales in names if scales]

    def timeseries(self) -> pd.DataFrame:
        """Every node's temperature and every parameter, at each step."""
        model, estimates = self.model, self.estimates
        times_s = (self.first + np.arange(len(estimates.z))) * self.record.step_s
        values = np.column_stack([times_s, estimates.temperature_c.round(4), model.values(estimates.z)])
        temperatures = (f"{node}_c" for node in model.states)
        return pd.DataFrame(values, columns=["time_s", *temperatures, *model.network.parameters])

    def parameters(self, z: Floats) -> dict[str, float]:
        return dict(zip(self.model.network.parameters, self.model.values(z).tolist(), strict=True))

    def heat_loss_w_per_k(self, z: Floats) -> float:
        return self.model.network.heat_loss_w_per_k(self.parameters(z)) if self.has_scale else np.nan

    @property
    def last(self) -> Gaussian:
        """The belief about the parameters at the record's end."""
        return self.estimates.last if self.method != "offline" else self.offline.z

    def last_heat_loss(self) -> tuple[float, float]:
        """In W/K, with its standard deviation to first order."""
        last = self.last
        nudges = 1e-4 * np.eye(len(last.mean))
        loss = self.heat_loss_w_per_k(last.mean)
        slopes = (np.array([self.heat_loss_w_per_k(last.mean + nudge) for nudge in nudges]) - loss) / 1e-4
        return loss, float(np.sqrt(slopes @ last.covariance @ slopes))

    def summary(self) -> dict[str, Any]:
        """What `aggregator building --json` prints. The parameters are those at the record's end."""
        last = self.last
        loss, loss_std = self.last_heat_loss()
        std = self.model.stds(last.mean, last.std)
        names = self.model.network.parameters
        flows = np.nanmean(_stretch(self.model, self.record).forcing.weight, axis=0)
        return {
            "file": self.record.name,
            "network": self.model.network.name,
            "method": self.method,
            "parameters": self.parameters(last.mean),
            "parameter_std": dict(zip(names, std.tolist(), strict=True)),
            "parameter_units": {name: parameter.unit for name, parameter in names.items()},
            "offline_parameters": self.parameters(self.offline.z.mean),
            "undetermined": self.undetermined,
            "time_constants_h": (self.model.time_constants_s(last.mean, flows) / 3600).tolist(),
            "heat_loss_w_per_k": loss,
            "heat_loss_std_w_per_k": loss_std,
            "step_s": self.record.step_s,
            "rows_used": self.record.rows_used,
            "horizon_s": self.record.horizon * self.record.step_s,
            "forecast_rmse_c": self.score.forecast_rmse_c,
            "persistence_rmse_c": self.score.persistence_rmse_c,
            "offline_simulation_rmse_c": self.offline.rmse_c,
            "drift_per_day": {"fabric": self.noise.drift, "gains": self.noise.gain_drift},
            "outliers": self.estimates.outliers,
            "notes": list(self.record.notes),
            "warnings": list(self.warnings),
        }


def check_options(method: str, prefilter_hz: float) -> None:
    if not (prefilter_hz == 0 or prefilter_hz >= 1e-5):
        raise InputError(
            f"The prefilter's cut-off is {prefilter_hz:g} Hz, but must be at least 1e-5, or 0 for none."
        )
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. {suggest(method, METHODS)}")


def fit_building(
    record: BuildingRecord,
    network: Network,
    method: str = "ukf",
    prefilter_hz: float = CUTOFF_HZ,
    progress: Progress = silent,
) -> BuildingFit:
    """Fit the first 70% offline, filter the whole record from there, and score the last 30%."""
    check_options(method, prefilter_hz)
    complete = record.driven & np.isfinite(record.measured_c).all(-1)
    if complete.sum() < _FEWEST_ROWS:
        raise InputError(
            f"{record.name}: too few rows. {complete.sum()} are complete, but a fit needs {_FEWEST_ROWS}. "
            "Only mean temperatures can be estimated. Give some days of record."
        )
    model = HeatModel(network.limited_to([*record.readings, *record.inputs]), record.step_s)
    if not model.network.parameters:
        raise InputError(f"{network.name}: no parameter is left to estimate. Name one under [parameters].")
    first = int(complete.argmax())
    split = max(split_of(record.usable[first:]), _FEWEST_ROWS // 2)
    smooth, delay = prefiltered(record, prefilter_hz)
    raw, stretch = (_stretch(model, each)[first:] for each in (record, smooth))
    fitted = stretch[: min(split + 1, _OFFLINE_STEPS)]
    try:
        with np.errstate(over="raise", invalid="raise"):
            offline = fit_offline(model, fitted)
            noise = fit_noise(offline, fitted)
            if method != "offline":
                noise = fit_drift(offline, noise, fitted)
            estimates = estimate(method, offline, noise, stretch, progress)
            forecast_c = _forecast(offline.model, estimates, raw, record.horizon, split, delay)
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError(
            f"{record.name}: the estimate diverged with the network {network.name}. Check the columns' "
            "units and the parameters' starts, or try --method offline or a smaller network."
        ) from None
    result = score(raw.measured_c, forecast_c, record.horizon, split)
    record = replace(record, notes=smooth.notes)
    fit = BuildingFit(record, method, first, split, offline, noise, estimates, forecast_c, result)
    return replace(fit, warnings=(*record.warnings, *result.warnings(), *_doubts(fit)))


def _stretch(model: HeatModel, record: BuildingRecord) -> Stretch:
    measured_c = np.column_stack([record.readings[role] for role in model.network.measured.values()])
    return Stretch(measured_c, model.forcing(record.inputs, len(measured_c)), record.driven)


def _forecast(
    model: HeatModel, estimates: Estimates, raw: Stretch, horizon: int, split: int, delay: int
) -> Floats:
    """From each scored step, with the estimates of that moment and the recorded inputs after it.

    A prefiltered estimate describes the building `delay` steps earlier, so it starts from there.
    """
    holes = np.r_[0, np.cumsum(~raw.driven)]
    starts = np.arange(max(split, delay), len(raw) - horizon)
    starts = starts[holes[starts + horizon] == holes[starts - delay]]
    starts = starts[:: 1 + len(starts) * (horizon + delay) // _FORECAST_WORK]
    temperature_c, z = estimates.temperature_c[starts], estimates.z[starts]
    for ahead in range(-delay, horizon) if len(starts) else ():
        temperature_c = model.step(temperature_c, z, raw.forcing[starts + ahead])
    forecast_c = np.full(raw.measured_c.shape, np.nan)
    forecast_c[starts + horizon] = temperature_c @ model.sensors.T
    return forecast_c


def _heat_works_backwards(record: BuildingRecord) -> bool:
    """A network's signs are fixed, so this asks a plain regression of the next hour's rise."""
    if "heat_w" not in record.inputs:
        return False
    inside_c, hour = record.measured_c[:, 0], record.horizon
    means = pd.DataFrame(record.inputs).rolling(hour).mean().to_numpy()[hour - 1 : -1]
    terms = np.column_stack([inside_c[hour:] - inside_c[:-hour], means, inside_c[:-hour]])[::hour]
    if len(terms := terms[np.isfinite(terms).all(axis=1)]) < _FEWEST_ROWS:
        return False
    varied, heat = terms.std(axis=0) > 1e-9, 1 + list(record.inputs).index("heat_w")
    if not varied[[0, heat]].all():
        return False
    precision = np.linalg.pinv(np.corrcoef(terms[:, varied].T) + 1e-9 * np.eye(varied.sum()))
    at = int(varied[:heat].sum())
    partial = -precision[0, at] / np.sqrt(precision[0, 0] * precision[at, at])
    return bool(partial < -max(0.3, 3 / np.sqrt(len(terms))))


def _doubts(fit: BuildingFit) -> list[str]:
    record, doubts = fit.record, []
    if not fit.has_scale:
        doubts.append(
            "The record has no heat input, so resistances, capacitances and the heat loss cannot be told. "
            "The time constants hold only if the building was unheated. Give --column heat_w=NAME."
        )
    if AMBIENT not in record.inputs:
        doubts.append(
            "The record has no outdoor temperature, so the heat loss cannot be estimated. Capacitances and "
            "the forecast still can, roughly. Give --column ambient_c=NAME."
        )
    loss, loss_std = fit.last_heat_loss()
    if loss_std > 0.5 * loss:
        doubts.append("The heat loss is uncertain by more than half its value. A longer record would help.")
    if _heat_works_backwards(record):
        doubts.append(
            "The inside cools when heat_w rises, and warms when it falls, which no building does. Do not "
            "rely on these parameters. If that column is cooling, give it as --column cool_w=NAME; cooling "
            "within heat_w must be negative."
        )
    rise_c = np.nanmean(np.abs(record.inputs["heat_w"])) / loss if "heat_w" in record.inputs else 0.0
    if rise_c > _MOST_RISE_C:
        doubts.append(
            f"The mean heat would hold the inside {rise_c:,.0f} °C from the outdoors, which is implausible. "
            "Do not rely on these parameters, and check that heat_w is the heat that reaches these rooms."
        )
    columns = {**record.readings, **record.inputs}
    air_c = np.concatenate([values for role, values in columns.items() if role.endswith("_c")])
    low_c, high_c = np.nanmin(air_c) - _WALL_MARGINS_C[0], np.nanmax(air_c) + _WALL_MARGINS_C[1]
    for node, path_c in zip(fit.model.states, fit.estimates.temperature_c.T, strict=True):
        if path_c.min() < low_c or path_c.max() > high_c:
            doubts.append(
                f"{node} is estimated at {path_c.min():.0f} to {path_c.max():.0f} °C, which is implausible. "
                "The network may lack an input, or have more nodes than the record can show."
            )
    return doubts
