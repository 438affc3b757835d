"""The half of the monitor that keeps up with what is already known: noise, model error, signals and names."""

import math
from collections.abc import Sequence

import numpy as np

from rse_grid.arrays import Flags, Floats
from rse_grid.detectors.hypotheses import Hypotheses
from rse_grid.detectors.monitor.causes import ORDINARY, Cause, restored
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.disturbance import Disturbance
from rse_grid.detectors.monitor.model_error import ModelError
from rse_grid.detectors.monitor.naming import Naming
from rse_grid.detectors.monitor.noise import Noise
from rse_grid.detectors.monitor.scan import Scanner
from rse_grid.detectors.monitor.signals import ActuatorSignals, SensorSignals
from rse_grid.detectors.monitor.situation import Change
from rse_grid.detectors.monitor.thresholds import AlarmRate, thresholds
from rse_grid.detectors.monitor.tracker import FilterStep, Tracker
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.names import Description

# The noise is learnt from batches of frames: small ones at first, and then ones that cost less for each
# frame.
_FIRST_BATCH, _BATCH = 8, 32


class Follower:
    """A filter with a screen, and all that is learnt and named along the way."""

    def __init__(
        self,
        design: FilterDesign,
        hypotheses: Hypotheses,
        false_alarms_per_hour: float,
        schedule: Sequence[Change],
    ) -> None:
        self.design, step_s, grid = design, design.conditions.step_s, design.model.grid
        self.thresholds = held = thresholds(design, false_alarms_per_hour)
        self.tracker = Tracker(
            design, schedule, history=max(_BATCH + _FIRST_BATCH, round(2.5 * TUNING.window_s / step_s))
        )
        nodes = np.full(design.model.size, held["load"])
        nodes[design.actuated] = held["actuator"]
        parts = (
            ("sensor", design.channels.size),
            ("load", 2 * len(grid.buses)),
            ("breakers", 2 * len(grid.branches)),
        )
        channels, *rest = (np.full(count, held[kind]) for kind, count in parts)
        self.tracker.scanner = self.scanner = Scanner(step_s, np.concatenate([channels, nodes, *rest]))
        self.noise, self.error = Noise(design.channels, step_s), ModelError(design, self.tracker.last)
        self.actuators, self.sensors = ActuatorSignals(design), SensorSignals(design, held["sensor"])
        self.rate = AlarmRate(false_alarms_per_hour, held["actuator"])
        self.naming = Naming(design, hypotheses)
        self.variance = 1.0
        """That of the actuators' features in quiet times. It is 1 if the filter's noises are right."""
        self._variance_s = TUNING.swing_s
        self._silent: Flags = np.zeros(len(design.pmus.rows), dtype=bool)
        self._reviewed_s = -math.inf
        self._unlearnt = 0
        self._retune_s = math.inf
        self._loudness = self.noise.loudness
        self._named_s: dict[int, float] = {}
        self._withheld = False
        self._presumed: frozenset[int] = frozenset()
        """The units that are taken to be out only because their island is silent."""

    def start(self, state: Floats, unknown: Floats) -> None:
        """Begin in motion, as `Tracker.start` does."""
        self.tracker.start(state, unknown)
        self.error = ModelError(self.design, self.tracker.last)

    def expect_change(self, time_s: float) -> None:
        """Note that the filter has been told of a change of topology at this time."""
        self._retune_s = min(self._retune_s, time_s)

    def injection(self) -> Floats:
        """Return the estimated attack on each actuator that is named."""
        design, step, named = self.design, self.tracker.last, self.naming.attack.actuators
        injection = np.zeros(len(design.actuators.buses))
        for node, actuator in self.actuators.nodes.items():
            injection[design.actuator_at[node]] = actuator.signal(step.unknown - self.error.normal_power)
        for index, (signal, _) in self.actuators.converters.items():
            injection[index] = signal
        return injection * [bus in named for bus in design.actuators.buses]

    def keep_up(self, *, disturbed: bool, deciding: bool) -> bool:
        """Take in the tracker's last step. Tell whether the model's error was weighed at it."""
        tracker, step = self.tracker, self.tracker.last
        self._withheld &= deciding
        retune = step.time_s > self._retune_s
        if self.actuators.nodes:
            powers = step.unknown - self.error.normal_power
            retune |= self.actuators.drop_stopped(step, powers) | self.actuators.keep_pace(
                powers, step.time_s
            )
        if step.situation.distrusted:
            retune |= self._follow_sensors()
        self._unlearnt += 1
        if self._unlearnt >= (_FIRST_BATCH if self.noise.frames < _BATCH else _BATCH):
            retune |= self._learn_noise(disturbed)
        reviewed = self.weigh_error()
        if reviewed and not disturbed:
            self._learn_variance()
        if reviewed and self.actuators.nodes and not (disturbed or deciding):
            for node in self.actuators.break_ties(powers, self.thresholds["actuator"]):
                self.naming.settle(Cause("actuator", node))
                retune = True
        if reviewed and (self._silent.any() or step.used < len(step.weights)):
            recent = [each for each in tracker.steps if each.time_s > step.time_s - TUNING.window_s / 3]
            retune |= self._note_silence() | self._note_supply(recent)
        if retune and deciding:  # the open decision needs the gains that it began with
            self.expect_change(step.time_s)
            self._describe()
        elif retune:
            self.retune()
        return reviewed

    def weigh_error(self, *, now: bool = False) -> bool:
        """Bring the model's error up to date, if that is due or wanted ``now``. Tell whether it was."""
        step = self.tracker.last
        if not now and step.time_s < self._reviewed_s + TUNING.window_s / 3 - 1e-9:
            return False
        self._reviewed_s = step.time_s
        self.error.update(step, self.tracker.screen.gains, self.actuators.followed)
        for node in [
            node for node, time_s in self._named_s.items() if step.time_s > time_s + 2 * TUNING.window_s
        ]:
            if self._named_s.pop(node) and node in self.actuators.nodes:
                self.naming.confirm(
                    Description(actuators=[self.design.actuators.buses[self.design.actuator_at[node]]])
                )
                self._describe()
        return True

    def announce(self, disturbance: Disturbance) -> None:
        """Name what has been found for a disturbance, in place of what was found before."""
        found, step = disturbance.found, self.tracker.last
        assert found is not None
        for node in disturbance.named:
            self.actuators.nodes.pop(node, None)
        for index, size in disturbance.steps:
            self.actuators.step_converter(index, -size)
        if not disturbance.announced:
            self._release(self.naming.displaced(found, disturbance.opened))
        nodes = {
            each.cause.at: each.tied("actuator") for each in found.findings if each.cause.kind == "actuator"
        }
        disturbance.named = [node for node in nodes if node not in self.actuators.nodes]
        self.rate.count(bool(disturbance.named) and not disturbance.announced)
        for node in disturbance.named if disturbance.announced else nodes:
            self.actuators.name(
                node, nodes[node], step.unknown[node] - self.error.normal_power[node], step.time_s
            )
            self._named_s[node] = step.time_s
        disturbance.steps = [
            (each.cause.at, each.size) for each in found.findings if each.cause.kind == "converter"
        ]
        for index, size in disturbance.steps:
            self.actuators.step_converter(index, size)
        first_s = min((event.time_s for event in disturbance.events), default=None)
        events = [
            self.naming.event(each, each.onset_s if first_s is None else first_s)
            for each in found.findings
            if each.cause.kind in ORDINARY
        ]
        self.naming.report(events, disturbance.events)
        self.naming.remember(found, disturbance.opened)
        disturbance.events, disturbance.announced, self._withheld = events, True, False
        self.weigh_error(now=True)
        self._describe()

    def _release(self, signals: Description) -> None:
        """Stop suspecting some actuators and PMUs. One that is attacked after all will stand out again."""
        design = self.design
        for node in list(self.actuators.nodes):
            if design.actuators.buses[design.actuator_at[node]] in signals.actuators:
                del self.actuators.nodes[node]
        if pmus := frozenset(map(design.pmus.buses.index, signals.sensors)):
            self.tracker.assume([Change(self.tracker.last.time_s, trusts=pmus)])
            self._follow_sensors()

    def withhold(self) -> None:
        """Keep the names as they are, while the filter follows something that is still in doubt."""
        self._withheld = True

    def retune(self) -> None:
        """Give the filter the gains that suit what it follows, and bring the names up to date."""
        tracker, situation = self.tracker, self.tracker.last.situation
        unused = self._silent & situation.network.live[self.design.pmus.rows]
        unused[list(self.sensors.accused)] = True
        screen = self.design.screen(situation.switching, unused, self._loudness)
        tracker.screen = screen.with_gains(self.actuators.tune(screen.gains))
        self._weigh_channels()
        self._retune_s = math.inf
        self._describe()

    def _describe(self) -> None:
        if not self._withheld:
            design, situation = self.design, self.tracker.last.situation
            indices = [
                *(design.actuator_at[node] for node in self.actuators.nodes),
                *self.actuators.converters,
            ]
            actuators = [design.actuators.buses[index] for index in indices]
            self.naming.describe(situation.switching, actuators, self.sensors.accused & situation.distrusted)

    def _follow_sensors(self) -> bool:
        tracker, accused = self.tracker, self.sensors.accused
        if honest := self.sensors.follow(tracker.steps, tracker.weights, self.noise.persistence):
            tracker.assume([Change(tracker.last.time_s, trusts=honest)])
            self.sensors.follow(tracker.steps, tracker.weights, self.noise.persistence)
        return self.sensors.accused != accused

    def _learn_noise(self, disturbed: bool) -> bool:
        """Learn from the new frames, and tell whether the gains should be solved again."""
        tracker, noise, new, self._unlearnt = self.tracker, self.noise, self._unlearnt, 0
        scan, young = tracker.last.scan, noise.frames < _BATCH
        if not young and (
            disturbed or (scan is not None and scan.background.rough > 1 and self.error.phasor)
        ):
            return False
        before = noise.loudness
        accused = np.zeros(len(self._silent), dtype=bool)
        accused[list(self.sensors.accused)] = True
        noise.learn(tracker.steps, new, accused[self.design.channels.owner])
        if noise.loudness is before:
            return False
        self._weigh_channels()
        if noise.frames == new:
            self._learn_steady_errors()
        if young and (noise.loudness > 1.5 * before).any():
            tracker.assume([Change(-math.inf)])
        ratio = noise.loudness / self._loudness
        if (
            ratio.max() < 2
            and ratio.min() > 1 / 2
            and not (math.log2(noise.frames).is_integer() and np.ptp(ratio))
        ):
            return False
        self._loudness = noise.loudness
        return True

    def _weigh_channels(self) -> None:
        learnt = 1 / (self.design.channels.noise * self.noise.loudness)
        self.tracker.weights = np.minimum(learnt, self.tracker.screen.gains.scale)

    def _learn_variance(self) -> None:
        scan, first = self.tracker.last.scan, self.design.channels.size
        if scan is None or self.error.phasor > 1 or not len(self.design.actuated):
            return
        seen = np.minimum(scan.features[2, first:][self.design.actuated] ** 2, self.scanner.typical_gate / 2)
        if count := np.count_nonzero(seen):
            self._variance_s = min(self._variance_s + TUNING.window_s / 3, 2 * TUNING.memory_s)
            self.variance += (
                (float(seen.sum()) / count - self.variance) * TUNING.window_s / 3 / self._variance_s
            )
            # Coloured noise is weighted for long sums, so it is smaller in short ones.
            self.variance = max(self.variance, 1 / (1 + self.noise.mean_persistence))
            self.scanner.rescale(slice(first, first + self.design.model.size), self.variance)

    def _note_supply(self, recent: list[FilterStep]) -> bool:
        """Follow the buses that go dark with no other sign, or come back. Tell whether any did."""
        network, speed, rows = recent[-1].situation.network, recent[-1].state[1], self.design.pmus.rows
        buses = network.grid.machines.bus
        if (back := restored(self.design, recent)).any():
            # Either the units were not lost after all, or breakers have closed.
            b, starts = network.grid.branches, frozenset(unit for unit in self._presumed if back[buses[unit]])
            closes = frozenset(
                row for row in network.opened if not starts and (back[b.start[row]] or back[b.end[row]])
            )
            self._presumed -= starts
            self.tracker.assume([Change(recent[0].time_s, closes=closes, starts=starts)])
            return True
        # An island that falls silent has lost its last units, if it was far from the nominal frequency. So
        # has one with a single unit, if the silence ends at its border.
        island, heard = network.island[buses], network.island[rows[~self._silent]]
        silent = np.isin(island, network.island[rows]) & ~np.isin(island, heard)
        doomed = np.isin(island, island[np.abs(speed[network.rotors]) > math.tau * TUNING.abnormal_hz])
        if len(heard) and not np.isin(network.island[rows[self._silent]], heard).any():
            doomed |= np.bincount(island, network.running)[island] == 1
        if lost := frozenset(np.flatnonzero(network.running & silent & doomed).tolist()):
            self._presumed |= lost
            self.tracker.assume([Change(recent[-1].time_s, trips=lost)])
        return bool(lost)

    def _learn_steady_errors(self) -> None:
        """Start again with the offsets that the first frames show, if most PMUs have one."""
        tracker, channels, first = self.tracker, self.design.channels, self.tracker.steps[0]
        if channels.free_reference or tracker.changes or first.used:
            return  # a recording has been calibrated already
        rest = channels.expect(first.situation.network, first.state)
        errors = channels.difference(np.array([step.reading for step in tracker.steps[1:]]), rest)
        count, offset = np.isfinite(errors).sum(axis=0), np.zeros(channels.size)
        sigmas = np.nansum(errors, axis=0) / np.sqrt(np.maximum(count, 1)) * tracker.weights
        for block in (channels.angles, channels.magnitudes, channels.currents):
            # The median of a squared normal deviate is 0.455. What stands out even from those is an attack.
            if len(own := sigmas[block] ** 2) > 4 and (spread := float(np.median(own)) / 0.455) > 4:
                offset[block] = sigmas[block] * (1 - 1 / spread) * (own < self.thresholds["sensor"] * spread)
        if offset.any():
            self.error.normal_offset[:] = offset = offset / np.sqrt(np.maximum(count, 1)) / tracker.weights
            tracker.steps[0] = first._replace(offset=offset)
            tracker.assume([Change(-math.inf)])

    def _note_silence(self) -> bool:
        """Keep track of the PMUs that have stopped reporting, and tell whether that has changed."""
        steps, since_s = self.tracker.steps, self.tracker.last.time_s - 2 / 3 * TUNING.window_s
        heard = np.isfinite([step.reading for step in steps if step.time_s > since_s]).any(axis=0)
        silent = (np.bincount(self.design.channels.owner, heard) == 0) & (steps[0].time_s < since_s)
        changed, self._silent = bool((silent != self._silent).any()), silent
        return changed
