"""The reports that an event asks for: when each is due, and what it says."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aggregator.live.openadr.events import Event, Request, Span
from aggregator.live.openadr.times import period
from aggregator.live.service.power import MOST_SPANS

# For each type of payload: the service's figure, and its unit.
_TYPES = {
    "DEMAND": ("metered_kw", "KW"),
    "USAGE": ("metered_kw", "KWH"),
    "BASELINE": ("baseline_kw", "KW"),
    "LOAD_SHED_DELTA_AVAILABLE": ("sheddable_kw", "KW"),
}
_WHOLE = 0.98  # the share of a span that meters must have seen, for its figure to be no estimate


class Due(NamedTuple):
    time_s: float
    spans: list[Span]


def refusal(request: Request) -> str | None:
    kind = request.payload_type
    if kind not in _TYPES:
        return f"the report {kind:.60} is not supported"
    units = {"KW", "KWH"} if kind == "BASELINE" else {_TYPES[kind][1]}
    if request.units and request.units.upper() not in units:
        return f"the report {kind} cannot be given in {request.units:.20}"
    if request.report_intervals == "SUB_INTERVALS":
        return f"the report {kind} is given for whole intervals, and not for SUB_INTERVALS"
    if not request.historical and _TYPES[kind][0] == "metered_kw":
        return f"the report {kind} cannot be forecast"
    return None


def due(event: Event, request: Request, sent: int, ended_s: float) -> Due | None:
    """The report that follows so many. An event that was cancelled at `ended_s` is reported up to then."""
    count = event.count
    if (
        not count
        or 0 <= request.repeat <= sent
        or (refusal(request) and request.report_intervals != "SUB_INTERVALS")
    ):
        return None
    size = request.num_intervals if request.num_intervals > 0 else count
    every = request.frequency if request.frequency > 0 else size
    if request.historical:
        usual = count - 1 if request.repeat == 1 else min(every, count) - 1
        last = (usual if request.start_interval < 0 else request.start_interval) + sent * every
        first = max(last - min(size, MOST_SPANS) + 1, 0)
        if last - every + 1 >= count:
            return None
    else:
        first = max(request.start_interval, 0) + sent * every
        last = first + size - 1
    spans = [event.span(k) for k in range(first, min(last + 1, count, first + MOST_SPANS))]
    spans = [span._replace(end_s=min(span.end_s, ended_s)) for span in spans if span.start_s < ended_s]
    if not spans:
        return None
    if request.historical:
        return Due(spans[-1].end_s, spans)
    return Due(0.0 if request.start_interval < 0 and not sent else spans[0].start_s, spans)


def report(
    name: str, event: Event, request: Request, spans: Sequence[Span], figures: Sequence[Mapping[str, Any]]
) -> dict[str, Any]:
    """`figures` are the service's, for each span."""
    kind = request.payload_type
    key, unit = _TYPES[kind]
    unit = (request.units or unit).upper()
    is_metered = key == "metered_kw"
    reading = "ESTIMATED" if request.historical else "FORECAST"
    if is_metered:
        reading = "DIRECT_READ" if unit == "KWH" else "MEAN"
    if kind == "DEMAND" and request.reading_type == "PEAK":
        key, reading = "peak_kw", "PEAK"
    intervals = []
    for span, own in zip(spans, figures, strict=True):
        hours = (span.end_s - span.start_s) / 3600 if unit == "KWH" else 1.0
        payloads = (
            [] if own[key] is None else [{"type": kind, "values": [round(max(own[key], 0) * hours, 3)]}]
        )
        if not payloads or (is_metered and own["metered_share"] < _WHOLE):
            payloads.append({"type": "DATA_QUALITY", "values": ["ESTIMATED" if payloads else "MISSING"]})
        intervals.append({"id": span.interval.id, "intervalPeriod": period(*span[:2]), "payloads": payloads})
    descriptor = {
        "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
        "payloadType": kind,
        "readingType": reading,
        "units": unit,
    }
    return {
        "eventID": event.wire.id,
        "clientName": name,
        "reportName": f"{kind} {event.wire.id:.50} {period(*spans[-1][:2])['start']}",
        "payloadDescriptors": [descriptor],
        "resources": [{"resourceName": "AGGREGATED_REPORT", "intervals": intervals}],
    }
