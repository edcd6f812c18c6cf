"""Options that `identify` and `building` share."""

from typing import Annotated

import typer

Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME[:UNIT]",
        help="Give a column, by name or by position from 1, a role: time, temperature_c, ambient_c, on, "
        "heat_w, solar_wm2, or one that a network defines. For example heat_w=Ph:kW. Repeatable.",
    ),
]
DateOrder = Annotated[
    str | None, typer.Option("--date-order", metavar="dmy|mdy", help="How to read a date such as 01/02/2024.")
]
Timezone = Annotated[
    str | None,
    typer.Option("--timezone", metavar="ZONE", help="The zone of the file's clock, such as Europe/Zurich."),
]
