"""The role Formulation: a researcher's own change to MHSE's MILP."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from aggregator.core.kind import Kind, WrongResult, build, call, name_of
from aggregator.core.settings import Section
from aggregator.solving.backend import quiet_pyomo


class LiteralFormulation(Kind):
    """The paper's MILP for one window, with your own constraints or objective.

    A registered subclass is a value of `estimator.formulation`, and its `Settings` are the keys of
    `estimator.formulation_options`. Each window gets a new object and a new model.
    """

    role = "formulation"

    @abstractmethod
    def extend(self, model: Any) -> None:
        """Change the Pyomo `model` in place. It already holds the window's data.

        Temperatures are in units of σw, rise while a load runs, and are offsets from the last estimate. Power
        is in units of σv. Below, i is a load of the substation, and j a step of the window, oldest first.

        Parts of the model:
            loads, steps: The values of i and of j. Just after a report, a window has only one step.
            on, x: The variables `on[i, j]`, which is binary, and the temperature `x[i, j]`.
            cost: The objective. Change its `expr`.
            meter_cost, noise_cost, link_cost, noise_mean_cost: Its terms, which have the weights m1 with m3
                and m6, m2, m4, and m5.
            w, v: The process noise `w[i, j]`, for all steps but the last, and the meter's noise `v[j]`.
            was_on: The parameter `was_on[i]`, which is the mode before the window.
            low, high: The parameters `low[i, j]` and `high[i, j]`, at which a load switches on and off.
            power, reading: The parameters `power[i, j]` and `reading[j]`. Both are 0 if no reading came.
        """

    def check_result(self, method: str, result: Any) -> Any:
        if method == "extend" and result is not None and not hasattr(result, "cost"):
            raise WrongResult(
                f"returned {type(result).__name__}, but must add to the model, as in model.mine = "
                "Constraint(...)"
            )
        return super().check_result(method, result)


@dataclass(frozen=True)
class Extension:
    """A formulation with its settings, as it goes to a worker."""

    kind: type[LiteralFormulation]
    settings: Section

    def __call__(self, model: Any) -> None:
        with quiet_pyomo():  # it would remark on a replaced objective in every window
            call(build(self.kind, self.settings), "extend", model)

    def __str__(self) -> str:
        return f"The formulation {name_of(self.kind)!r}"
