"""The links that carry frames from the sensors to the defence."""

from collections.abc import Callable, Iterable

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.protocols import Frame

Parts = tuple[tuple[float, Frame], ...]
"""What arrives of a frame: each part with its delay in seconds. Empty if all of it is lost."""


def transmit(frame: Frame, hindrances: Iterable[Callable[[Floats], None]]) -> tuple[Frame, Parts]:
    """Pass a frame through the link attacks in force.

    Returns the frame with NaN for the channels that are lost, and its parts. Channels that take equally
    long travel together, and each part keeps the frame's time stamp.
    """
    delay_s = np.zeros(len(frame.values))
    for hinder in hindrances:
        hinder(delay_s)
    arrives = np.isfinite(delay_s)
    parts = tuple(
        (late_s, Frame(frame.time_s, np.where(delay_s == late_s, frame.values, np.nan)))
        for late_s in np.unique(delay_s[arrives]).tolist()
    )
    return Frame(frame.time_s, np.where(arrives, frame.values, np.nan)), parts
