"""Products say what a grid operator asks of the fleet, and how it scores and pays for the answer."""

from aggregator.markets.afrr import Afrr
from aggregator.markets.fcr import Fcr
from aggregator.markets.interface import Delivery, Product, Setup
from aggregator.markets.pjm import Pjm
from aggregator.markets.shifting import Energy, Event

__all__ = ["Afrr", "Delivery", "Energy", "Event", "Fcr", "Pjm", "Product", "Setup"]
