"""Controllers turn an estimate and a set-point into a broadcast."""

from aggregator.controllers.interface import Controller, Situation
from aggregator.controllers.priority import Priority

__all__ = ["Controller", "Priority", "Situation"]
