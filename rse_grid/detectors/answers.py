"""Whatever a detector answers, as a whole `Belief`."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from rse_grid.detectors.estimators import KalmanEstimator
from rse_grid.errors import InputError
from rse_grid.names import Description
from rse_grid.protocols import Belief, CommandLog, Detector, Frame


class Silent:
    """The detector ``none``."""

    def update(self, frame: Frame, commands: CommandLog) -> bool:
        return False


class Completed:
    """Checks a detector's answers, and fills in what they leave out.

    A plain yes is an attack with no name, which a belief calls unexplained.

    Parameters
    ----------
    rest
        The belief before the first frame.
    kalman
        Makes a filter that knows of no attack. It supplies the state if the detector has none. None where
        no law needs one.
    """

    def __init__(self, detector: Detector, rest: Belief, kalman: Callable[[], Detector] | None) -> None:
        self._detector, self._rest, self._make_kalman = detector, rest, kalman
        self._kalman: Detector | None = None
        self.silent = isinstance(detector, Silent)
        self._whole = isinstance(detector, KalmanEstimator)  # whose answers need no check
        own = getattr(detector, "belief", None)
        self.belief = own if isinstance(own, Belief) and np.size(own.state) else rest

    def update(self, frame: Frame, commands: CommandLog) -> Belief:
        if self._whole:
            self.belief = self._detector.update(frame, commands)  # type: ignore[assignment]
            return self.belief
        given = frame if self._make_kalman is None else Frame(frame.time_s, frame.values.copy())
        belief = _as_belief(self._detector.update(given, commands), frame.time_s)
        if self._make_kalman is not None and (self._kalman is not None or not np.size(belief.state)):
            self._kalman = self._kalman or self._make_kalman()
            filtered = _as_belief(self._kalman.update(frame, commands), frame.time_s)
            belief = belief if np.size(belief.state) else replace(belief, state=filtered.state)
        for key in ("state", "injection_pu", "bias"):
            values, blank = getattr(belief, key), getattr(self._rest, key)
            if not (isinstance(values, np.ndarray) and values.shape == blank.shape):
                belief = self._mended(belief, key, np.asarray(values, dtype=float), len(blank))
        self.belief = belief
        return belief

    def _mended(self, belief: Belief, key: str, values: Any, size: int) -> Belief:
        if not values.size:
            values = np.full(size, np.nan) if key == "state" else np.zeros(size)
        if values.shape != (size,):
            raise InputError(
                f"At {belief.time_s:g} s the detector gave a {key} of shape {values.shape}. "
                f"It must have {size} values, or be left out."
            )
        return replace(belief, **{key: values})


def _as_belief(answer: object, time_s: float) -> Belief:
    match answer:
        case Belief() if isinstance(answer.attack, Description):
            return answer
        case bool() | np.bool_():
            return Belief(time_s, unexplained=bool(answer))
        case (bool() | np.bool_() as alarm, Real() as score):
            return Belief(time_s, unexplained=bool(alarm), score=float(score))
    raise InputError(
        f"At {time_s:g} s the detector answered {answer!r:.60}. It must return True or False, a pair of that "
        "and a score, or a Belief whose attack is a Description."
    )
