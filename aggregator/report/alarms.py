"""The alarms of a run."""

from aggregator.core.alarms import named
from aggregator.report.page import Page


def add_alarms(page: Page, health: dict) -> None:
    alarms = sorted([*health["cleared_alarms"], *health["alarms"]], key=lambda alarm: alarm["since"])
    rows = [
        (
            alarm["cause"],
            named(alarm["subjects"]),
            alarm["since"] / 60,
            alarm["until"] / 60 if "until" in alarm else "The end",
        )
        for alarm in alarms
    ]
    if rows:
        caption = "The warnings at the top of the page say what each cause means."
        page.table("Alarms", ["Cause", "Where", "From (min)", "Until (min)"], rows, caption)
