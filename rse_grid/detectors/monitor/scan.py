"""The screen's features through time, and the level that calls for a closer look.

Model error is taken to add two things to a whitened innovation, in any direction: a rough part that is white,
and a smooth part that changes over `Tuning.window_s`. Their variances, in units of the noise's, are a
`Floor`.
"""

import math
from typing import NamedTuple

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.compiled import summing
from rse_grid.detectors.monitor.tuning import TUNING


class Floor(NamedTuple):
    """The variances of model error."""

    rough: float = 0.0
    smooth: float = 0.0

    def covariance(self, times_s: Floats) -> Floats:
        """Return that of noise and model error together, between frames at these times."""
        return (1 + self.rough) * np.eye(len(times_s)) + self.smooth * _correlation(
            times_s[:, None] - times_s
        )


class Scan(NamedTuple):
    """The features after a frame."""

    features: Floats
    """Rows of unit variance: the change since the last frame, two moving averages, and the frame's own."""
    peaks: tuple[float, ...]
    """The largest square of each of the first three rows, as a share of its gate."""
    background: Floor
    """The model error that the recent peaks would need."""


class Scanner:
    """Keeps a `Scan` up to date. ``thresholds`` has the chi-square that each feature is held to."""

    def __init__(self, step_s: float, thresholds: Floats) -> None:
        self._memory = np.exp(-step_s / np.array(TUNING.averaging_s))
        self._gates = TUNING.gate * thresholds
        self._per_gate, self.typical_gate = (
            1 / self._gates,
            float(np.median(self._gates[np.isfinite(self._gates)])),
        )
        lags = np.arange(math.ceil(5 * TUNING.averaging_s[-1] / step_s) + 2)
        taps = np.sqrt(1 - self._memory[:, None] ** 2) * self._memory[:, None] ** lags
        spectra = [np.correlate(row, row, "full") for row in taps]
        apart = _correlation(step_s * np.arange(1 - len(lags), len(lags)))
        self._gains = [1 - float(_correlation(np.array(step_s))), *(float(row @ apart) for row in spectra)]
        """The variance of each row for a unit of smooth error."""
        self._fading = math.exp(-step_s / TUNING.averaging_s[0]), math.exp(-step_s / TUNING.window_s)

    def rescale(self, where: slice, variance: float) -> None:
        """Hold some features to their thresholds as if they had this variance."""
        self._per_gate[where] = 1 / (self._gates[where] * variance)

    def __call__(self, before: Scan | None, features: Floats) -> Scan:
        old = np.zeros((4, len(features))) if before is None else before.features
        peaks = _advance(old, features, self._memory, self._per_gate, rows := np.empty(old.shape))
        change, brief, lasting = peaks
        rough, smooth = (0.0, 0.0) if before is None else before.background
        rough = max(rough * self._fading[0], (change - 1) * self.typical_gate)
        beyond = max((brief - 1) / self._gains[1], (lasting - 1) / self._gains[2])
        smooth = max(smooth * self._fading[1], beyond * self.typical_gate)
        return Scan(rows, peaks, Floor(rough, smooth))

    def levels(self, scan: Scan, floor: Floor) -> list[float]:
        """Return each row's peak as a share of the gate that goes with this much model error."""
        (rough, smooth), (change, brief, lasting), gains = floor, scan.peaks, self._gains
        return [
            change / (1 + rough + gains[0] * smooth),
            brief / (1 + rough + gains[1] * smooth),
            lasting / (1 + rough + gains[2] * smooth),
        ]


def change_within(span_s: float) -> float:
    """Return how far smooth error moves in this time, as a share of its size, and 1 at most."""
    return min(math.sqrt(2 * (1 - float(_correlation(np.array(span_s))))), 1.0)


def _correlation(apart_s: Floats) -> Floats:
    """Matérn's function of order 3/2: that of a process with a slope, and no curvature."""
    scaled = math.sqrt(3) * np.abs(apart_s) / TUNING.window_s
    correlation: Floats = (1 + scaled) * np.exp(-scaled)
    return correlation


@summing
def _advance(
    old: Floats, features: Floats, memory: Floats, per_gate: Floats, rows: Floats
) -> tuple[float, float, float]:
    for row in (1, 2):
        kept, taken = memory[row - 1], math.sqrt(1 - memory[row - 1] ** 2)
        for i in range(len(features)):
            rows[row, i] = kept * old[row, i] + taken * features[i]
    for i in range(len(features)):
        rows[0, i], rows[3, i] = (features[i] - old[3, i]) * math.sqrt(0.5), features[i]
    change = brief = lasting = 0.0
    for i in range(len(features)):
        change = max(change, rows[0, i] ** 2 * per_gate[i])
        brief = max(brief, rows[1, i] ** 2 * per_gate[i])
        lasting = max(lasting, rows[2, i] ** 2 * per_gate[i])
    return change, brief, lasting
