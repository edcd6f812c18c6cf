"""Solves that failed, in words."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

PLANS = "plans fell back to the best answer so far, to the plan before, or to none"


def windows_of(solves: Mapping[str, Any]) -> dict[str, Any]:
    """A run's `solves`, less its dispatches."""
    dispatch = solves.get("dispatch", {})
    counts = {key: n - dispatch.get(key, 0) for key, n in solves.items() if isinstance(n, int)}
    return counts | {"reasons": Counter(solves.get("reasons")) - Counter(dispatch.get("reasons"))}


def fallback_warnings(runs: Iterable[Mapping[str, Any]]) -> list[str]:
    """From the `solves` of one run or of many."""
    runs = list(runs)
    dispatches = "dispatches fell back to the best bands found so far"
    found = [
        *fell_back(map(windows_of, runs), "windows fell back to the best answer so far, or to prediction"),
        *fell_back((solves["dispatch"] for solves in runs if "dispatch" in solves), dispatches),
    ]
    if convex := sum(solves.get("convex_fallback", 0) for solves in runs):
        found.append(f"{convex} convex solves failed, and their closed forms were used instead.")
    return found


def fell_back(runs: Iterable[Mapping[str, Any]], what: str) -> list[str]:
    total = 0
    reasons = Counter[str]()
    for solves in runs:
        total += solves.get("total", 0)
        reasons.update(solves["reasons"])
    why = "; ".join(f"{count} {reason}" for reason, count in reasons.items())
    return [f"{reasons.total()} of {total} {what}: {why}."] if reasons else []
