"""All that a defence decided in a run, judged against what happened."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from rse_grid.names import Description
from rse_grid.protocols import Belief, Trip
from rse_grid.scoring.alarms import AlarmLog
from rse_grid.scoring.detection import Detection
from rse_grid.scoring.episodes import Episodes, History, count_false_alarms, count_wrong_alarms
from rse_grid.simulation.attacked import Block, Sample


class Decisions:
    """Keeps the score of a defence's beliefs.

    PMUs can't tell who opened a breaker, so naming what a relay has tripped is neither right nor wrong. It is
    set aside before a belief is judged. ``trips`` is the plant's own list, which grows as the run goes.
    """

    def __init__(self, trips: Sequence[Trip], step_s: float) -> None:
        self._trips, self._step_s = trips, step_s
        self._tripped, self._counted = Description(), 0
        self._log, self._judged = AlarmLog(), AlarmLog()
        self._episodes, self._detection = Episodes(), Detection()
        self._frames = self._right = 0
        self._narrowed: tuple[object, Description, tuple[Description, ...]] = (None, Description(), ())

    def announced(self, belief: Belief, now_s: float) -> bool:
        """Take the belief that is held at ``now_s``, and tell whether it raises an alarm."""
        return self._log.update(belief, now_s)

    def formed(self, sample: Sample | Block, belief: Belief, now_s: float) -> None:
        """Take the belief that was formed at ``now_s`` from this sample."""
        belief = self._without_trips(belief, sample.attack)
        self._judged.update(belief, now_s)
        self._episodes.judge(sample.stretch, sample.attack, belief, now_s)

    def standing(
        self, sample: Sample | Block, belief: Belief, scores: Sequence[float], repeat: int = 1
    ) -> None:
        """Take the belief that stands at the times of some frames, with its scores, each for ``repeat``."""
        belief, count = self._without_trips(belief, sample.attack), len(scores) * repeat
        flagged = bool(belief.attack or belief.unexplained)
        self._frames += count
        # A defence that says something is amiss is not right that nothing is.
        self._right += count * (belief.attack == sample.attack and (bool(sample.attack) or not flagged))
        self._detection.add(sample.stretch, bool(sample.attack), flagged, scores, repeat)

    def summary(self, history: History, end_s: float) -> dict[str, Any]:
        """Return the decisions of a run's summary."""
        judged, step_s = self._judged, self._step_s
        unnamed = count_false_alarms((event["start_s"] for event in judged.unexplained), history, step_s)
        return {
            "mode_accuracy": self._right / max(self._frames, 1),
            **self._episodes.summary(history, end_s),
            "alarms": self._log.alarms,
            "false_alarms": unnamed
            + count_false_alarms((a["time_s"] for a in judged.alarms), history, step_s),
            "wrong_alarms": unnamed + count_wrong_alarms(judged.alarms, history, step_s),
            "unexplained": self._log.unexplained,
            "events": self._log.events,
            **self._detection.summary(),
        }

    def _without_trips(self, belief: Belief, truth: Description) -> Belief:
        for trip in self._trips[self._counted :]:
            self._tripped |= Description(trip.lines, generators=trip.generators)
            self._counted += 1
        if not (self._tripped and belief.attack):
            return belief
        if (key := (belief.attack, belief.alternatives, truth, self._counted)) != self._narrowed[0]:
            aside = self._tripped - truth
            self._narrowed = key, belief.attack - aside, tuple(other - aside for other in belief.alternatives)
        return replace(belief, attack=self._narrowed[1], alternatives=self._narrowed[2])
