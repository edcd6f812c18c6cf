"""MHSE with squared noise, which suits Gaussian noise better than the paper's 1-norm. It needs SCIP."""

from aggregator import register
from aggregator.estimators import LiteralFormulation


@register("least-squares")
class LeastSquares(LiteralFormulation):
    def extend(self, model):
        squares = sum(w**2 for w in model.w.values()) + sum(v**2 for v in model.v.values())
        model.cost.expr = squares / 2 + model.link_cost
