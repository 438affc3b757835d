"""An `Integrator` in plain NumPy, for any simulator that can take one step.

With `SwingSimulator` it runs the linear plant, and is the reference for the compiled integrator.
"""

from typing import Protocol

import numpy as np

from rse_grid.arrays import Complexes, Floats, summed
from rse_grid.models.converters import FULL_POWER_PU
from rse_grid.models.kernel import HIGH, LOW, ORDER
from rse_grid.models.network import Network
from rse_grid.models.swing import Model, runge_kutta
from rse_grid.plants.integrator import (
    FILTERED,
    GROUNDING,
    REGULATION,
    SECONDARY,
    SPENT,
    Drive,
    Leg,
    March,
    Readings,
)


class Simulator(Protocol):
    """The dynamics of a grid, without its converters and its secondary control."""

    state: Floats
    """That of the `Model`, now."""

    def steps(self, span_s: float) -> int:
        """Count the steps that a span needs."""

    def switch(self, network: Network) -> None:
        """Go on in this network."""

    def ground(self, conductance: Floats) -> None:
        """Put this much more to ground at each bus, in place of what was put before."""

    def drift(self, share: Floats) -> None:
        """Put each load off by this share."""

    def step(self, inputs: Floats, span_s: float) -> None:
        """Take one step under the kernel's inputs."""

    def read(self, drifted: bool = True) -> tuple[Complexes, Floats]:
        """Return each bus's voltage and speed. Unless ``drifted``, the loads' drift may be left out."""


class SteppedIntegrator:
    """Steps a simulator, and runs the converters and the secondary control between its steps."""

    def __init__(self, model: Model, simulator: Simulator) -> None:
        self._model, self._simulator, self.state = model, simulator, simulator.state

    def switch(self, network: Network, drive: Drive) -> None:
        self._live, self._constants = network.live, self._model.constants(network)
        self._simulator.switch(network)
        self._ground(drive)

    def route(self, leg: Leg, drive: Drive) -> tuple[Readings, March]:
        simulator, states = self._simulator, np.empty((leg.rows, *self.state.shape))
        voltages, buses = (
            np.empty((leg.rows, len(self._live)), complex),
            np.empty((2, leg.rows, len(self._live))),
        )
        shares = dict(zip(range(leg.first_frame, leg.rows, leg.samples), leg.shares, strict=False))

        def march(start: int, stop: int) -> bool:
            for row in range(start, stop):
                span_s = leg.period_s if row else leg.first_s
                for _ in range(steps := simulator.steps(span_s) if span_s else 0):
                    self._step(drive, span_s / steps)
                if row in shares:
                    simulator.drift(shares[row])
                voltage, speed = simulator.read()
                states[row], voltages[row] = self.state, voltage * self._live
                buses[:, row] = np.where(self._live, [np.angle(voltage), speed], np.nan)
            return bool(np.isfinite(self.state[1]).all())

        return (states, voltages, buses[0], buses[1]), march

    def checkpoint(self) -> None:
        return None

    def _step(self, drive: Drive, h: float) -> None:
        if drive.units.size:
            self._convert(drive, h)
        inputs, before = drive.nodes, self.state[0].copy()
        self._simulator.step(inputs, h)
        if self._model.secondary_per_s:
            wanted = inputs[SECONDARY] - inputs[REGULATION] * (self.state[0] - before)
            wanted = np.clip(wanted, self._constants[LOW], self._constants[HIGH])
            inputs[ORDER] += wanted - inputs[SECONDARY]
            inputs[SECONDARY] = wanted

    def _convert(self, drive: Drive, h: float) -> None:
        low, high, droop, inertia, lag_s, stored, room, wanted, connected, filtered, spent, _ = drive.units
        if not (self._model.converters.responsive or wanted.any() or drive.units[GROUNDING].any()):
            return
        rows = self._model.converters.rows
        voltage, speed = (values[rows] for values in self._simulator.read(drifted=False))
        on, square = self._live[rows] * connected, np.abs(voltage) ** 2
        rate = (speed - filtered) * (1 - np.exp(-h / lag_s)) / h
        drive.units[FILTERED] = (filtered + rate * h) * on
        power = np.clip(wanted - droop * filtered - inertia * rate, low, high)
        power = np.clip(power, -(room + spent) / h, (stored - spent) / h) * on
        drive.units[GROUNDING] = -power / np.maximum(square, FULL_POWER_PU**2)
        drive.units[SPENT] -= drive.units[GROUNDING] * square * h
        self._ground(drive)

    def _ground(self, drive: Drive) -> None:
        if drive.units.size:
            self._simulator.ground(
                summed(self._model.converters.rows, drive.units[GROUNDING], len(self._live))
            )


class SwingSimulator:
    """The model's own equations."""

    def __init__(self, model: Model) -> None:
        self._model, self.state, self.steps = model, model.rest(), model.steps
        self._drift: Complexes | None = None

    def switch(self, network: Network) -> None:
        self._bare = self._network = network
        self._constants = self._model.constants(network)

    def ground(self, conductance: Floats) -> None:
        bare, added = self._bare, conductance.astype(complex)
        self._network = bare.changed(shunt=bare.shunt + added) if added.any() else bare

    def drift(self, share: Floats) -> None:
        self._drift = self._network.drift(self.state[0], share)

    def step(self, inputs: Floats, span_s: float) -> None:
        self.state[:] = runge_kutta(self._network, self._constants, inputs, self._drift, span_s, self.state)

    def read(self, drifted: bool = True) -> tuple[Complexes, Floats]:
        (angle, speed, _), network = self.state, self._network
        return network.voltage(angle, self._drift if drifted else None), network.observe(angle, speed)[1]
