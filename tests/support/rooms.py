"""A first-order room in closed form, as an oracle (Vrettos et al., eq. 1)."""

import numpy as np


def lift_c(fleet):
    return np.where(fleet.heating, 1, -1) * fleet.resistance_c_per_kw * fleet.cop * fleet.rated_kw


def theta_of(fleet, step_s):
    decay = np.exp(-step_s / 3600 / (fleet.resistance_c_per_kw * fleet.capacitance_kwh_per_c))
    return np.stack([decay, lift_c(fleet), (1 - decay) * fleet.ambient_offset_c], axis=1)


def duty_cycle(fleet, ambient_c):
    return np.clip((fleet.setpoint_c - ambient_c - fleet.ambient_offset_c) / lift_c(fleet), 0, 1)


def baseline_by_load(fleet, ambient_c):
    return fleet.rated_kw * duty_cycle(fleet, ambient_c)
