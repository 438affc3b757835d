"""Explains what has crept in: causes that came too slowly to show an onset.

In the end the filter takes a cause up in its unknown powers and offsets, and those levels are the evidence.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.monitor.causes import SWITCHINGS, Catalogue, Cause
from rse_grid.detectors.monitor.columns import Causes, Columns, Prior
from rse_grid.detectors.monitor.evidence import Evidence
from rse_grid.detectors.monitor.inquiry import Inquiry
from rse_grid.detectors.monitor.kalman import KalmanGains
from rse_grid.detectors.monitor.model_error import ModelError
from rse_grid.detectors.monitor.regression import IMPOSSIBLE, Explanation, Finding
from rse_grid.detectors.monitor.screen import Screen, Suspects
from rse_grid.detectors.monitor.situation import Change, Shift
from rse_grid.detectors.monitor.tracker import Tracker
from rse_grid.detectors.monitor.tuning import TUNING

_MEDIAN_SIGMAS = 0.6745
_lags = lru_cache(maxsize=4)(KalmanGains.lags)


class Levels(Evidence):
    """The unknown powers and the offsets, less their normal levels, each over its standard deviation.

    Parameters
    ----------
    levels, weights
        The nodes' and then the channels', in their own units. A weight of 0 leaves an entry out.
    onset_s
        The time from which the filter is to assume what is found.
    load_error
        The standard deviation of the error that the loads share, in their total power.
    """

    def __init__(
        self,
        causes: Causes,
        screen: Screen,
        levels: Floats,
        weights: Floats,
        onset_s: float,
        load_error: float,
    ) -> None:
        super().__init__(causes, screen)
        self._weights, self._onset_s, self._load_error = weights, onset_s, load_error
        self.data = (levels * weights)[None]

    def suspects(self, residual: Floats) -> Suspects:
        power, offset = np.split(residual[0], [self.gains.nodes])
        found = self.screen.suspects(self.screen.features(offset[None])[0] ** 2)
        network = self.causes.responses.network
        b, at_buses = network.grid.branches, np.zeros(len(network.live))
        at_buses[network.nodes] = power
        channels = found.channels
        if not network.jumps:  # a wrong angle shows as a power at its bus
            channels = channels + at_buses[self.design.pmus.rows[self.design.channels.owner]] ** 2
        channels[self.design.channels.speeds] = -1
        across = (at_buses[b.start] - at_buses[b.end]) ** 2 / 2
        return Suspects(channels, power**2, found.buses + at_buses**2, found.branches + across)

    def signatures(self, columns: Columns, leaders: Sequence[Cause]) -> tuple[Floats, Prior]:
        (_, power, offset), prior = self._reached(columns)
        respond, hidden = self.causes.responses, self.gains.hidden
        hidden = (
            self.design.power_spread * hidden / np.maximum(np.abs(hidden).max(axis=1, keepdims=True), 1e-9)
        )
        load = respond.network.load * respond.network.live
        shared = respond.loading(np.arange(len(load)), load[None] / max(np.abs(load.real).sum(), 1e-9)).force
        errors = np.pad(np.vstack([hidden, self._load_error * shared]), ((0, 0), (0, offset.shape[1])))
        seen = np.vstack([np.hstack([power, offset]), errors]) * self._weights
        return seen[:, None], prior.joined(-1, 1.0, 0.0, len(errors))

    def dated(self, found: Explanation) -> Explanation:
        return replace(found, findings=[replace(each, onset_s=self._onset_s) for each in found.findings])

    def has_age(self, finding: Finding) -> bool:
        """Tell whether a finding is one that a cause of some age would give. See `_reached`."""
        if not self.design.small or finding.cause.kind in SWITCHINGS:
            return True
        size, ageing = np.linalg.norm(finding.coefficients[:-1]), abs(finding.coefficients[-1])
        return bool(ageing < (1 + TUNING.model_error) * size)

    def changes(self, found: Explanation) -> list[Change]:
        """Have the filter give back what it has taken up. An actuator's power moves to its own node."""
        changes = []
        for finding, change in zip(found.findings, super().changes(found), strict=True):
            parts, _ = self._reached(self.causes.columns([finding.cause]))
            angle, power, offset = (-finding.coefficients @ part for part in parts)
            power = power if change.shift is None else power + change.shift.unknown
            changes.append(replace(change, shift=Shift(angle, power, offset)))
        return changes

    def _reached(self, columns: Columns) -> tuple[list[Floats], Prior]:
        """Return the errors of angle, the unknown powers and the offsets that each column has led to.

        The filter is slow to tell close neighbours apart. So a cause of free size is taken to have ramped up
        over `Tuning.swing_s`, and a further column lets that time be shorter or longer.
        """
        gains, channels, prior = self.gains, self.design.channels, columns.prior
        scale = gains.scale * (self._weights[gains.nodes :] > 0)
        jump = channels.centre(columns.jump * scale, scale)
        read, inside = gains.read_off(jump), gains.coordinates(jump)[:, : len(gains.holding)]
        angle: Floats = read.state[:, : gains.nodes]
        offset: Floats = read.whitened / gains.scale
        power = columns.force + inside @ gains.holding
        if not self.design.small:
            return [angle, power, offset], prior
        young, usual, old = _lags(gains, round(TUNING.swing_s / self.design.conditions.step_s))
        free = columns.first[prior.spread[columns.first] > 0]
        ageing, lacking, n = power[free] @ (young - old) / 2, power[free] @ usual, gains.nodes
        angle[free] -= lacking[:, :n]
        power[free] -= lacking[:, 2 * n :]
        angle, offset = np.vstack([angle, ageing[:, :n]]), np.pad(offset, ((0, len(free)), (0, 0)))
        prior = prior.joined(prior.cause[free], prior.spread[free], 0.0, len(free))
        return [angle, np.vstack([power, ageing[:, 2 * n :]]), offset], prior


def drifted(tracker: Tracker, error: ModelError, named: Collection[int]) -> tuple[Floats, Floats]:
    """Return how far each unknown power and offset is from normal, and one over how far it may well be."""
    step, gains = tracker.last, tracker.screen.gains
    powers = step.situation.network.moving / np.hypot(gains.power_drift, error.lasting_power)
    powers[list(named)] = 0
    offsets = step.weights * (gains.offset_gain > 0) / math.hypot(gains.offset_drift, error.phasor)
    levels = step.unknown - error.normal_power, step.offset - error.normal_offset
    for level, weights in zip(levels, (powers, offsets), strict=True):
        # If most are further off than expected, the model is more wrong than was thought.
        if (departures := np.abs(level * weights)[weights > 0]).max(initial=0) > 3:
            weights /= max(1.0, float(np.quantile(departures, 0.5, method="lower")) / _MEDIAN_SIGMAS)
    return np.concatenate(levels), np.concatenate([powers, offsets])


def explain_levels(
    tracker: Tracker,
    error: ModelError,
    levels: Floats,
    weights: Floats,
    ties: Mapping[Cause, Mapping[Cause, float]],
    listed: Sequence[frozenset[int]],
) -> tuple[Explanation, list[Change]] | None:
    """Explain what `drifted` gives. One cause may be that the filter follows the wrong member of a tie."""
    step, catalogue = tracker.last, Catalogue(tracker.design, tracker.steps, listed)
    causes = Causes(tracker.design, catalogue, step.situation, step.state)
    evidence = Levels(causes, tracker.screen, levels, weights, step.time_s + 1e-9, error.loads)
    swaps = {
        Cause("breakers", branches=chosen.branches ^ rival.branches): -2 * math.log(odds)
        for chosen, rivals in ties.items()
        for rival, odds in rivals.items()
    }
    # Where buses jump, no other switching creeps in: its onset would have been seen.
    unseen = IMPOSSIBLE * step.situation.network.jumps

    def cost(cause: Cause) -> float:
        return swaps.get(cause, catalogue.cost(cause) + unseen * (cause.kind in SWITCHINGS))

    shortlist = [*catalogue.suggest(evidence.suspects(evidence.data), wide=False), *swaps]
    found = Inquiry(TUNING.event_cost(TUNING.swing_s), cost=cost).explain(evidence, shortlist)
    if found is None or not (findings := list(filter(evidence.has_age, found.findings))):
        return None
    found = replace(found, findings=findings)
    return found, evidence.changes(found)
