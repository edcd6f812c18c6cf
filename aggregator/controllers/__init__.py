"""Controllers turn an estimate and a set-point into a broadcast."""

from aggregator.controllers.interface import Controller, Forecast, Setup, Situation
from aggregator.controllers.priority import Priority
from aggregator.controllers.zones import Zones
from aggregator.devices.transformers import Limits

__all__ = ["Controller", "Forecast", "Limits", "Priority", "Setup", "Situation", "Zones"]
