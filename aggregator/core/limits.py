"""Sizes past which input is refused, before memory is taken. All lie well above real use."""

LOADS = 2_000_000
STEPS = 10_000_000
HORIZON = 60  # a mode sequence is the bits of one integer
REPORT_VALUES = 1_000_000_000  # steps × loads in one report
RUNS = 100_000
WORKERS = 256
SETTINGS_BYTES = 1_000_000
FILE_BYTES = 1_000_000_000
TABLE_ROWS = 20_000_000
TABLE_COLUMNS = 16_384
TABLE_CELLS = 100_000_000
BUSES = 2_000_000
LOG_STEPS = 3_000_000
NETWORK_STATES = 200
DEMAND_STEPS = 1_000_000
