"""What a scenario tells the aggregator."""

from typing import Any

from aggregator.devices.classes import class_averages
from aggregator.runtime.options import ControllerChoice, EstimatorChoice, arguments_for, has_key
from aggregator.simulation.case import Case


def aggregator_options(case: Case) -> dict[str, Any]:
    """The arguments of `Aggregator`. Only the references see more than a utility would."""
    scenario = case.scenario
    keys = scenario.estimator
    knows_table = keys.parameters in ("true", "file")
    automatic = "adaptive" if keys.parameters in ("identified", "file") else "off"
    options = {
        "fleet": case.table if knows_table else class_averages(case.table, keys.prior_error),
        "learning": automatic if keys.learning == "auto" else keys.learning,
        "meter": "raw" if case.inputs.other_load else "net",
        "on_warning": lambda text: None,  # the summary gives them
        **scenario.model_dump(include={"step_s", "seed"}),
        **arguments_for(keys, EstimatorChoice),
        **arguments_for(scenario.controller, ControllerChoice),
        **scenario.compute.model_dump(include={"workers", "loop_threads", "scheduler"}),
    }
    if (start := case.time_at(0)) and not has_key(options, "start"):
        options["start"] = start
    if delay_steps := scenario.delay_steps[0] * scenario.comms.delay_told + scenario.behind_steps:
        options["broadcast_delay_steps"] = delay_steps
    if keys.known_noise:
        options |= {"process_noise_c": scenario.noise.process_c, "measurement_noise_kw": case.meter_noise_kw}
    if keys.chosen.reference:  # the truth needs no correcting
        options["controller_settings"]["feedback"] = "estimate"
        options["estimator_settings"]["learn_noise"] = False
    return options
