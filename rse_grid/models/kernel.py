"""The swing equations, compiled. `rse_grid.models.swing.runge_kutta` is the same in NumPy.

Each array that crosses from Python costs time, so arrays of one length travel as the rows of a table.
"""

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.compiled import compiled, in_place
from rse_grid.models.sparse import Slots, multiply, solve
from rse_grid.models.trig import to_rectangular

LEAD_S = 0.004
"""In the per-bus model, flows are taken at the angles of this much later.

That damps the ringing of the light load buses, which a real grid doesn't have, and adds about 1.5 % to the
damping ratio of a machine's swing. It has no effect on a common change of frequency.
"""

Circuit = tuple[bool, Slots, Complexes, Indices, Floats]
"""A network: whether its buses are algebraic, the pairs of its `Pattern`, the factors of ``Y`` if so and else
its entries, and two tables with a column for each node."""
# The first table: the node's bus, and the node whose motion it has (itself, a live one, or -1 for none).
BUS, LEADER = range(2)
# The second: its voltage and angle at rest, then its stator's admittance or else its load.
MAGNITUDE, REST, CONDUCTANCE, SUSCEPTANCE = range(4)
DEMAND = 2

# The rows of a model's constants.
PER_INERTIA, DAMPING, GAIN, PER_LAG, LOW, HIGH, SCHEDULED, RUNNING = range(8)
# The rows of its inputs: power through the turbine, beside it within the machine's range, and any other.
ORDER, SETPOINT, FORCE = range(3)

Scratch = tuple[Floats, Complexes, Complexes]
"""Room to work in: rows with a column for each node, and two arrays with a place for each bus."""
_REAL, _IMAGINARY, _POWER, _AHEAD, _STAGE, _SUM, _ROWS = 0, 1, 2, 3, 4, 7, 10


def scratch_for(nodes: int, buses: int) -> Scratch:
    """Make room for the functions below."""
    return np.empty((_ROWS, nodes)), np.empty(buses, np.complex128), np.empty(buses, np.complex128)


@in_place
def energise(circuit: Circuit, angle: Floats, rows: Floats, voltage: Complexes) -> None:
    """Fill in the bus voltages, and leave the phasors of the nodes in ``rows``."""
    algebraic, pairs, factors, places, nodes = circuit
    to_rectangular(nodes[MAGNITUDE], angle, rows[_REAL], rows[_IMAGINARY])
    if algebraic:
        for bus in range(len(voltage)):
            voltage[bus] = 0
        for i in range(len(angle)):
            stator = complex(nodes[CONDUCTANCE, i], nodes[SUSCEPTANCE, i])
            voltage[places[BUS, i]] = stator * complex(rows[_REAL, i], rows[_IMAGINARY, i])
        solve(pairs, factors, voltage)
    else:
        for i in range(len(angle)):
            voltage[i] = complex(rows[_REAL, i], rows[_IMAGINARY, i]) if places[LEADER, i] == i else 0j


@in_place
def bus_speeds(circuit: Circuit, speed: Floats, voltage: Complexes, scratch: Scratch, out: Floats) -> None:
    """Fill in the rate of each bus angle, NaN where dark, for the voltages that `energise` has just given."""
    algebraic, pairs, factors, places, nodes = circuit
    rows, rate, _ = scratch
    if algebraic:
        for bus in range(len(rate)):
            rate[bus] = 0
        for i in range(len(speed)):
            stator = complex(nodes[CONDUCTANCE, i], nodes[SUSCEPTANCE, i])
            rate[places[BUS, i]] = stator * complex(rows[_REAL, i] * speed[i], rows[_IMAGINARY, i] * speed[i])
        solve(pairs, factors, rate)
        for bus in range(len(rate)):
            v = voltage[bus]
            out[bus] = (rate[bus].real * v.real + rate[bus].imag * v.imag) / (v.real**2 + v.imag**2)
    else:
        for i in range(len(speed)):
            out[i] = speed[i] if places[LEADER, i] == i else np.nan


@in_place
def _power(circuit: Circuit, drift: Complexes, scratch: Scratch) -> None:
    """Find the electrical power of each node at the stage that the scratch rows hold."""
    algebraic, pairs, entries, places, nodes = circuit
    rows, voltage, current = scratch
    size = rows.shape[1]
    for i in range(size):
        rows[_AHEAD, i] = rows[_STAGE, i] + (0.0 if algebraic else LEAD_S) * rows[_STAGE + 1, i]
    energise(circuit, rows[_AHEAD], rows, voltage)
    if algebraic:
        for i in range(size):
            emf, bus = complex(rows[_REAL, i], rows[_IMAGINARY, i]), places[BUS, i]
            out = complex(nodes[CONDUCTANCE, i], nodes[SUSCEPTANCE, i]) * (emf - voltage[bus] - drift[bus])
            rows[_POWER, i] = emf.real * out.real + emf.imag * out.imag
    else:
        multiply(pairs, entries, voltage, current)
        for i in range(size):
            flow = voltage[i].real * current[i].real + voltage[i].imag * current[i].imag
            rows[_POWER, i] = flow + nodes[DEMAND, i] + drift[i].real if places[LEADER, i] == i else 0.0


@in_place
def step(
    circuit: Circuit,
    constants: Floats,
    inputs: Floats,
    drift: Complexes,
    h: float,
    state: Floats,
    scratch: Scratch,
) -> None:
    """Take one step of fourth-order Runge-Kutta, in place. ``drift`` is as `Network.drift` gives it."""
    places, nodes, rows, c = circuit[3], circuit[4], scratch[0], constants
    size = state.shape[1]
    for row in range(3):
        for i in range(size):
            rows[_STAGE + row, i] = rows[_SUM + row, i] = state[row, i]
    for stage in range(4):
        _power(circuit, drift, scratch)
        weight, reach = h / 3 if 0 < stage < 3 else h / 6, h if stage == 2 else h / 2
        for i in range(size):
            speed, governor = rows[_STAGE + 1, i], rows[_STAGE + 2, i]
            drive = c[SCHEDULED, i] + c[RUNNING, i] * inputs[SETPOINT, i] + inputs[FORCE, i]
            swing = (drive + governor - c[DAMPING, i] * speed - rows[_POWER, i]) * c[PER_INERTIA, i]
            lag = (c[RUNNING, i] * inputs[ORDER, i] - c[GAIN, i] * speed - governor) * c[PER_LAG, i]
            rows[_SUM, i] += weight * speed
            rows[_SUM + 1, i] += weight * swing
            rows[_SUM + 2, i] += weight * lag
            rows[_STAGE, i] = state[0, i] + reach * speed
            rows[_STAGE + 1, i] = state[1, i] + reach * swing
            rows[_STAGE + 2, i] = state[2, i] + reach * lag
    for i in range(size):
        setpoint = c[RUNNING, i] * inputs[SETPOINT, i]
        state[0, i], state[1, i] = rows[_SUM, i], rows[_SUM + 1, i]
        state[2, i] = min(max(rows[_SUM + 2, i], c[LOW, i] - setpoint), c[HIGH, i] - setpoint)
    for i in range(size):
        leader = places[LEADER, i]
        if leader < 0:
            state[1, i] = 0.0
        elif leader != i:
            state[0, i] = nodes[REST, i] + (state[0, leader] - nodes[REST, leader])
            state[1, i] = state[1, leader]
    for i in range(size):
        # Take back what a governor gave past its limit within the step.
        state[1, i] += (state[2, i] - rows[_SUM + 2, i]) * (h / 2) * c[PER_INERTIA, i]


@compiled
def integrate(
    circuit: Circuit,
    constants: Floats,
    setpoint: Floats,
    force: Floats,
    turbine: bool,
    secondary_per_s: float,
    h: float,
    steps: int,
    state: Floats,
) -> None:
    """Take some steps with no drift, in place. Secondary control keeps the order that it has at the start."""
    inputs = np.zeros((3, state.shape[1]))
    for i in range(state.shape[1]):
        inputs[ORDER if turbine else SETPOINT, i], inputs[FORCE, i] = setpoint[i], force[i]
        if secondary_per_s:
            wanted = constants[GAIN, i] * secondary_per_s * (circuit[4][REST, i] - state[0, i])
            inputs[ORDER, i] += min(max(wanted, constants[LOW, i]), constants[HIGH, i])
    buses = len(circuit[2]) - 2 * len(circuit[1])
    phasors = np.zeros((3, buses), np.complex128)
    scratch, drift = (np.empty((_ROWS, state.shape[1])), phasors[0], phasors[1]), phasors[2]
    for _ in range(steps):
        step(circuit, constants, inputs, drift, h, state, scratch)
