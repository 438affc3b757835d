"""The filters for one grid and its PMUs, designed when first needed and shared between runs."""

from copy import copy
from dataclasses import fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import psutil

from rse_grid.arrays import Flags, Floats, Indices
from rse_grid.cache import cached
from rse_grid.detectors.monitor.channels import Channels
from rse_grid.detectors.monitor.kalman import KalmanGains
from rse_grid.detectors.monitor.responses import responses
from rse_grid.detectors.monitor.screen import Screen, design_screen
from rse_grid.detectors.monitor.situation import Switching
from rse_grid.detectors.monitor.solving import Conditions, design_gains
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.errors import InputError
from rse_grid.models.actuators import Actuators
from rse_grid.models.network import Network
from rse_grid.models.pmus import Pmus
from rse_grid.models.swing import Model
from rse_grid.names import Name

_INTACT = Switching()


class FilterDesign:
    """A model, its devices and their gains. What it returns doesn't depend on what was asked before."""

    SMALL_NODES = 150
    """Up to this many nodes, gains are solved again for each topology. Beyond, the intact grid's serve."""

    def __init__(self, model: Model, pmus: Pmus, actuators: Actuators, conditions: Conditions) -> None:
        self.model, self.pmus, self.actuators, self.conditions = model, pmus, actuators, conditions
        self.channels = Channels(pmus, conditions.free_reference)
        self.small = model.size <= self.SMALL_NODES
        self._screens = lru_cache(maxsize=32)(self._design)
        self._networks = lru_cache(maxsize=16)(self._network)
        self.neighbours = lru_cache(maxsize=2)(self._neighbours)
        """For a topology and some distrusted PMUs: a design and gains for each further breaker."""
        self.intact = self._design(_INTACT, (), b"") if self.small else self._stored()

    @cached_property
    def actuator_at(self) -> dict[int, int]:
        """For each node that an actuator pushes directly, which one. If buses jump, no converter does."""
        model, actuators = self.model, self.actuators
        nodes = model.rotors[actuators.machines] if model.network.jumps else actuators.rows
        return {node: index for index, node in reversed(list(enumerate(nodes.tolist())))}

    @cached_property
    def actuated(self) -> Indices:
        """Those nodes."""
        return np.array(sorted(self.actuator_at), dtype=np.intp)

    @cached_property
    def units(self) -> tuple[Name, ...]:
        """The bus of each machine, and then of each inverter."""
        return (*self.model.grid.generators, *self.model.grid.inverter_buses)

    @cached_property
    def tapped(self) -> Flags:
        """For each branch, whether it may be a transformer: a line is symmetric, and has some charging."""
        admittance = self.model.grid.branches.admittance
        symmetric = np.isclose(admittance[:, 0, 0], admittance[:, 1, 1], rtol=1e-9)
        tapped: Flags = ~(symmetric & (admittance[:, 0].sum(axis=1).imag > 1e-9))
        return tapped

    @cached_property
    def power_spread(self) -> float:
        """The standard deviation of a step of power, in p.u."""
        return TUNING.power_spread * float(np.median(self.model.grid.machines.rating_pu))

    @cached_property
    def angle_noise(self) -> float:
        """A typical PMU's, in rad. With frequencies alone, that of their sum over the window."""
        channels = self.channels
        if channels.angles.stop:
            return float(np.median(channels.noise[channels.angles]))
        return float(np.median(channels.noise)) * TUNING.window_s

    def converter_jumps(self, network: Network) -> Floats:
        """Return how far a unit of each actuator's output moves each phasor channel at once."""
        if (jumps := network.memo.get((self.channels, "converters"))) is None:
            first, rows = len(self.actuators.machines), self.actuators.rows
            rest = responses(network, network.rest_angle, self.channels)
            jumps = rest.loading(rows[first:], -np.ones(len(rows) - first, dtype=complex)).jump
            jumps = network.memo[self.channels, "converters"] = np.pad(jumps, ((first, 0), (0, 0)))
        return jumps

    def screen(self, switching: Switching, unused: Flags, loudness: Floats | None = None) -> Screen:
        """Return the gains and features for this topology, without the flagged PMUs.

        ``loudness`` is each channel's noise as a multiple of the stated one. It is rounded down to half an
        octave.
        """
        levels = np.zeros(0, np.uint8) if loudness is None else np.log2(loudness**2).astype(np.uint8)
        key = _topology(switching), tuple(np.flatnonzero(unused).tolist()), levels.tobytes().rstrip(b"\0")
        return self._screens(*key) if self.small and key != (_INTACT, (), b"") else self.intact

    def switched(self, switching: Switching) -> Network:
        """Return the network in this state."""
        return self.model.network if switching == _INTACT else self._networks(switching)

    def _network(self, switching: Switching) -> Network:
        return switching.of(self.model.network)

    def _neighbours(
        self, opened: frozenset[int], offline: frozenset[int], distrusted: frozenset[int]
    ) -> list[tuple["FilterDesign", Screen]]:
        found = []
        for row in range(len(self.model.grid.branches)):
            # Each stays in a topology of its own, and must keep its factors.
            own = copy(self)
            own._networks = lru_cache(maxsize=2)(self._network)
            gains = own._gains(Switching(opened ^ {row}, offline), tuple(distrusted), b"")
            found.append((own, Screen(gains, self.intact.rest, *np.zeros((2, 0)))))
        return found

    def _gains(self, topology: Switching, unused: tuple[int, ...], levels: bytes) -> KalmanGains:
        network, channels = self.switched(topology), self.channels
        halves = np.frombuffer(levels.ljust(channels.size, b"\0"), np.uint8)
        scale = 1 / (channels.noise * np.sqrt(2.0**halves))
        return design_gains(
            self.model, network, channels, scale, self._used(network, unused), self.conditions
        )

    def _used(self, network: Network, unused: tuple[int, ...]) -> Flags:
        used = network.live[self.pmus.rows]
        used[list(unused)] = False
        return used[self.channels.owner]

    def _design(self, topology: Switching, unused: tuple[int, ...], levels: bytes) -> Screen:
        network = self.switched(topology)
        rest = responses(network, network.rest_angle, self.channels)
        return design_screen(
            self._gains(topology, unused, levels), rest, self._used(network, unused), self.conditions.step_s
        )

    def _stored(self) -> Screen:
        def compute() -> dict[str, Floats]:
            screen = self._design(_INTACT, (), b"")
            gains = {field.name: getattr(screen.gains, field.name) for field in fields(KalmanGains)}
            return {"forces": screen.forces, "features": screen.scale, **gains}

        model, network = self.model, self.model.network
        key = [model.kind, model.lumped(network), self.pmus, self.conditions]
        arrays: dict[str, Any] = cached(key, compute)
        gains = KalmanGains(**{field.name: arrays[field.name] for field in fields(KalmanGains)})
        rest = responses(network, network.rest_angle, self.channels)
        return Screen(gains, rest, arrays["forces"], arrays["features"])


def _topology(switching: Switching) -> Switching:
    return Switching(switching.opened, switching.offline)


def design_bytes(nodes: int, buses: int) -> float:
    """Estimate the memory that designing one filter takes at its peak."""
    return 8.0 * (16 * (3 * nodes) ** 2 + 10 * buses * (nodes + 1000))


def require_memory(needed_bytes: float, request: str, mend: str) -> None:
    """Refuse a request that needs more memory than is free."""
    if needed_bytes > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{request} needs about {needed_bytes / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:.1f} GB is free. {mend}"
        )
