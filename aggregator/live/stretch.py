"""A stretch of the record, scored as a market would."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aggregator.core.durations import HOUR_S
from aggregator.core.errors import InputError, counted
from aggregator.core.kind import name_of
from aggregator.devices.broadcast import broadcast_of
from aggregator.devices.comfort import summary_of
from aggregator.live.comfort import DailyComfort, RecordedComfort
from aggregator.live.payloads import iso, known
from aggregator.live.service.record import COLUMNS, RECORD, bands_in, damaged, open_record
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.settings import read_settings
from aggregator.live.settlement import frame_of, product_for, with_power
from aggregator.live.statement import statement, stored_blocks
from aggregator.live.watched import read_tables
from aggregator.markets.settlement import score_of
from aggregator.markets.shifting import Event
from aggregator.planning.market import MarketKeys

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
    "iif(length(bands) < 60, bands, '') AS bands" if name == "bands" else name for name in COLUMNS
)


class Stretch(NamedTuple):
    summary: dict[str, Any]
    rows: pd.DataFrame
    comfort: RecordedComfort | DailyComfort | None = None


def record_of(place: Path) -> tuple[Path, ServiceKeys | None]:
    """From a service file or its folder, the state folder, or the record itself. Also any service file."""
    if not (place / RECORD).exists() and (place / "service.toml").is_file():
        place /= "service.toml"
    keys = read_settings(ServiceKeys, place) if place.suffix.lower() == ".toml" else None
    place = Path(keys.state) if keys else place
    if not (path := place / RECORD if place.is_dir() else place).is_file():
        raise InputError(f"{path}: there is no record here. Give a service file, or its state folder.")
    return path, keys


def recorded_product(path: Path) -> str:
    with _reading(path) as db:
        found = db.execute("SELECT product FROM blocks ORDER BY start DESC LIMIT 1").fetchone()
    return str(found[0]) if found else "pjm"


def with_comfort(
    stretch: Stretch, path: Path, keys: ServiceKeys, begin_s: float | None, end_s: float | None
) -> Stretch:
    """From the messages while the record has them, with the ranges and schedules that the tables have now."""
    summary, rows, _ = stretch
    comfort: RecordedComfort | DailyComfort
    notes = []
    with _reading(path) as db:
        kept = db.execute("SELECT id, time FROM steps WHERE id = (SELECT min(step) FROM messages)").fetchone()
        first = db.execute("SELECT min(id) FROM steps").fetchone()[0]
        is_pruned = not kept or (
            (first > 1 or kept[0] > first + 1) and (begin_s is None or begin_s < kept[1])
        )
        if rows.empty or (is_pruned and db.execute("SELECT 1 FROM comfort").fetchone()):
            comfort = DailyComfort(db, *_ends(begin_s, end_s))
            notes.append(
                "The raw messages do not reach back so far, so comfort is that of whole days in UTC."
            )
        else:
            try:
                fleet = read_tables(keys)
            except InputError as error:
                warnings = [*summary["warnings"], f"Comfort is left out. {error}"]
                return Stretch(summary | {"warnings": warnings}, rows)
            until_s = rows["time"].iloc[-1] + rows["step_s"].iloc[-1]
            comfort = RecordedComfort(db, fleet, keys.mqtt.prefix, rows["time"].iloc[0], until_s)
    if comfort.loads.empty:
        return stretch
    found = {"comfort": summary_of(comfort.loads), "warnings": summary["warnings"] + notes}
    return Stretch(summary | found, rows, comfort)


def review(
    path: Path,
    begin_s: float | None,
    end_s: float | None,
    market: MarketKeys,
    capacity_kw: float | None,
    less_bias: bool = False,
    keys: ServiceKeys | None = None,
) -> Stretch:
    """The steps from `begin_s` up to, but not with, `end_s`. Only what the meters saw is scored."""
    notes: list[str] = []
    own_product = keys.market.product if keys else recorded_product(path)
    is_anew = bool(capacity_kw or less_bias or (keys and keys.market != market))
    keys = ServiceKeys.model_validate(
        {"fleet": "", "state": str(path.parent), "timezone": keys and keys.timezone, "market": market}
    )
    with _reading(path) as db:
        stored = stored_blocks(db, *_ends(begin_s, end_s))
    is_anew |= any(block["product"] != market.product for block in stored.values())
    rows = with_power(_rows(path, begin_s, end_s, notes, may_be_empty=bool(stored)), less_bias, notes)
    if rows.empty:
        last = stored[max(stored)]
        ends = {"start": iso(min(stored)), "end": iso(last["start"] + last["duration_s"])}
        summary = {"format_version": 1, **ends, "product": last["product"], "steps": 0, "warnings": notes}
        summary["events"] = []
        return Stretch(summary | statement(stored, rows, keys, False, np.inf, notes), rows)
    step_s = float(rows["step_s"].iloc[0])
    events = _events(rows, step_s)
    if events and market.chosen is Event and market.product != own_product:
        rows = _as_shedding(rows)
        stored = {}  # which are of the other product
    asked = rows["setpoint_kw"].notna() & (rows["capacity_kw"] != 0)
    measurable = rows["read_share"].notna()  # the next step was taken, and looked for readings
    scored = asked & rows["power_kw"].notna()
    _set_capacity(rows, asked, capacity_kw, notes)
    with_unmetered = rows.fillna({"power_kw": rows["baseline_kw"]})[asked & measurable & scored.any()]
    hours = [
        {
            "start": iso(hour * HOUR_S),
            "capacity_kw": float(own["capacity_kw"].mean()),
            "score": _score(own[scored[own.index]], market, step_s)["composite"],
            "scored_share": int(scored[own.index].sum()) * step_s / HOUR_S,
            "metered_share": float(own["read_share"].mean()),
            "saturated_share": float(own["saturated"].mean()),
        }
        for hour, own in rows[asked & measurable].groupby(rows["time"] // HOUR_S)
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
        "score_with_unmetered": _score(with_unmetered, market, step_s)["composite"],
        "latency_ms": {"p50": rows["latency_ms"].quantile(0.5), "p99": rows["latency_ms"].quantile(0.99)},
        "hours": hours,
        "events": events,
    }
    if 0 < (scored_s := scored.sum() * step_s) < _LEAST_S:
        notes.append(
            f"Only {scored_s:g} s were scored, which is too short for a market's score to mean much."
        )
    sized = rows.assign(capacity_kw=rows["capacity_kw"].where(rows["shed_kw"].notna()))
    summary |= statement(stored, sized, keys, is_anew, _ends(begin_s, end_s)[1], notes)
    return Stretch(summary | {"warnings": _warnings(summary) + notes}, rows)


def _in_event(rows: pd.DataFrame) -> pd.Series:
    """A limit that only cuts a set-point is left out, since there the signal is still scored."""
    return rows["event"].notna() & (rows["capacity_kw"] == 0)


def _as_shedding(rows: pd.DataFrame) -> pd.DataFrame:
    """With what a utility's events asked to be shed as the only capacity, all of which is called."""
    asked_kw = (rows["baseline_kw"] - rows["setpoint_kw"]).clip(lower=0).where(_in_event(rows), 0.0)
    return rows.assign(signal=1.0, capacity_kw=asked_kw, shed_kw=asked_kw, add_kw=asked_kw)


def _events(rows: pd.DataFrame, step_s: float) -> list[dict[str, Any]]:
    """Each of a utility's events, against the service's own baseline and by the rule of `Event`."""
    in_event = _in_event(rows)
    begins = (rows["event"] != rows["event"].shift()) | ~in_event.shift(fill_value=False)
    market, found = MarketKeys.model_validate({"product": "event"}), []
    for _, own in rows[in_event].groupby(begins.cumsum()):
        start_s, end_s = own["time"].iloc[0], own["time"].iloc[-1] + step_s
        found.append(
            {
                "event": own["event"].iloc[0],
                "start": iso(start_s),
                "end": iso(end_s),
                "baseline_kw": known(own["baseline_kw"].mean()),
                "asked_kw": known((own["baseline_kw"] - own["setpoint_kw"]).mean()),
                "shed_kw": known((own["baseline_kw"] - own["power_kw"]).mean()),
                "score": _score(_as_shedding(own), market, step_s)["composite"],
                "metered_share": float(own["read_share"].sum() * step_s / (end_s - start_s)),
            }
        )
    return found


def _set_capacity(rows: pd.DataFrame, asked: pd.Series, capacity_kw: float | None, notes: list[str]) -> None:
    """Give each step that was `asked` a capacity, and the signal that goes with that."""
    asked_kw = (rows["signal"] * rows["capacity_kw"]).fillna(rows["baseline_kw"] - rows["setpoint_kw"])
    if capacity_kw:
        rows.loc[asked, ["capacity_kw", "shed_kw", "add_kw"]] = capacity_kw
    if (unsized := asked & rows["capacity_kw"].isna()).any():
        furthest_kw = (rows["setpoint_kw"] - rows["baseline_kw"])[unsized].abs().max()
        rows.loc[unsized, "capacity_kw"] = max(furthest_kw, 1e-6)
        notes.append(
            "Some set-points came with no capacity_kw, so the furthest that they went from the baseline "
            "stands for it. --capacity-kw gives another."
        )
    rows["signal"] = (asked_kw / rows["capacity_kw"]).where(asked)


def _ends(begin_s: float | None, end_s: float | None) -> tuple[float, float]:
    return -np.inf if begin_s is None else begin_s, np.inf if end_s is None else end_s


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


def _rows(
    path: Path, begin_s: float | None, end_s: float | None, notes: list[str], may_be_empty: bool
) -> pd.DataFrame:
    ends = _ends(begin_s, end_s)
    with _reading(path) as db:
        query = f"SELECT {_READ} FROM steps WHERE time >= ? AND time < ? + 1.5 * step_s ORDER BY id"
        try:
            rows = frame_of(db.execute(query, ends))
            first, last = (
                each and iso(each) for each in db.execute("SELECT min(time), max(time) FROM steps").fetchone()
            )
        except (ValueError, TypeError, OverflowError, OSError):
            raise damaged(path) from None
    rows = rows[rows["time"] < ends[1]]
    if (again := rows["time"] >= rows["time"][::-1].cummin()[::-1].shift(-1)).any():
        rows = rows[~again]
        notes.append(
            f"The record's time goes back, after a new simulation or a jump of the clock. The later steps "
            f"count, and {again.sum():,} earlier ones for the same times are left out."
        )
    if rows.empty and may_be_empty:
        return rows
    if rows.empty:
        held = "It is empty." if first is None else f"Choose times from {first} to {last}."
        raise InputError(f"{path}: has no step in this stretch. {held}")
    if (changed := rows["step_s"] != rows["step_s"].iloc[0]).any():
        raise InputError(
            f"{path}: step_s changes at {iso(rows['time'][changed].iloc[0])}. Give that as --from or --to."
        )
    sent = [
        broadcast_of(np.array(each)) if each and len(each) == 1 else None
        for each in map(bands_in, rows["bands"])
    ]
    return rows.assign(
        time_s=rows["time"] - rows["time"].iloc[0],
        soc_threshold=[each.soc_threshold if each else np.nan for each in sent],
        increase=[float(each.increase) if each else np.nan for each in sent],
    )


def _score(rows: pd.DataFrame, market: MarketKeys, step_s: float) -> dict[str, float | None]:
    return score_of(product_for(market, step_s, len(rows)), rows)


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
            "the rest earns nothing. Where a meter is missing, its loads count as giving no response. The "
            f"score leaves out {counted(summary['unmetered_steps'], 'step')} with no reading at all."
        )
    if summary["saturated_steps"]:
        found.append(
            f"The set-point was out of the fleet's reach in {counted(summary['saturated_steps'], 'step')}. "
            "Too few loads could switch, because of ranges, lockouts, opt-outs or a transformer's limit."
        )
    if not (summary["scored_steps"] or summary["events"]):
        found.append("No step in this stretch has both a set-point and a power, so there is no score.")
    return found
