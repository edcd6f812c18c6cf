"""The entrants of a solver study: solvers, each with a set of its own options, under a name."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from aggregator.core.errors import InputError


class Rival(NamedTuple):
    name: str
    solver: str
    options: Mapping[str, Any]


def rivals_of(
    solvers: Sequence[str],
    named: Mapping[str, Mapping[str, Any]],
    own_solver: str,
    own_options: Mapping[str, Any],
) -> list[Rival]:
    """The scenario's options go to its own solver, or else to the only one that takes part."""
    solvers = list(dict.fromkeys(solvers))
    for name, table in named.items():
        if not isinstance(table, Mapping) or name in solvers:
            raise InputError(
                f"The rival {name!r} needs a name that no solver has, and a dict such as "
                '{"solver": "highs", "presolve": "off"}.'
            )
    found = [Rival(name, name, {}) for name in solvers]
    for name, table in named.items():
        options = {key: value for key, value in table.items() if key != "solver"}
        found.append(Rival(str(name), table.get("solver", own_solver), options))
    present = {rival.solver for rival in found}
    owner = next(iter(present)) if len(present) == 1 else own_solver
    if own_options and owner not in present:
        raise InputError(
            f"solver_options are for {own_solver}, which does not take part. Remove them, and give each "
            "solver its own, as in --rival NAME=SOLVER,OPTION=VALUE."
        )
    return [
        rival._replace(options={**own_options, **rival.options}) if rival.solver == owner else rival
        for rival in found
    ]
