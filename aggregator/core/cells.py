"""How a value reads in a table or a message."""

import math
from numbers import Integral, Real


def cell(value: object) -> str:
    """Three significant figures, or whole numbers from 100 up; a dash for no value."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return "–"
        return f"{number:,.0f}" if 100 <= abs(number) < 1e9 else f"{number:.3g}"
    return "–" if value is None else str(value)
