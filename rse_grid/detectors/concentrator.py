"""Puts frames back in order and together, as a phasor data concentrator does."""

import math

import numpy as np

from rse_grid.arrays import Floats

# The longest that a frame is held for its missing parts or for an earlier frame: the greater of these.
_LONGEST_WAIT_S, _LONGEST_WAIT_FRAMES = 0.2, 2
# The wait goes back to zero when nothing has been late for this many times that.
_FORGET = 25


class Concentrator:
    """Holds frames only as long as the link has lately shown to be needed. What comes later still is lost."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._longest_s = max(_LONGEST_WAIT_S, _LONGEST_WAIT_FRAMES * step_s)
        self._held: dict[float, Floats] = {}
        self._newest_s = self._released_s = self._late_s = -math.inf
        self._wait_s = 0.0

    def take(self, time_s: float, values: Floats) -> list[tuple[float, Floats]]:
        """Take a frame or a part of one, and return the frames that are now due, in order."""
        if time_s > self._newest_s and not (self._held or self._wait_s):
            self._newest_s = self._released_s = time_s
            return [(time_s, values)]
        if time_s <= self._newest_s:
            lateness_s = self._newest_s - time_s + self._step_s / 2
            self._wait_s, self._late_s = min(max(self._wait_s, lateness_s), self._longest_s), self._newest_s
        elif time_s > self._late_s + _FORGET * self._longest_s:
            self._wait_s = 0.0
        self._newest_s = max(self._newest_s, time_s)
        if time_s > self._released_s:
            held = self._held.get(time_s)
            self._held[time_s] = values if held is None else np.where(np.isnan(held), values, held)
        due = []
        for held_s in sorted(self._held):
            if held_s > self._newest_s - self._wait_s and not self._is_next_and_whole(held_s):
                break
            due.append((held_s, self._held.pop(held_s)))
            self._released_s = held_s
        return due

    def _is_next_and_whole(self, time_s: float) -> bool:
        return time_s < self._released_s + 1.5 * self._step_s and not np.isnan(self._held[time_s]).any()
