"""The swing equations of a grid, and their integration.

For node angles ``δ``, speed deviations ``ω`` and governor outputs ``p``::

    δ' = ω
    M ω' = scheduled + p + setpoint + force - D ω - power(δ, ω)
    T p' = -gain ω - p

``p + setpoint`` stays within the machine's range. A state is the array of those three rows, with a column
for each node.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.grid.grid import Grid
from rse_grid.models.network import Network
from rse_grid.names import column

# The most that the fastest mode may turn in a step, in rad: for Runge-Kutta, and for the leapfrog.
_TURN = 0.8
_LEAPFROG_TURN = 0.25
_KEPT_STEPS = 8


@dataclass(frozen=True, eq=False)
class Model:
    """A grid's dynamics. The arrays have an entry for each node, in p.u. power, rad and seconds."""

    kind: str
    network: Network
    """The intact network."""
    rotors: Indices
    """The node of each machine."""
    inertia: Floats
    damping: Floats
    governor_gain: Floats
    governor_time_s: Floats
    governor_range: tuple[Floats, Floats]
    fastest_rad_s: float
    """A bound on the fastest eigenvalue, which sets the step of the integration."""
    notes: tuple[str, ...] = ()

    @property
    def grid(self) -> Grid:
        return self.network.grid

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.inertia)

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the angles, then of the speeds."""
        buses = [self.grid.buses[row] for row in self.network.nodes]
        return tuple(column(quantity, bus) for quantity in ("angle_rad", "speed_rad_s") for bus in buses)

    @cached_property
    def scheduled(self) -> Floats:
        """The mechanical power that holds the operating point."""
        return self.network.power(self.network.rest_angle, np.zeros(self.size))

    def rest(self) -> Floats:
        """Return the state at the operating point."""
        return np.vstack([self.network.rest_angle, np.zeros((2, self.size))])

    def advance(
        self,
        network: Network,
        state: Floats,
        setpoint: Floats,
        force: Floats,
        span_s: float,
        drift: Complexes | None = None,
    ) -> Floats:
        """Integrate over ``span_s`` by fourth-order Runge-Kutta, with the inputs held."""
        steps = max(1, math.ceil(span_s * self.fastest_rad_s / _TURN))
        h, drive = span_s / steps, self.scheduled + setpoint + force
        *stages, last = self._runge_kutta(round(h * 1e12) / 1e12)  # spans differ by their rounding errors
        terms = np.zeros((7, self.size))
        for _ in range(steps):
            terms[:3] = state
            terms[3] = drive - network.power(state[0], state[1], drift)
            for row, weights in enumerate(stages, 4):
                stage = np.vecdot(weights, terms, axis=-2)  # type: ignore[call-overload]
                terms[row] = drive - network.power(stage[0], stage[1], drift)
            state = np.vecdot(last, terms, axis=-2)  # type: ignore[call-overload]
            unlimited = state[2].copy()
            self._constrain(network, state, setpoint)
            # Take back what a governor gave past its limit within the step.
            state[1] += (state[2] - unlimited) * (h / 2) / self.inertia
        return state

    def _runge_kutta(self, h: float) -> list[Floats]:
        """Return the weights that give each later stage of a step, and then its end.

        All but the network is linear. So each is a weighted sum of seven terms at its own node: the three
        states at the start, and the surplus of power at the four stages.
        """
        if (weights := self._weights.get(h)) is None:
            start, slopes = np.repeat(np.eye(3, 7)[:, :, None], self.size, axis=2), []
            stages = [start]
            for row, reach in enumerate((h / 2, h / 2, h, 0.0), 3):
                slope = self._by_speed[:, None] * stages[-1][1] + self._by_governor[:, None] * stages[-1][2]
                slope[1, row] += 1 / self.inertia
                slopes.append(slope)
                stages.append(start + reach * slope)
            end = start + h / 6 * (slopes[0] + slopes[3] + 2 * (slopes[1] + slopes[2]))
            if len(self._weights) >= _KEPT_STEPS:
                self._weights.clear()
            weights = self._weights[h] = [*(stage[:2] for stage in stages[1:4]), end]
        return weights

    @cached_property
    def _weights(self) -> dict[float, list[Floats]]:
        return {}

    def predict(
        self, network: Network, state: Floats, setpoint: Floats, force: Floats, span_s: float
    ) -> Floats:
        """Integrate as `advance` does, but with one solve of the network where the span is short enough."""
        if span_s * self.fastest_rad_s > _LEAPFROG_TURN:
            return self.advance(network, state, setpoint, force, span_s)
        half = state.copy()
        half[0] += span_s / 2 * state[1]
        slope = self._by_speed * half[1] + self._by_governor * half[2]
        slope[1] += (self.scheduled + setpoint + force - network.power(half[0], half[1])) / self.inertia
        after = half + span_s * slope
        after[0] = half[0] + span_s / 2 * after[1]
        return self._constrain(network, after, setpoint)

    def _constrain(self, network: Network, state: Floats, setpoint: Floats) -> Floats:
        low, high = self.governor_range
        np.minimum(np.maximum(state[2], low - setpoint), high - setpoint, out=state[2])
        network.settle(state[0], state[1])
        return state

    @cached_property
    def _by_speed(self) -> Floats:
        ones = np.ones(self.size)
        return np.array([ones, -self.damping / self.inertia, -self.governor_gain / self.governor_time_s])

    @cached_property
    def _by_governor(self) -> Floats:
        return np.array([np.zeros(self.size), 1 / self.inertia, -1 / self.governor_time_s])

    def linearise(self, network: Network) -> tuple[Floats, Floats, Floats]:
        """Return ``F``, ``B`` and ``C`` of ``x' = F x + B force`` and ``bus angles = C δ``.

        They hold at the operating point's angles, in the topology of ``network``. ``x`` has every node's
        angle, then every node's speed, then each machine's governor.
        """
        n, rotors = self.size, self.rotors
        stiffness, friction, following = network.jacobians(network.rest_angle)
        nodes, governors = np.arange(n), 2 * n + np.arange(len(rotors))
        F = np.zeros((2 * n + len(rotors),) * 2)
        F[nodes, n + nodes] = 1
        F[n : 2 * n, :n] = -stiffness / self.inertia[:, None]
        F[n : 2 * n, n : 2 * n] = -(friction + np.diag(self.damping)) / self.inertia[:, None]
        F[n + rotors, governors] = 1 / self.inertia[rotors]
        F[governors, n + rotors] = self._by_speed[2, rotors]
        F[governors, governors] = self._by_governor[2, rotors]
        B = np.zeros((len(F), n))
        B[n + nodes, nodes] = 1 / self.inertia
        return F, B, following
