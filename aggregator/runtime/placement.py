"""The estimator that a set of options asks for, and where it runs."""

from functools import partial

from aggregator.core.arrays import Ints
from aggregator.devices.fleet import Fleet
from aggregator.estimators.interface import Estimator, Model
from aggregator.runtime.options import Options


def open_estimator(fleet: Fleet, model: Model, options: Options) -> Estimator:
    if options.scheduler is None:
        return _build(options, fleet, model, None)
    from aggregator.runtime.remote import Remote

    build = partial(_build, options.model_copy(update={"workers": 0}))
    return Remote(
        fleet, options.step_s, model, build, options.scheduler, options.deadline_for(options.step_s)
    )


def _build(options: Options, fleet: Fleet, model: Model, numbers: Ints | None) -> Estimator:
    """Imports wait until here, so that only an estimator that needs Pyomo or Numba loads it."""
    if options.estimator == "mhse":
        from aggregator.estimators.mhse import Mhse

        return Mhse(fleet, options.step_s, model, options, options.workers, options.feedback == "fused")
    if options.estimator == "belief":
        from aggregator.estimators.belief import Belief

        return Belief(fleet, options.step_s, model, options.seed, numbers)
    from aggregator.estimators.predictor import Predictor

    return Predictor(fleet, options.step_s, model)
