"""Many thermostat logs at once, and the fleet that they make.

Each table in a folder is a log, except for these:

- `NAME-meter.csv`: The power of the device in `NAME.csv`. Of several columns, the one that follows the run
  time best is taken. If only one of the files is in UTC, give `--timezone`.
- `weather.csv`, or `--weather FILE`: Outdoor temperatures, for logs that lack them.
- `devices.csv`, or `--devices FILE`: A row for each log, with the column `file`. Rows with the same `device`
  are joined. `series`, `meter`, `rated_kw`, `cop`, `substation`, `zone`, `min_on_s` and `min_off_s` are
  optional, and `count` puts that many copies in the fleet.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.errors import InputError
from aggregator.core.progress import Progress
from aggregator.core.settings import checked as checked_keys
from aggregator.core.threads import cores
from aggregator.devices.fleet_table import REQUIRED_COLUMNS
from aggregator.devices.schedules import COLUMNS
from aggregator.identification.device.checks import checked
from aggregator.identification.device.filters import check_method
from aggregator.identification.device.fit import DeviceFit, check_positive, fit_device
from aggregator.identification.device.log import DeviceLog, joined
from aggregator.identification.device.rating import rating_of
from aggregator.identification.tank import check_kind, fit_tank, is_tank
from aggregator.io.formats.device_table import Device, find_devices, tables_in, unused_name
from aggregator.io.formats.log_companions import with_meter
from aggregator.io.formats.thermostat_log import check_log_roles, open_thermostat_log, read_log
from aggregator.io.formats.weather import WeatherFile, read_outdoors
from aggregator.io.times.long_table import LongTable
from aggregator.io.times.sampling import Series
from aggregator.solving.pool import open_pool

MOST_KEPT = 4  # whole fits, which take memory and are needed only for plots
USUAL_COP = 2.5
_LOGS_A_WORKER = 10  # fewer are done before it has started
_AT_ODDS = 0.15  # between a given rating and a measured one
_NO_POWER, _RATING_CURE = "it has no power column or meter", "Give rated_kw in --devices, or --rated-kw"
_Result = tuple[dict[str, Any], DeviceFit | None]


@dataclass(frozen=True)
class Sources:
    """What is to be read."""

    devices: list[Device]
    weather: Series | None
    files: list[Path]
    notes: list[str]


@dataclass(frozen=True)
class Devices:
    summaries: list[dict[str, Any]]  # one that failed has only `file`, `load`, `error` and `left_out`
    fits: dict[int, DeviceFit] = field(default_factory=dict)  # by position in `summaries`

    def fleet_table(self) -> pd.DataFrame:
        rows = [
            summary["fleet_row"] | ({"load": f"{summary['load']}#{k + 1}"} if summary["count"] > 1 else {})
            for summary in self.summaries
            if "fleet_row" in summary
            for k in range(summary["count"])
        ]
        if not rows:
            return pd.DataFrame(columns=REQUIRED_COLUMNS)
        return pd.DataFrame(rows).dropna(axis=1, how="all")

    def schedules_table(self) -> pd.DataFrame:
        """Of the fleet's loads. Each schedule is named after its device."""
        rows = [
            {"schedule": summary["load"], **entry}
            for summary in self.summaries
            if "fleet_row" in summary
            for entry in summary.get("schedule", ())
        ]
        return pd.DataFrame(rows, columns=list(COLUMNS))


@dataclass(frozen=True)
class DeviceStudy:
    """The options of `aggregator identify`, checked before any log is read."""

    method: str = "single"
    columns: Mapping[str, str] = field(default_factory=dict)
    step_s: float | None = None
    date_order: str | None = None
    timezone: str | None = None
    rated_kw: float | None = None
    cop: float | None = None
    substation: str = "1"
    series: str | None = None
    kind: str | None = None

    def __post_init__(self) -> None:
        check_log_roles(self.columns)
        check_method(self.method)
        for name, number in {"--step-s": self.step_s, "--rated-kw": self.rated_kw, "--cop": self.cop}.items():
            check_positive(name, number)
        check_kind(self.kind)
        if not self.substation.strip():
            raise InputError("--substation is empty. Give a name, or leave it out.")

    def sources(
        self,
        paths: Sequence[Path],
        table: Path | None = None,
        weather: Path | None = None,
        keys: Mapping[str, str] = {},
    ) -> Sources:
        """In a folder, files called `devices` and `weather` are those, unless others are given."""
        files, notes, others = list[Path](), list[str](), {"devices": table, "weather": weather}
        for path in paths:
            for each in tables_in(path) if path.is_dir() else [path]:
                if each == path or (name := each.stem.lower()) not in others:
                    files.append(each)
                elif others[name] is None:
                    others[name] = each
                    notes.append(f"{each.name} was read as the table of {name}.")
        apart = [each.resolve() for each in others.values() if each]
        files = [path for path in files if path.resolve() not in apart]
        if not (devices := find_devices(files, others["devices"], notes)):
            cure = "Logs end in .csv, .txt, .jsonl or .xlsx, and are not in subfolders."
            raise InputError(f"{paths[0]}: holds no log. {cure}")
        if (
            not others["weather"]
            and os.path.isfile(beside := paths[0].parent / "weather.csv")
            and not paths[0].is_dir()
        ):
            notes.append(
                f"If a log lacks the outdoor temperature, give --weather {beside}, which was not read."
            )
        every = [path for device in devices for pair in device.files for path in pair if path]
        return Sources(devices, self._weather(others["weather"], keys, notes), [*every, *apart], notes)

    def run(self, sources: Sources, progress: Progress, alone: bool = False) -> Devices:
        """A faulty log does not stop the others. The error of a device that is `alone` is raised."""
        devices, workers = sources.devices, min(cores(), len(sources.devices) // _LOGS_A_WORKER)
        results: dict[int, list[_Result]] = {}
        progress(0, len(devices))
        with closing(open_pool(workers if workers > 1 else 0)) as pool:
            tasks = [(each, MOST_KEPT - k) for k, each in enumerate(devices)]
            for at, result in pool.run(partial(self._each_series, sources.weather), tasks):
                if isinstance(result, Exception):
                    raise result
                results[at] = result
                progress(len(results), len(devices))
        found, names = Devices([]), {device.name for device in devices}
        for at, device in enumerate(devices):
            for summary, fit in results[at]:
                if summary["load"] != device.name:  # two files may each have a hall
                    summary["load"] = unused_name(summary["load"], names)
                    row = summary.get("fleet_row", {})
                    row |= dict.fromkeys(row.keys() & {"load", "schedule"}, summary["load"])
                if fit and len(found.summaries) < MOST_KEPT:
                    found.fits[len(found.summaries)] = fit
                found.summaries.append(summary)
        if alone and len(found.summaries) == 1 and "error" in found.summaries[0]:
            raise InputError(found.summaries[0]["error"])
        return found

    def _weather(self, path: Path | None, keys: Mapping[str, str], notes: list[str]) -> Series | None:
        if odd := [key for key in keys if not (path and key.startswith("weather."))]:
            raise InputError(
                f"--set {odd[0]}: only the keys of a --weather file can be set, such as weather.unit."
            )
        if not path:
            return None
        own = {key.removeprefix("weather."): value for key, value in keys.items()}
        shared = {"file": str(path), "date_order": self.date_order, "timezone": self.timezone}
        series, said = read_outdoors(checked_keys(WeatherFile, shared | own, "--set weather"))
        notes += said + series.notes
        return series

    def _each_series(self, weather: Series | None, task: tuple[Device, int]) -> list[_Result]:
        """One result, unless the device's files hold several. Only the first so many keep their whole fit."""
        (device, kept), results = task, list[_Result]()
        try:
            files = [
                (open_thermostat_log(log, self._roles(meter), self.date_order), meter)
                for log, meter in device.files
            ]
        except InputError as error:
            return [_failed(device, str(error))]
        held = dict.fromkeys(name for table, _ in files if len(table.rows) > 1 for name in table.devices())
        if (series := device.series or self.series) or len(held) < 2:
            devices = [replace(device, series=series)]
        else:
            devices = [replace(device, name=name, series=name) for name in held]
        for each in devices:
            own = [file for file in files if len(devices) == 1 or each.series in file[0].devices()]
            try:
                log = joined([self._log(*file, weather, each.series) for file in own])
                if weather and is_tank(log, self.kind):  # which never stands outdoors
                    log = joined([self._log(*file, None, each.series) for file in own])
                summary, fit = self._identified(each, log)
                results.append((summary, fit if len(results) < kept else None))
            except InputError as error:
                results.append(_failed(each, f"{each.series}: " * (len(devices) > 1) + str(error)))
        return results

    def _identified(self, device: Device, log: DeviceLog) -> _Result:
        given = dict(device.given)  # what is left of it goes into the fleet row as it is
        rated_kw, cop = given.pop("rated_kw", self.rated_kw), given.pop("cop", self.cop)
        fit = None if is_tank(log, self.kind) else checked(fit_device(log, self.method))
        summary = fit.summary(self.step_s) if fit else fit_tank(log).summary(rated_kw, cop)
        summary |= {"series": device.series} if device.series else {}
        summary |= {"load": device.name, "count": int(given.pop("count", 1)), "left_out": None}
        if fit:
            self._add_fleet_row(summary, fit, rated_kw, cop or USUAL_COP)
        elif "fleet_row" not in summary:
            is_reliable = summary["reliable"]
            summary["left_out"] = f"{_NO_POWER}. {_RATING_CURE}" if is_reliable else summary["warnings"][-1]
        if "fleet_row" in summary:
            names = {"load": device.name, "substation": self.substation}
            summary["fleet_row"] = names | summary["fleet_row"] | given
        return summary, fit

    def _add_fleet_row(
        self, summary: dict[str, Any], fit: DeviceFit, given_kw: float | None, cop: float
    ) -> None:
        """Or else say why the device is left out."""
        if (rated_kw := _rated_kw(fit, given_kw, summary)) is None:
            cause = _NO_POWER if fit.log.power_kw is None else "its power does not follow its run time"
            summary["left_out"] = fit.why_unreliable or f"{cause}. {_RATING_CURE}"
            return
        other = rating_of(fit.log, fit.modes[1].input) if len(fit.modes) > 1 else None
        try:
            other_kw = other.rated_kw if other else None
            summary["fleet_row"] = fit.fleet_row(summary["load"], rated_kw, cop, self.substation, other_kw)
        except InputError as error:
            summary["left_out"] = fit.why_unreliable
            summary["warnings"].append(str(error))

    def _roles(self, meter: Path | None) -> dict[str, str]:
        """A column that is named as the power is the meter's, if there is one."""
        return {role: name for role, name in self.columns.items() if role != "power_kw" or not meter}

    def _log(
        self, table: LongTable, meter: Path | None, weather: Series | None, series: str | None
    ) -> DeviceLog:
        log = read_log(table, self._roles(meter), self.date_order, self.timezone, weather, series)
        return with_meter(log, meter, self.columns, self.date_order, self.timezone, series) if meter else log


def _rated_kw(fit: DeviceFit, given_kw: float | None, summary: dict[str, Any]) -> float | None:
    """The given rating, or else the meter's. What the meter shows is added to the summary."""
    if (rating := rating_of(fit.log)) is None:
        return given_kw
    if given_kw and abs(given_kw / rating.rated_kw - 1) > _AT_ODDS:
        summary["warnings"].append(
            f"Its rating is given as {given_kw:g} kW, but the meter shows {rating.rated_kw:.3g} kW."
        )
    summary |= {"measured_kw": rating.rated_kw, "metered_kwh": rating.metered_kwh}
    if fit.own_on is not None:
        ran_h = float(np.nansum(fit.own_on[rating.steps])) * fit.log.step_s / 3600
        summary["model_kwh"] = (given_kw or rating.rated_kw) * ran_h
    return given_kw or rating.rated_kw


def _failed(device: Device, error: str) -> _Result:
    file = " + ".join(log.name for log, _ in device.files)
    series = {"series": device.series} if device.series else {}
    return {"file": file, **series, "load": device.name, "error": error, "left_out": error}, None
