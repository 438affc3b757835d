"""The actuators and PMUs that a monitor suspects: their signals, whether they last, and when they stop."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.kalman import KalmanGains
from rse_grid.detectors.monitor.model_error import heavy_tailed
from rse_grid.detectors.monitor.tracker import FilterStep
from rse_grid.detectors.monitor.tuning import TUNING

# A signal has stopped once it has stayed under this share of its peak, or in the noise, for this share of the
# window.
_FALLEN, _STOPPED = 0.2, 2 / 3

FEWEST_FRAMES = 4
"""So many tell a lasting error from a wild value that is dying away."""


@dataclass
class _Actuator:
    nodes: list[int]
    """Its own, and then those that it is in a tie with. The filter follows the power at all of them."""
    walk: float
    peak: float
    loud_s: float
    """When its signal was last above the noise."""
    smoothed: float
    earlier: tuple[float, float] = (-math.inf, 0.0)
    """A time, and its signal then."""

    def signal(self, powers: Floats) -> float:
        return float(sum(powers[node] for node in self.nodes))


class ActuatorSignals:
    """The named actuators, by node, and the converters whose signal is a load where buses jump.

    Its methods take the ``powers``: how far the unknown power of each node is from normal.
    """

    def __init__(self, design: FilterDesign) -> None:
        self._design = design
        self.nodes: dict[int, _Actuator] = {}
        self.converters: dict[int, tuple[float, float]] = {}
        """For each, its signal and the peak of that."""
        self._noise: dict[int, float] = {}
        self._released: Counter[int] = Counter()
        self._released_s: dict[int, float] = {}

    @property
    def followed(self) -> list[int]:
        """The nodes that are named, or in a tie with one that is."""
        return [node for actuator in self.nodes.values() for node in actuator.nodes]

    def name(self, node: int, rivals: list[int], size: float, time_s: float) -> None:
        """Start to follow an actuator; or follow it more keenly, if its signal has outrun the filter."""
        size = abs(size)
        if (known := self.nodes.get(node)) is not None:
            known.walk = min(2 * known.walk, 10 * max(known.peak, size))
            return
        if time_s > self._released_s.get(node, -math.inf) + TUNING.swing_s:
            self._released[node] = 0
        for other in self.nodes.values():
            other.nodes = [each for each in other.nodes if each != node]
        walk = TUNING.signal_walk * TUNING.acceleration_walk_rad_s2 * self._design.model.inertia[node]
        nodes = [node, *(rival for rival in rivals if rival not in self.followed)]
        self.nodes[node] = _Actuator(nodes, min(walk, size / 2), size, time_s, size)

    def break_ties(self, powers: Floats, threshold: float) -> list[int]:
        """Name and return the members of a tie at which the power has gathered, and drop the others."""
        settled = []
        for node, actuator in list(self.nodes.items()):
            squares = {each: (powers[each] / self._noise.get(each, math.inf)) ** 2 for each in actuator.nodes}
            clear = [each for each, square in squares.items() if square > threshold]
            doubtful = any(TUNING.least_bias**2 < square <= threshold for square in squares.values())
            if len(squares) > 1 and clear and not doubtful:
                del self.nodes[node]
                self.nodes |= {
                    each: replace(actuator, nodes=[each], earlier=(-math.inf, 0.0)) for each in clear
                }
                settled += clear
        return settled

    def step_converter(self, index: int, size: float) -> None:
        """Add a step to a converter's signal."""
        signal, peak = self.converters.pop(index, (0.0, 0.0))
        if abs(signal + size) > _FALLEN * peak:
            self.converters[index] = signal + size, max(peak, abs(signal + size))

    def tune(self, gains: KalmanGains) -> KalmanGains:
        """Return the gains, quickened for the nodes that are followed."""
        if not self.nodes:
            return gains
        walks = {node: actuator.walk for actuator in self.nodes.values() for node in actuator.nodes}
        gains, self._noise = gains.following(walks, self._design.conditions.step_s)
        return gains

    def keep_pace(self, powers: Floats, time_s: float) -> bool:
        """Let each signal walk as fast as it has been seen to move. Tell whether any had run ahead."""
        outrun = False
        for actuator in self.nodes.values():
            then_s, then = actuator.earlier
            if time_s >= then_s + TUNING.window_s:
                actuator.earlier = time_s, (signal := actuator.signal(powers))
                if (walk := abs(signal - then) / math.sqrt(time_s - then_s)) > 2 * actuator.walk:
                    actuator.walk, outrun = walk, True
        return outrun

    def drop_stopped(self, step: FilterStep, powers: Floats) -> bool:
        """Take in a step, and tell whether an actuator's attack has ended."""
        stopped, smoothing = [], 1 - math.exp(-self._design.conditions.step_s / TUNING.averaging_s[0])
        for node, actuator in self.nodes.items():
            actuator.smoothed += smoothing * (abs(actuator.signal(powers)) - actuator.smoothed)
            actuator.peak = max(actuator.peak, actuator.smoothed)
            # One that has come back soon after may be an oscillation, so it is given longer each time.
            hold_s = min(_STOPPED * TUNING.window_s * 4 ** self._released[node], TUNING.swing_s)
            if not step.situation.network.moving[node]:
                stopped.append(node)
            elif actuator.smoothed > min(
                max(1.5 * self._noise.get(node, 0.0), _FALLEN / 2 * actuator.peak), actuator.peak / 2
            ):
                actuator.loud_s = step.time_s
            elif step.time_s > actuator.loud_s + hold_s:
                stopped.append(node)
        for node in stopped:
            del self.nodes[node]
            self._released[node] += 1
            self._released_s[node] = step.time_s
        return bool(stopped)


@dataclass
class _Pmu:
    errors: list[Floats] = field(default_factory=list)
    """Its recent residuals in units of their noise, with its offset and without."""
    times_s: list[float] = field(default_factory=list)
    evidence: Floats | float = 0.0
    """For each channel, the chi-square of all its residuals so far, were its noise heavy-tailed."""


class SensorSignals:
    """The PMUs that the filter leaves out. One is accused only if its error lasts."""

    def __init__(self, design: FilterDesign, threshold: float = 0.0) -> None:
        self._design, self._threshold = design, threshold
        self._pmus: dict[int, _Pmu] = {}
        self.accused: frozenset[int] = frozenset()

    def follow(self, steps: list[FilterStep], weights: Floats, persistence: Floats) -> frozenset[int]:
        """Take in the steps that are new. Return the PMUs that have agreed with the others for a while."""
        distrusted, honest = steps[-1].situation.distrusted, set()
        self._pmus = {pmu: self._pmus.get(pmu) or _Pmu() for pmu in distrusted}
        accused = set(self.accused & distrusted)
        for pmu, seen in self._pmus.items():
            own = self._design.channels.of_pmu(pmu)
            for step in steps[-1:] if seen.times_s else steps:
                if (
                    pmu in step.situation.distrusted
                    and step.used
                    and np.isfinite(error := step.residual[own]).all()
                ):
                    # Its offset may have taken up some of an attack that crept in.
                    seen.errors.append(np.array([error, error + step.offset[own]]) * weights[own])
                    seen.times_s.append(step.time_s)
                    seen.evidence += heavy_tailed(seen.errors[-1][0] ** 2) / persistence[own]
            if len(seen.errors) < FEWEST_FRAMES:
                continue
            evident = np.max(seen.evidence) > self._threshold
            if pmu not in accused and evident and self._lasts(np.array(seen.errors)[:, 0]):
                accused.add(pmu)
            if (
                len(seen.errors) > FEWEST_FRAMES + 1
                and seen.times_s[1] <= steps[-1].time_s - _STOPPED * TUNING.window_s
            ):
                del seen.times_s[0]
                # The grid may have moved unseen at its bus, so a fall to a small share counts as well.
                band = np.maximum(TUNING.least_bias * (1 - _FALLEN), _FALLEN * np.abs(seen.errors.pop(0)))
                if (np.sqrt(np.mean(np.square(seen.errors), axis=0)) < band).all(axis=1).any():
                    honest.add(pmu)
        self.accused = frozenset(accused)
        return frozenset(honest)

    def _lasts(self, errors: Floats) -> bool:
        """Tell whether the later half of some errors is large, and is not the tail of the earlier half."""
        half = len(errors) // 2
        earlier, later = (errors[:half] ** 2).mean(axis=0), (errors[half:] ** 2).mean(axis=0)
        least = max(TUNING.least_bias**2, self._threshold / half)
        return bool(((later > least) & (later > (1 - _FALLEN) ** 2 * earlier)).any())
