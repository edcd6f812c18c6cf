"""The upgrades of stored state, from each earlier version to today's.

A checkpoint's arrays are told apart by their keys, since `Aggregator.get_state` gives them with no header.
Nothing here uses today's classes, so each upgrade goes on meaning what it meant when it was written.
"""

import copy
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import nested, within

Arrays = dict[str, Any]
_LANES = 64  # substations in a tile of the belief's covariances
_MASS_RATE = 6  # its place in the mean of a room's filter
_ROOMS = "knowledge.loads.kinds.room."
_PLAIN_FUSION = {"bounds": False, "loss": "squared"}
_ESTIMATOR = r"(estimator\.(?:shard\d+\.)?)"

# Version 3 groups the keys by the object that holds them.
_MOVED_IN_3 = {
    r"knowledge\.(setpoint_c|responsive)$": r"history.thermostats.\1",
    r"knowledge\.((?:tracker|learner|drift)\b)": _ROOMS + r"\1",
    r"knowledge\.((?:sensor_step_c|joined_at|reported_c|reported_on|reported_held|air_c|misses)\b)": (
        r"knowledge.loads.\1"
    ),
    r"knowledge\.((?:meters|other_load)\b)": r"knowledge.metering.\1",
    r"((?:fusion|switched_kw|predicted_kw|gap_kw|correction_kw|gap_sums|local_kw)\b)": r"feedback.\1",
    r"expected_(on|held)$": r"estimation.\1",
    r"air_c$": "estimation.temperature_c",
    r"watch\.((?:said|warned)\b)": r"alarms.\1",
}
_HORIZON = ("path_c", "modes", "was_on", "was_held", "ambient_c", "bands", "readings", "noise_c", "errors")
# What an earlier version may lack. It then keeps the value that a new aggregator has.
_ADDED = (
    r"history\.thermostats\.|model_ambient_c|customers\.|clock\.|watch\.|alarms\.|estimation\."
    r"|feedback\.(?!fusion)|.*learner\.prior"
    r"|knowledge\.(outages|reports|spread\.|checks\.|clock\.|metering\.|loads\.(?!kinds)|loads\.kinds\.room\.tracker\.)"
    rf"|{_ESTIMATOR}particles\b"
)


def aggregator_options(old: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Before version 3, fused feedback had no bounds and no Huber loss. It carries on without them."""
    options = copy.deepcopy(dict(old))
    if version < 3:
        options.get("controller_settings", options).setdefault("fusion", {}).update(_PLAIN_FUSION)
    return options


def is_current(arrays: Mapping[str, Any]) -> bool:
    return "history.thermostats.setpoint_c" in arrays


def aggregator_state(
    old: Mapping[str, Any], fresh: Mapping[str, Any], fleet: Any, follows_mass: bool
) -> Arrays:
    """An aggregator's state of version 1 or 2.

    Args:
        old: Its arrays.
        fresh: Those of a new aggregator with the same fleet and options.
        fleet: That fleet, which can only be of rooms.
        follows_mass: Whether its estimator now gets the true ambient temperature.
    """
    arrays = {_moved(key): value for key, value in old.items()}
    arrays["history.bands"] = _bands(arrays.pop("history.sent"), arrays.get("history.bands"))
    mass_c = arrays.pop("knowledge.mass_c", fleet.setpoint_c)
    arrays["estimation.hidden_states"] = mass_c[None]
    if (heeds := arrays.pop("knowledge.backlog.heeds", None)) is not None:
        key = "history.thermostats.changed_at"
        arrays[key] = np.where(heeds, fresh[key], arrays["knowledge.backlog.arrived"])
    if f"{_ROOMS}tracker.theta" not in arrays and f"{_ROOMS}learner.theta" in arrays:
        arrays |= nested(f"{_ROOMS}tracker", _tracker(arrays[f"{_ROOMS}learner.theta"], fresh))
    if f"{_ROOMS}tracker.one_node.mean" in arrays.keys() - fresh.keys():
        arrays |= nested(f"{_ROOMS}tracker", _states_alone(within(f"{_ROOMS}tracker", arrays)))
    for prefix, loads in _estimators(old, fleet):
        fresh_own = within("estimator.shard0" if "shard" in prefix else prefix, fresh)
        for inner in _built_in_states(fresh_own):
            if own := within(prefix + inner, arrays):
                arrays = {key: arrays[key] for key in arrays if not key.startswith(f"{prefix}{inner}.")}
                wanted = within(inner[1:], fresh_own) if inner else fresh_own
                arrays |= nested(prefix + inner, _estimator(own, wanted, arrays, fleet, loads, follows_mass))
    for name in ("temperature_c", "hidden_states", "on", "held"):  # there was no twin
        if (values := arrays.get(f"estimation.{name}")) is not None:
            arrays[f"estimation.twin.{name}"] = values
    for name in ("sums", "moments"):
        if (values := arrays.get(f"knowledge.metering.meters.{name}")) is not None:
            arrays[f"knowledge.metering.meters.earlier_{name}"] = values
    stems = {key.partition("#")[0] for key in arrays}
    added = {key for key in fresh if re.match(_ADDED, key) and key.partition("#")[0] not in stems}
    if "estimator.shards" in old:  # today's shards may be others
        added = {key for key in added if not key.startswith("estimator.shard")}
    return arrays | {key: fresh[key] for key in added}


def _moved(key: str) -> str:
    for pattern, replacement in _MOVED_IN_3.items():
        if re.match(pattern, key):
            return re.sub(pattern, replacement, key, count=1)
    return key


def _bands(sent: Floats, bands: Floats | None) -> Floats:
    """Version 1 kept a threshold and a direction for each step, and version 2 kept those beside the bands."""
    bands = np.full((len(sent), 1, 2), np.nan) if bands is None else bands.copy()
    has_threshold = ~np.isnan(sent[:, 0])
    threshold, increase = sent[has_threshold].T
    bands[has_threshold] = np.column_stack([threshold * increase, np.maximum(threshold, increase)])[:, None]
    return bands


def _tracker(theta: Floats, fresh: Mapping[str, Any]) -> Arrays:
    """Version 1 had no filter for each load. They start from the parameters that it had learnt."""
    tracker = within(f"{_ROOMS}tracker", fresh)
    leak = 1 - theta[:, 0]
    rates = np.column_stack([leak * theta[:, 1], leak, theta[:, 2]])
    found: Arrays = {"theta": theta}
    for key in tracker.keys() & {"given.mean", "one_node.mean", "two_nodes.mean"}:
        speed = tracker[key][:, 1:2] / tracker["given.mean"][:, 1:2]
        found[key] = tracker[key].copy()
        found[key][:, 1:4] = speed * rates
    return found


def _states_alone(tracker: Arrays) -> Arrays:
    """Version 2 ran three models beside Burger and Moura's filter. The first takes over the best's state."""
    found = {
        "chosen": 0 * tracker["chosen"],
        "noise.filters.covariance": tracker["noise.filters.covariance"][:, :1],
    }
    for part in ("mean", "covariance"):
        air = [tracker[f"{model}.{part}"][:, 0] for model in ("given", "one_node", "two_nodes")]
        found[f"given.{part}"] = tracker[f"given.{part}"].copy()
        found[f"given.{part}"][:, 0] = np.choose(tracker["chosen"], air)
    return found


def _estimators(old: Mapping[str, Any], fleet: Any) -> Iterator[tuple[str, Ints]]:
    """Each estimator's prefix, and its loads. One on a Dask worker has a run of whole substations."""
    yield "estimator", np.arange(len(fleet))
    if (parts := int(old.get("estimator.shards", 0))) > 0:
        sizes = np.bincount(fleet.substation_index)
        part = (np.cumsum(sizes) - sizes) * parts // len(fleet)
        if len(np.unique(part)) < parts:
            part = np.arange(len(sizes)) * parts // len(sizes)
        for shard in range(parts):
            if within(f"estimator.shard{shard}", old):
                yield f"estimator.shard{shard}", np.flatnonzero(part[fleet.substation_index] == shard)


def _built_in_states(fresh: Mapping[str, Any]) -> list[str]:
    """Where an estimator's keys hold a built-in one's. A plug-in may keep one as a part, such as ".inner"."""
    found = (re.fullmatch(r"(.*)\.(held|particles\.offset_c)", f".{key}") for key in fresh)
    return sorted({each[1] for each in found if each and not re.match(r"\.shard\d", each[1])})


def _estimator(
    own: Arrays, wanted: Mapping[str, Any], arrays: Arrays, fleet: Any, loads: Ints, follows_mass: bool
) -> Arrays:
    """`wanted` has the keys that this estimator saves today, which tell what it is built on."""
    mass_c = arrays["estimation.hidden_states"][:, loads]
    if "hidden_states" in wanted:
        own.setdefault("hidden_states", mass_c)
    if "horizon.path_c" in wanted:
        horizon = {name: own.pop(name) for name in _HORIZON}
        own |= nested("horizon", horizon | _horizon_inputs(horizon, arrays, fleet, loads, follows_mass))
        particles = within("doubt", own)
        own = {key: value for key, value in own.items() if not re.match(r"doubt[.#]", key)}
    elif "particles.offset_c" in wanted:
        particles = {key: own.pop(key) for key in own.keys() & {"soc", "relay", "wait", "modes", "step"}}
        if "wait" in particles:  # version 1 kept the mode apart from its lockout, and whole covariances
            relay = 2 * particles.pop("wait").astype(np.int32) + own.pop("on")
            particles["relay"] = relay.astype(wanted["particles.relay"].dtype)
            own["covariance"] = _tiled(own["covariance"])
    else:
        particles = {}
    if particles:  # they were stored as states of charge
        span_c = np.where(fleet.heating, fleet.deadband_c, -fleet.deadband_c)[loads, None]
        moved_c = (arrays["history.thermostats.setpoint_c"] - fleet.setpoint_c)[loads, None]
        soc = particles.pop("soc")
        offset_c = (soc - np.float32(0.5)) * span_c.astype(np.float32) + moved_c.astype(np.float32)
        own |= nested("particles", particles | {"offset_c": offset_c, "mass_c": mass_c[0]})
    return own


def _horizon_inputs(horizon: Arrays, arrays: Arrays, fleet: Any, loads: Ints, follows_mass: bool) -> Arrays:
    """MHSE kept no thermostats or mass for its steps, and its ambient temperature had the mass in it."""
    steps = len(horizon["path_c"])
    rows = {
        "setpoint_c": arrays["history.thermostats.setpoint_c"],
        "responsive": arrays["history.thermostats.responsive"],
        "deadband_c": fleet.deadband_c,
        "heating": fleet.heating,
    }
    found = {name: np.repeat(row[None, ..., loads], steps, axis=0) for name, row in rows.items()}
    found["hidden_states"] = _past_mass_c(horizon["path_c"], arrays, loads)[:, None]
    if follows_mass:
        ring = arrays["history.ambient_c"]
        outdoor_c = ring[(int(arrays["history.now"]) - np.arange(steps, 0, -1)) % len(ring)]
        ambient_c = np.where(np.isnan(fleet.indoor_c), outdoor_c, fleet.indoor_c)[:, loads]
        found["ambient_c"] = np.where(np.isnan(ambient_c), horizon["ambient_c"], ambient_c)
    return found


def _past_mass_c(air_c: Floats, arrays: Arrays, loads: Ints) -> Floats:
    """The mass at the start of each of these steps, found by taking the present one back through them."""
    mass_c = arrays["estimation.hidden_states"][0, loads]
    rate = 0.0
    if (mean := arrays.get(f"{_ROOMS}tracker.two_nodes.mean")) is not None:
        has_mass = arrays.get(f"{_ROOMS}tracker.chosen", 0) == 2
        rate = (has_mass * np.clip(mean[:, _MASS_RATE], 0, 0.5))[loads]
    found = np.empty_like(air_c)
    for step in reversed(range(len(air_c))):
        found[step] = mass_c = (mass_c - rate * air_c[step]) / (1 - rate)
    return found


def _tiled(covariance: Floats) -> Floats:
    """From (substations, steps, steps) to lower triangles, with a tile's substations as the last axis."""
    pairs = covariance[:, *np.tril_indices(covariance.shape[1])].astype(np.float32)
    whole = np.pad(pairs, ((0, -len(pairs) % _LANES), (0, 0)))
    return np.ascontiguousarray(whole.reshape(-1, _LANES, pairs.shape[1]).swapaxes(1, 2))


def run_state(old: Mapping[str, Any], version: int, fresh_state: Callable[[], Arrays]) -> Arrays:
    """An unfinished run's arrays, but for those of its aggregator, which upgrades its own."""
    arrays = dict(old)
    if version < 2:
        # The occupants and the physics were kept together, and nothing knew of zones, limits or hours.
        physics = r"^(idle_|)plant\.(?=temperature_c|on|held|mass_c)"
        arrays = {
            re.sub(r"^(idle_|)plant\.", r"\1homes.", re.sub(physics, r"\1homes.plant.", key)): value
            for key, value in arrays.items()
        }
        for key in arrays.keys() & {"homes.last_band", "idle_homes.last_band"}:
            arrays[key] = np.atleast_2d(arrays[key])
        ring = arrays["meters.temperature_c"]
        arrays["meters.temperature_c"] = np.vstack([ring, ring[0]])  # which now ends with its first row again
    if version < 3:
        fresh = fresh_state()
        totals = r"^(?=switches|strayed_c|peak_kw|idle_peak_kw|overloads|hourly)"
        arrays = {re.sub(totals, "tally.", key): value for key, value in arrays.items()}
        arrays = nested("tally", within("tally", fresh)) | arrays
        for key in fresh.keys() - arrays.keys():
            if re.fullmatch(r"(idle_)?homes\.plant\.(.*\.)?hidden_states", key):
                arrays[key] = arrays.pop(key.removesuffix("hidden_states") + "mass_c")[None]
    return arrays


def run_settings(then: Mapping[str, Any], version: int, now: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of an unfinished run, as they are compared with those of the command that resumes it."""
    # It had none of these, and may go on as it was or with today's defaults.
    lacked: dict[str, Any] = {"controller.min_band": 0} if version < 2 else {}
    if version < 3:
        lacked |= nested("controller.fusion", _PLAIN_FUSION)
    return {**then, **{key: value for key, value in lacked.items() if now.get(key) == value}}


def has_comparable_plugins(version: int) -> bool:
    """Before version 3, a plug-in's code had a fingerprint that cannot be worked out again."""
    return version >= 3
