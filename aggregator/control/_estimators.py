"""The estimator that a set of options asks for, and where it runs."""

from functools import partial

from aggregator._arrays import Ints
from aggregator.control._options import Options
from aggregator.estimation._interface import Estimator, Model
from aggregator.loads._fleet import Fleet


def open_estimator(fleet: Fleet, model: Model, options: Options) -> Estimator:
    if options.scheduler is None:
        return _build(options, fleet, model, None)
    from aggregator.estimation._remote import Remote

    build = partial(_build, options.model_copy(update={"workers": 0}))
    return Remote(
        fleet, options.step_s, model, build, options.scheduler, options.deadline_for(options.step_s)
    )


def _build(options: Options, fleet: Fleet, model: Model, numbers: Ints | None) -> Estimator:
    """Imports wait until here, so that only an estimator that needs Pyomo or Numba loads it."""
    if options.estimator == "mhse":
        from aggregator.estimation._mhse import Mhse

        return Mhse(fleet, options.step_s, model, options, options.workers, options.feedback == "fused")
    if options.estimator == "belief":
        from aggregator.estimation._belief import Belief

        return Belief(fleet, options.step_s, model, options.seed, numbers)
    from aggregator.estimation._predictor import Predictor

    return Predictor(fleet, options.step_s, model)
