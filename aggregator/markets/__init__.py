"""Products say what a grid operator asks of the fleet, and how it scores the answer."""

from aggregator.markets.interface import Delivery, Product
from aggregator.markets.pjm import Pjm

__all__ = ["Delivery", "Pjm", "Product"]
