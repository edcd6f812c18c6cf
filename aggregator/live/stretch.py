"""A stretch of the record, scored as a market would."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aggregator.core.errors import InputError, counted
from aggregator.core.kind import build, name_of
from aggregator.devices.broadcast import broadcast_of
from aggregator.devices.comfort import summary_of
from aggregator.live.comfort import RecordedComfort
from aggregator.live.fleet_file import read_tables
from aggregator.live.payloads import iso
from aggregator.live.service.record import COLUMNS, RECORD, credited_kw, damaged, open_record
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.settings import read_settings
from aggregator.markets.interface import Setup
from aggregator.markets.settlement import score_of
from aggregator.planning.market import MarketKeys

_HOUR_S = 3600
_LEAST_S = 600  # the markets judge a response over windows of five minutes
_LOST = {
    "waiting": "awaited its first messages",
    "no_setpoint": "had no set-point",
    "offline": "could not reach the broker",
    "fault": "had failed",
    "missed": "was stopped or late",
}
# Of a step's bands, only one that serves the whole fleet is read, since those of zones may be large.
_READ = ", ".join(
    "iif(json_array_length(bands) = 1, bands, '') AS bands" if name == "bands" else name for name in COLUMNS
)


class Stretch(NamedTuple):
    summary: dict[str, Any]
    rows: pd.DataFrame
    comfort: RecordedComfort | None = None


def record_of(place: Path) -> tuple[Path, ServiceKeys | None]:
    """From a service file or its folder, the state folder, or the record itself. Also any service file."""
    if not (place / RECORD).exists() and (place / "service.toml").is_file():
        place /= "service.toml"
    keys = read_settings(ServiceKeys, place) if place.suffix.lower() == ".toml" else None
    place = Path(keys.state) if keys else place
    if not (path := place / RECORD if place.is_dir() else place).is_file():
        raise InputError(f"{path}: there is no record here. Give a service file, or its state folder.")
    return path, keys


def with_comfort(stretch: Stretch, path: Path, keys: ServiceKeys) -> Stretch:
    """The ranges and schedules are those that the tables have now."""
    summary, rows, _ = stretch
    try:
        fleet = read_tables(keys)
    except InputError as error:
        return Stretch(summary | {"warnings": [*summary["warnings"], f"Comfort is left out. {error}"]}, rows)
    end_s = rows["time"].iloc[-1] + rows["step_s"].iloc[-1]
    with _reading(path) as db:
        comfort = RecordedComfort(db, fleet, keys.mqtt.prefix, rows["time"].iloc[0], end_s)
    return Stretch(summary | {"comfort": summary_of(comfort.loads)}, rows, comfort)


def review(
    path: Path,
    begin_s: float | None,
    end_s: float | None,
    market: MarketKeys,
    capacity_kw: float | None,
    less_bias: bool = False,
) -> Stretch:
    """The steps from `begin_s` up to, but not with, `end_s`. Only what the meters saw is scored."""
    notes: list[str] = []
    rows = _rows(path, begin_s, end_s, notes)
    rows = _with_power(rows, less_bias, notes)
    step_s = float(rows["step_s"].iloc[0])
    asked = rows["setpoint_kw"].notna() & (rows["capacity_kw"] != 0)
    measurable = rows["read_share"].notna()  # the next step was taken, and looked for readings
    scored = asked & rows["power_kw"].notna()
    if capacity_kw:
        rows.loc[asked, "capacity_kw"] = capacity_kw
    if (unsized := asked & rows["capacity_kw"].isna()).any():
        rows.loc[unsized, "capacity_kw"] = max(
            (rows["setpoint_kw"] - rows["baseline_kw"])[unsized].abs().max(), 1e-6
        )
        notes.append(
            "Some set-points came with no capacity_kw, so the furthest that they went from the baseline "
            "stands for it. --capacity-kw gives another."
        )
    rows["signal"] = ((rows["baseline_kw"] - rows["setpoint_kw"]) / rows["capacity_kw"]).where(asked)
    unpaid = rows.fillna({"power_kw": rows["baseline_kw"]})
    hours = [
        {
            "start": iso(hour * _HOUR_S),
            "capacity_kw": float(own["capacity_kw"].mean()),
            "score": _score(own[scored[own.index]], market, step_s)["composite"],
            "scored_share": int(scored[own.index].sum()) * step_s / _HOUR_S,
            "metered_share": float(own["read_share"].mean()),
            "saturated_share": float(own["saturated"].mean()),
        }
        for hour, own in rows[asked & measurable].groupby(rows["time"] // _HOUR_S)
    ]
    summary = {
        "format_version": 1,
        "start": iso(rows["time"].iloc[0]),
        "end": iso(rows["time"].iloc[-1] + step_s),
        "product": name_of(market.chosen),
        "steps": len(rows),
        "scored_steps": int(scored.sum()),
        "missed_steps": int((rows["number"].diff() - 1).clip(lower=0).sum()),
        "states": rows["state"].value_counts().to_dict(),
        "rmse_kw": float(np.sqrt(((rows["power_kw"] - rows["setpoint_kw"])[scored] ** 2).mean())),
        "baseline_kw": float(rows["baseline_kw"].mean()),
        "saturated_steps": int(rows["saturated"].sum()),
        "read_share": float(rows["read_share"][asked & measurable].mean()),
        "unmetered_steps": int((asked & measurable & ~scored).sum()),
        "bias_taken_off": less_bias,
        "score": _score(rows[scored], market, step_s),
        "score_with_unmetered": _score(unpaid[asked & measurable & scored.any()], market, step_s)[
            "composite"
        ],
        "latency_ms": {"p50": rows["latency_ms"].quantile(0.5), "p99": rows["latency_ms"].quantile(0.99)},
        "hours": hours,
    }
    if 0 < (scored_s := scored.sum() * step_s) < _LEAST_S:
        notes.append(
            f"Only {scored_s:g} s were scored, which is too short for a market's score to mean much."
        )
    return Stretch(summary | {"warnings": _warnings(summary) + notes}, rows)


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(open_record(path, writes=False)) as db:
            db.execute("PRAGMA busy_timeout = 10000")
            yield db
    except sqlite3.OperationalError as error:
        raise InputError(f"{path}: cannot be read ({error}). Run this as the service's own user.") from None
    except sqlite3.DatabaseError:
        raise damaged(path) from None


def _rows(path: Path, begin_s: float | None, end_s: float | None, notes: list[str]) -> pd.DataFrame:
    with _reading(path) as db:
        first, last = db.execute("SELECT min(time), max(time) FROM steps").fetchone()
        ends = (-np.inf if begin_s is None else begin_s, np.inf if end_s is None else end_s)
        query = f"SELECT {_READ} FROM steps WHERE time >= ? AND time < ? + 1.5 * step_s ORDER BY id"
        rows = pd.DataFrame(db.execute(query, ends).fetchall(), columns=COLUMNS)
    rows = rows.astype(dict.fromkeys(set(COLUMNS) - {"state", "bands"}, float))
    # A step's readings are of the interval for which the step before it had the set-point.
    read = ["metered_kw", "read_share", "bias_kw"]
    rows[read] = rows[read].shift(-1).where(rows["number"].diff(-1) == -1, axis=0)
    rows = rows[rows["time"] < ends[1]]
    if (again := rows["time"] >= rows["time"][::-1].cummin()[::-1].shift(-1)).any():
        rows = rows[~again]
        notes.append(
            f"The record's time goes back, after a new simulation or a jump of the clock. The later steps "
            f"count, and {again.sum():,} earlier ones for the same times are left out."
        )
    if rows.empty:
        held = "It is empty." if first is None else f"Choose times from {iso(first)} to {iso(last)}."
        raise InputError(f"{path}: has no step in this stretch. {held}")
    if (changed := rows["step_s"] != rows["step_s"].iloc[0]).any():
        raise InputError(
            f"{path}: step_s changes at {iso(rows['time'][changed].iloc[0])}. Give that as --from or --to."
        )
    sent = [broadcast_of(np.array(json.loads(bands))) if bands else None for bands in rows["bands"]]
    return rows.assign(
        time_s=rows["time"] - rows["time"].iloc[0],
        soc_threshold=[each.soc_threshold if each else np.nan for each in sent],
        increase=[float(each.increase) if each else np.nan for each in sent],
    )


def _with_power(rows: pd.DataFrame, less_bias: bool, notes: list[str]) -> pd.DataFrame:
    is_old = rows["metered_kw"].notna() & rows["bias_kw"].isna()
    if is_old.any():
        notes.append(
            f"Release 0.2.0 recorded {counted(int(is_old.sum()), 'step')} of these, with any learnt bias "
            "taken off "
            "the readings. Those in which a reading was missing are left out, since they hold its estimate."
        )
    read_share = rows["read_share"].mask(is_old & (rows["read_share"] < 1), 0.0)
    metered_kw = rows["metered_kw"] - less_bias * rows["bias_kw"].fillna(0)
    power_kw = credited_kw(metered_kw, read_share, rows["baseline_kw"].fillna(0)).where(read_share > 0)
    return rows.assign(power_kw=power_kw, read_share=read_share)


def _score(rows: pd.DataFrame, market: MarketKeys, step_s: float) -> dict[str, float | None]:
    product = build(market.chosen, Setup(step_s, max(len(rows), 1)), market.settings_for())
    return score_of(product, rows)


def _warnings(summary: dict[str, Any]) -> list[str]:
    steps, found = summary["states"] | {"missed": summary["missed_steps"]}, []
    if lost := [f"{why} for {counted(steps[key], 'step')}" for key, why in _LOST.items() if steps.get(key)]:
        found.append(
            f"The service {', and '.join(lost)}. The score leaves out steps whose request or power is "
            "unknown, but a market would count them against the fleet."
        )
    if summary["read_share"] < 1:
        found.append(
            f"Meters saw {np.floor(1000 * summary['read_share']) / 10:g}% of the fleet in a mean step, and "
            "the rest "
            "earns nothing. Where a meter is missing, its loads count as giving no response. The score "
            f"leaves out {counted(summary['unmetered_steps'], 'step')} with no reading at all."
        )
    if summary["saturated_steps"]:
        found.append(
            f"The set-point was out of the fleet's reach in {counted(summary['saturated_steps'], 'step')}."
        )
    if not summary["scored_steps"]:
        found.append("No step in this stretch has both a set-point and a power, so there is no score.")
    return found
