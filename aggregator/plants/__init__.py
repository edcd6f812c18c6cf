"""Plants are the simulated loads: the truth that the aggregator never sees."""

from aggregator.plants.interface import Conditions, Plant
from aggregator.plants.model import ModelPlant

__all__ = ["Conditions", "ModelPlant", "Plant"]
