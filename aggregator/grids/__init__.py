"""Grids give a simulation its signal, step by step, and may answer to what the fleet does."""

from aggregator.grids.interface import Exchange, Grid, Setup
from aggregator.grids.replay import Replay

__all__ = ["Exchange", "Grid", "Replay", "Setup"]
