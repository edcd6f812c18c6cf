"""Synthetic logs of Burger and Moura's two refrigerators, from the θ of their Table I."""

import numpy as np

from aggregator.identification.device.log import DeviceLog

WEEK = 10_080
FRIDGES = {"TCL1": (0.998, -50.329, 0.004), "TCL2": (0.987, -36.193, -0.141)}
SENSOR_STEP_C = 0.0625  # a DS18B20's


def simulate(theta, seeds, steps=WEEK, change_at=None, process_c=0.01, sensor_c=0.02, band_c=(2, 4)):
    """Temperatures, ambients and modes, (steps, seeds). From `change_at` the thermal mass is halved."""
    noise = np.stack([np.random.default_rng(seed).standard_normal((3, steps)) for seed in seeds], axis=-1)
    day = 2 * np.pi * np.arange(steps)[:, None] / 1440
    ambient_c = 22 + 2 * np.sin(day + noise[0, 0]) + np.sin(day / 3.3 + noise[0, 1])
    true_c, on = np.full((steps, len(seeds)), 3.0), np.zeros((steps, len(seeds)))
    for k in range(steps - 1):
        keep, lift_c, offset_c = halved(theta) if change_at is not None and k >= change_at else theta
        true_c[k + 1] = keep * true_c[k] + (1 - keep) * (ambient_c[k] + lift_c * on[k]) + offset_c
        true_c[k + 1] += process_c * noise[1, k]
        on[k + 1] = np.where(true_c[k + 1] > band_c[1], 1, np.where(true_c[k + 1] < band_c[0], 0, on[k]))
    read_c, room_c = (
        np.round(each / SENSOR_STEP_C) * SENSOR_STEP_C for each in (true_c + sensor_c * noise[2], ambient_c)
    )
    return read_c, room_c, on


def halved(theta):
    """θ with half the thermal capacitance."""
    return theta[0] ** 2, theta[1], theta[2] * (1 + theta[0])


def logs(theta, seeds, **options):
    return [
        DeviceLog(
            name="synthetic",
            step_s=60.0,
            temperature_c=temperature_c,
            ambient_c=ambient_c,
            on=on[:, None],
            inputs=("on",),
            signs=(0,),
        )
        for temperature_c, ambient_c, on in zip(
            *(a.T for a in simulate(theta, seeds, **options)), strict=True
        )
    ]
