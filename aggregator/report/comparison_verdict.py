"""A comparison's conclusion, in words."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.cells import cell
from aggregator.report.bids import money
from aggregator.studies.compare import EARNINGS, METRICS, Comparison, label_of
from aggregator.studies.curves import curves_of
from aggregator.studies.statistics import Interval, mean_interval
from aggregator.studies.sweep import without

_IN_WORDS = {"rmse_kw": "tracking error", "power_mae_kw": "error in the estimated power"}


class _Row(NamedTuple):
    settings: dict[str, Any]
    error: Interval
    gain: Interval
    baseline: int
    by_seed: Floats | None  # the error, unless it was read off a curve


def with_interval(value: Mapping[str, float]) -> str:
    spread = "" if np.isnan(value["low"]) else f" [{cell(value['low'])} to {cell(value['high'])}]"
    return cell(value["mean"]) + spread


def main_metric(comparison: Comparison) -> str:
    """Of those of which less is better."""
    return "rmse_kw" if comparison.rank_by == EARNINGS else comparison.rank_by


def values_of(comparison: Comparison, name: str) -> Floats:
    """A row for each combination, and a column for each seed."""
    return comparison.runs[name].to_numpy().reshape(len(comparison.table), -1)


def gain_of(entry: Mapping[str, Any], name: str) -> Any:
    return entry["improvement_pct"] if name == "rmse_kw" else entry[name]["improvement_pct"]


def named(settings: Mapping[str, Any]) -> str:
    """Like `label_of`, for where the keys do not stand beside it. Words speak for themselves."""
    return ", ".join(
        value if isinstance(value, str) else f"{key.rpartition('.')[2]} = {label_of({key: value})}"
        for key, value in settings.items()
    )


def conclusion(comparison: Comparison) -> str:
    """The best of the other methods against the first, at equal switching if that was measured."""
    if comparison.rank_by == EARNINGS:
        return _which_pays(comparison)
    rows, (what, unit) = _rows(comparison)
    rivals = [
        row for place, row in enumerate(rows) if row.baseline != place and not np.isnan(row.gain["mean"])
    ]
    if not rivals:
        first = f'"{label_of(rows[0].settings)}" is {with_interval(rows[0].error)}{unit}'
        return f"The {what} of {first}. There is nothing to compare it with."
    if len({row.baseline for row in rows}) > 1:
        return _over_conditions(rows, rivals, what)
    winner = max(rivals, key=lambda row: row.gain["mean"])
    gain = winner.gain
    label = f'"{label_of(winner.settings)}"'
    text = f"Of the {len(rivals)} alternatives, {label} does best. It" if len(rivals) > 1 else label
    text += f" has {_less_or_more(gain['mean'])} {what} than "
    text += f'"{label_of(rows[0].settings)}"{" at equal switching" * (winner.by_seed is None)}: '
    text += f"{cell(winner.error['mean'])} against {cell(rows[0].error['mean'])}{unit}."
    if np.isnan(gain["low"]):
        return f"{text} With one seed, that could be chance."
    text += f" The 95% interval runs from {_less_or_more(gain['high'])} to {_less_or_more(gain['low'])}"
    if _holds_zero(gain):
        return f"{text}, so the difference could be chance."
    if not _is_clear(winner, rows):
        return (
            f"{text}, but{' in' + unit if unit else ' as a difference'} it includes zero, so more seeds are "
            "needed to rule out chance."
        )
    return f"{text}, so the difference is unlikely to be chance."


def _rows(comparison: Comparison) -> tuple[list[_Row], tuple[str, str]]:
    """Also what their figure is called, and its unit."""
    table = comparison.table
    curves = curves_of([entry["settings"] for entry in table])
    equal = [(rest, table[places[0]]["equal_switching"]) for rest, places in curves]
    if (
        len(equal) > 1
        and comparison.rank_by == "rmse_kw"
        and not np.isnan([own["rmse_kw"]["mean"] for _, own in equal]).any()
    ):
        rows = [
            _Row(rest, own["rmse_kw"], own["improvement_pct"], own["baseline"], None) for rest, own in equal
        ]
        return rows, ("tracking error", " kW")
    name = main_metric(comparison)
    rows = [
        _Row(entry["settings"], entry[name], gain_of(entry, name), entry["baseline"], values)
        for entry, values in zip(table, values_of(comparison, name), strict=True)
    ]
    what, _, unit = METRICS[name].rstrip(")").partition(" (")
    return rows, (_IN_WORDS.get(name, what[0].lower() + what[1:]), f" {unit}".rstrip())


def _which_pays(comparison: Comparison) -> str:
    values = values_of(comparison, EARNINGS)
    means = np.array([entry[EARNINGS]["mean"] for entry in comparison.table])
    best, *others = (int(k) for k in np.argsort(-means) if not np.isnan(means[k]))
    earned = [
        f'{money(means[k], comparison.currency)} for "{label_of(comparison.table[k]["settings"])}"'
        for k in (best, *others)
    ]
    if not others:
        return f"Net earnings are {earned[0]}. There is nothing to compare them with."
    text = f"The highest net earnings are {earned[0]}, against {' and '.join(earned[1:3])}."
    lead = mean_interval(values[best] - values[others[0]])
    if np.isnan(lead["low"]):
        return f"{text} With one seed, that could be chance."
    return f"{text} That lead {'could be' if _holds_zero(lead) else 'is unlikely to be'} chance."


def _over_conditions(rows: list[_Row], rivals: list[_Row], what: str) -> str:
    methods = [
        key
        for key in rows[0].settings
        if any(row.settings[key] != rows[row.baseline].settings[key] for row in rivals)
    ]
    conditions = list(without(rows[0].settings, methods))
    by_method: dict[str, list[_Row]] = {}
    for row in rivals:
        by_method.setdefault(named(without(row.settings, conditions)), []).append(row)
    label, own = max(by_method.items(), key=lambda item: np.mean([row.gain["mean"] for row in item[1]]))
    worst, *_, best = sorted(own * 2, key=lambda row: row.gain["mean"])
    ends = [
        f"{_less_or_more(row.gain['mean'])} ({named(without(row.settings, methods))})"
        for row in (best, worst)
    ]
    among = f'Of the {len(by_method)} alternatives, "{label}" does best on average. ' * (len(by_method) > 1)
    first = named(without(rows[0].settings, conditions))
    alike = "in the same conditions" + " and at equal switching" * (best.by_seed is None)
    clear = sum(_is_clear(row, rows) for row in own)
    chance = f"is unlikely to be chance in {clear}" if clear else "could be chance in each"
    return (
        f'{among}Against "{first}" {alike}, the {what} of "{label}" is from {ends[0]} to {ends[1]}. '
        f"The difference {chance} of the {len(own)} conditions."
    )


def _is_clear(row: _Row, rows: list[_Row]) -> bool:
    """With few seeds a ratio's interval can be too narrow, so the paired test in the picture must agree."""
    if np.isnan(row.gain["low"]) or _holds_zero(row.gain):
        return False
    baseline = rows[row.baseline].by_seed
    return row.by_seed is None or baseline is None or not _holds_zero(mean_interval(row.by_seed - baseline))


def _holds_zero(interval: Interval) -> bool:
    return interval["low"] <= 0 <= interval["high"]


def _less_or_more(gain_pct: float) -> str:
    return f"{abs(gain_pct):.1f}% {'less' if gain_pct >= 0 else 'more'}"
