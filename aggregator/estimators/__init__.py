"""Estimators say what each load is doing between reports."""

from aggregator.estimators.formulation import LiteralFormulation
from aggregator.estimators.interface import Estimator, Setup
from aggregator.estimators.messages import Estimate, Model, Report
from aggregator.estimators.predictor import Predictor
from aggregator.estimators.response import Response

# isort: split
from aggregator.estimators.mhse import Mhse

# isort: split
from aggregator.estimators.belief import Belief
from aggregator.estimators.markov import Markov

__all__ = [
    "Belief",
    "Estimate",
    "Estimator",
    "LiteralFormulation",
    "Markov",
    "Mhse",
    "Model",
    "Predictor",
    "Report",
    "Response",
    "Setup",
]
