"""`Aggregator`: reports and readings in, what they teach kept, a broadcast out."""
