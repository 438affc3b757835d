"""Recognises a short circuit, places it, and follows it until it clears.

A fault at bus ``k`` draws one current, so ``V = V₀ + Z_k I`` however deep it is. With magnitudes that is
linear in ``I``. With angles alone, a range of fault reactances is tried.
"""

from dataclasses import dataclass

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.compiled import in_place
from rse_grid.detectors.monitor.responses import JumpingBuses, responses
from rse_grid.detectors.monitor.situation import Change
from rse_grid.detectors.monitor.tracker import FilterStep, Tracker
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.models.affine import wrapped
from rse_grid.models.trig import to_angle


@dataclass(frozen=True, eq=False)
class FaultFit:
    """The shunt that best explains one frame."""

    buses: Indices
    """The bus that fits best, and then those that fit nearly as well."""
    admittance: complex
    depth: float
    """The share of its voltage that the bus loses."""
    left: float
    """The share of the frame's departure that is not explained."""
    excursion: Floats
    """How far each bus's voltage moves."""


def fit_fault(tracker: Tracker, before: FilterStep, step: FilterStep, buses: Indices) -> FaultFit | None:
    """Fit a shunt at each of these buses to a step, from the state ``before``. None if it is no fault."""
    design, channels, network = tracker.design, tracker.design.channels, before.situation.network
    respond = responses(network, before.state[0] + (step.time_s - before.time_s) * before.state[1], channels)
    reading, voltage, buses = step.reading - before.offset, respond.voltage, buses[network.live[buses]]
    heard = np.isfinite(reading[channels.angles]) & (before.weights[channels.angles] > 0)
    sizes = reading[channels.magnitudes]
    if len(sizes):
        heard &= np.isfinite(sizes)
    if not isinstance(respond, JumpingBuses) or heard.sum() < 3 or not len(buses):
        return None
    rows, columns = design.pmus.rows[heard], respond.network.impedances(buses)
    turned: Floats = reading[channels.angles][heard] - np.angle(voltage[rows])
    turned = wrapped(turned - np.angle(np.exp(1j * turned).sum()))
    turned -= np.median(turned)
    # The share by which each PMU's voltage falls, if that of each bus falls to nothing.
    own = columns[buses, np.arange(len(buses))]
    reach = (columns[rows] / voltage[rows, None] * (voltage[buses] / own)).T
    if len(sizes):
        fall, left = _from_phasors(reach, sizes[heard] / np.abs(voltage[rows]) * np.exp(1j * turned))
    else:
        fall, left = _from_angles(reach, own, turned)
    best, *_ = order = np.argsort(left)
    # A bolted fault may fit as one that overshoots.
    kept = complex(max(1 - fall[best].real, TUNING.levels[0]), -fall[best].imag)
    depth, error = 1 - abs(kept), TUNING.model_error
    # A switching can sag a voltage too. The shallower the sag, the more must it be that of one reactance.
    plain = left[best] < min(error, depth**2 / error) and (depth > error or abs(kept.imag) < depth / 2)
    if depth < TUNING.fault_depth or not plain:
        return None
    near = order[left[order] <= 2 * left[best] + TUNING.levels[0] ** 2][: TUNING.shortlist]
    excursion = np.abs(columns[:, best] * fall[best] * voltage[buses[best]] / own[best])
    return FaultFit(buses[near], (1 / kept - 1) / own[best], depth, left[best], excursion)


def _from_phasors(reach: Complexes, ratio: Complexes) -> tuple[Complexes, Floats]:
    """Return the fall of each bus's voltage that best gives these ratios, and the share that it leaves."""
    # The unknowns are the fall's two parts, and a turn of all the phasors.
    A = np.stack([-reach, -1j * reach, np.broadcast_to(1j * ratio, reach.shape)], axis=1)
    wanted = ratio - 1
    normal, match = (A.conj() @ A.swapaxes(1, 2)).real, (A.conj() @ wanted).real
    fitted = np.linalg.solve(normal + 1e-12 * np.eye(3), match[..., None])[..., 0]
    energy = max(float(np.vdot(wanted, wanted).real), 1e-18)
    return fitted[:, 0] + 1j * fitted[:, 1], 1 - (fitted * match).sum(axis=1) / energy


def _from_angles(reach: Complexes, own: Complexes, turned: Floats) -> tuple[Complexes, Floats]:
    """Do the same with angles alone. The fault must be a reactance, or it could pass for any other event."""
    falls = own[:, None] / (own[:, None] + 1j * np.abs(own)[:, None] * np.geomspace(0.01, 4, 14))
    left, room = np.empty(falls.shape), (np.empty(len(turned), complex), np.empty(len(turned)))
    _unexplained(falls, np.ascontiguousarray(reach), turned, *room, left)
    return falls[np.arange(len(falls)), left.argmin(axis=1)], left.min(axis=1)


@in_place
def _unexplained(
    falls: Complexes, reach: Complexes, turned: Floats, after: Complexes, angle: Floats, left: Floats
) -> None:
    """Fill in the share of the scatter of the angles that each fall at each bus leaves."""
    for bus in range(len(falls)):
        for depth in range(falls.shape[1]):
            for pmu in range(len(turned)):
                after[pmu] = 1 - falls[bus, depth] * reach[bus, pmu]
            to_angle(after, angle)
            total = missed = missed_squares = seen = seen_squares = 0.0
            for pmu, turn in enumerate(turned):
                # The less is left of a voltage, the less its angle can be predicted.
                weight, miss = after[pmu].real ** 2 + after[pmu].imag ** 2, turn - angle[pmu]
                total, missed, seen = total + weight, missed + weight * miss, seen + weight * turn
                missed_squares, seen_squares = (
                    missed_squares + weight * miss**2,
                    seen_squares + weight * turn**2,
                )
            scatter = seen_squares - seen**2 / total + 1e-18
            left[bus, depth] = (missed_squares - missed**2 / total) / scatter


class Fault:
    """A fault that began after the step ``before``. The filter coasts through it, then starts afresh."""

    def __init__(
        self, tracker: Tracker, before: FilterStep, onset_s: float, fit: FaultFit, buses: Indices
    ) -> None:
        self._tracker, self.before, self._buses = tracker, before, buses
        self.onset_s, self.fit = onset_s, fit
        self.cleared_s: float | None = None
        self.changes: list[Change] = []
        self._assume()

    @property
    def ready_s(self) -> float:
        """When enough has been seen since the clearing to tell which lines opened."""
        conditions = self._tracker.design.conditions
        if self.cleared_s is None:
            return np.inf
        return self._settled_s + max(2 * TUNING.patience_s, 2 * conditions.step_s)

    def follow(self) -> None:
        """Take in the tracker's last step."""
        tracker, (before, step) = self._tracker, self._tracker.steps[-2:]
        if self.cleared_s is not None or not np.isfinite(step.reading).any():
            return
        weights, phasors = self.before.weights, tracker.design.channels.phasors
        residuals = (
            tracker.residual(situation, step.state, step.setpoints, step.reading, step.offset, weights)
            for situation in (step.situation, self.before.situation)
        )
        on, off = (np.nansum((residual * weights)[phasors] ** 2) for residual in residuals)
        if off < on:
            self.cleared_s = (before.time_s + step.time_s) / 2
            self._settled_s = step.time_s + tracker.design.conditions.smear_s + 1e-6
        elif (fit := fit_fault(tracker, self.before, step, self._buses)) and fit.depth > self.fit.depth * (
            1 + TUNING.levels[1]
        ):
            self.fit = fit  # the first frames show only a part of it
        else:
            return
        self._assume()

    def _assume(self) -> None:
        bus, admittance = int(self.fit.buses[0]), self.fit.admittance
        changes = [
            Change(self.before.time_s + 1e-9, blank_until_s=np.inf),
            Change(self.onset_s, shunts=((bus, admittance),)),
        ]
        if self.cleared_s is not None:
            shunts = ((bus, -admittance),)
            changes.append(
                Change(
                    self.cleared_s, shunts=shunts, blank_until_s=self._settled_s, afresh_until_s=self.ready_s
                )
            )
        self._tracker.assume(changes, self.changes)
        self.changes = changes
