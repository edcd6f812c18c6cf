"""A product that pays for the share of steps in which the response is close to the request."""

from pydantic import Field

from aggregator import register
from aggregator.markets import Delivery, Product


@register("tolerance")
class Tolerance(Product):
    class Settings(Product.Settings):
        tolerance: float = Field(0.2, gt=0, description="The error allowed, as a share of the capacity.")

    parts = ("composite", "worst_error")

    def score(self, delivery: Delivery) -> dict[str, float]:
        error = abs(delivery.response - delivery.request)
        return {"composite": (error <= self.settings.tolerance).mean(), "worst_error": error.max()}
