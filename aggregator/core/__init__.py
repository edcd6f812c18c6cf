"""What every package shares: errors, limits, settings, the registry of kinds, and checkpoints."""
