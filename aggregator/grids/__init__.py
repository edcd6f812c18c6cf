"""Grids give a simulation its signal, step by step, and may answer to what the fleet does."""

from aggregator.grids.areas import Areas
from aggregator.grids.interface import Droop, Exchange, Grid, Setup
from aggregator.grids.replay import Replay

__all__ = ["Areas", "Droop", "Exchange", "Grid", "Replay", "Setup"]
