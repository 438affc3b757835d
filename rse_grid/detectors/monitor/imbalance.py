"""A sudden imbalance of power that turns all angles alike.

Where the reference is arbitrary, the filter ignores what the angles share. A plant that holds most of the
inertia can then lose a unit with no other sign. The cause may as well lie outside the network, or in the
reference, so it is reported and not named.
"""

from collections.abc import Sequence

import numpy as np

from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.tracker import FilterStep
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.models.affine import wrapped


def is_imbalanced(design: FilterDesign, steps: Sequence[FilterStep], threshold: float) -> bool:
    """Tell whether the common acceleration stepped a window ago, by far more than the loads' drift gives."""
    angles, now_s = design.channels.angles, steps[-1].time_s
    if not (design.channels.free_reference and angles.stop) or steps[1].time_s > now_s - 2 * TUNING.window_s:
        return False
    steps = [step for step in steps[1:] if step.time_s > now_s - 2.5 * TUNING.window_s and step.used]
    if len(steps) < TUNING.shortlist:
        return False
    turns = wrapped(np.diff([step.reading[angles] for step in steps], axis=0))
    common = np.cumsum(np.nansum(turns, axis=1) / np.maximum(np.isfinite(turns).sum(axis=1), 1))
    ago_s = now_s - np.array([step.time_s for step in steps[1:]])
    terms = np.column_stack([ago_s**0, ago_s, ago_s**2, np.maximum(TUNING.window_s - ago_s, 0) ** 2 / 2])
    inverse = np.linalg.pinv(terms)
    fitted = inverse @ common
    variance = np.var(common - terms @ fitted, ddof=len(fitted)) * (inverse[-1] @ inverse[-1])
    least = TUNING.levels[1] * np.abs(design.model.grid.demand_pu.real).sum() / design.model.inertia.sum()
    return bool(fitted[-1] ** 2 > threshold * variance + least**2)
