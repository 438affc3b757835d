"""When the grid monitor will name each event, and with which others it will tie."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from rse_grid.arrays import Flags, Floats, Indices
from rse_grid.detectors.monitor.causes import Cause
from rse_grid.detectors.monitor.design import require_memory
from rse_grid.detectors.monitor.signals import FEWEST_FRAMES
from rse_grid.detectors.monitor.thresholds import thresholds
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.detectors.plan import Plan
from rse_grid.names import Description, Name
from rse_grid.study.analysis.prediction import Pair, Prediction
from rse_grid.study.analysis.signatures import Overlaps, Signatures

TIE_SCORE = 2 * math.log(TUNING.tie_odds)
"""The lead in score that breaks a tie."""


def parts(attack: Description) -> list[Description]:
    """Split an attack into the events that the monitor names: its lines together, and each signal."""
    found = [Description(attack.lines), *(Description(actuators=[bus]) for bus in attack.actuators)]
    return [part for part in (*found, *(Description(sensors=[bus]) for bus in attack.sensors)) if part]


class Forecast:
    """The monitor's rules, applied to expected scores in place of noisy ones.

    An actuator is taken to step by ``scale`` p.u., and a PMU's angle by ``scale`` degrees.
    """

    def __init__(self, plan: Plan, attacks: Iterable[Description], scale: float) -> None:
        self.plan, step_s = plan, plan.step_s
        self.attacks = list(dict.fromkeys(part for attack in attacks for part in parts(attack)))
        covered = [self._event(attack) for attack in self.attacks]
        self._events = events = list(dict.fromkeys([*covered, *self._rivals()]))
        self.frames = max(10, round(TUNING.window_s / step_s)) + 1
        needed = self.frames * len(events) * (16.0 * len(covered) + 24 * len(plan.grid.buses))
        require_memory(needed, f"Comparing {len(events):,} events", "Raise step_s, or list fewer hypotheses.")

        held, kinds = thresholds(plan.design, plan.false_alarms_per_hour), np.array([e.kind for e in events])
        self.thresholds = np.array([held[event.kind] for event in covered])
        self._is_load, self.is_breaker = kinds == "load", kinds == "breakers"
        spreads = np.where(kinds == "sensor", TUNING.bias_spread, plan.design.power_spread)
        self._precision = np.where(self.is_breaker, np.mean(TUNING.levels), spreads) ** -2.0
        bias = math.radians(scale) / float(plan.design.pmus.noise[0, 0])
        self.sizes = np.array([{"breakers": 1.0, "sensor": bias}.get(e.kind, scale) for e in covered])
        self.patience = math.ceil(TUNING.patience_s / step_s - 1e-6)
        """For how many frames, at the least, a tie puts off an alarm."""

    @cached_property
    def signatures(self) -> Signatures:
        return Signatures(self.plan, self._events, len(self.attacks), self.frames)

    @cached_property
    def large_enough(self) -> Flags:
        """For each covered event, whether it is a breaker, or a signal that PMUs everywhere name."""
        count = len(self.attacks)
        energy = self.signatures.overlaps(np.arange(len(self.plan.grid.buses))).energy[-1, :count]
        faint = np.array([bool(attack.sensors) for attack in self.attacks]) & (
            self.sizes <= TUNING.least_bias
        )
        large: Flags = self.is_breaker[:count] | (self.sizes**2 * energy >= self.thresholds) & ~faint
        return large

    def _event(self, attack: Description) -> Cause:
        plan = self.plan
        if attack.lines:
            return Cause("breakers", branches=plan.opened(attack))
        if attack.actuators:
            index = plan.actuators.buses.index(attack.actuators[0])
            if index < len(plan.actuators.machines):
                return Cause("actuator", int(plan.design.model.rotors[plan.actuators.machines[index]]))
            return Cause("converter", index)
        return Cause("sensor", at=plan.grid.bus_row(attack.sensors[0]))

    def _rivals(self) -> list[Cause]:
        """List all that the monitor weighs, whether or not it may name it."""
        plan, buses = self.plan, range(len(self.plan.grid.buses))
        # In the per-bus model, a load at an actuator's bus is that actuator.
        merged = () if plan.design.model.network.jumps else plan.design.actuated.tolist()
        return [
            *(Cause("breakers", branches=frozenset([row])) for row in range(len(plan.grid.branches))),
            *(Cause("actuator", at=node) for node in plan.design.actuated.tolist()),
            *(Cause("load", at=bus) for bus in buses if bus not in merged),
            *(Cause("sensor", at=bus) for bus in buses),
        ]

    def scores(self, truths: Indices, cross: Floats, energy: Floats) -> Floats:
        """Return each event's score, as it would be without noise, while each of ``truths`` happens."""
        mean, precision = self.is_breaker, self._precision
        match = self.sizes[truths, None] * cross + mean * precision
        return np.asarray(match**2 / (energy + precision) - mean * precision - np.log1p(energy / precision))

    def rows(self, buses: Iterable[Name]) -> Indices:
        """Return the rows of these buses, in order."""
        return np.array(sorted(map(self.plan.grid.bus_row, buses)))

    def contenders(self, rows: Indices) -> Flags:
        """Flag each covered event's rivals. A breaker can't have cut off a PMU that still reports."""
        dark = self.signatures.dark[:, rows]
        found: Flags = ~(~dark[: len(self.attacks)] @ dark.T)
        np.fill_diagonal(found, False)
        return found

    def predict(self, buses: Iterable[Name]) -> tuple[dict[Description, Prediction], list[Pair]]:
        """Return the prediction of each covered event with PMUs at these buses, and every pair of them."""
        rows = self.rows(buses)
        overlaps, contenders = self.signatures.overlaps(rows), self.contenders(rows)
        predictions, pairs = {}, []
        for index, attack in enumerate(self.attacks):
            predictions[attack], against = self._follow(index, overlaps, contenders[index])
            pairs += against
        return predictions, pairs

    def _follow(self, index: int, overlaps: Overlaps, rivals: Flags) -> tuple[Prediction, list[Pair]]:
        step_s, attack, covered = self.plan.step_s, self.attacks[index], len(self.attacks)
        scores = self.scores(np.array([index]), overlaps.cross[:, index], overlaps.energy)
        leads = np.where(rivals, scores[:, [index]] - scores, np.inf)
        # One frame may be a glitch, so the monitor looks at the next.
        seen = _first(self.sizes[index] ** 2 * overlaps.energy[:, index] >= self.thresholds[index]) + 1
        if attack.sensors:  # its error must be seen to last
            seen = np.maximum(seen, FEWEST_FRAMES - 1)
        if not self.large_enough[index]:
            seen = np.array(np.inf)

        apart_s = np.maximum(_first(leads[:, :covered] >= TIE_SCORE), seen) * step_s
        rates = (scores[-1, index] - np.append(scores[-1, :covered], 0)) / 2 / (self.frames - 1)
        others = zip([*self.attacks, Description()], rates.tolist(), [*apart_s, seen * step_s], strict=True)
        pairs = [
            Pair(attack, other, rate, float(time_s)) for other, rate, time_s in others if other != attack
        ]
        nearest = min(pairs, key=lambda pair: pair.divergence)
        if seen >= self.frames:
            return Prediction(math.inf, (Description(),), nearest), pairs

        # Circuits between the same two buses are not waited for.
        ends = {line[:2] for line in attack.lines}
        awaited = np.ones(len(rivals), dtype=bool)
        awaited[:covered] = [not ends or {line[:2] for line in a.lines} != ends for a in self.attacks]
        frames = np.arange(self.frames)
        settled = (leads[:, awaited] >= TIE_SCORE).all(axis=1) | (frames >= 1.5 * seen + self.patience - 1)
        frame = int(np.minimum(_first(settled & (frames >= seen)), self.frames - 1))
        tied = np.flatnonzero(leads[frame] < TIE_SCORE).tolist()
        loads = [self._events[other].at for other in tied if self._is_load[other]]
        if attack.actuators and not self.plan.design.model.network.jumps:
            loads.append(self._events[index].at)
        best = int(leads[frame].argmin())
        missed = leads[frame, best] < 0 and self._is_load[best]
        return Prediction(
            math.inf if missed else frame * step_s,
            tuple(self.attacks[other] for other in tied if other < covered) + (Description(),) * bool(missed),
            nearest,
            tuple(self.plan.grid.buses[bus] for bus in sorted(loads)),
        ), pairs


def _first(reached: Flags) -> Floats:
    """Return the first frame at which something holds, or infinity."""
    return np.where(reached.any(axis=0), reached.argmax(axis=0), np.inf)
