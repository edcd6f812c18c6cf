"""A synthetic one-node room under a thermostat, whose true parameters are the oracle."""

import numpy as np
import pandas as pd


def room(rows=864, tau_h=10.0, gain_c=30.0, setpoint_c=21.0, outside_c=5.0, step_s=300, late_s=0, fine=1):
    """The thermostat acts `fine` times in a row's interval, and `on` is the share of those that it ran."""
    keep, inside, on, found = np.exp(-step_s / fine / 3600 / tau_h), setpoint_c, 0, []
    for k in range(rows):
        outside, first, ran = outside_c + 5 * np.sin(2 * np.pi * k * step_s / 86400), inside, 0
        for _ in range(fine):
            charge = np.sign(gain_c) * (inside - setpoint_c)
            on = int(charge < -0.5 or (on and charge < 0.5))
            inside, ran = keep * inside + (1 - keep) * (outside + gain_c * on), ran + on
        found.append((round(first, 2), round(outside, 1), ran if fine == 1 else ran / fine))
    frame = pd.DataFrame(found, columns=["temperature_c", "ambient_c", "on"])
    frame.insert(
        0, "time", pd.Timestamp("2024-01-15") + pd.to_timedelta(late_s + step_s * np.arange(rows), "s")
    )
    return frame


def cooler_on_a_timer(rows=1728):
    """It takes 20 °C away from 08:00 to 18:00, just when occupants add 25 °C."""
    frame, keep, inside = room(rows, outside_c=28), np.exp(-300 / 36000), [27.0]
    frame["on"] = frame["time"].dt.hour.between(8, 17).astype(int)
    for outside, on in zip(frame["ambient_c"], frame["on"], strict=True):
        inside.append(keep * inside[-1] + (1 - keep) * (outside + (25 - 20) * on))
    return frame.assign(temperature_c=np.round(inside[:-1], 2))


def history(**series):
    """As Home Assistant exports it, each entity's rows in turn. A series is a time and a value."""
    parts = [
        pd.DataFrame(
            {
                "entity_id": name.replace("_", ".", 1),
                "state": frame.iloc[:, 1].astype(str),
                "last_changed": frame["time"].dt.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
            }
        )
        for name, frame in series.items()
    ]
    return pd.concat(parts)
