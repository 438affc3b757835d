"""A detector as a binary classifier of frames: its rates, and the ROC curve of its score."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

ROC_RATES = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0)
"""The false positive rates at which a summary's ``roc`` gives the true positive rate."""

_BINS_PER_UNIT = 1000  # of the score's inverse hyperbolic sine: 0.1 % of a large score
_LARGEST = 1e300


class Detection:
    """Counts frames, in memory that doesn't grow with the run."""

    def __init__(self) -> None:
        self._frames = [[0, 0], [0, 0]]
        """By whether there was an attack, and then whether one was flagged."""
        self._scores: tuple[Counter[int], Counter[int]] = (Counter(), Counter())
        self._dropouts, self._held = 0, -1

    def add(self, stretch: int, attacked: bool, flagged: bool, scores: Sequence[float], repeat: int) -> None:
        """Take like frames of this stretch of constant attack, ``repeat`` for each score. NaN is none."""
        self._frames[attacked][flagged] += len(scores) * repeat
        self._dropouts += not flagged and self._held == stretch
        self._held = stretch if attacked and flagged else -1
        counts = self._scores[attacked]
        for score in scores:
            if not math.isnan(score):
                bounded = score if abs(score) < _LARGEST else math.copysign(_LARGEST, score)
                counts[round(math.asinh(bounded) * _BINS_PER_UNIT)] += repeat

    def summary(self) -> dict[str, Any]:
        """Return the rates; None where the run has no frame to judge by."""
        quiet, attacked = (
            flagged / total if (total := calm + flagged) else None for calm, flagged in self._frames
        )
        return {
            "true_positive_rate": attacked,
            "false_positive_rate": quiet,
            **self._roc(),
            "dropouts": self._dropouts,
        }

    def _roc(self) -> dict[str, Any]:
        """Return the curve at `ROC_RATES`, and the area under the whole of it."""
        if not all(self._scores):
            return {"roc_auc": None, "roc": None}
        levels = sorted(self._scores[0] | self._scores[1], reverse=True)
        false, true = (
            np.cumsum([0, *(counts[level] for level in levels)]) / counts.total() for counts in self._scores
        )
        # Just past each rate, so that a vertical piece of the curve is read at its top.
        curve = np.interp(np.array(ROC_RATES) + 1e-12, false, true)
        return {"roc_auc": float(np.trapezoid(true, false)), "roc": curve.round(6).tolist()}
