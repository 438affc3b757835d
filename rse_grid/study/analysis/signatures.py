"""What each event does to the readings of a grid, and what is left of that after the monitor's filter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rse_grid.arrays import Flags, Floats, Indices
from rse_grid.detectors.monitor.causes import Cause
from rse_grid.detectors.monitor.channels import Channels
from rse_grid.detectors.monitor.solving import design_gains
from rse_grid.detectors.plan import Plan
from rse_grid.models.network import Network

# Loads and actuators are tried with this much, so that their responses are linear.
_PROBE_PU = 0.01


@dataclass(frozen=True, eq=False)
class Overlaps:
    """Inner products of signatures, summed up to each frame."""

    cross: Floats
    """(frames, covered events, events)"""
    energy: Floats
    """(frames, events)"""


class Signatures:
    """The response of every bus to a unit of each event, in units of the PMUs' noise.

    Each event begins at the instant of the first frame, on the intact grid at rest. For a sensor, ``at`` is
    its bus. The first ``covered`` events are those that the defence may name.
    """

    def __init__(self, plan: Plan, events: Sequence[Cause], covered: int, frames: int) -> None:
        self.events, self.covered, self._plan = list(events), covered, plan
        model, buses = plan.design.model, len(plan.grid.buses)
        self._everywhere = everywhere = self._channels(np.arange(buses))
        self.responses = np.zeros((frames, len(events), everywhere.size // buses, buses), dtype=np.float32)
        self.dark: Flags = np.zeros((len(events), buses), dtype=bool)
        """The buses that each event leaves without supply."""
        self._rest = everywhere.expect(model.network, model.rest())
        for index, event in enumerate(events):
            if event.kind == "sensor":
                self.responses[:, index, 0, event.at] = 1
                continue
            network, force, unit = self._cause(event)
            self.dark[index] = ~network.live
            for frame, moved in enumerate(self._motion(network, force, frames)):
                self.responses[frame, index] = (
                    (moved / everywhere.noise).reshape(-1, buses) * network.live / unit
                )

    def _cause(self, event: Cause) -> tuple[Network, Floats, float]:
        model = self._plan.design.model
        network, force = model.network, np.zeros(model.size)
        if event.kind == "breakers":
            return network.changed(event.branches), force, 1.0
        if event.kind == "actuator":
            force[event.at] = _PROBE_PU
            return network, force, _PROBE_PU
        load = network.load.copy()
        if event.kind == "converter":
            load[self._plan.actuators.rows[event.at]] -= _PROBE_PU
        else:
            load[event.at] += _PROBE_PU
        return network.changed(load=load), force, _PROBE_PU

    def _motion(self, network: Network, force: Floats, frames: int) -> Iterator[Floats]:
        model = self._plan.design.model
        state, idle = model.rest(), np.zeros(model.size)
        for _ in range(frames):
            yield self._everywhere.difference(self._everywhere.expect(network, state), self._rest)
            state = model.predict(network, state, idle, force, self._plan.step_s)

    def overlaps(self, rows: Indices) -> Overlaps:
        """Pass the responses at these buses through the steady filter for PMUs there."""
        design, channels = self._plan.design, self._channels(rows)
        if np.array_equal(channels.pmus.channels, design.pmus.channels):
            gains = design.intact.gains
        else:
            used = np.ones(channels.size, dtype=bool)
            gains = design_gains(
                design.model, design.model.network, channels, 1 / channels.noise, used, design.conditions
            )
        frames, count = self.responses.shape[:2]
        estimates: Floats = np.zeros((count, 3 * gains.nodes))
        offsets = np.zeros((count, channels.size))
        cross, energy = np.empty((frames, self.covered, count)), np.empty((frames, count))
        for frame, response in enumerate(self.responses):
            readings = response[..., rows].reshape(count, -1) * gains.scale * channels.noise
            correction = gains.correct(readings - offsets - gains.expand(gains.observe(estimates)))
            cross[frame] = correction.whitened[: self.covered] @ correction.whitened.T
            energy[frame] = (correction.whitened**2).sum(axis=1)
            estimates = gains.propagate(estimates + correction.state)
            offsets += correction.offset
        return Overlaps(cross.cumsum(axis=0, out=cross), energy.cumsum(axis=0))

    def _channels(self, rows: Indices) -> Channels:
        """Return the channels of PMUs at these buses, each with the stated noise, and without currents."""
        return Channels(replace(self._plan.design.pmus, rows=rows, terminals=rows[:0], scale=None))
