"""Solves that failed, in words."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any


def fallback_warnings(runs: Iterable[Mapping[str, Any]]) -> list[str]:
    """From the `solves` of one run or of many."""
    counts, reasons = Counter[str](), Counter[str]()
    for solves in runs:
        counts.update({name: solves.get(name, 0) for name in ("total", "fallback", "convex_fallback")})
        reasons.update(solves.get("reasons", {}))
    found = []
    if counts["fallback"]:
        why = "; ".join(f"{count} {reason}" for reason, count in reasons.items())
        found.append(
            f"{counts['fallback']} of {counts['total']} windows fell back to an incumbent or the "
            f"predictor: {why}."
        )
    if counts["convex_fallback"]:
        found.append(f"{counts['convex_fallback']} convex solves failed, and their closed forms stood in.")
    return found
