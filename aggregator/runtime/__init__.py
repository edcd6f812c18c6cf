"""`Aggregator`: reports and readings in, a broadcast out."""
