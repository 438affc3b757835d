"""The compiled `Integrator`. `rse_grid.plants.stepping` is the same in NumPy."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.compiled import in_place
from rse_grid.models.converters import FULL_POWER_PU
from rse_grid.models.kernel import (
    HIGH,
    LOW,
    ORDER,
    Circuit,
    Scratch,
    bus_speeds,
    energise,
    scratch_for,
    step,
)
from rse_grid.models.network import Network
from rse_grid.models.sparse import Slots, factorise, pattern_of, solve
from rse_grid.models.swing import TURN, Model
from rse_grid.models.trig import to_angle
from rse_grid.plants.integrator import (
    CONNECTED,
    DROOP,
    FILTERED,
    GROUNDING,
    INERTIA,
    LAG,
    LEAST,
    MOST,
    REGULATION,
    ROOM,
    SECONDARY,
    SPENT,
    STORED,
    WANTED,
    Drive,
    Leg,
    March,
    Readings,
)

_Grounding = tuple[Indices, Slots, Complexes]
"""The converters' buses, and the program and the entries from which the circuit's are made again."""


class CompiledIntegrator:
    """Runge-Kutta on a nonlinear model, from one event to the next in one call."""

    def __init__(self, model: Model) -> None:
        self._model, self.state = model, model.rest()
        self._steps_per_s = model.fastest_rad_s / TURN
        self._program = pattern_of(model.grid, model.network.jumps).program
        self._per_load = np.abs(model.grid.voltage_pu) ** -2
        self._loads = np.zeros((2, len(model.grid.buses)), dtype=complex)
        """What a unit share of each load adds to the drift, and the drift."""
        self._scratch = scratch_for(model.size, len(model.grid.buses))

    def switch(self, network: Network, drive: Drive) -> None:
        circuit = network.circuit
        assert circuit is not None
        self._constants = self._model.constants(network)
        self._circuit = (circuit[0], circuit[1], circuit[2].copy(), circuit[3], circuit[4])
        self._grounding = (self._model.converters.rows, self._program, network.entries)
        if drive.units[GROUNDING].any():
            _ground(self._circuit, self._grounding, drive.units)
        self._loads[0] = -network.load.conj() * self._per_load if network.jumps else network.load

    def route(self, leg: Leg, drive: Drive) -> tuple[Readings, March]:
        states = np.empty((leg.rows, *self.state.shape))
        voltages = np.empty((leg.rows, self._loads.shape[1]), dtype=complex)
        buses = np.empty((2, *voltages.shape))
        grid = self._circuit, self._grounding, self._constants, self._steps_per_s, self.state, self._loads
        times = leg.first_s, leg.period_s, leg.first_frame, leg.samples
        room = states, voltages, buses, self._scratch
        march = partial(_march, *grid, drive.nodes, drive.units, *times, leg.shares, *room)
        return (states, voltages, buses[0], buses[1]), march

    def checkpoint(self) -> Callable[[], None]:
        state, loads, entries = self.state.copy(), self._loads.copy(), self._circuit[2].copy()

        def restore() -> None:
            self.state[:], self._loads[:], self._circuit[2][:] = state, loads, entries

        return restore


@in_place
def _march(
    circuit: Circuit,
    grounding: _Grounding,
    constants: Floats,
    steps_per_s: float,
    state: Floats,
    loads: Complexes,
    inputs: Floats,
    units: Floats,
    first_s: float,
    period_s: float,
    first_frame: int,
    samples: int,
    shares: Floats,
    states: Floats,
    voltages: Complexes,
    buses: Floats,
    scratch: Scratch,
    start: int,
    stop: int,
) -> bool:
    algebraic, size, drift = circuit[0], state.shape[1], loads[1]
    frames = (start - first_frame + samples - 1) // samples
    next_frame = first_frame + frames * samples
    converting = regulating = False
    for unit in range(units.shape[1]):
        for cause in (DROOP, INERTIA, WANTED, GROUNDING):
            converting |= units[cause, unit] != 0
    for i in range(size):
        regulating |= inputs[REGULATION, i] != 0

    for row in range(start, stop):
        span_s, voltage, speed = period_s if row else first_s, voltages[row], buses[1, row]
        steps, before = math.ceil(span_s * steps_per_s), states[row, 0]
        for _ in range(steps):
            if converting:
                energise(circuit, state[0], scratch[0], voltage)
                _convert(circuit, grounding, state, units, span_s / steps, voltage, speed, scratch)
            for i in range(size if regulating else 0):
                before[i] = state[0, i]
            step(circuit, constants, inputs, drift, span_s / steps, state, scratch)
            for i in range(size if regulating else 0):
                wanted = inputs[SECONDARY, i] - inputs[REGULATION, i] * (state[0, i] - before[i])
                wanted = min(max(wanted, constants[LOW, i]), constants[HIGH, i])
                inputs[ORDER, i] += wanted - inputs[SECONDARY, i]
                inputs[SECONDARY, i] = wanted

        energise(circuit, state[0], scratch[0], voltage)
        bus_speeds(circuit, state[1], voltage, scratch, speed)
        if row == next_frame and frames < len(shares):
            for bus in range(len(drift)):
                drift[bus] = loads[0, bus] * shares[frames, bus] * (voltage[bus] if algebraic else 1 + 0j)
            if algebraic:
                solve(circuit[1], circuit[2], drift)
            next_frame, frames = next_frame + samples, frames + 1
        for bus in range(len(drift) if algebraic else 0):
            voltage[bus] += drift[bus]
        to_angle(voltage, buses[0, row])
        for part in range(3):
            for i in range(size):
                states[row, part, i] = state[part, i]
    return math.isfinite(state[1].sum())


@in_place
def _convert(
    circuit: Circuit,
    grounding: _Grounding,
    state: Floats,
    units: Floats,
    h: float,
    voltage: Complexes,
    speed: Floats,
    scratch: Scratch,
) -> None:
    """Give each converter the conductance that delivers its power over the next step."""
    bus_speeds(circuit, state[1], voltage, scratch, speed)
    for unit, bus in enumerate(grounding[0]):
        u, square = units[:, unit], voltage[bus].real ** 2 + voltage[bus].imag ** 2
        if square == 0 or not u[CONNECTED]:
            u[FILTERED] = u[GROUNDING] = 0.0
            continue
        rate = (speed[bus] - u[FILTERED]) * (1 - math.exp(-h / u[LAG])) / h
        u[FILTERED] += rate * h
        power = u[WANTED] - u[DROOP] * u[FILTERED] - u[INERTIA] * rate
        power = min(max(power, u[LEAST], -(u[ROOM] + u[SPENT]) / h), u[MOST], (u[STORED] - u[SPENT]) / h)
        u[GROUNDING] = -power / max(square, FULL_POWER_PU**2)
        u[SPENT] -= u[GROUNDING] * square * h
    _ground(circuit, grounding, units)


@in_place
def _ground(circuit: Circuit, grounding: _Grounding, units: Floats) -> None:
    entries, (rows, program, bare) = circuit[2], grounding
    for entry in range(len(entries)):
        entries[entry] = bare[entry]
    for unit, bus in enumerate(rows):
        entries[bus] += units[GROUNDING, unit]
    factorise(program, entries)
