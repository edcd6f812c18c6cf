"""From estimates and a set-point to a broadcast."""
