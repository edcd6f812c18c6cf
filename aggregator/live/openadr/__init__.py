"""An OpenADR 3.1 client (VEN), between a utility's server and the service's topics.

Any program can use these topics in the client's place:

- `tcl/events`: `{"time", "intervals"}`, which replaces all earlier intervals. Each has `event`, `start`,
  `end`, and one of `shed_share`, `kw`, `limit_kw` and `energy_price` for a MWh. In a conflict the first wins.
  Texts in `troubles` raise an alarm, as does silence beyond the time `expires`.
- `tcl/ask`: `{"id", "spans"}`, with up to 500 spans of `start` and `end`, in order.
- `tcl/power`: The answer. Each span has `metered_kw`, `peak_kw`, `metered_share`, `baseline_kw` and
  `sheddable_kw`.
"""
