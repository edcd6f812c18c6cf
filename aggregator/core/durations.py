"""From times in seconds to counts of steps, so that a filter remembers as long at any step."""

HOUR_S = 3600.0
DAY_S = 86400
WEEK_S = 7 * DAY_S


def steps_in(seconds: float, step_s: float, least: float = 1.0) -> float:
    """At a long step, `least` keeps enough samples for the estimate to mean something."""
    return max(seconds / step_s, least)


def kept_in_a_step(seconds: float, step_s: float, share: float) -> float:
    """What a step leaves of something of which this `share` is left after so many `seconds`."""
    return float(share ** (step_s / seconds))
