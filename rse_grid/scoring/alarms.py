"""The record of what a defence announced and how long it worked. Neither needs the truth."""

import math
from typing import Any

import numpy as np

from rse_grid.names import Description
from rse_grid.protocols import Belief, Event


def tidy(time_s: float) -> float:
    """Drop the rounding error from a time, so that three frames of 0.1 s read as 0.3."""
    return round(time_s, 9)


class AlarmLog:
    """Turns a stream of beliefs into a summary's alarms, ordinary events and unexplained ones."""

    def __init__(self) -> None:
        self.alarms: list[dict[str, Any]] = []
        self.unexplained: list[dict[str, Any]] = []
        """Each with ``start_s``, and ``stop_s``, which is None while it lasts."""
        self._events: list[Event] = []
        self._recent: tuple[Event, ...] = ()
        self._attack, self._puzzled = Description(), False

    @property
    def events(self) -> list[dict[str, Any]]:
        """The ordinary events, each as it was last believed."""
        return [event.to_json() for event in self._events]

    def update(self, belief: Belief, now_s: float) -> bool:
        """Take the belief held at ``now_s``. If it adds to the last one, log an alarm and return True."""
        if belief.events and belief.events != self._recent:
            self._recent, since_s = belief.events, min(event.time_s for event in belief.events)
            while self._events and self._events[-1].time_s >= since_s:
                self._events.pop()
            self._events += sorted(belief.events, key=lambda event: event.time_s)
        if belief.unexplained != self._puzzled:
            self._puzzled = belief.unexplained
            if self._puzzled:
                self.unexplained.append({"start_s": tidy(now_s), "stop_s": None})
            else:
                self.unexplained[-1]["stop_s"] = tidy(now_s)
        before, self._attack = self._attack, belief.attack
        if belief.attack == before or belief.attack.within(before):
            return False
        alternatives = [other.to_json() for other in belief.alternatives]
        self.alarms.append({**belief.attack.to_json(), "time_s": tidy(now_s), "alternatives": alternatives})
        return True


class StepTimer:
    """The mean and the 99th percentile of the work on a frame, in constant memory."""

    _SHORTEST_S, _BINS, _WIDTH = 1e-8, 3000, 0.01  # logarithmic bins, each 1 % wide

    def __init__(self) -> None:
        self._counts = [0] * self._BINS
        self._total_s = 0.0

    def add(self, *steps_s: float) -> None:
        """Count some steps."""
        self._total_s += sum(steps_s)
        for work_s in steps_s:
            index = int(math.log(1 + work_s / self._SHORTEST_S) / self._WIDTH)
            self._counts[min(index, self._BINS - 1)] += 1

    def summary(self, *, setup_s: float, loop_s: float) -> dict[str, float]:
        """Return a summary's ``timing``."""
        below = np.cumsum(self._counts)
        steps, top = int(below[-1]), int(below.searchsorted(0.99 * below[-1]))
        return {
            "setup_s": setup_s,
            "step_mean_s": self._total_s / max(steps, 1),
            "step_p99_s": self._SHORTEST_S * math.exp((top + 0.5) * self._WIDTH) if steps else 0.0,
            "loop_s": loop_s,
        }
