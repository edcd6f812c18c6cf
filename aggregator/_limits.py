"""Sizes past which input is refused, before memory is taken. All lie well above real use."""

LOADS = 2_000_000
STEPS = 10_000_000
HORIZON = 90
RUNS = 100_000
WORKERS = 256
SETTINGS_BYTES = 1_000_000
