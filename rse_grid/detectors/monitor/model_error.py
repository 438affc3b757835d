"""How wrong the model is just now.

A model that is right at rest is wrong in a swing: real machines have flux decay and exciters, and no
parameter is exact. So the error of a node's power is taken to be normal, with a standard deviation of ``κ``
times its *excursion*: how far the node's power has lately been from its normal level. The error of a phasor
goes likewise with the excursion of the flows. The share ``κ`` is learnt from the machines themselves, as the
median of their unknown power over their excursion: an attacker has some of them, and model error has all.
Until an excursion has lasted long enough to tell, ``κ`` is `Tuning.model_error`.
"""

import math
from collections import deque
from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np

from rse_grid.arrays import Complexes, Flags, Floats
from rse_grid.compiled import in_place
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.kalman import KalmanGains
from rse_grid.detectors.monitor.situation import Change, Switching
from rse_grid.detectors.monitor.tracker import FilterStep
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.models.network import Network

# What is within this many standard deviations of drift is not counted as an excursion, or as an error.
_SIGMAS = 2.0
# The rows of the table of nodes. First the normal levels of the unknown power and of the governor. Then how
# far the node's power, its unknown power and its governor have lately been from theirs. Then the error of its
# speed that a fault has left, how far drift alone moves its power, and room.
_NORMAL, _GOVERNOR, _EXCURSION, _UNKNOWN, _GOVERNED, _SPEED, _USUAL, _RATIO, _RESOLUTION = range(9)


class ModelError:
    """Normal levels, excursions from them, and the error that those imply."""

    def __init__(self, design: FilterDesign, start: FilterStep) -> None:
        model = design.model
        self._design, self._time_s, self._slow_s = design, -math.inf, -math.inf
        self._nodes, self._rotors = np.zeros((_RESOLUTION + 1, model.size)), np.zeros(model.size, dtype=bool)
        self._nodes[:2], self._rotors[model.rotors] = (start.unknown, start.state[2]), True
        self.normal_power, self.normal_offset = self._nodes[_NORMAL], start.offset.copy()
        self._excursion = self._nodes[_EXCURSION]
        self._normal, self._network = self._loading(start), start.situation.network
        self._flows = 0.0
        self._past: deque[tuple[float, Floats]] = deque([(-math.inf, self._excursion.copy())])
        self.share = TUNING.model_error
        """``κ``"""
        self.power: Floats = np.zeros(model.size)
        """The standard deviation of the error of each node's power."""
        self.phasor = 0.0
        """That of a phasor channel, in units of its noise."""

    @property
    def lasting_power(self) -> Floats:
        """The same for a level of power. Each governor errs in its own way, of which ``κ`` tells nothing."""
        return np.asarray(np.hypot(self.power, TUNING.model_error * self._nodes[_GOVERNED]))

    @property
    def shedding(self) -> bool:
        """Whether relays may have shed load, a little here and there, that doesn't count as normal yet."""
        return self._time_s < self._slow_s + TUNING.memory_s

    @property
    def loads(self) -> float:
        """That of the total load. All loads err alike, since the exciters move their voltages together.

        Loads of constant power don't feel that, and are no more wrong than the machines.
        """
        share = TUNING.model_error if self._network.jumps else self.share
        return share * float(self._excursion.sum())

    def update(self, step: FilterStep, gains: KalmanGains, named: Collection[int]) -> None:
        """Take in a step. The ``named`` nodes have actuators under attack."""
        span_s, self._time_s = min(step.time_s - self._time_s, TUNING.window_s), step.time_s
        fade, follow = math.exp(-span_s / TUNING.swing_s), span_s / TUNING.memory_s
        design, network, nodes = self._design, step.situation.network, self._nodes
        inertia, attacked = design.model.inertia, np.zeros(len(self._rotors), dtype=bool)
        if named:
            attacked[list(named)] = True
        power, flows = self._loading(step)
        if step.afresh and step.time_s > step.situation.afresh_until_s:  # a long gap outlasts a swing
            self._normal, nodes[_GOVERNOR] = (power.copy(), flows.copy()), step.state[2]
        now = power, step.state, step.unknown
        slowest = _follow_nodes(
            nodes, self._normal[0], *now, self._rotors, attacked, gains.power_drift, inertia, fade, follow
        )
        if network is not self._network:  # what a known change does is no drift, however small
            self._excursion[:] = np.maximum(self._excursion, _jolt(self._network, network, step.state[0]))
            self._network = network
        moved = _follow_flows(self._normal[1], flows, network.closed, follow)
        self._flows = max(fade * self._flows, moved - 2 * _SIGMAS * float(gains.offset_drift))
        strayed = _follow_offsets(self.normal_offset, step.offset, step.weights, follow)

        # The unknown power lags, so it is compared with the excursion of a while ago.
        self._past.append((step.time_s, self._excursion.copy()))
        while self._past[1][0] <= step.time_s - TUNING.window_s:
            self._past.popleft()
        largest, unusual, tested, learnt, resolved = _compare(
            nodes, self._past[0][1], network.moving, attacked, gains.power_drift, TUNING.spillover**2
        )
        self.share = of_flows = TUNING.model_error
        if largest and not math.isnan(learnt):
            untested, unresolved = (
                max(1 - 2 * tested / largest, 0),
                1 / (1 + (TUNING.model_error * resolved) ** 2),
            )
            learnt = math.hypot((1 - unresolved) * learnt, TUNING.model_error * untested, TUNING.levels[0])
            self.share = min(math.hypot(learnt, unresolved * TUNING.model_error), 1.0)
            # Where the machines have moved too little to tell, the offsets show how wrong the flows are.
            shown = min(TUNING.model_error, math.hypot(strayed, _SIGMAS) / (self._flows + 1e-12))
            of_flows = min(math.hypot(learnt, unresolved * shown), 1.0)
        # Flows that have moved while no machine has are only drift.
        self.phasor = of_flows * self._flows * min(1.0, unusual)
        # An error of a node's angle or speed takes a power to make up, in proportion to its inertia.
        pace = nodes[_SPEED] + self.phasor * design.angle_noise / TUNING.window_s
        excursion = np.maximum(self._excursion, TUNING.spillover * largest)
        self.power = np.hypot(self.share * excursion, inertia * pace / TUNING.window_s)
        if self._design.channels.free_reference:
            # An error that the light machines share can't be told from one of the heavy machine alone.
            self.power = np.hypot(self.power, self.loads * inertia**2 / (inertia @ inertia))
        # A light bus rings for an instant as a breaker moves, which sheds nothing. Rotors don't.
        if slowest < -math.tau * TUNING.abnormal_hz:
            self._slow_s = step.time_s

    def alongside(self, step: FilterStep, changes: Sequence[Change]) -> Floats:
        """Return the standard deviation of the error of each node's power that some changes would bring."""
        switching = reduce(Switching.after, changes, step.situation.switching)
        jolt = _jolt(step.situation.network, self._design.switched(switching), step.state[0])
        error: Floats = TUNING.model_error * np.maximum(jolt, TUNING.spillover * jolt.max())
        return error

    def shake(self, excursion: Floats, step: FilterStep, before: FilterStep) -> None:
        """Allow for a fault that moved each bus's voltage this far, since the step ``before``."""
        network = step.situation.network
        self._nodes[_SPEED] = TUNING.model_error * np.abs(step.state[1] - before.state[1])
        power = excursion[network.nodes] * np.abs(network.grid.machines.power_pu)
        self._excursion[:] = np.maximum(self._excursion, power)
        self._flows = max(self._flows, TUNING.spillover * float(excursion.max()) / self._design.angle_noise)

    def _loading(self, step: FilterStep) -> tuple[Complexes, Complexes]:
        """Return each node's power, and the flows in units of the noise."""
        network, channels, angle = step.situation.network, self._design.channels, step.state[0]
        (voltage, power), b = network.energised(angle), network.grid.branches
        flows = voltage[b.start] * (voltage.conj() / self._design.angle_noise)[b.end]
        if len(channels.branch):
            currents = channels.expect(network, step.state)[channels.currents]
            flows = np.append(flows, currents / channels.noise[channels.currents])
        return power, flows


def heavy_tailed(square: Floats | float) -> Floats:
    """Return the chi-square of a normal error that is as unlikely as this square of a heavy-tailed one."""
    return np.asarray((TUNING.tails + 1) * np.log1p(square / TUNING.tails))


def _jolt(before: Network, after: Network, angle: Floats) -> Floats:
    """Return how far a change of the network moves the power of each machine that stays connected."""
    jolt: Floats = np.zeros(len(angle))
    rotors = after.rotors[after.running & before.running]
    jolt[rotors] = np.abs(after.energised(angle)[1] - before.energised(angle)[1])[rotors]
    return jolt


@in_place
def _follow_nodes(
    nodes: Floats,
    normal: Complexes,
    power: Complexes,
    state: Floats,
    unknown: Floats,
    rotors: Flags,
    attacked: Flags,
    drift: Floats,
    inertia: Floats,
    fade: float,
    follow: float,
) -> float:
    """Bring the table of nodes and their ``normal`` powers up to date. Return the slowest rotor's speed."""
    squares = total = slowest = 0.0
    for i in range(len(drift)):
        squares, total = squares + drift[i] ** 2, total + inertia[i]
    for i in range(len(drift)):
        node = nodes[:, i]
        governed, off = state[2, i] - node[_GOVERNOR], unknown[i] - node[_NORMAL]
        moved = max(rotors[i] * (abs(power[i] - normal[i]) + abs(governed)), attacked[i] * abs(off))
        # Each machine also takes its share of the drift of all the loads.
        node[_USUAL] = _SIGMAS * (drift[i] + 2 * math.sqrt(squares) * inertia[i] / total)
        node[_EXCURSION] = max(fade * node[_EXCURSION], moved - node[_USUAL])
        node[_UNKNOWN] = max(fade * node[_UNKNOWN], abs(off) - _SIGMAS * drift[i])
        node[_GOVERNED] = max(fade * node[_GOVERNED], abs(governed))
        node[_SPEED] *= fade
        node[_GOVERNOR] += follow * governed
        node[_NORMAL] += 0 if attacked[i] else follow * off
        normal[i] += follow * (power[i] - normal[i])
        slowest = min(slowest, rotors[i] * state[1, i])
    return slowest


@in_place
def _follow_flows(normal: Complexes, flows: Complexes, closed: Flags, follow: float) -> float:
    """Bring the normal flows up to date. Return the largest departure, but for those of open branches."""
    largest = 0.0
    for k in range(len(flows)):
        if k >= len(closed) or closed[k]:
            largest = max(largest, (flows[k] - normal[k]).real ** 2 + (flows[k] - normal[k]).imag ** 2)
        normal[k] += follow * (flows[k] - normal[k])
    return math.sqrt(largest)


@in_place
def _follow_offsets(normal: Floats, offset: Floats, weights: Floats, follow: float) -> float:
    """Bring the normal offsets up to date, and return the largest weighted departure."""
    largest = 0.0
    for k in range(len(offset)):
        normal[k] += follow * (offset[k] - normal[k])
        largest = max(largest, abs(offset[k] - normal[k]) * weights[k])
    return largest


@in_place
def _compare(
    nodes: Floats, past: Floats, moving: Flags, attacked: Flags, drift: Floats, least: float
) -> tuple[float, float, float, float, float]:
    """Return the largest excursion: now, over the usual one, and in the ``past``. Then return two medians.

    Those are over the nodes that had moved by the ``least`` share of the largest, and NaN if there are none:
    their unknown power over that excursion, and that excursion over their drift.
    """
    largest = unusual = tested = 0.0
    for i in range(len(past)):
        largest, tested = max(largest, nodes[_EXCURSION, i]), max(tested, past[i])
        unusual = max(unusual, nodes[_EXCURSION, i] / (nodes[_USUAL, i] + 1e-12))
    count = 0
    for i in range(len(past)):
        if moving[i] and not attacked[i] and past[i] > least * tested:
            nodes[_RATIO, count] = nodes[_UNKNOWN, i] / past[i]
            nodes[_RESOLUTION, count], count = past[i] / (_SIGMAS * drift[i] + 1e-12), count + 1
    return largest, unusual, tested, _median(nodes[_RATIO, :count]), _median(nodes[_RESOLUTION, :count])


@in_place
def _median(values: Floats) -> float:
    """Find the median by counting ranks, which compiles in a fraction of the time that sorting does."""
    low = high = math.nan
    for value in values:
        below = up_to = 0
        for other in values:
            below, up_to = below + (other < value), up_to + (other <= value)
        low = value if below <= (len(values) - 1) // 2 < up_to else low
        high = value if below <= len(values) // 2 < up_to else high
    return (low + high) / 2
