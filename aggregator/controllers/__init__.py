"""From an estimate and a set-point to a broadcast."""
