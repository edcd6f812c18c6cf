"""Products say what a grid operator asks of the fleet, and how it scores and pays for the answer."""

from aggregator.markets.afrr import Afrr
from aggregator.markets.fcr import Fcr
from aggregator.markets.interface import Delivery, Product, Setup
from aggregator.markets.pjm import Pjm

__all__ = ["Afrr", "Delivery", "Fcr", "Pjm", "Product", "Setup"]
