"""The loads as one stacked mixed logical dynamical system (Vrettos et al., eqs. 3–6)."""

from typing import Any

import numpy as np
from pyomo.core import Binary, ConcreteModel, Constraint, ConstraintList, UnitInterval, Var

from formulations.window.problem import MARGIN, Window
from formulations.window.terms import signed


def mld_data(window: Window) -> dict[str, Any]:
    # Temperatures may lie this far from the last estimate, which is past every edge. It sets each big-M.
    reach = np.maximum(np.abs(window.low), np.abs(window.high)).max(axis=1) + 20
    data = {name: getattr(window, name) for name in ("decay", "gain", "drift", "low", "high", "was_on")}
    data |= {"reach": reach, "start": np.clip(window.start, -reach[:, None], reach[:, None])}
    if window.lockout.max() > 1 or window.hold.max() > 0:
        lag = np.arange(len(window.reading))
        held = np.stack([~window.was_on, window.was_on], axis=1)[:, :, None] & (
            lag < window.hold[:, None, None]
        )
        data |= {"held_at_start": held, "keeps": lag < window.lockout[:, :, None]}
    return data


def add_mld(model: ConcreteModel) -> None:
    """Temperatures `x`, noise `w`, and the auxiliary binaries: δ1 `full`, δ2 `empty`, δ3 `on`."""
    model.loads, model.steps = list(model.decay), sorted({j for _, j in model.low})
    model.x = Var(
        model.loads,
        model.steps,
        bounds=lambda m, i, j: (-m.reach[i], m.reach[i]) if j else (m.start[i, 0], m.start[i, 1]),
    )
    for name in ("full", "empty", "on"):
        model.add_component(name, Var(model.loads, model.steps, within=Binary))
    add_thermal_dynamics(model)
    if model.component("keeps") is not None:
        add_lockout(model)
    add_thermostat(model)


def add_thermal_dynamics(model: ConcreteModel) -> None:
    """T[k+1] = a T[k] + b m[k] + f T_amb[k] + w[k]   (eqs. 3, 5 and 11)."""
    above, below = signed(model, "w", model.loads, model.steps[:-1])
    model.dynamics = Constraint(
        model.loads,
        model.steps[:-1],
        rule=lambda m, i, j: (
            m.x[i, j + 1]
            == m.decay[i] * m.x[i, j] + m.gain[i] * m.on[i, j] + m.drift[i, j] + above[i, j] - below[i, j]
        ),
    )


def add_thermostat(model: ConcreteModel) -> None:
    """E1 δ ≤ E2 x + E3, with each step's own band   (eqs. 4, 6 and 13)."""
    model.thermostat = rows = ConstraintList()
    for (i, j), x in model.x.items():
        full, empty, on, was_on = model.full[i, j], model.empty[i, j], model.on[i, j], _was_on(model, i, j)
        low, high, reach = model.low[i, j], model.high[i, j], model.reach[i] + MARGIN
        held_off, held_on = _held(model, i, j, 0), _held(model, i, j, 1)
        top, bottom = MARGIN * (was_on - held_on), MARGIN * (1 - was_on - held_off)
        rows.add(x >= high + top - (reach + high) * (1 - full))  # δ1 = 1 ↔ x ≥ high
        rows.add(x <= high - top + (reach - high) * full)
        rows.add(x <= low - bottom + (reach - low) * (1 - empty))  # δ2 = 1 ↔ x ≤ low
        rows.add(x >= low + bottom - (reach + low) * empty)
        rows.add(on <= 1 - full + held_on)  # δ3 = δ2 or (δ4 and not δ1)
        rows.add(on >= empty - held_off)
        rows.add(on >= was_on - full)
        rows.add(on <= was_on + empty)


def add_lockout(model: ConcreteModel) -> None:
    """A load that has just switched keeps its new mode for its minimum time. Not in the paper."""
    model.entered = Var(model.loads, model.steps, [0, 1], within=UnitInterval)
    model.lockout = rows = ConstraintList()
    for (i, j), on in model.on.items():
        fell, rose = model.entered[i, j, 0], model.entered[i, j, 1]
        rows.add(rose - fell == on - _was_on(model, i, j))
        rows.add(rose <= on)
        rows.add(fell <= 1 - on)
        rows.add(on >= _held(model, i, j, 1))
        rows.add(on <= 1 - _held(model, i, j, 0))


def _was_on(model: ConcreteModel, i: int, j: int) -> Any:
    """δ4, which is the last step's δ3."""
    return model.on[i, j - 1] if j else model.was_on[i]


def _held(model: ConcreteModel, i: int, j: int, mode: int) -> Any:
    """1 where lockout holds load `i` in `mode` at step `j`."""
    if model.component("keeps") is None:
        return 0
    recent = sum(model.keeps[i, mode, j - k] * model.entered[i, k, mode] for k in range(j))
    return model.held_at_start[i, mode, j] + recent
