"""How each window's solve went, and the counts that a run shows."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from formulations.window.problem import Fit


class Outcome(NamedTuple):
    """`status` is "optimal", or why not. Without a `fit`, the prediction stands."""

    status: str
    fit: Fit | None = None
    skipped: bool = False
    reduced: bool = False
    objective: float = math.nan
    nodes: float = math.nan
    gap: float = math.nan
    seconds: float = math.nan


def count(outcomes: Iterable[Outcome]) -> Counter[str]:
    """Totals by kind of outcome, with each reason for a fallback under `fallback: reason`."""
    tally: Counter[str] = Counter()
    for outcome in outcomes:
        kinds = ["optimal"] if outcome.status == "optimal" else ["fallback", f"fallback: {outcome.status}"]
        tally.update(["total", *kinds, *["skipped"] * outcome.skipped, *["reduced"] * outcome.reduced])
    return tally


def summarise(tally: Counter[str]) -> dict[str, Any]:
    reasons = {key.removeprefix("fallback: "): n for key, n in tally.items() if key.startswith("fallback: ")}
    counts = {key: tally[key] for key in ("total", "optimal", "fallback", "skipped", "reduced")}
    return {**counts, "reasons": reasons}
