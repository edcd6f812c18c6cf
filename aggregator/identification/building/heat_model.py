"""The equations of a heat network, their solution over a step, and its Jacobians.

Every heat flow into a node, over the node's capacitance, is one term of dT/dt (eqs. 1 and 2):

    coefficient(z) × (drive + weight × (difference · T) − emission(T))

`z` holds the parameters: the logarithm of a positive one over its start, or a signed one's
distance from its start in spreads. Leading axes of `z` and the temperatures are a batch.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from aggregator.core.arrays import Floats
from aggregator.filters.linear_algebra import apply
from aggregator.identification.building.network import AMBIENT, HUMIDITY, LONG_WAVE, Network, Product
from aggregator.identification.building.radiation import emitted_slope_wm2_per_k, emitted_wm2, sky_wm2

_FARTHEST = 25.0  # in z, so that no product overflows
_EMISSION_WM2_PER_K = emitted_slope_wm2_per_k(np.array(15.0))


@dataclass(frozen=True)
class Forcing:
    """What the record contributes to each term: arrays (..., terms), with steps first."""

    drive: Floats
    weight: Floats

    def __getitem__(self, steps: Any) -> "Forcing":
        return Forcing(self.drive[steps], self.weight[steps])


@dataclass(frozen=True)
class _Term:
    node: str
    coefficient: Product
    source: str | None = None  # the role of the drive; for a gain, None is the constant 1
    other: str | None = None  # the node at the far end of an edge
    flow: str | None = None


def _within_reach(z: Floats) -> Floats:
    return np.minimum(np.maximum(z, -_FARTHEST), _FARTHEST)  # np.clip is slow on short arrays


class HeatModel:
    """A network compiled to arrays."""

    def __init__(self, network: Network, step_s: float) -> None:
        self.network, self.step_s = network, step_s
        self.states, nodes = network.states, network.graph.nodes
        self.sensors = np.eye(len(self.states))[[self.states.index(node) for node in network.measured]]
        self._terms = [_Term(node, gain.coefficient, gain.input) for node, gain in network.gains()]
        for node in self.states:
            for _, other, edge in network.graph.edges(node, data=True):
                source = None if other in self.states else nodes[other]["temperature"]
                self._terms.append(_Term(node, edge["conductance"], source, other, edge["flow"]))

        def marks(names: list[str | None]) -> Floats:
            return np.equal.outer(np.array(names, dtype=object), self.states).astype(float)

        self._into = marks([term.node for term in self._terms])
        links = marks([term.node if term.other else None for term in self._terms])
        self._difference = marks([term.other for term in self._terms]) - links
        self._emits = marks([term.node if term.source == LONG_WAVE else None for term in self._terms])
        self._radiates = bool(self._emits.any())
        parameters = network.parameters.values()
        self.signed = np.array([p.signed for p in parameters], dtype=bool)
        self._start = np.array([p.start for p in parameters])
        self._spread = np.array([p.spread for p in parameters])
        capacitances = [nodes[node]["capacitance"] for node in self.states]
        self._capacitances = self.exponents(capacitances)
        self._rates = self.exponents([t.coefficient / nodes[t.node]["capacitance"] for t in self._terms])

    def exponents(self, products: list[Product]) -> tuple[Floats, Floats, Floats]:
        """Products as factor × exp(powers @ z) × the signed parameter that `picks` marks, if any."""
        names = list(self.network.parameters)
        powers = np.array([[p.powers.get(name, 0) for name in names] for p in products], dtype=float)
        powers = powers.reshape(len(products), len(names))
        positive, picks = powers * ~self.signed, powers * self.signed
        starts = np.prod(np.where(self.signed, 1.0, self._start) ** positive, axis=-1)
        return np.array([p.factor for p in products]) * starts, positive, picks

    def values(self, z: Floats) -> Floats:
        """The parameters in their own units."""
        positive = self._start * np.exp(_within_reach(z))
        return np.where(self.signed, self._start + self._spread * z, positive)

    def stds(self, z: Floats, z_std: Floats) -> Floats:
        """The parameters' standard deviations in their own units, to first order."""
        return z_std * np.where(self.signed, self._spread, self.values(z))

    def _evaluate(self, products: tuple[Floats, Floats, Floats], z: Floats) -> tuple[Floats, Floats]:
        """The products' values, and the same without their signed parameter."""
        factor, powers, picks = products
        size = factor * np.exp(_within_reach(z) @ powers.T)
        return size * (1 + (self._start + self._spread * z - 1) @ picks.T), size

    def capacitance_j_per_k(self, z: Floats) -> Floats:
        return self._evaluate(self._capacitances, z)[0]

    def forcing(self, inputs: Mapping[str, Floats], steps: int) -> Forcing:
        """Work the recorded inputs into each term, once."""
        if self._radiates:
            inputs = {**inputs, LONG_WAVE: sky_wm2(inputs[AMBIENT], inputs[HUMIDITY])}
        drive, weight = np.empty((2, steps, len(self._terms)))
        for at, term in enumerate(self._terms):
            weight[:, at] = np.maximum(inputs[term.flow], 0) if term.flow else 1.0
            drive[:, at] = weight[:, at] * (inputs[term.source] if term.source else term.other is None)
        return Forcing(drive, weight)

    def _brackets(self, temperature_c: Floats, forcing: Forcing) -> Floats:
        brackets = forcing.drive + forcing.weight * (temperature_c @ self._difference.T)
        return brackets - emitted_wm2(temperature_c) @ self._emits.T if self._radiates else brackets

    def slope(self, temperature_c: Floats, z: Floats, forcing: Forcing) -> Floats:
        """dT/dt in K/s (eqs. 1, 2, 7 and 10)."""
        return (self._evaluate(self._rates, z)[0] * self._brackets(temperature_c, forcing)) @ self._into

    def _rows(self, weight: Floats, emission: Floats = _EMISSION_WM2_PER_K) -> Floats:
        """Each bracket's gradient in the temperatures."""
        return weight[..., None] * self._difference - self._emits * emission

    def coupling(self, z: Floats, weight: Floats) -> Floats:
        """J = d(dT/dt)/dT, with emission at a usual temperature."""
        return self._into.T @ (self._evaluate(self._rates, z)[0][..., None] * self._rows(weight))

    def _modes(self, z: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
        """J = W diag(λ) W⁻¹, as λ, W and W⁻¹. Conduction is mutual, so √C J / √C is symmetric."""
        root = np.sqrt(self.capacitance_j_per_k(z))[..., None]
        rates, axes = np.linalg.eigh(root * self.coupling(z, weight) / root.swapaxes(-1, -2))
        return np.minimum(rates, 0.0), axes / root, (axes * root).swapaxes(-1, -2)

    def time_constants_s(self, z: Floats, weight: Floats) -> Floats:
        """The longest first. A network with no way out has one fewer than it has nodes."""
        rates = -self._modes(z, weight)[0][::-1]
        return 1 / rates[rates > 1e-9 * rates.max()]

    def _reach(self, rates: Floats) -> Floats:
        return np.asarray(self.step_s * exprel(rates * self.step_s))

    def integrator(self, z: Floats, weight: Floats) -> Floats:
        """(exp(J h) − I) / J. Times dT/dt it is a step's change: exact for conduction, however stiff."""
        rates, modes, inverse = self._modes(z, weight)
        return (modes * self._reach(rates)[..., None, :]) @ inverse

    def step(self, temperature_c: Floats, z: Floats, forcing: Forcing) -> Floats:
        """The temperatures one step later."""
        slope = self.slope(temperature_c, z, forcing)
        return temperature_c + apply(self.integrator(z, forcing.weight), slope)

    def stepper(
        self, z: Floats, forcing: Forcing
    ) -> tuple[Callable[[Floats, int], Floats], Callable[[int], Floats]]:
        """`advance(temperature_c, k)` and `transition(k)` for fixed parameters, far quicker than `step`.

        They share one integrator among all steps whose air flows agree to a few per cent.
        """
        weight = np.nan_to_num(forcing.weight)
        grain = np.maximum(weight.max(0, initial=0.0), 1e-12) / 32
        _, first, kinds = np.unique(np.round(weight / grain), axis=0, return_index=True, return_inverse=True)
        integrators = [self.integrator(z, weight[k]) for k in first]
        moves = [
            np.eye(len(self.states)) + m @ self.coupling(z, weight[k])
            for m, k in zip(integrators, first, strict=True)
        ]
        gains = [m @ (self._into.T * self._evaluate(self._rates, z)[0][..., None, :]) for m in integrators]
        kind = kinds.ravel().tolist()

        def advance(temperature_c: Floats, k: int) -> Floats:
            brackets = self._brackets(temperature_c, forcing[k])
            return temperature_c + (gains[kind[k]] @ brackets[..., None])[..., 0]

        return advance, lambda k: moves[kind[k]]

    def jacobians(self, temperature_c: Floats, z: Floats, forcing: Forcing) -> tuple[Floats, Floats, Floats]:
        """`step` under one forcing, then its derivatives by the temperatures and by z."""
        coefficient, size = self._evaluate(self._rates, z)
        _, powers, picks = self._rates
        by_z = coefficient[..., None] * powers + size[..., None] * picks * self._spread
        brackets = self._brackets(temperature_c, forcing)
        rates, modes, inverse = self._modes(z, forcing.weight)
        reach, into_modes = self._reach(rates), inverse @ self._into.T
        excited = apply(into_modes, coefficient * brackets)
        # The derivative of a function of a matrix: divided differences, in its eigenvectors' basis.
        apart, middle = rates[..., None] - rates[..., None, :], (rates[..., None] + rates[..., None, :]) / 2
        nudge = 1e-4 * (np.abs(middle) + 1 / self.step_s)
        half = np.where(np.abs(apart) > nudge, apart, nudge) / 2
        divided = (self._reach(middle + half) - self._reach(middle - half)) / (2 * half)
        through_modes = (divided * excited[..., None, :]) @ (self._rows(forcing.weight) @ modes).mT
        by_term = into_modes * (reach[..., None] * brackets[..., None, :] + through_modes)
        rows = self._rows(forcing.weight, emitted_slope_wm2_per_k(temperature_c)[..., None, :])
        change = (modes * reach[..., None, :]) @ (into_modes * coefficient[..., None, :]) @ rows
        next_c = temperature_c + apply(modes, reach * excited)
        return next_c, np.eye(len(self.states)) + change, modes @ by_term @ by_z

    def settled(self, measured_c: Floats, z: Floats, forcing: Forcing) -> Floats:
        """Temperatures with the sensors at their readings, and every other node in balance."""
        hidden = np.diag(1 - self.sensors.sum(0))
        guess_c = measured_c @ self.sensors + measured_c.mean() * hidden.diagonal()
        coupling = hidden @ self.coupling(z, forcing.weight) @ hidden
        slope = self.slope(guess_c, z, forcing)
        return guess_c - (np.linalg.pinv(coupling) @ hidden @ slope[..., None])[..., 0]
