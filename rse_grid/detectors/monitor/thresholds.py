"""From the rate of false alarms that a user asks for to the chi-square that a cause must explain."""

from statistics import NormalDist

from rse_grid.detectors.monitor.causes import ORDINARY
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.tuning import TUNING


def alarm_threshold(false_alarms_per_hour: float, elements: int) -> float:
    """Return the chi-square that normal noise passes this often, at any of so many elements."""
    tail = false_alarms_per_hour / 3600 / (TUNING.tests_per_s * max(elements, 1))
    return NormalDist().inv_cdf(min(tail, 0.5) / 2) ** 2


def thresholds(design: FilterDesign, false_alarms_per_hour: float) -> dict[str, float]:
    """Return the chi-square that a cause of each kind must explain.

    Noise can pass for a small signal at an actuator, so those set the rate of false alarms. It seldom passes
    for a breaker, whose effect has a known size, or for a PMU's error, which must last. Ordinary events raise
    no alarm, and are never held to less than a tenth of their own rate.
    """
    grid = design.model.grid
    signals = alarm_threshold(false_alarms_per_hour, len(design.actuators.buses))
    switching = alarm_threshold(false_alarms_per_hour, len(grid.branches))
    ordinary = alarm_threshold(min(false_alarms_per_hour, TUNING.events_per_hour / 10), len(grid.buses))
    return {
        "actuator": signals,
        "sensor": alarm_threshold(false_alarms_per_hour, design.channels.size),
        "breakers": switching,
        "generator": switching,
        **dict.fromkeys((*ORDINARY, "converter"), ordinary),
    }


class AlarmRate:
    """Holds the actuators' alarms to a rate that is high enough to count, whatever the tails of the noise.

    Each alarm raises the threshold by a step, and quiet time lowers it by a step for each that was due. That
    is the stochastic approximation of a quantile (Robbins and Monro, 1951).
    """

    _STEP = 1.0
    """It changes the rate of normal noise by two fifths."""

    def __init__(self, false_alarms_per_hour: float, threshold: float) -> None:
        self._per_s, self._threshold, self._least = false_alarms_per_hour / 3600, threshold, threshold / 2
        self.is_countable = self._per_s * TUNING.memory_s > 1 / 10
        """Whether an alarm is due within ten times the filter's memory."""

    def count(self, alarms: int) -> None:
        """Note some alarms."""
        self._threshold += self._STEP * alarms

    def after(self, quiet_s: float) -> float:
        """Note some quiet time, and return the threshold."""
        self._threshold = max(self._threshold - self._STEP * self._per_s * quiet_s, self._least)
        return self._threshold
