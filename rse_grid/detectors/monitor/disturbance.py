"""One disturbance, from the frame at which the screen notices it until its explanation is final."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.monitor.causes import Catalogue, Cause
from rse_grid.detectors.monitor.columns import Causes
from rse_grid.detectors.monitor.evidence import Onsets
from rse_grid.detectors.monitor.faults import FaultFit, fit_fault
from rse_grid.detectors.monitor.inquiry import Inquiry, leaders
from rse_grid.detectors.monitor.regression import Explanation
from rse_grid.detectors.monitor.scan import Floor
from rse_grid.detectors.monitor.situation import Change
from rse_grid.detectors.monitor.tracker import FilterStep, Tracker
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.protocols.defence import Event

# So many frames from before an onset show the model error that was there already.
_LEAD = 4


class Disturbance:
    """Looks into the tracker's recent steps.

    Parameters
    ----------
    floor, power_error
        The error of the model just before: in the innovations, and in each node's power.
    reach_s
        How long before the last frame it is likely to have begun.
    limit_s
        It began after this.
    listed
        Sets of lines that users expect to open together.
    """

    def __init__(
        self,
        tracker: Tracker,
        floor: Floor,
        power_error: Floats,
        reach_s: float,
        limit_s: float,
        listed: Sequence[frozenset[int]],
    ) -> None:
        self._tracker, self._listed, self._conditions = tracker, listed, tracker.design.conditions
        self.floor, self.power_error, self.after_s = floor, power_error, limit_s
        self.raised_s = self.next_look_s = tracker.last.time_s
        heard = next((step for step in tracker.steps[-2::-1] if step.used), tracker.steps[0])
        self._limit_s = max(limit_s, heard.time_s - TUNING.window_s)
        self.before = tracker.before(min(self.raised_s, heard.time_s + 1e-9) - self._conditions.smear_s)
        """The last step that it can't have touched much."""
        if afresh := [step for step in tracker.steps if step.afresh]:
            # What happened before the state was read off acts as if it came just then.
            self._limit_s = max(self._limit_s, afresh[-1].time_s - 1e-3 * self._conditions.step_s)
            self.before = max(self.before, afresh[-1], key=lambda step: step.time_s)
        self._earliest_s = max(self._limit_s, heard.time_s - reach_s)
        self._inquiry = Inquiry(TUNING.event_cost(self._conditions.step_s))
        self._jumped_s: float | None = None
        self.ready_s = -math.inf
        """Until then, the frames show a jump only in part."""
        self.fault: FaultFit | None = None
        self.opened = tracker.last.situation.network.opened
        self.found: Explanation | None = None
        self.changes: list[Change] = []
        """What the tracker assumes for it."""
        self.events: list[Event] = []
        self.named: list[int] = []
        """The nodes of the actuators that have been named for it."""
        self.steps: list[tuple[int, float]] = []
        """The converters that have, with their steps."""
        self.announced = False

    def waits(self, time_s: float) -> bool:
        """Tell whether the frame after this time is worth a look, though the screen shows nothing in it.

        A jump may have shown only in part. And amid smooth error, it stands out only as it happens.
        """
        return self.ready_s > time_s or (self.raised_s == time_s and self.floor.smooth > 1)

    def schedule(self) -> None:
        """Set the next look. The longer it has lasted, the less one more frame is likely to settle."""
        now_s = self._tracker.last.time_s
        self.next_look_s = max(
            now_s + (now_s - self.raised_s) / (1 if self.announced else 2), self.ready_s, now_s + 1e-9
        )

    def fault_buses(self) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
        """Return the buses at which a fault is worth trying."""
        tracker = self._tracker
        if (count := len(tracker.last.situation.network.live)) <= 2 * tracker.design.SMALL_NODES:
            return np.arange(count)
        loudest = max(tracker.steps[-_LEAD:], key=lambda step: step.excess)
        scores = tracker.screen.suspects(tracker.screen.features(loudest.whitened[None])[0] ** 2).buses
        return np.argsort(-scores)[: 4 * TUNING.shortlist]

    def try_fault(self) -> None:
        """Keep the deepest fault that any frame so far has looked like."""
        step, channels = self._tracker.last, self._tracker.design.channels
        sag = (self.before.reading - step.reading)[channels.magnitudes]
        if np.isfinite(sag).any() and np.nanmax(sag) < TUNING.fault_depth * TUNING.spillover**2:
            return
        fit = fit_fault(self._tracker, self.before, step, self.fault_buses())
        if fit and (self.fault is None or fit.depth > self.fault.depth) and fit.left < self._left_by_a_line():
            self.fault = fit

    def _left_by_a_line(self) -> float:
        """Return the least share of the last frame's jump that one breaker leaves, shown whole or in part."""
        tracker, causes = self._tracker, self._causes()
        step, channels = tracker.last, tracker.design.channels
        loudest = max(tracker.steps[-_LEAD:], key=lambda each: each.excess)
        suspects = tracker.screen.suspects(tracker.screen.features(loudest.whitened[None])[0] ** 2)
        lines = [each for each in causes.catalogue.suggest(suspects, wide=False) if len(each.branches) == 1]
        if not lines:
            return 1.0
        columns, (coasted,) = causes.columns(lines), tracker.coast(self.before, [step])
        weights = self.before.weights * np.isfinite(coasted.residual)
        weights[channels.speeds] = 0
        seen = channels.centre(columns.jump[columns.first] * weights, weights)
        jump = channels.centre(np.nan_to_num(coasted.residual) * weights, weights)
        sizes = np.clip(seen @ jump / ((seen**2).sum(axis=1) + 1e-12), 0, 1 + TUNING.model_error)
        return float(((jump - sizes[:, None] * seen) ** 2).sum(axis=1).min() / (jump @ jump + 1e-12))

    def look(
        self, least: float, branches: Floats | None = None, *, narrow: bool = False
    ) -> tuple[Explanation, list[Change]] | None:
        """Explain the steps as they stand, if some cause explains a chi-square of ``least``.

        ``branches`` has a score for each, in place of the screen's. A ``narrow`` look starts only from what
        has been found so far, and its rivals.
        """
        tracker, design = self._tracker, self._tracker.design
        if not tracker.last.used:
            return None
        causes = self._causes()
        while True:
            evidence = Onsets(
                causes, tracker.screen, self._steps(), self._earliest_s, self.floor, self._jumped_s
            )
            suspects = evidence.suspects(evidence.data)
            if branches is not None:
                suspects = replace(suspects, branches=branches)
            shortlist = causes.catalogue.suggest(suspects, wide=False)
            if narrow and self.found is not None:
                shortlist = [*self.found.causes, *leaders(shortlist)]
            if not shortlist:
                return None
            first = leaders(shortlist, 7 if design.small else 3)
            if narrow and self.found is not None:
                first = self.found.nearest(2)[: 4 if design.small else 2]
            explained, onset_s, earlier = evidence.time(first)
            if not earlier or self._earliest_s <= self._limit_s or self._jumped_s is not None:
                break
            self._earliest_s = max(self._limit_s, 2 * self._earliest_s - tracker.last.time_s)
        if explained < least:
            return None
        smeared = self._conditions.smear_s and design.model.network.jumps and self._jumped_s is None
        if smeared and onset_s is not None and explained > TUNING.coincidence * least > 0:
            self._blank(onset_s)
            return self.look(least, branches)
        found = self._inquiry.explain(evidence, shortlist)
        if found is not None and self.found is not None and self.announced:
            found = found.keeping(self.found)
        return None if found is None else (found, evidence.changes(found))

    def look_at(self, cause: Cause) -> tuple[Explanation, list[Change]] | None:
        """Explain the steps by this cause, however poorly."""
        evidence = Onsets(self._causes(), self._tracker.screen, self._steps(), self._earliest_s, self.floor)
        evidence.time([cause])
        found = Inquiry(TUNING.event_cost(self._conditions.step_s), rounds=1).explain(evidence, [cause])
        return None if found is None else (found, evidence.changes(found))

    def _causes(self) -> Causes:
        tracker, state = self._tracker, self.before.state.copy()
        state[0] += (self.raised_s - self.before.time_s) * state[1]
        catalogue = Catalogue(tracker.design, tracker.steps, self._listed)
        return Causes(tracker.design, catalogue, tracker.last.situation, state)

    def _blank(self, onset_s: float) -> None:
        """Pass over the frames that show a jump only in part."""
        step_s = self._conditions.step_s
        frame_s = min(step.time_s for step in self._tracker.steps if step.time_s > onset_s - step_s / 4)
        if frame_s < onset_s + step_s:
            onset_s = max(frame_s - step_s / 2, self._limit_s + 1e-6)
        reach_s = step_s / 2 + self._conditions.smear_s
        self._jumped_s, self.ready_s = onset_s, onset_s + reach_s + 1e-4
        self._earliest_s = max(self._limit_s, min(self._earliest_s, onset_s - step_s))
        self._tracker.assume([Change(onset_s - reach_s + 1e-4, blank_until_s=self.ready_s)])

    def is_overtaken(self) -> bool:
        """Tell whether a PMU that its explanation cuts off is reporting again."""
        step, design = self._tracker.last, self._tracker.design
        return not step.situation.network.live[
            design.pmus.rows[design.channels.owner[np.isfinite(step.reading)]]
        ].all()

    def peak(self) -> float:
        """Return the largest whitened innovation since it began."""
        return max(float(np.abs(step.whitened).max()) for step in self._steps())

    def leftover(self) -> float:
        """Return the chi-square that the tracker has left since it began, beyond the noise's."""
        return sum(step.excess for step in self._tracker.steps if step.time_s > self._earliest_s)

    def _steps(self) -> list[FilterStep]:
        steps = self._tracker.steps
        first = sum(step.time_s <= self._earliest_s for step in steps) - 1
        lead = _LEAD if self.floor.smooth > TUNING.levels[-2] else 0
        fresh = max((i - 1 for i, step in enumerate(steps) if step.afresh), default=0)
        return steps[max(first - lead, fresh, 0) :]
