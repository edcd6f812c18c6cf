"""Plants are the simulated loads: the truth that the aggregator never sees."""

from aggregator.plants.interface import Conditions, Plant, Setup
from aggregator.plants.model import ModelPlant

# isort: split
from aggregator.plants.gridlabd import GridLabD

__all__ = ["Conditions", "GridLabD", "ModelPlant", "Plant", "Setup"]
