"""The service's status, for Prometheus."""

from collections.abc import Iterator
from typing import Any

from aggregator.core.errors import missing_extra
from aggregator.learning.checks.causes import WORDING
from aggregator.live.service.control import STATES
from aggregator.live.service.status import Status

_GAUGES = {
    "healthy": "Whether the service is connected and taking its steps, and its bands are accepted",
    "connected": "Whether it is connected to the broker",
    "loads": "Loads in the fleet",
    "silent_loads": "Loads that have stopped reporting",
    "unheard_loads": "Loads that have sent nothing since the service started",
    "opted_out_loads": "Loads whose customers have opted out",
    "setpoint_kw": "The set-point",
    "estimated_kw": "The fleet's expected power",
    "uncertainty_kw": "Its standard deviation",
    "metered_kw": "The power that the meters saw of the fleet",
    "read_share": "The share of the fleet's rating that they saw",
    "rmse_kw": "The tracking error of the last 360 steps",
    "up_kw": "How much more than its baseline the fleet can take",
    "down_kw": "How much less",
    "saturated": "Whether the set-point is out of reach",
    "latency_ms": "The time from the start of the last step to its broadcast",
}
# Each has the status's key, and its factor to the base unit.
_IN_BASE_UNITS = {
    "latency_seconds": ("latency_ms", 1e-3, _GAUGES["latency_ms"]),
    "last_step_timestamp_seconds": ("time", 1, "The time of the last step"),
    "meter_coverage_ratio": ("coverage", 1, "The share of the fleet's rating that sound meters saw"),
    "score_ratio": ("score", 1, "The market's score of the last 360 steps"),
    "pass_mark_ratio": ("pass_mark", 1, "The score that the market asks for"),
    "committed_watts": ("committed_kw", 1e3, "The capacity that is committed now"),
    "setpoint_watts": ("setpoint_kw", 1e3, _GAUGES["setpoint_kw"]),
    "metered_watts": ("metered_kw", 1e3, _GAUGES["metered_kw"]),
    "plan_duration_seconds": ("plan_s", 1, "How long the last plan took"),
}
_COUNTERS = {
    "steps": "Steps taken",
    "missed_steps": "Steps missed while the service ran",
    "solver_fallbacks": "Solves that failed, and fell back",
}
_BY_CAUSE = {
    "dropped": "Messages, or entries of them, that were dropped",
    "faults": "Faults that the service recovered from",
}
# A series is there before its first fault or alarm, or `increase` would miss that.
FAULTS = (
    *("broker", "topic", "clock", "controller", "status", "checkpoint", "record", "lost_steps"),
    *("fleet", "bids", "prices", "forecasts", "plan", "commitments"),
)
ALARMS = (
    *FAULTS,
    *("meters", "no_devices", "no_signal", "bands_refused", "not_following", "weather", "sender_clocks"),
    *("sensor_fault", "solver", "missed", "spacing", "input", "no_bid", "no_forecast", "unmet", "events"),
    *("meter_silent", "limit_unmetered", "power_factor", "report_clock", "loads_silent", "model_mismatch"),
    *("wrong_substation", "delay", "overload", *(each.alarm for each in WORDING.values())),
)


class Metrics:
    def __init__(self, status: Status) -> None:
        try:
            import prometheus_client
        except ImportError:
            raise missing_extra("The [http] table", "live") from None
        self._status, self._client = status, prometheus_client
        self._causes = set(ALARMS)
        self._registry = prometheus_client.CollectorRegistry()
        self._registry.register(self)  # type: ignore[arg-type]
        prometheus_client.ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return self._client.generate_latest(self._registry)

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        now = self._status.now()
        for family, texts in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for key, text in texts.items():
                if now.get(key) is not None:
                    yield family(f"tcl_{key}", text, float(now[key]))
        for name, (key, factor, text) in _IN_BASE_UNITS.items():
            if now.get(key) is not None:
                yield GaugeMetricFamily(f"tcl_{name}", text, factor * now[key])
        yield GaugeMetricFamily("tcl_alarms", "Alarms that stand", len(now["alarms"]))
        standing = {alarm["cause"] for alarm in now["alarms"]}
        self._causes = self._causes | standing
        by_cause = GaugeMetricFamily("tcl_alarm", "Whether the alarm of this cause stands", labels=["cause"])
        for cause in sorted(self._causes):
            by_cause.add_metric([cause], float(cause in standing))
        yield by_cause
        by_state = GaugeMetricFamily("tcl_state", "Whether the service is in this state", labels=["state"])
        for state in STATES:
            by_state.add_metric([state], float(state == now["state"]))
        yield by_state
        now["faults"] = dict.fromkeys(FAULTS, 0) | now["faults"]
        for key, text in _BY_CAUSE.items():
            counts = CounterMetricFamily(f"tcl_{key}", text, labels=["cause"])
            for cause, count in now[key].items():
                counts.add_metric([cause], count)
            yield counts
