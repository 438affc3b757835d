"""The outputs of a bank of modes, whitened and compressed once for all of them."""

from collections.abc import Sequence

import numpy as np

from rse_grid.arrays import Flags, Floats
from rse_grid.estimation.filter import decouple
from rse_grid.estimation.linalg import column_sizes, split_range, stack_shared, whitener
from rse_grid.estimation.mode import LinearMode


class Outputs:
    """The channels that are present, in coordinates where the mean noise is white.

    Where the modes share ``C``, ``D``, ``R`` and the offset, only the first `size` coordinates depend on a
    state or an attack. The rest are noise under every mode, and the filters never touch them.
    """

    def __init__(self, modes: Sequence[LinearMode], present: Flags) -> None:
        C, R = stack_shared([mode.C for mode in modes]), stack_shared([mode.R for mode in modes])
        self._D = stack_shared([mode.D.T for mode in modes])
        self._offset = stack_shared([mode.output_offset[None] for mode in modes])
        self.noise: Floats = R.mean(axis=0)
        white = whitener(self.noise[np.ix_(present, present)])
        self.size = len(white)
        if len(C) == len(R) == len(self._D) == len(self._offset) == 1:
            attacked = np.unique(np.hstack([mode.H for mode in modes]), axis=1)
            reach = white @ np.hstack([C[0], attacked])[present]
            used, unused = split_range(reach / column_sizes(reach), 1e-13)
            white, self.size = np.vstack([used.T, unused.T]) @ white, used.shape[1]
        self._whole = np.zeros((len(white), len(present)))
        self._whole[:, present] = white
        self.transform: Floats = self._whole[: self.size]
        self.systems = [decouple(mode, self.transform) for mode in modes]

    def convert(self, y: Floats, u: Floats) -> Floats:
        """Take K rows of outputs and inputs to (modes or 1, K, channels present). ``y`` holds no NaN."""
        return np.asarray((y - self._offset - u @ self._D) @ self._whole.T)
