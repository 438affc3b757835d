"""One filter that follows the grid, and can go back and follow it again under another hypothesis.

The prediction runs the model itself, sines and all. Only the gain is linear.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.monitor import kernel
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.scan import Scan
from rse_grid.detectors.monitor.situation import Change, Situation, Switching
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.models.affine import wrapped
from rse_grid.models.network import Network

# No machine stays connected at this share off the nominal speed.
_RUNAWAY = 0.1


class FilterStep(NamedTuple):
    """The filter after a frame. Nothing in it is changed later, so a list of steps can be rewound."""

    time_s: float
    reading: Floats
    setpoints: Floats
    """The defence's own, on average since the step before."""
    situation: Situation
    state: Floats
    unknown: Floats
    """The estimated power at each node that the model doesn't account for."""
    offset: Floats
    residual: Floats
    """The innovation, for the distrusted PMUs too. NaN where a value is missing."""
    weights: Floats
    """One over the noise of each channel that the update used, and 0 for the rest."""
    whitened: Floats
    used: int = 0
    """How many channels the update used."""
    afresh: int = 0
    """For how many frames in a row the state has been read off, and not filtered."""
    scan: Scan | None = None

    @property
    def excess(self) -> float:
        """The innovation's chi-square, less its expected value."""
        return float(self.whitened @ self.whitened - self.used)


class Tracker:
    """A steady-gain filter, with its recent steps and the changes that it has been told of.

    Its times are those that the frames describe, which for a filtered PMU are before their stamps.
    """

    def __init__(self, design: FilterDesign, changes: Sequence[Change] = (), history: int = 2) -> None:
        self.design, self.screen = design, design.intact
        self.changes = list(changes)
        self.weights = design.intact.gains.scale
        """One over the noise of each channel."""
        self.scanner: Callable[[Scan | None, Floats], Scan] | None = None
        """Adds the screen's features of a frame to the scan so far. None to do without."""
        self._history, self._runaway = history, _RUNAWAY * math.tau * design.model.grid.frequency_hz
        self._commands: list[tuple[float, Floats]] = [(-math.inf, np.zeros(len(design.actuators.buses)))]
        self.start(design.model.rest())

    @property
    def last(self) -> FilterStep:
        return self.steps[-1]

    def start(self, state: Floats, unknown: Floats | None = None) -> None:
        """Set the state, and the unknown powers, of the intact grid one step before the first frame."""
        model, blank = self.design.model, np.zeros(self.design.channels.size)
        unknown = np.zeros(model.size) if unknown is None else unknown
        intact, idle = Situation(Switching(), model.network), self._commands[0][1]
        self.steps = [FilterStep(-math.inf, blank, idle, intact, state, unknown, blank, blank, blank, blank)]

    def command(self, time_s: float, setpoints: Floats) -> None:
        """Record the set-points that the defence gives from this time on."""
        self._commands.append((time_s, setpoints))

    def forget(self, time_s: float) -> None:
        """Drop the commands and changes that are over by this time."""
        self._mean_command(time_s, time_s)
        self.changes = [change for change in self.changes if change.time_s > time_s]

    def update(self, time_s: float, reading: Floats) -> FilterStep:
        """Take the reading of a frame that is later than the last."""
        if (last := self.steps[-1]).time_s == -math.inf:
            # The grid is at rest at time 0, but a recording may start at any time.
            start_s = time_s if self.design.conditions.free_reference else min(time_s, 0.0)
            self.steps = [last := last._replace(time_s=start_s - self.design.conditions.step_s)]
        step = self.follow(last, time_s, reading, self._mean_command(last.time_s, time_s))
        self.steps = self.steps[-self._history :]
        self.steps.append(step)
        if np.vdot(step.state[1], step.state[1]) > self._runaway**2 and self._is_lost(step):
            self._restart()
        if self.changes:
            self.changes = [change for change in self.changes if change.time_s > self.steps[0].time_s]
        return step

    def _is_lost(self, step: FilterStep) -> bool:
        """Tell whether a rotor has run away in the filter alone, as it can when the model is far out."""
        fastest = np.abs(step.state[1, self.design.model.rotors]).max()
        return fastest > self._runaway and step.excess > step.used * TUNING.bias_spread**2

    def _restart(self) -> None:
        """Go back to the operating point, and read the state off the next frames."""
        step, settling_s = self.last, max(TUNING.patience_s, 3 * self.design.conditions.step_s)
        self.steps[-1] = step._replace(
            state=self.design.model.rest(), unknown=0 * step.unknown, offset=0 * step.offset
        )
        self.changes.append(Change(step.time_s + 1e-9, afresh_until_s=step.time_s + settling_s))

    def assume(self, added: Iterable[Change], withdrawn: Iterable[Change] = ()) -> None:
        """Add some changes and take back others, and filter the frames since the earliest again."""
        added, withdrawn = list(added), list(withdrawn)
        self.changes = [*(change for change in self.changes if change not in withdrawn), *added]
        since_s = min((change.time_s for change in added + withdrawn), default=math.inf)
        kept = max(1, sum(step.time_s < since_s for step in self.steps))
        steps = self.steps[:kept]
        for old in self.steps[kept:]:
            steps.append(self.follow(steps[-1], old.time_s, old.reading, old.setpoints))
        self.steps = steps

    def before(self, time_s: float) -> FilterStep:
        """Return the last step before a time, or else the oldest that is kept."""
        return next((step for step in reversed(self.steps) if step.time_s < time_s), self.steps[0])

    def follow(self, before: FilterStep, time_s: float, reading: Floats, setpoints: Floats) -> FilterStep:
        """Return the step that follows ``before``."""
        channels, gains, span_s = self.design.channels, self.screen.gains, time_s - before.time_s
        situation, state, unknown, offset = self._predict(before, time_s, setpoints)
        weights = self.weights if situation.heeded is None else self.weights * situation.heeded
        if time_s < situation.blank_until_s:
            weights = 0 * weights
        residual = self.residual(situation, state, setpoints, reading, offset, weights)
        if situation is not before.situation and (back := before.situation.distrusted - situation.distrusted):
            # The grid may have moved unseen at the bus of a PMU that is trusted again.
            kept = np.isin(channels.owner, list(back)) & (np.abs(residual) * weights > TUNING.least_bias)
            error = np.where(kept & (gains.offset_gain > 0), residual, 0)
            offset, residual = offset + error, residual - error
        step, scan = (time_s, reading, setpoints, situation, state), before.scan
        if span_s > TUNING.long_gap_s or time_s < situation.afresh_until_s:
            weights = weights * ~np.isnan(residual)
            if used := int(np.count_nonzero(weights)):
                residual, whitened = self._read_off(*step, offset, weights, span_s * before.afresh)
                return FilterStep(
                    *step, unknown, offset, residual, weights, whitened, used, before.afresh + 1, scan
                )
        found, coordinates = np.empty((3, len(reading))), np.empty(len(gains.update), gains.update.dtype)
        after = state, np.empty(len(unknown)), found, coordinates
        used = kernel.correct(
            gains.tables, channels.layout, residual, weights, self.weights, (unknown, offset), after
        )
        whitened = found[kernel.WHITENED]
        if self.scanner is not None and time_s >= situation.blank_until_s:
            scan = self.scanner(scan, self.screen.of_frame(whitened, coordinates))
        offset, weights = found[kernel.OFFSET], found[kernel.WEIGHTS]
        return FilterStep(*step, after[1], offset, residual, weights, whitened, used, 0, scan)

    def coast(self, start: FilterStep, steps: Sequence[FilterStep]) -> list[FilterStep]:
        """Return later steps with the states and residuals that the model alone would give from ``start``."""
        coasted = [start]
        for step in steps:
            situation, state, *_ = self._predict(coasted[-1], step.time_s, step.setpoints)
            residual = self.residual(
                situation, state, step.setpoints, step.reading, start.offset, step.weights
            )
            coasted.append(step._replace(state=state, unknown=start.unknown, residual=residual))
        return coasted[1:]

    def residual(
        self,
        situation: Situation,
        state: Floats,
        setpoints: Floats,
        reading: Floats,
        offset: Floats,
        weights: Floats,
    ) -> Floats:
        """Return a reading less its offsets and what a state predicts, and less any arbitrary reference."""
        design, channels, network = self.design, self.design.channels, situation.network
        expected = channels.expect(network, state)
        if len(design.actuators.converters):
            expected[channels.phasors] += self._delivered(situation, setpoints) @ design.converter_jumps(
                network
            )
        kernel.depart(channels.layout, reading, offset, weights, expected)
        return expected

    def _predict(
        self, before: FilterStep, time_s: float, setpoints: Floats
    ) -> tuple[Situation, Floats, Floats, Floats]:
        model, actuators, now_s = self.design.model, self.design.actuators, before.time_s
        situation, state, unknown, offset = before.situation, before.state, before.unknown, before.offset
        due = [change for change in self.changes if now_s < change.time_s <= time_s] if self.changes else []
        if due:
            due.sort(key=lambda change: change.time_s)
        if lost := time_s - now_s > TUNING.long_gap_s:
            state = state.copy()
        for change in (*due, None):
            until_s = time_s if change is None else change.time_s
            if until_s > now_s and not lost:
                setpoint, force = model.spread(
                    situation.network, actuators, self._delivered(situation, setpoints)
                )
                state = model.predict(situation.network, state, setpoint, force + unknown, until_s - now_s)
                now_s = until_s
            if change is not None:
                earlier, situation = situation.network, self._apply(change, situation)
                if earlier.offline - situation.network.offline:
                    self._synchronise(earlier, situation.network, state)
                if (shift := change.shift) is not None:
                    state[0] += shift.angle
                    unknown, offset = unknown + shift.unknown, offset + shift.offset
        return situation, state, unknown, offset

    def _delivered(self, situation: Situation, setpoints: Floats) -> Floats:
        """Leave out the set-points of inverters that are out. The model does that for machines."""
        if not situation.switching.offline or not len(self.design.actuators.converters):
            return setpoints
        out = {self.design.units[unit] for unit in situation.switching.offline}
        return setpoints * [bus not in out for bus in self.design.actuators.buses]

    def _synchronise(self, before: Network, after: Network, state: Floats) -> None:
        """Put the machines that come back in step with their buses, at their least power."""
        model = self.design.model
        back = model.rotors[after.running & ~before.running]
        state[2, back] = model.governor_range[0][back]
        if before.jumps:
            back = back[before.live[before.nodes[back]]]
            state[:2, back] = before.observe(state[0], state[1])[:, before.nodes[back]]

    def _read_off(
        self,
        time_s: float,
        reading: Floats,
        setpoints: Floats,
        situation: Situation,
        state: Floats,
        offset: Floats,
        weights: Floats,
        since_s: float,
    ) -> tuple[Floats, Floats]:
        """Fit the state to a reading in place, and return the residual, plain and whitened.

        What no PMU sees turns along with the rest.
        Without frequencies, the speeds come from how the angles have moved in the ``since_s`` since the first
        of several such frames.
        """
        channels, model, start = self.design.channels, self.design.model, state.copy()
        for _ in range(4):
            residual = np.nan_to_num(self.residual(situation, state, setpoints, reading, offset, weights))
            if not channels.free_reference:
                angles, speeds = channels.angles, channels.speeds
                common = np.angle(np.exp(1j * residual[angles]) @ weights[angles])
                pace = residual[speeds] @ weights[speeds] / max(weights[speeds].sum(), 1e-9)
                residual[angles], residual[speeds] = (
                    wrapped(residual[angles] - common),
                    residual[speeds] - pace,
                )
                state[:2] += [[common], [pace]]
            innovation = channels.centre(residual * weights, weights)[None]
            correction = self.screen.gains.read_off(innovation, situation.least_view(time_s))
            state[:2] += correction.state.reshape(3, -1)[:2]
        if since_s and not weights[channels.speeds].any():
            state[1] += (state[0] - start[0]) / since_s
        if situation.afresh_until_s == -math.inf:  # after a long gap, the governors have settled
            state[2] = -model.governor_gain * np.average(state[1], weights=model.inertia)
        residual = self.residual(situation, state, setpoints, reading, offset, weights)
        return residual, correction.whitened[0]

    def _apply(self, change: Change, situation: Situation) -> Situation:
        switching = situation.switching.after(change)
        network = situation.network if switching == situation.switching else self.design.switched(switching)
        distrusted = situation.distrusted - change.trusts | change.distrusts
        heeded = network.live[self.design.pmus.rows]
        heeded[list(distrusted)] = False
        situation = replace(
            situation,
            switching=switching,
            network=network,
            distrusted=distrusted,
            heeded=None if heeded.all() else heeded[self.design.channels.owner] * 1.0,
        )
        if change.blank_until_s is not None:
            situation = replace(situation, blank_until_s=change.blank_until_s)
        if change.afresh_until_s is not None:
            situation = replace(situation, afresh_until_s=change.afresh_until_s)
        return situation

    def _mean_command(self, start_s: float, stop_s: float) -> Floats:
        while len(self._commands) > 1 and self._commands[1][0] <= start_s + 1e-9:
            del self._commands[0]
        mean = held = self._commands[0][1]
        for time_s, setpoints in self._commands[1:]:
            if time_s >= stop_s - 1e-9:
                break
            mean, held = mean + (setpoints - held) * (stop_s - time_s) / (stop_s - start_s), setpoints
        return mean
