"""The MHSE as a choice of one mode sequence per load: the same optimum, from a far smaller MILP."""

from collections.abc import Mapping

import numpy as np
from pyomo.core import Binary, ConcreteModel, Constraint, Objective, Var

from formulations.arrays import Floats, Ints
from formulations.milp import Milp
from formulations.window.paths import fit_paths, list_paths
from formulations.window.problem import Fit, Window, is_soft
from formulations.window.screening import Choice, screen, undominated
from formulations.window.terms import Posed, add_meter, meter_data

_MOST_PATHS = 256


def pose_tight(window: Window, free_loads: int = 32, settle: bool = True) -> Posed:
    """Cost each load's plausible paths, screen them, and pose the choice among the rest.

    At most `free_loads` loads stay free. Without `settle`, the bounds on the loads' joint choice are
    left out, so that there is a MILP whatever the window.
    """
    loads, step = np.arange(len(window.rated)), np.arange(len(window.reading))
    seen = ~np.isnan(window.reading)
    residual = np.where(seen, window.reading - window.rated @ window.guess, 0.0)
    meter = (window.past_error, window.m3, window.m6 / window.horizon)
    guess = window.guess @ (1 << step)
    guess_cost, x = fit_paths(window, loads, guess)
    if not np.isfinite(guess_cost).all():
        raise ValueError("the last estimate breaks a lockout or contradicts the report")
    ceiling = guess_cost.sum() + meter[1] * np.abs(residual).sum() + meter[2] * abs(meter[0] + residual.sum())
    load, paths, _, reduced = list_paths(window, guess, guess_cost, residual, ceiling)
    cost, x = fit_paths(window, load, paths)
    on = (paths[:, None] >> step) & 1 == 1
    change = (1.0 * on - window.guess[load]) * (window.rated[load, None] * seen)

    open_ = undominated(load, paths, cost, (meter[1] + meter[2]) * window.rated)
    picked, bound, objective = np.searchsorted(load, loads), cost.copy(), ceiling
    settle = settle and not is_soft(window)  # the bounds assume that all misfit is meter noise
    if settle:
        open_, objective = screen(Choice(load, cost, change, residual, *meter), open_, picked, bound)
    rivals = open_[picked[load[open_]] != open_]
    kept = _most_promising(rivals, load, bound, free_loads)

    def read(values: Mapping[str, Floats]) -> Fit:
        chosen, taken = picked.copy(), kept[values["take"][: len(kept)] > 0.5]
        chosen[load[taken]] = taken
        return Fit(x[chosen], on[chosen])

    milp = None
    if len(kept) or not settle:
        replaced = picked[load[kept]]
        milp = _choose(
            window,
            owner=np.unique(load[kept], return_inverse=True)[1],
            extra=cost[kept] - cost[replaced],
            change=change[kept] - change[replaced],
            residual=residual - change[picked].sum(axis=0),
            base=cost[picked].sum(),
        )
    return Posed(milp, read, Fit(x[picked], on[picked]), objective, reduced or len(kept) < len(rivals))


def state_tight(model: ConcreteModel) -> None:
    """`take[p]` puts a load on path p in place of its incumbent one.

    `extra` holds the m2, m4 and m5 terms.
    """
    paths, loads = list(model.extra), sorted({i for i, _ in model.owns})
    model.take = Var(paths, within=Binary, bounds=lambda m, p: (0, m.usable[p]))
    model.one_path = Constraint(loads, rule=lambda m, i: sum(m.owns[i, p] * m.take[p] for p in paths) <= 1)
    meter = add_meter(model, lambda j: sum(model.change[p, j] * model.take[p] for p in paths))
    model.cost = Objective(expr=model.base + sum(model.extra[p] * model.take[p] for p in paths) + meter)


def _most_promising(rivals: Ints, load: Ints, bound: Floats, free_loads: int) -> Ints:
    """Keep the MILP to a size that meets a deadline: the most uncertain loads, and their likeliest paths."""
    if len(rivals) <= min(free_loads, _MOST_PATHS):
        return rivals
    rivals = rivals[np.argsort(bound[rivals], kind="stable")]
    owners, first = np.unique(load[rivals], return_index=True)
    return np.sort(rivals[np.isin(load[rivals], owners[np.argsort(first)[:free_loads]])][:_MOST_PATHS])


def _choose(
    window: Window, owner: Ints, extra: Floats, change: Floats, residual: Floats, base: float
) -> Milp:
    """Pad to one of a few sizes, so that a few kept models serve every window."""
    count, steps = change.shape
    size = next(size for size in (16, 64, _MOST_PATHS) if size >= count)
    data = {
        "extra": np.zeros(size),
        "usable": np.arange(size) < count,
        "owns": np.zeros((16 * (1 + owner.max(initial=0) // 16), size)),
        "change": np.zeros((size, window.horizon)),
        "reading": np.zeros(window.horizon),
    }
    data["extra"][:count], data["change"][:count, :steps], data["reading"][:steps] = extra, change, residual
    data["owns"][owner, np.arange(count)] = 1
    return Milp(state_tight, {**data, **meter_data(window), "base": base})
