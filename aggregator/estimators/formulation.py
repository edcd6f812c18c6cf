"""The role Formulation: a researcher's own change to MHSE's MILP."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from aggregator.core.kind import Kind, WrongResult, blamed, build, name_of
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
            w, v: The process noise `w[i, j]`, for all steps but the last, and `v[j]`, which is the reading
                less the power of the modes.
            was_on: The parameter `was_on[i]`, which is the mode before the window.
            low, high: The parameters `low[i, j]` and `high[i, j]`, at which a load switches on and off.
            power, reading: The parameters `power[i, j]` and `reading[j]`. Both are 0 if no reading came.
        """


@dataclass(frozen=True)
class Extension:
    """A formulation with its settings, as it goes to a worker."""

    kind: type[LiteralFormulation]
    settings: Section

    def __call__(self, model: Any) -> None:
        formulation = build(self.kind, self.settings)
        # Pyomo would remark on a replaced objective in every window.
        with quiet_pyomo(), blamed(self.kind, "extend"):
            result = formulation.extend(model)  # type: ignore[func-returns-value]
            if result is not None and result is not model:
                raise WrongResult(
                    f"returned {type(result).__name__}, but must change the model that it was given, as in "
                    "model.mine = Constraint(...)"
                )

    def __str__(self) -> str:
        return f"The formulation {name_of(self.kind)!r}"
