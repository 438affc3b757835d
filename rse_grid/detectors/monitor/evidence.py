"""Evidence for a cause, and above all that of the innovations just after its onset.

A cause of size ``a`` adds ``a ρ`` to the innovations, where its signature ``ρ`` is its effect on the
readings, passed through the filter. So the likelihood of the filter that assumes the cause is known without
running that filter (Willsky and Jones, IEEE Trans. Automatic Control 21(1), 1976).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.monitor.causes import Cause
from rse_grid.detectors.monitor.columns import Causes, Columns, Prior
from rse_grid.detectors.monitor.regression import Explanation, Finding
from rse_grid.detectors.monitor.scan import Floor
from rse_grid.detectors.monitor.screen import Screen, Suspects
from rse_grid.detectors.monitor.signatures import Signatures
from rse_grid.detectors.monitor.situation import Change
from rse_grid.detectors.monitor.tracker import FilterStep
from rse_grid.detectors.monitor.tuning import TUNING


class Evidence(ABC):
    """Whitened data, and the signatures of causes in them."""

    data: Floats
    """(frames, entries)"""

    def __init__(self, causes: Causes, screen: Screen) -> None:
        self.causes, self.screen, self.gains, self.design = causes, screen, screen.gains, causes.design

    @abstractmethod
    def suspects(self, residual: Floats) -> Suspects:
        """Screen the data, or what an explanation leaves of them."""

    @abstractmethod
    def signatures(self, columns: Columns, leaders: Sequence[Cause]) -> tuple[Floats, Prior]:
        """Return the signature of each column, and of any further ones, with their prior."""

    @abstractmethod
    def dated(self, found: Explanation) -> Explanation:
        """Give each finding its onset."""

    def partners(self, rows: Sequence[int]) -> list[Cause]:
        """List the likeliest pairs of breakers that have one of these, where every pair can be tried."""
        return []

    def changes(self, found: Explanation) -> list[Change]:
        """Return what the filter must assume."""
        return [self.causes.change(each.cause, each.onset_s, self._size(each)) for each in found.findings]

    def _size(self, finding: Finding) -> complex:
        reactive = finding.cause.kind == "load" and self.design.model.network.jumps
        return complex(finding.size, finding.coefficients[1] if reactive else 0)


class Onsets(Evidence):
    """The innovations of ``steps[1:]``, for causes that began after ``earliest_s``.

    ``jumped_s`` fixes the onset of the causes that make a jump, once the frames around it have been blanked.
    """

    def __init__(
        self,
        causes: Causes,
        screen: Screen,
        steps: Sequence[FilterStep],
        earliest_s: float,
        floor: Floor,
        jumped_s: float | None = None,
    ) -> None:
        super().__init__(causes, screen)
        self._steps, self._jumped_s, self._now_s = steps, jumped_s, steps[-1].time_s
        self._signatures = signatures = Signatures(causes, self.gains, steps, floor)
        self._substep_s, self._whitener = signatures.substep_s, signatures.whitener
        reach = math.ceil((self._now_s - earliest_s) / self._substep_s - 1e-6)
        self._oldest = max(0, min(reach, signatures.ago[0]) - 1)
        self.data = self._whitener @ np.array([step.whitened for step in steps[1:] if step.used])
        self._onsets: dict[str, int] = {}
        """For each kind, how many substeps ago it began."""
        self._own_onsets: dict[Cause, int] = {}
        """The same for the causes that have been timed themselves, and leave no jump."""

    def suspects(self, residual: Floats) -> Suspects:
        # The best of a step from each of a few frames on.
        starts = np.unique(np.geomspace(1, len(residual), 4).round().astype(int))
        patterns = self._whitener @ (np.arange(len(residual))[::-1, None] < starts)
        sums = (patterns / np.linalg.norm(patterns, axis=0)).T @ residual
        return self.screen.suspects((self.screen.features(sums) ** 2).max(axis=0))

    def partners(self, rows: Sequence[int]) -> list[Cause]:
        """Two large trips don't add up, so what the first leaves need not point to the second."""
        design, gains, respond = self.design, self.gains, self.causes.responses
        if not (rows and design.small and respond.network.jumps):
            return []
        others = range(len(respond.network.closed))
        pairs = list(
            dict.fromkeys(frozenset([row, other]) for row in rows for other in others if other != row)
        )
        step = max(self._steps[1:], key=lambda step: step.excess)
        jump = np.pad(
            respond.switching(pairs)[0].jump,
            ((0, 0), (0, design.channels.size - design.channels.phasors.stop)),
        )
        seen = gains.correct(design.channels.centre(jump * step.weights, step.weights)).whitened
        order = np.argsort(((seen - step.whitened) ** 2) @ (step.weights > 0))[: 4 * TUNING.shortlist]
        causes = (Cause("breakers", branches=pairs[index]) for index in order)
        return list(islice(filter(self.causes.catalogue.is_possible, causes), TUNING.shortlist))

    def time(self, leaders: Sequence[Cause], exact: Sequence[Cause] = ()) -> tuple[float, float | None, bool]:
        """Find the onset of each kind from these causes.

        Return the chi-square that the best explains, the onset of a jump if one comes near that, and whether
        an earlier onset might fit better.
        """
        columns = self.causes.columns(leaders, exact=exact)
        first, count = columns.first, TUNING.shortlist
        motion = self._signatures.motion(columns, self._oldest)
        low, high = np.zeros(len(first), int), np.full(len(first), self._oldest)
        while True:  # try a few onsets, and then a few around the best
            tried = np.unique(np.linspace(low, high, count).round().astype(int), axis=0)
            seen = self._signatures.filtered(
                columns, motion, np.tile(first, len(tried)), tried.ravel()
            ).reshape(tried.size, -1)
            explained = (
                (seen @ self.data.ravel().astype(seen.dtype)) ** 2 / ((seen**2).sum(axis=1) + 1e-12)
            ).reshape(tried.shape)
            best = tried[explained.argmax(axis=0), np.arange(len(first))]
            reach = np.maximum(-(-(high - low) // (count - 1)), 1)
            if reach.max() <= 1 or explained.max() * (reach.max() / self._oldest) ** 2 < TUNING.coincidence:
                break
            low, high, count = np.maximum(best - reach + 1, 0), np.minimum(best + reach - 1, self._oldest), 5
        self._spacing_s = self._substep_s * reach.max()
        scores = explained.max(axis=0)
        top, *_ = order = np.argsort(-scores)
        self._onsets = {"": int(best[top])}
        for label in order[scores[order] > scores[top] / 2]:
            cause = columns.causes[label]
            self._onsets.setdefault(cause.kind, int(best[label]))
            if not self._jumps(cause.kind):
                self._own_onsets[cause] = int(best[label])
        at_edge = best[top] > self._oldest - max(self.gains.phases, reach.max())
        jumps = (ago for kind, ago in self._onsets.items() if kind not in ("", "actuator"))
        return (
            float(scores[top]),
            next((self._now_s - ago * self._substep_s for ago in jumps), None),
            bool(at_edge),
        )

    def signatures(self, columns: Columns, leaders: Sequence[Cause]) -> tuple[Floats, Prior]:
        if leaders:
            self.time(
                leaders,
                [
                    cause
                    for cause, column in zip(columns.causes, columns.first, strict=True)
                    if column in columns.networks
                ],
            )
        prior, first = columns.prior, columns.first
        ago = np.array([*map(self._began, columns.causes), self._began(None)])[prior.cause]
        # A further column for each force: its derivative by the time of the onset.
        timed = first[columns.force[first].any(axis=1)]
        every, motion = np.arange(len(ago)), self._signatures.motion(columns, ago.max())
        seen = self._signatures.filtered(
            columns, motion, np.append(every, timed), np.append(ago, ago[timed]), len(every)
        )
        spread = np.hypot(prior.mean, prior.spread)[timed] * max(
            self._spacing_s, self.design.conditions.smear_s
        )
        self._timed = {columns.causes[label] for label in prior.cause[timed]}
        signals = first[[cause.kind == "actuator" for cause in columns.causes]]
        # A ramp's signature is that of a filter which gets every frame, so most must have come.
        regular = 2 * len(self.data) * self.gains.phases > self._signatures.ago[0]
        if regular and len(signals) and self._substep_s * ago[signals].max() > TUNING.patience_s:
            ramps = self._signatures.ramps(columns.force[signals].argmax(axis=1), seen[signals], ago[signals])
            seen, signals = (
                np.concatenate([seen[every], *ramps, seen[len(every) :]]),
                np.tile(signals, len(ramps)),
            )
            prior = prior.joined(
                prior.cause[signals], prior.spread[signals] / TUNING.swing_s, 0.0, len(signals)
            )
        return seen, prior.joined(prior.cause[timed], spread, 0.0, len(timed))

    def dated(self, found: Explanation) -> Explanation:
        findings, times_s = (
            [],
            [step.time_s for step in self._steps if step.used or step is self._steps[0]],
        )
        for finding in found.findings:
            onset_s = guess_s = self._now_s - self._began(finding.cause) * self._substep_s
            if finding.cause in self._timed:
                later_s = finding.coefficients[-1] * finding.size / (finding.size**2 + 1e-12)
                onset_s += float(np.clip(later_s, -2 * self._spacing_s, 2 * self._spacing_s))
            low_s, high_s = times_s[0], self._now_s
            if self._jumps(finding.cause.kind):  # the first frame that shows it is not in doubt
                frame = max(
                    1, min(int(np.searchsorted(times_s, guess_s - self._substep_s / 2)), len(times_s) - 1)
                )
                low_s, high_s = times_s[frame - 1], times_s[frame]
            findings.append(replace(finding, onset_s=min(max(onset_s, low_s + 1e-6), high_s)))
        return replace(found, findings=findings)

    def _jumps(self, kind: str) -> bool:
        return kind == "sensor" or (kind != "actuator" and self.design.model.network.jumps)

    def _began(self, cause: Cause | None) -> int:
        if cause in self._own_onsets:
            return self._own_onsets[cause]
        kind = cause.kind if cause else ""
        if self._jumped_s is not None and kind != "actuator":
            return min(round((self._now_s - self._jumped_s) / self._substep_s), self._oldest)
        return self._onsets.get(kind, self._onsets[""])
