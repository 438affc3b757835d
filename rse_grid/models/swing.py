"""The swing equations of a grid, and their integration.

For node angles ``δ``, speed deviations ``ω`` and turbine outputs ``p``::

    δ' = ω
    M ω' = scheduled + p + setpoint + force - D ω - power(δ, ω)
    T p' = order - gain ω - p

``p + setpoint`` stays within the machine's range. A defence's command is the ``setpoint`` of an ideal
actuator, and the ``order`` of a turbine. Secondary control adds ``-gain (δ - δ₀) / T_s`` to the order: the
integral of the speed. A state is the array of those three rows, with a column for each node.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.grid.grid import Grid
from rse_grid.models.actuators import Actuators
from rse_grid.models.converters import FULL_POWER_PU, Converters
from rse_grid.models.kernel import (
    DAMPING,
    FORCE,
    GAIN,
    HIGH,
    LOW,
    ORDER,
    PER_INERTIA,
    PER_LAG,
    RUNNING,
    SETPOINT,
    integrate,
)
from rse_grid.models.network import Network, Response
from rse_grid.names import column

TURN = 0.8
"""The most that the fastest mode may turn in a step, in rad."""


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
    bare: tuple[Floats, Floats]
    """The inertia and the damping that a node has without its machine."""
    converters: Converters
    turbine: bool = False
    """Whether set-points pass through the turbines."""
    secondary_per_s: float = 0.0
    """``1 / T_s``, or 0 with no secondary control."""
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

    def steps(self, span_s: float) -> int:
        """Count the steps of Runge-Kutta that a span needs."""
        return max(1, math.ceil(span_s * self.fastest_rad_s / TURN))

    def constants(self, network: Network) -> Floats:
        """Return the kernel's table of constants, without the machines that are offline in ``network``."""
        if not network.offline:
            return self._intact
        table, out = self._intact.copy(), self.rotors[~network.running]
        table[:, out] = 0
        table[PER_LAG] = self._intact[PER_LAG]
        if not network.jumps:
            table[PER_INERTIA, out], table[DAMPING, out] = 1 / self.bare[0][out], self.bare[1][out]
        return table

    @cached_property
    def _intact(self) -> Floats:
        motion = 1 / self.inertia, self.damping, self.governor_gain, 1 / self.governor_time_s
        return np.array([*motion, *self.governor_range, self.scheduled, np.ones(self.size)])

    def lumped(self, network: Network) -> Floats:
        """Return `constants`, with the converters' droop and inertia shared among the nodes that feel them.

        That leaves out their limits and their lag. A plant simulates the converters themselves.
        """
        if (table := network.memo.get(self)) is None:
            table, c = self.constants(network), self.converters
            if c.responsive:
                share, table = np.maximum(_injecting(network, c.rows).force, 0), table.copy()
                table[DAMPING] += c.droop @ share
                table[PER_INERTIA] /= 1 + table[PER_INERTIA] * (c.inertia @ share)
            network.memo[self] = table
        return table

    def advance(
        self,
        network: Network,
        state: Floats,
        setpoint: Floats,
        force: Floats,
        span_s: float,
        drift: Complexes | None = None,
    ) -> Floats:
        """Integrate over ``span_s`` in NumPy, with the set-point and the force at each node held."""
        constants, steps = self.lumped(network), self.steps(span_s)
        inputs = self._inputs(constants, state, setpoint, force)
        for _ in range(steps):
            state = runge_kutta(network, constants, inputs, drift, span_s / steps, state)
        return state

    def predict(
        self, network: Network, state: Floats, setpoint: Floats, force: Floats, span_s: float
    ) -> Floats:
        """Integrate as `advance` does, in compiled code."""
        if (circuit := network.circuit) is None:
            return self.advance(network, state, setpoint, force, span_s)
        constants, steps, after = self.lumped(network), self.steps(span_s), state.copy()
        controls = self.turbine, self.secondary_per_s
        integrate(circuit, constants, setpoint, force, *controls, span_s / steps, steps, after)
        return after

    def _inputs(self, constants: Floats, state: Floats, setpoint: Floats, force: Floats) -> Floats:
        inputs = np.zeros((3, self.size))
        inputs[ORDER if self.turbine else SETPOINT], inputs[FORCE] = setpoint, force
        if self.secondary_per_s:
            wanted = constants[GAIN] * self.secondary_per_s * (self.network.rest_angle - state[0])
            inputs[ORDER] += np.clip(wanted, constants[LOW], constants[HIGH])
        return inputs

    def linearise(self, network: Network, angle: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Return ``F``, ``B`` and ``C`` of ``x' = F x + B force`` and ``bus angles = C δ``.

        They hold at these node angles (by default the operating point's), in the topology of ``network``.
        ``x`` has every node's angle, then every node's speed, then each machine's governor.
        """
        n, rotors, c = self.size, self.rotors, self.lumped(network)
        stiffness, friction, following = network.jacobians(network.rest_angle if angle is None else angle)
        nodes, governors = np.arange(n), 2 * n + np.arange(len(rotors))
        F = np.zeros((2 * n + len(rotors),) * 2)
        F[nodes, n + nodes] = c[PER_INERTIA] > 0
        F[n : 2 * n, :n] = -stiffness * c[PER_INERTIA, :, None]
        F[n : 2 * n, n : 2 * n] = -(friction + np.diag(c[DAMPING])) * c[PER_INERTIA, :, None]
        F[n + rotors, governors] = c[PER_INERTIA, rotors]
        F[governors, n + rotors] = -(c[GAIN] * c[PER_LAG])[rotors]
        F[governors, rotors] = F[governors, n + rotors] * self.secondary_per_s
        F[governors, governors] = -c[PER_LAG, rotors]
        B = np.zeros((len(F), n))
        B[n + nodes, nodes] = c[PER_INERTIA]
        return F, B, following

    def forcing(self, network: Network, actuators: Actuators) -> tuple[Floats, Floats]:
        """Return the force on each node, and the jump of each bus angle, for a unit of actuator output.

        A column is an actuator. That of a converter holds to first order, at the operating point's angles.
        """
        if (known := network.memo.get(actuators)) is None:
            machines, count = actuators.machines, len(actuators.buses)
            force, jump = np.zeros((self.size, count)), np.zeros((len(self.grid.buses), count))
            force[self.rotors[machines], np.arange(len(machines))] = network.running[machines]
            if len(actuators.converters):
                response = _injecting(network, actuators.rows[len(machines) :])
                force[:, len(machines) :], jump[:, len(machines) :] = response.force.T, response.jump.T
            known = network.memo[actuators] = force, jump
        return known

    def steering(self, network: Network, actuators: Actuators) -> tuple[Floats, Floats]:
        """Return ``B`` and ``D`` of ``x' = F x + B u`` and ``bus angles = C δ + D u``, for set-points."""
        n, c, machines = self.size, self.lumped(network), actuators.machines
        force, jump = self.forcing(network, actuators)
        B = np.zeros((2 * n + len(self.rotors), force.shape[1]))
        B[n : 2 * n] = force * c[PER_INERTIA, :, None]
        if self.turbine:
            B[:, : len(machines)] = 0
            B[2 * n + machines, np.arange(len(machines))] = (c[PER_LAG] * c[RUNNING])[self.rotors[machines]]
        return B, jump

    def spread(self, network: Network, actuators: Actuators, setpoints: Floats) -> tuple[Floats, Floats]:
        """Turn the actuators' set-points into the ``setpoint`` and the ``force`` of `predict`."""
        setpoint, count = np.zeros(self.size), len(actuators.machines)
        setpoint[self.rotors[actuators.machines]] = setpoints[:count]
        if count == len(setpoints):
            return setpoint, np.zeros(self.size)
        return setpoint, self.forcing(network, actuators)[0][:, count:] @ setpoints[count:]


def _injecting(network: Network, buses: Indices) -> Response:
    """Return the first-order response to a unit of power from a converter at each bus."""
    voltage = np.maximum(np.abs(network.voltage(network.rest_angle)[buses]), FULL_POWER_PU)
    load = -((np.abs(network.grid.voltage_pu[buses]) / voltage) ** 2)
    return network.loading(network.rest_angle, buses, load.astype(complex))


def runge_kutta(
    network: Network, constants: Floats, inputs: Floats, drift: Complexes | None, h: float, state: Floats
) -> Floats:
    """Take one step of the classical fourth-order method. The tables are those of the kernel."""
    per_inertia, damping, gain, per_lag, low, high, scheduled, running = constants
    order, setpoint = running * inputs[ORDER], running * inputs[SETPOINT]
    drive = scheduled + setpoint + inputs[FORCE]

    def slope(at: Floats) -> Floats:
        angle, speed, governor = at
        surplus = drive + governor - damping * speed - network.power(angle, speed, drift)
        return np.array([speed, surplus * per_inertia, (order - gain * speed - governor) * per_lag])

    k1 = slope(state)
    k2 = slope(state + h / 2 * k1)
    k3 = slope(state + h / 2 * k2)
    after: Floats = state + h / 6 * (k1 + 2 * (k2 + k3) + slope(state + h * k3))
    excess = after[2] - np.minimum(np.maximum(after[2], low - setpoint), high - setpoint)
    after[2] -= excess
    network.settle(after[0], after[1])
    # Take back what a governor gave past its limit within the step.
    after[1] -= excess * (h / 2) * per_inertia
    return after
