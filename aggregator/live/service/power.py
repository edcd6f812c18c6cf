"""The answer to a question about the fleet's power between some times, from the record."""

from typing import Any

from aggregator.live.notices import Bad
from aggregator.live.payloads import decoded, time_of
from aggregator.live.service.record import Record, Step

MOST_SPANS = 500
# A step's readings are of the interval before it. Meters that are missing count by their share of the rating.
_METERED = """
SELECT sum(metered_kw) / sum(read_share), sum(read_share * step_s), max(metered_kw / read_share) FROM steps
WHERE time > ? AND time <= ? AND metered_kw IS NOT NULL AND read_share > 0
"""
_OWN = "SELECT avg(left_alone_kw), avg(sheddable_kw) FROM steps WHERE time >= ? AND time < ?"


def answer_to(payload: bytes, record: Record, last: Step | None) -> dict[str, Any]:
    """For a span that has not begun, the baseline and what can be shed are those of now."""
    question = decoded(payload)
    asked = question.get("spans") if isinstance(question, dict) else None
    if not isinstance(asked, list) or len(asked) > MOST_SPANS:
        raise Bad("malformed", f"spans must be a list of up to {MOST_SPANS}")
    spans, before_s = [], -float("inf")
    for span in asked:
        start_s, end_s = time_of(span, "start"), time_of(span, "end")
        if not before_s <= start_s < end_s:
            raise Bad("malformed", "spans must be in order of time, and must not overlap")
        before_s = end_s
        mean_kw, seen_s, peak_kw = next(iter(record.rows(_METERED, start_s, end_s)), (None,) * 3)
        baseline_kw, sheddable_kw = next(iter(record.rows(_OWN, start_s, end_s)), (None,) * 2)
        if last and start_s >= last.time:
            baseline_kw, sheddable_kw = last.left_alone_kw, last.sheddable_kw
        spans.append(
            {
                "start": start_s,
                "end": end_s,
                "metered_kw": mean_kw,
                "peak_kw": peak_kw,
                "metered_share": min((seen_s or 0.0) / (end_s - start_s), 1.0),
                "baseline_kw": baseline_kw,
                "sheddable_kw": sheddable_kw,
            }
        )
    return {"id": f"{question.get('id', '')!s:.200}", "time": last.time if last else None, "spans": spans}
