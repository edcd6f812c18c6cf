"""The `aggregator` command: argument parsing and printing only."""
