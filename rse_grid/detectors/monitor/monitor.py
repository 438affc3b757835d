"""Names the attacks on a physical grid, and keeps a state estimate that they don't bias.

One filter follows the grid under all that has been found so far. A screen watches its innovations for every
further cause. When the screen's peak stands out from noise and model error, a short list is weighed, and the
filter goes back and assumes the best set. This is the generalised likelihood ratio test of Willsky and Jones
(IEEE Trans. Automatic Control 21(1), 1976), with priors on the causes and on the error of the model.
`docs/monitor.md` gives the method.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.hypotheses import Hypotheses
from rse_grid.detectors.monitor.causes import ORDINARY, SWITCHINGS, Cause
from rse_grid.detectors.monitor.clearing import explain_clearing
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.disturbance import Disturbance
from rse_grid.detectors.monitor.doubt import doubt, patience
from rse_grid.detectors.monitor.exact import ExactBank
from rse_grid.detectors.monitor.faults import Fault
from rse_grid.detectors.monitor.follower import Follower
from rse_grid.detectors.monitor.imbalance import is_imbalanced
from rse_grid.detectors.monitor.levels import drifted, explain_levels
from rse_grid.detectors.monitor.model_error import heavy_tailed
from rse_grid.detectors.monitor.regression import Explanation
from rse_grid.detectors.monitor.scan import Floor, Scan, change_within
from rse_grid.detectors.monitor.situation import Change
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.protocols.defence import Event

# A disturbance is large from this many gates: no noise that the monitor has yet to learn comes near it.
_LARGE = 100.0


class Monitor(Follower):
    """Takes readings in order of time, and decides what the `Follower` is to follow."""

    def __init__(
        self,
        design: FilterDesign,
        hypotheses: Hypotheses,
        *,
        false_alarms_per_hour: float,
        schedule: Sequence[Change] = (),
        exact: bool = False,
    ) -> None:
        super().__init__(design, hypotheses, false_alarms_per_hour, schedule)
        self._listed = hypotheses.joint
        self._bank = ExactBank(self.tracker) if exact else None
        self._pending: Disturbance | None = None
        """One that has no explanation yet."""
        self._open: Disturbance | None = None
        """One whose explanation may still be revised."""
        self._fault: Fault | None = None
        self._onset_s = self._afresh_s = self._levels_s = self._puzzled_s = -math.inf
        self._lag = 2 + round(TUNING.averaging_s[-1] / design.conditions.step_s)
        self._drifting = 0
        self._level = 0.0

    @property
    def unexplained(self) -> bool:
        """Whether something is happening that no hypothesis explains."""
        return self.tracker.last.time_s < self._puzzled_s or self.naming.uncovered

    @property
    def score(self) -> float:
        """The chi-square of the attack that is named, or of the screen's peak if that is higher."""
        return max(self._level * self.scanner.typical_gate, self.naming.score)

    def update(self, time_s: float, reading: Floats) -> None:
        """Take the reading of a frame that is later than the last."""
        step = self.tracker.update(time_s, reading)
        if step.afresh:
            self._afresh_s = time_s
        if self._fault is not None:
            self._follow_fault(self._fault)
            return
        if self._bank is not None:
            self._bank.update()
        reviewed = self.keep_up(disturbed=self._pending is not None, deciding=self._open is not None)
        if step.used and not step.afresh:
            self._watch()
        if reviewed and self._pending is self._open is self._fault is None:
            self._test_levels()
            calm = not self.error.phasor and time_s > self._onset_s + TUNING.swing_s
            if calm and is_imbalanced(self.design, self.tracker.steps, self.thresholds["load"]):
                self._puzzled_s = time_s + TUNING.window_s

    def _watch(self) -> None:
        (before, step), pending = self.tracker.steps[-2:], self._pending
        if step.scan is None or (self.rate.is_countable and self._name_faint(step.scan)):
            return
        if pending is not None and step.time_s > max(pending.raised_s, pending.ready_s) + TUNING.window_s:
            pending = self._pending = None  # from now on it is part of the background
        floor = pending.floor if pending else self._floor()
        levels = self.scanner.levels(step.scan, floor)
        self._level = level = max(levels)
        if self._bank is not None and not floor.smooth:
            level = max(level, self._bank.scores.max() / self.scanner.typical_gate)
        if step.time_s < self._puzzled_s and max(step.scan.peaks) > 1:
            self._puzzled_s = step.time_s + TUNING.window_s
        if level < (1 if self.noise.frames else _LARGE) and not (pending and pending.waits(before.time_s)):
            self._pending = None
            if self._open is not None and step.time_s >= self._open.next_look_s:
                self._revisit(self._open, forced=False)
            return
        if pending is None:
            if self._open is not None and self._revisit(self._open, forced=True):
                return
            # One frame alone may be a glitch, and says little of the onset: look at the next.
            step_s, first = (
                self.design.conditions.step_s,
                next(i for i, each in enumerate(levels) if each >= max(levels) / 2),
            )
            reach_s = 2 * (0, *TUNING.averaging_s)[first] + step_s
            pending = Disturbance(self.tracker, floor, self.error.power, reach_s, self._onset_s, self._listed)
            self._pending = pending
        # The frames since may have shown the model to be better than was feared. An attack can't do that.
        pending.power_error = np.minimum(pending.power_error, self.error.power)
        early = (
            step.time_s
            < pending.raised_s + self.design.conditions.smear_s + 1.5 * self.design.conditions.step_s
        )
        if early and level > _LARGE and self.design.model.network.jumps:
            pending.try_fault()
        if pending.fault and (self.design.pmus.magnitude_noise_pu or pending.fault.left < TUNING.levels[-2]):
            self._begin_fault(pending)
        elif step.time_s > pending.next_look_s or (
            step.time_s > pending.raised_s and level > _LARGE and early
        ):
            self._look(pending)

    def _floor(self) -> Floor:
        """Add the error that the excursion leads one to expect to the error that has been seen.

        The smooth part is that of a while ago, or a force that builds up would raise its own floor. A
        filter that has just read its state off is still settling, and is the exception.
        """
        steps = self.tracker.steps
        last, earlier = steps[-2].scan, steps[max(0, len(steps) - self._lag)].scan
        rough, smooth = last.background if last else Floor()
        expected, now_s = (TUNING.spillover * self.error.phasor) ** 2, steps[-1].time_s
        if self._afresh_s + TUNING.averaging_s[-1] < now_s < self._afresh_s + 2 * TUNING.window_s:
            # A fault's error is largest at first, so what has been seen since it cleared bounds it.
            expected = min(expected, TUNING.coincidence * (1 + smooth))
        if now_s > self._afresh_s + 2 * TUNING.window_s:
            smooth = min(smooth, earlier.background.smooth if earlier else 0.0)
        return Floor(rough, smooth + expected)

    def _look(self, pending: Disturbance) -> None:
        least = TUNING.gate * min(self.thresholds.values()) * min(self.variance, 1)
        looked = pending.look(least, None if self._bank is None else self._bank.scores)
        pending.schedule()
        now_s, fault = self.tracker.last.time_s, pending.fault
        lasting = now_s > pending.raised_s + TUNING.window_s / 2
        # With angles alone, a fault must fit better than any other cause does.
        if fault is not None and not (looked and looked[0].left < fault.left * looked[0].significance / 2):
            if looked or now_s > pending.ready_s:
                self._begin_fault(pending)
        elif looked and (found := self._credible(*looked, pending)):
            self._pending, self._open, self._puzzled_s = None, pending, -math.inf
            self._assume(pending, *found)
        elif lasting and self._level > TUNING.coincidence and not (looked and looked[0].fits):
            self._puzzled_s = now_s + TUNING.window_s

    def _name_faint(self, scan: Scan) -> bool:
        """Name an actuator whose feature has just passed its threshold on a quiet grid. Tell whether one has.

        The best explanation of so faint a signal is mostly some PMU's noise, so no other is sought.
        """
        nodes, quiet = self.design.actuated, self.error.phasor <= 1 and max(scan.peaks) * TUNING.gate < 3
        if self._open or not (quiet and len(nodes) and self.noise.frames):
            return False
        threshold = self.thresholds["actuator"] = self.rate.after(self.design.conditions.step_s)
        squares = scan.features[2, self.design.channels.size + nodes] ** 2 / self.variance
        if squares.max() < threshold or (node := int(nodes[squares.argmax()])) in self.actuators.followed:
            return False
        faint = Disturbance(self.tracker, Floor(), self.error.power, TUNING.window_s, self._onset_s, ())
        if found := faint.look_at(Cause("actuator", node)):
            self._pending = None
            self._assume(faint, *found)
            self._close(faint)
        return bool(found)

    def _credible(
        self, found: Explanation, changes: list[Change], disturbance: Disturbance
    ) -> tuple[Explanation, list[Change]] | None:
        """Return an explanation without the signals that model error could account for, if it stands."""
        kept, jumps, errors = [], self.design.model.network.jumps, disturbance.power_error
        forces = ("actuator",) if jumps else ("actuator", "load")
        alone, now_s = all(cause.kind in forces for cause in found.causes), self.tracker.last.time_s
        if jumps and len({cause.kind in forces for cause in found.causes}) > 1:
            errors = np.hypot(errors, self.error.alongside(disturbance.before, changes))
            errors[[unit for change in changes for unit in change.trips if unit < len(errors)]] = np.inf
        stray = math.sqrt(disturbance.floor.smooth)
        if any(cause.kind in SWITCHINGS for cause in found.causes):
            stray = math.hypot(stray, TUNING.spillover * TUNING.model_error * disturbance.peak())
        for index, finding in enumerate(found.findings):
            cause, significance = finding.cause, found.significance
            if cause.kind in forces:
                error = 0 if cause.at in self.actuators.nodes else errors[cause.at]
                if alone and finding.onset_s > max(
                    disturbance.after_s + TUNING.patience_s, self._afresh_s + TUNING.window_s
                ):
                    error *= change_within(now_s - finding.onset_s + self.design.conditions.step_s)
                significance = min(
                    significance / self.variance, float(heavy_tailed((finding.size / (error + 1e-12)) ** 2))
                )
            elif cause.kind == "sensor":
                bias = abs(finding.size) * self.tracker.weights[cause.at]
                significance *= bias > TUNING.least_bias * stray
            if stray > 1 and finding.rivals.get(None, 0) > 1:  # amid model error, the likelier account wins
                continue
            if significance >= self.thresholds[cause.kind]:
                kept.append(index)
        if not (kept and found.fits):
            return None
        return replace(found, findings=[found.findings[i] for i in kept]), [changes[i] for i in kept]

    def _assume(self, disturbance: Disturbance, found: Explanation, changes: list[Change]) -> None:
        """Have the filter assume an explanation. Announce it, and make it final, when those are due."""
        self.tracker.assume(changes, disturbance.changes)
        disturbance.found, disturbance.changes = found, changes
        onset_s, now_s = min(change.time_s for change in changes), self.tracker.last.time_s
        self._onset_s = onset_s - self.design.conditions.step_s / 2
        self.weigh_error(now=True)
        if self._bank is not None:
            self._bank.restart()
        grid = self.design.model.grid
        # The size of a load is all that is known of it, and that takes a few frames.
        sized_s = onset_s + TUNING.window_s / 3 * any(change.loads for change in changes)
        patience_s = patience(found, disturbance.raised_s - onset_s)
        due_s = (
            max(disturbance.raised_s, disturbance.ready_s - self.design.conditions.step_s) + patience_s - 1e-9
        )
        if disturbance.announced or doubt(found, grid) * TUNING.tie_odds < 1 or now_s >= due_s:
            self.announce(disturbance)
        else:
            self.withhold()
            disturbance.next_look_s = min(disturbance.next_look_s, due_s)
        sure = (
            disturbance.announced
            and doubt(found, grid, twins=True) * TUNING.tie_odds * TUNING.coincidence < 1
        )
        if (sure and now_s >= sized_s) or (
            disturbance.announced and now_s > disturbance.raised_s + TUNING.window_s / 2
        ):
            self._close(disturbance)
        elif sure:
            disturbance.next_look_s = sized_s

    def _revisit(self, disturbance: Disturbance, *, forced: bool) -> bool:
        """Explain a disturbance again, with the frames that have come since. Tell whether that stood.

        It is ``forced`` when the screen stands out again. That is a new disturbance, unless a revision mends
        it.
        """
        tracker, old = self.tracker, disturbance.found
        assert old is not None
        if disturbance.is_overtaken():
            self._close(disturbance)
            return False
        kept, leftover = (tracker.steps, tracker.changes), disturbance.leftover()
        tracker.assume([], disturbance.changes)
        looked = disturbance.look(0.0, narrow=not (forced or old.is_rough))
        disturbance.schedule()
        found = looked and self._credible(*looked, disturbance)
        if found and not (
            forced
            and found[0].left
            and float((found[0].residual ** 2).sum()) - np.count_nonzero(found[0].residual) > leftover / 4
        ):
            self._assume(disturbance, *found)
            return True
        if (
            looked
            and looked[0].fits
            and not (forced and disturbance.announced)
            and old.significance < _LARGE * self.scanner.typical_gate
        ):
            # It was noise after all.
            disturbance.found, self._open = replace(old, findings=[]), None
            self.announce(disturbance)
            return True
        tracker.steps, tracker.changes = kept
        self._close(disturbance)
        return False

    def _close(self, disturbance: Disturbance) -> None:
        if not disturbance.announced:
            self.announce(disturbance)
        assert disturbance.found is not None
        # Ordinary events seldom coincide, unless relays are shedding load. False data can pass for several.
        if sum(cause.kind in ORDINARY for cause in disturbance.found.causes) > 1 and not self.error.shedding:
            self._puzzled_s = self.tracker.last.time_s + TUNING.window_s
        self._open = None
        self.retune()

    def _begin_fault(self, pending: Disturbance) -> None:
        assert pending.fault is not None
        onset_s = max(pending.raised_s - self.design.conditions.step_s / 2, pending.before.time_s + 1e-6)
        self._fault = Fault(self.tracker, pending.before, onset_s, pending.fault, pending.fault_buses())
        pending.fault = None

    def _follow_fault(self, fault: Fault) -> None:
        tracker, naming, grid = self.tracker, self.naming, self.design.model.grid
        fault.follow()
        if fault.cleared_s is None and tracker.last.time_s > fault.onset_s + TUNING.window_s:
            tracker.assume([], fault.changes)  # no fault lasts so long
            self._fault = None
            if self._pending is not None:
                self._look(self._pending)
        if tracker.last.time_s + self.design.conditions.step_s < fault.ready_s:
            return
        bus, lines, b = int(fault.fit.buses[0]), frozenset[int](), grid.branches
        if (cleared := explain_clearing(tracker, fault, self._listed)) is not None:
            found, changes = cleared
            naming.remember(found, tracker.last.situation.network.opened)
            tracker.assume(changes)
            rows = np.array(sorted(row for change in changes for row in change.opens), dtype=int)
            ends = np.column_stack([b.start[rows], b.end[rows]])
            bus = next((int(near) for near in fault.fit.buses if near in ends), bus)
            lines = frozenset(rows[(ends == bus).any(axis=1)].tolist())
        naming.cleared |= lines
        naming.report(
            [Event(fault.onset_s, "fault", grid.buses[bus], tuple(grid.lines[row] for row in sorted(lines)))]
        )
        self._fault = self._pending = None
        self._onset_s = tracker.last.time_s
        self.error.shake(fault.fit.excursion, tracker.last, fault.before)
        self.weigh_error(now=True)
        self.retune()

    def _test_levels(self) -> None:
        """Explain unknown powers and offsets that have stayed far from normal."""
        tracker, now_s = self.tracker, self.tracker.last.time_s
        levels, weights = drifted(tracker, self.error, self.actuators.followed)
        peak = float(np.abs(levels * weights).max()) ** 2 / self.thresholds["load"]
        self._drifting = (self._drifting + 1) * (peak > 1)
        # A sudden event upsets the levels until it is explained.
        if self._drifting < 3 or now_s < max(self._levels_s, self._onset_s + 2 * TUNING.window_s):
            return
        self._levels_s = now_s + min(self._drifting * TUNING.window_s / 6, TUNING.swing_s)
        looked = explain_levels(tracker, self.error, levels, weights, self.naming.ties, self._listed)
        if looked and looked[0].fits and looked[0].lead > self.thresholds["load"] and looked[0].score > 0:
            kinds = {cause.kind for cause in looked[0].causes}
            if len(kinds) > 1 and any(None in each.rivals for each in looked[0].findings):
                return  # time will tell
            if kinds & {"shunt", "tap"}:
                return  # what creeps like those is the work of the exciters
            if self.error.shedding and kinds & {"actuator", "sensor"}:
                return
            crept = Disturbance(tracker, Floor(), self.error.power, 0.0, now_s, self._listed)
            crept.found, changes = looked
            tracker.assume(changes)
            self._drifting, self._puzzled_s = 0, -math.inf
            self.announce(crept)
            self.expect_change(now_s)
        elif peak > TUNING.coincidence / 4 and not (looked and looked[0].fits):
            self._puzzled_s = self._levels_s + TUNING.window_s
