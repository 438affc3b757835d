"""The search for the smallest set of events that explains a disturbance.

The short list is ranked by signatures, which are linear. The winner is then put to the test: the filter
goes back and runs with it. If much is left over, the search goes on from there, which is how events that
happen together are found.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice

from rse_grid.defence.events import Event
from rse_grid.defence.evidence import Finding
from rse_grid.defence.tracker import Change, Step, Tracker

_MOST_EVENTS = 6
# An event is kept as a rival of the best while it is less than e^5 times less likely.
TIE_SCORE = 10.0
# If the best fails its test, this many breaker events are tested too, if they have this share of its score.
_RUNNERS_UP, _CLOSE = 2, 0.95
# Each further event must remove this share of the misfit, and all of them must leave no more than this.
_GAIN_OF_A_FURTHER_EVENT, _LEFT_BY_FURTHER_EVENTS = 0.15, 0.05


@dataclass(frozen=True)
class Choice:
    """The best event of a short list, and the others that the data can't tell from it, with their odds."""

    best: Finding
    rivals: tuple[tuple[Finding, float], ...]

    @classmethod
    def among(cls, findings: list[Finding], misfit: float = 0.0) -> "Choice":
        """Choose. The more the best leaves unexplained, the less a small lead over the others means."""
        best, doubt = findings[0], 1 + misfit / (2 * TIE_SCORE)
        rivals: dict[Event, tuple[Finding, float]] = {}
        for other in findings[1:]:
            if (lead := (best.score - other.score) / doubt) < TIE_SCORE and other.event != best.event:
                rivals.setdefault(other.event, (other, math.exp(-lead / 2)))
        return cls(best, tuple(rivals.values()))


@dataclass(frozen=True)
class Explanation:
    """Events that the tracker now assumes, and the screen's peak with them."""

    choices: tuple[Choice, ...]
    level: float


def explain(
    tracker: Tracker,
    findings: list[Finding],
    find: Callable[[Iterable[frozenset[int]]], list[Finding]],
    level: Callable[[], float],
    calm: float,
    *,
    thorough: bool,
) -> Explanation:
    """Make the tracker assume the best of ``findings``, and more events if they clear up what is left.

    ``find`` ranks the credible events from the tracker's present steps, with some sets of breakers added to
    the short list. ``level`` gives the screen's peak there, which stays under ``calm`` if nothing is amiss.
    """
    before = tracker.steps, tracker.changes
    if not thorough:
        _assume(tracker, findings[0])
        return Explanation((Choice.among(findings, _misfit(tracker, findings[0].time_s)),), level())
    found, met = _grow(tracker, findings, find, level, calm)
    if len(found.choices) == 1 and found.level <= calm:
        return found
    grown = tracker.steps, tracker.changes
    # The signatures of a large event are not exact enough to settle a close race.
    close = (
        other for other in findings[1:] if other.event.branches and other.score > _CLOSE * findings[0].score
    )
    for other in islice(close, _RUNNERS_UP):
        tracker.steps, tracker.changes = before
        other = _fit(tracker, other, level, calm)
        if (left := level()) <= calm:
            behind = [finding for finding in findings if finding.score <= other.score]
            return Explanation((Choice.among([other, *behind], _misfit(tracker, other.time_s)),), left)
    if met := met - {finding.event.branches for finding in findings}:
        # A wrong first choice can bring the right one to light.
        tracker.steps, tracker.changes = before
        if (again := find(sorted(met, key=sorted))) and again[0].event != findings[0].event:
            return _grow(tracker, again, find, level, calm)[0]
    tracker.steps, tracker.changes = grown
    return found


def _grow(
    tracker: Tracker,
    findings: list[Finding],
    find: Callable[[Iterable[frozenset[int]]], list[Finding]],
    level: Callable[[], float],
    calm: float,
) -> tuple[Explanation, set[frozenset[int]]]:
    """Add events one by one. Also return the sets of breakers that were weighed for the second."""
    since_s = findings[0].time_s
    rounds = [[_fit(tracker, findings[0], level, calm), *findings[1:]]]
    left = level()
    alone, left_alone = (tracker.steps, tracker.changes), left
    while left > calm and len(rounds) < _MOST_EVENTS and (more := find(())):
        misfit = _misfit(tracker, since_s)
        _assume(tracker, more[0])
        rounds.append(more)
        left = level()
        if _misfit(tracker, since_s) > (1 - _GAIN_OF_A_FURTHER_EVENT) * misfit:
            break
    met = {finding.event.branches for ranked in rounds[1:2] for finding in ranked if finding.event.branches}
    if left > calm + _LEFT_BY_FURTHER_EVENTS * left_alone:
        tracker.steps, tracker.changes = alone
        rounds, left = rounds[:1], left_alone
    misfit = _misfit(tracker, since_s)
    return Explanation(tuple(Choice.among(ranked, misfit) for ranked in rounds), left), met


def _fit(tracker: Tracker, finding: Finding, level: Callable[[], float], calm: float) -> Finding:
    """Make the tracker assume an event, and return it with the onset that was used."""
    before = tracker.steps, tracker.changes
    _assume(tracker, finding)
    return _retime(tracker, before, finding) if finding.event.branches and level() > calm else finding


def _retime(tracker: Tracker, before: tuple[list[Step], list[Change]], finding: Finding) -> Finding:
    """Move the onset of an event that the tracker assumes to where it fits best. A large event needs that."""
    reach_s = tracker.design.conditions.step_s / float(tracker.gains.phases)
    low_s, high_s = max(finding.time_s - reach_s, before[0][0].time_s + 1e-9), finding.time_s + reach_s
    if tracker.design.model.network.jumps:  # the frame of the jump is not in doubt
        frame = sum(step.time_s < finding.time_s for step in tracker.steps)
        low_s, high_s = tracker.steps[frame - 1].time_s + 1e-9, tracker.steps[frame].time_s

    def misfit(time_s: float) -> float:
        tracker.steps, tracker.changes = before
        _assume(tracker, replace(finding, time_s=time_s))
        return sum(step.excess for step in tracker.steps)

    # The misfit is close to a parabola in the onset.
    low, middle, high = misfit(low_s), misfit((low_s + high_s) / 2), misfit(high_s)
    share = 0.5 + (low - high) / (4 * max(low + high - 2 * middle, 1e-9))
    finding = replace(finding, time_s=min(max(low_s + share * (high_s - low_s), low_s), high_s))
    misfit(finding.time_s)
    return finding


def _assume(tracker: Tracker, finding: Finding) -> None:
    tracker.assume(finding.event.change(finding.time_s, finding.size))


def _misfit(tracker: Tracker, since_s: float) -> float:
    """Return how far the innovations since a time exceed what noise could give."""
    steps = [step for step in tracker.steps if step.time_s >= since_s]
    noise = 3 * math.sqrt(2 * len(steps) * tracker.last.weighted.size)
    return max(0.0, sum(step.excess for step in steps) - noise)
