"""The actuators of a plant: from commands and attacks to what drives its grid."""

import math

import numpy as np

from rse_grid.arrays import Floats, is_finite
from rse_grid.errors import InputError, suggest
from rse_grid.models.actuators import Actuators
from rse_grid.models.kernel import FORCE, GAIN, ORDER, SETPOINT
from rse_grid.models.network import Network
from rse_grid.models.swing import Model
from rse_grid.names import Name
from rse_grid.plants.integrator import REGULATION, SECONDARY, SPENT, WANTED, Drive


class Steering:
    """Holds the set-points to their limits, and keeps `drive` up to date."""

    def __init__(self, model: Model, actuators: Actuators, step_s: float) -> None:
        self._model, self._limits, self._step_s, self._network = model, actuators, step_s, model.network
        self._nodes = model.rotors[actuators.machines]
        self.drive = Drive(model)
        self.setpoints: Floats = np.zeros(len(actuators.buses))
        """As the limits leave them. A new array takes the place of this one, which is never changed."""
        self._injection = np.zeros(len(actuators.buses))
        self._held: list[int] = []
        self._commanded_s = -math.inf

    def command(self, wanted: Floats, time_s: float) -> None:
        """Move towards these set-points, by the ramp of the time since the last command, a frame at most."""
        held, limits, spent = self.setpoints, self._limits, None
        span_s, self._commanded_s = min(time_s - self._commanded_s, self._step_s), time_s
        if limits.has_batteries:
            spent = np.concatenate([np.zeros(len(self._nodes)), self.drive.units[SPENT, limits.converters]])
        elif wanted.shape == held.shape and wanted.tobytes() == held.tobytes():
            return
        if wanted.shape != held.shape or not is_finite(wanted):
            raise InputError(
                f"A command needs a finite set-point for each of the {len(held)} actuators; "
                f"this one has shape {wanted.shape} and {np.sum(~np.isfinite(wanted))} that are not finite."
            )
        self.setpoints = limits.deliver(held, wanted, span_s, spent)
        if self._held:
            self.setpoints[self._held] = held[self._held]
        self._order()

    def inject(self, injection_pu: Floats) -> None:
        """Add an attacker's signal to each actuator's output."""
        self._injection = np.array(injection_pu, dtype=float)
        self._steer()

    def hold(self, actuators: frozenset[Name]) -> None:
        """Make these actuators deaf to commands and to secondary control."""
        names = self._limits.buses
        for name in actuators - set(names):
            raise InputError(f"There is no actuator {name!r} to hold.{suggest(name, names)}")
        self._held = [place for place, name in enumerate(names) if name in actuators]
        self._regulate()

    def switch(self, network: Network) -> None:
        """Leave out the machines that are offline in this network."""
        self._network = network
        self._regulate()
        self._steer()

    def _steer(self) -> None:
        force = self.drive.nodes[FORCE]
        force[self._nodes] = self._injection[: len(self._nodes)]
        if self._network.offline:
            force[self._model.rotors[~self._network.running]] = 0
        self._order()

    def _order(self) -> None:
        inputs, nodes, count = self.drive.nodes, self._nodes, len(self._nodes)
        if self._model.turbine:
            inputs[ORDER][nodes] = self.setpoints[:count] + inputs[SECONDARY][nodes]
        else:
            inputs[SETPOINT][nodes] = self.setpoints[:count]
        if count < len(self.setpoints):
            wanted = self.setpoints[count:] + self._injection[count:]
            self.drive.units[WANTED][self._limits.converters] = wanted

    def _regulate(self) -> None:
        if rate := self._model.secondary_per_s:
            regulation = self.drive.nodes[REGULATION]
            regulation[:] = self._model.constants(self._network)[GAIN] * rate
            regulation[self._nodes[[place for place in self._held if place < len(self._nodes)]]] = 0
