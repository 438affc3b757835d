"""Learns each channel's own noise from the innovations.

Noise is taken to be first-order autoregressive. Its variance ``σ²`` and correlation ``φ`` come from the mean
squares of differences, which neither a step nor a slow error disturbs::

    E (r[k] - r[k - j])² = 2 σ² (1 - φ^j)

Each square is clipped, so that heavy tails count for little. The filter, which assumes white noise, is then
given the variance that is right for a sum of many frames: ``σ² (1 + φ) / (1 - φ)``.
"""

import math
from collections.abc import Sequence

import numpy as np

from rse_grid.arrays import Flags, Floats
from rse_grid.compiled import in_place
from rse_grid.detectors.monitor.channels import Channels
from rse_grid.detectors.monitor.tracker import FilterStep
from rse_grid.detectors.monitor.tuning import TUNING

_LAGS = (1, 4)
# A departure from the stated noise is believed, and a difference is clipped, at this many standard
# deviations.
_SIGMAS = 4.0
# Beyond this correlation, the two lags no longer tell noise from drift.
_CORRELATIONS = np.linspace(0, 0.85, 18)
# After so many frames the estimates move slowly, and are made only this often.
_SETTLED = 128


class Noise:
    """The noise of the channels, as multiples of the stated one. None is taken to be quieter than stated."""

    def __init__(self, channels: Channels, step_s: float) -> None:
        self._channels, self._step_s = channels, step_s
        self._squares, self._counts = np.zeros((2, len(_LAGS), channels.size))
        self.loudness: Floats = np.ones(channels.size)
        self.persistence: Floats = np.ones(channels.size)
        """How many frames of each channel are worth one independent value."""
        self.mean_persistence = 1.0
        self.frames = 0
        """How many it has learnt from."""

    def learn(self, steps: Sequence[FilterStep], new: int, skipped: Flags) -> None:
        """Take in the last ``new`` of some steps, without the flagged channels."""
        unheard = np.full(self._channels.size, np.nan)
        residuals = np.array([step.residual if step.used else unheard for step in steps[-new - _LAGS[-1] :]])
        residuals /= np.where(skipped, np.nan, self._channels.noise)
        fade = math.exp(-new * self._step_s / TUNING.memory_s)
        for squares, counts, lag in zip(self._squares, self._counts, _LAGS, strict=True):
            usual = squares / np.maximum(counts, 1)
            if not self.frames:
                # The lower quartile of a batch is about a tenth of its mean, and an event hardly moves it.
                found = np.nan_to_num((residuals[lag:] - residuals[:-lag])[-new:] ** 2 / 2)
                usual = 10 * np.quantile(found, 0.25, axis=0)
            _add_squares(
                residuals[-new - lag :], lag, _SIGMAS**2 * np.maximum(usual, 1), fade, squares, counts
            )
        self.frames += new
        if self.frames < _SETTLED or self.frames % _SETTLED < new:
            self._estimate()

    def _estimate(self) -> None:
        near, far = self._squares / np.maximum(self._counts, 1) + 1e-9
        count, own = np.maximum(self._counts[-1], 1), far / near
        ratio = np.ones_like(own)
        channels = self._channels
        for block in (channels.angles, channels.magnitudes, channels.currents, channels.speeds):
            if (heard := self._counts[-1, block] > 0).any():
                # The ratio of the two mean squares has a variance of about 2 / count for white noise.
                shared = far[block][heard] @ (1 / (near + far)[block][heard])
                shared /= near[block][heard] @ (1 / (near + far)[block][heard])
                ratio[block] = (
                    shared if shared > 1 + _SIGMAS * math.sqrt(2 / count[block][heard].sum()) else 1
                )
        # Among very many channels, some would stand out by chance.
        sigmas = max(_SIGMAS, 2 * math.sqrt(math.log(channels.size / 2 + 1)))
        ratio = np.where(own > ratio * np.exp(sigmas * np.sqrt(2 / count)), own, ratio)
        phi = np.interp(ratio, (1 - _CORRELATIONS ** _LAGS[-1]) / (1 - _CORRELATIONS), _CORRELATIONS)
        variance, doubt = near * (1 + phi) / (1 - phi) ** 2, np.sqrt(3 / np.maximum(self._counts[0], 1))
        louder = (phi > 0) | (variance > (1 + sigmas * doubt / 3) ** 3)
        self.persistence = (1 + phi) / (1 - phi)
        self.mean_persistence = float(self.persistence.mean())
        self.loudness = np.sqrt(np.where(louder, np.maximum(variance * (1 + doubt), 1), 1))


@in_place
def _add_squares(
    residuals: Floats, lag: int, most: Floats, fade: float, squares: Floats, counts: Floats
) -> None:
    for channel in range(len(most)):
        squares[channel], counts[channel] = fade * squares[channel], fade * counts[channel]
    for frame in range(lag, len(residuals)):
        for channel in range(len(most)):
            square = (residuals[frame, channel] - residuals[frame - lag, channel]) ** 2 / 2
            squares[channel] += 0.0 if math.isnan(square) else min(square, most[channel])
            counts[channel] += not math.isnan(square)
