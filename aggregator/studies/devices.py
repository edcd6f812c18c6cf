"""Many thermostat logs at once, and the fleet that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from aggregator.core.errors import InputError
from aggregator.core.progress import Progress
from aggregator.devices.fleet import REQUIRED_COLUMNS
from aggregator.identification.device.filters import check_method
from aggregator.identification.device.fit import DeviceFit, check_positive, fit_device
from aggregator.io.formats.thermostat_log import check_log_roles, read_log

MOST_KEPT = 12  # whole fits, which take memory and are needed only for plots


@dataclass(frozen=True)
class Devices:
    summaries: list[dict[str, Any]] = field(default_factory=list)  # `file` and `error` where a log failed
    fits: dict[int, DeviceFit] = field(default_factory=dict)  # by position in `summaries`

    def fleet_table(self) -> pd.DataFrame:
        rows = [summary["fleet_row"] for summary in self.summaries if "fleet_row" in summary]
        return (
            pd.DataFrame(rows).dropna(axis=1, how="all") if rows else pd.DataFrame(columns=REQUIRED_COLUMNS)
        )


@dataclass(frozen=True)
class DeviceStudy:
    """The options of `aggregator identify`, checked before any log is read."""

    method: str
    columns: Mapping[str, str]
    step_s: float | None
    date_order: str | None
    timezone: str | None
    rated_kw: float | None
    cop: float | None
    substation: str

    def __post_init__(self) -> None:
        check_log_roles(self.columns)
        check_method(self.method)
        for name, number in {"--step-s": self.step_s, "--rated-kw": self.rated_kw, "--cop": self.cop}.items():
            check_positive(name, number)
        if (self.rated_kw is None) != (self.cop is None) or not self.substation.strip():
            raise InputError(
                "A fleet row needs both --rated-kw and --cop (1 for a resistive heater), and a substation."
            )

    def run(self, paths: Sequence[Path], progress: Progress) -> Devices:
        """One faulty log among several does not stop the others."""
        found, names = Devices(), set[str]()
        for at, path in enumerate(paths):
            progress(at, len(paths))
            try:
                fit = fit_device(read_log(path, self.columns, self.date_order, self.timezone), self.method)
            except InputError as error:
                if len(paths) == 1:
                    raise
                found.summaries.append({"file": path.name, "error": str(error)})
                continue
            found.summaries.append(summary := fit.summary(self.step_s))
            if len(found.fits) < MOST_KEPT:
                found.fits[at] = fit
            if self.rated_kw and self.cop:
                load = _unused(path.stem, names)
                try:
                    summary["fleet_row"] = fit.fleet_row(load, self.rated_kw, self.cop, self.substation)
                except InputError as error:
                    summary["warnings"].append(str(error))
        return found


def _unused(stem: str, taken: set[str]) -> str:
    """A load's name. Files in different folders may share theirs."""
    name = stem = stem.strip() or "load"
    count = 1
    while name in taken:
        name = f"{stem}-{(count := count + 1)}"
    taken.add(name)
    return name
