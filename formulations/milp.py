"""A MILP as a Pyomo builder and its data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Param


@dataclass(frozen=True)
class Milp:
    """Each array in `data` becomes a mutable parameter of that name, and `state` adds the rest.

    The structure depends on the arrays' shapes alone, so one model serves all problems of a `shape`.
    Coefficients must be affine in the parameters, which lets a back end compile them to matrices.

    `extend` is a user's change, which comes last. It may read the data, so its model serves only once.
    """

    state: Callable[[ConcreteModel], None]
    data: Mapping[str, Any]
    extend: Callable[[ConcreteModel], None] | None = None

    @property
    def is_reusable(self) -> bool:
        return self.extend is None

    @property
    def shape(self) -> tuple[Any, ...]:
        return (self.state, self.is_reusable, *((name, np.shape(array)) for name, array in self.data.items()))

    def model(self) -> ConcreteModel:
        model = ConcreteModel("milp")
        for name, array in self.data.items():
            model.add_component(name, Param(*map(range, np.shape(array)), mutable=True, initialize=0.0))
        self.state(model)
        self.fill(model)
        if self.extend:
            self.extend(model)
        return model

    def fill(self, model: ConcreteModel) -> None:
        for name, array in self.data.items():
            for parameter, value in zip(
                model.component(name).values(), np.ravel(array).tolist(), strict=True
            ):
                parameter.value = float(value)
