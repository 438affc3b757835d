"""Estimation errors and physical metrics, accumulated in constant memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.compiled import in_place
from rse_grid.errors import InputError
from rse_grid.grid.grid import BASE_MVA, Grid
from rse_grid.protocols import Belief, Truth
from rse_grid.protocols.plant import Stretch
from rse_grid.scoring.alarms import tidy
from rse_grid.simulation.attacked import Block, Sample

ROCOF_WINDOW_S = 0.5
LOADING_WINDOW_S = 0.1
"""A rating is thermal, so the surge of a few frames as a breaker closes is no overload."""
_PEAKS, _SUMS = 5, 3


class _Rms:
    """A root mean square that skips NaN."""

    def __init__(self) -> None:
        self._squares, self._count = 0.0, 0

    def add(self, errors: Floats, count: int = 1) -> None:
        if math.isnan(squares := float(errors @ errors)):
            errors = errors[~np.isnan(errors)]
            squares = float(errors @ errors)
        self._squares += squares * count
        self._count += len(errors) * count

    @property
    def value(self) -> float | None:
        return math.sqrt(self._squares / self._count) if self._count else None


class EstimationErrors:
    """How far a defence's estimates are from the truth at the frames that they refer to."""

    def __init__(self, channels: Sequence[str], nominal_hz: float) -> None:
        per_unit = {"va_degree": math.radians(1), "f_hz": 1 / nominal_hz}
        self._scale = np.array([per_unit.get(channel.partition(":")[0], 1.0) for channel in channels])
        self._state, self._attack, self._attack_identified = _Rms(), _Rms(), _Rms()

    def add(self, sample: Sample | Block, belief: Belief, count: int = 1) -> None:
        """Score the belief that was formed from a sample, as for ``count`` frames, or the rows of a block."""
        truth, true = sample.frames.truth if isinstance(sample, Block) else sample.truth, sample.corruption
        axes = truth.state.ndim
        errors = fit(belief.state, truth.state.shape[-1], axes) - truth.state
        self._state.add((errors[..., ~truth.idle] if truth.idle.any() else errors).ravel(), count)
        if not true.present:
            return
        injection = fit(belief.injection_pu, len(true.injection_pu), axes) - true.injection_pu
        bias = (fit(belief.bias, len(true.bias), axes) - true.bias) * self._scale
        errors = np.concatenate([injection[..., true.actuators], bias[..., true.channels]], axis=None)
        self._attack.add(errors, count)
        if belief.attack == sample.attack:
            self._attack_identified.add(errors, count)

    def summary(self) -> dict[str, Any]:
        """Return the errors; None where there was nothing to estimate."""
        return {
            "state_rmse": self._state.value,
            "attack_rmse_pu": self._attack.value,
            "attack_rmse_identified_pu": self._attack_identified.value,
        }


def fit(values: Floats, size: int, axes: int = 1) -> Floats:
    """Return a row of values, or rows if there may be two ``axes``. NaN from a defence that has none."""
    shape = np.shape(values)
    return np.asarray(values) if shape[-1:] == (size,) and len(shape) <= axes else np.full(size, np.nan)


class PhysicalMetrics:
    """What a run did to the grid. A linear system has none of these."""

    def __init__(self, grid: Grid | None, first: Truth, step_s: float, frames: int) -> None:
        self._grid, self._step_s = grid, step_s
        self._lag = max(1, min(round(ROCOF_WINDOW_S / step_s), frames - 1))
        # A rating is a current. A plant that gives none is judged by its active flows.
        self._on_current = len(first.current_pu) > 0
        carried = self._carried(first)
        window = max(1, round(LOADING_WINDOW_S / step_s))
        self._recent_hz = np.full((self._lag, len(first.frequency_deviation_hz)), np.nan)
        self._recent_flow = np.tile(np.asarray(carried, dtype=float), (window, 1))
        # For each branch, the sum of its recent flows, and what turns that into a loading.
        self._branches = np.array([self._recent_flow.sum(axis=0), np.full(len(carried), np.nan)])
        if grid is not None and len(grid.branches) == len(carried):
            rating = grid.branches.rating_mva / (BASE_MVA if self._on_current else 1)
            self._branches[1] = 1 / np.where((rating > 0) & (rating < np.inf), window * rating, np.nan)
        self._totals = np.array([-np.inf] * _PEAKS + [0.0] * _SUMS)
        self._frames = 0
        self._unserved_mw = self._last_unserved_mw = self._unserved_mw_frames = 0.0
        self._lost_s: float | None = None

    def add(self, time_s: float, truth: Truth) -> None:
        """Take the truth at one frame."""
        if not truth.synchronous and self._lost_s is None:
            self._lost_s = tidy(time_s)
        self._add(truth, 1)

    def add_stretch(self, frames: Stretch) -> None:
        """Take the truth at consecutive frames, as `add` would one by one."""
        if self._lost_s is None and not frames.synchronous.all():
            self._lost_s = tidy(float(frames.time_s[frames.synchronous.argmin()]))
        self._add(frames.truth, len(frames))

    def summary(self) -> dict[str, Any]:
        """Return the metrics; NaN or None for those that the plant doesn't have."""
        peaks = np.where(self._totals[:_PEAKS] == -np.inf, np.nan, self._totals[:_PEAKS])
        angle, high_hz, low_hz, change_hz, loading = peaks.tolist()
        error_hz_s, overload_s, effort_pu_s = (self._totals[_PEAKS:] * self._step_s).tolist()
        metrics = {
            "max_angle_deviation_degree": angle,
            "max_frequency_deviation_hz": max(high_hz, low_hz),
            "frequency_nadir_hz": (self._grid.frequency_hz if self._grid else math.nan) - low_hz,
            "max_rocof_hz_per_s": change_hz / (self._lag * self._step_s),
            "rocof_window_s": tidy(self._lag * self._step_s),
            "integrated_frequency_error_hz_s": error_hz_s,
            "max_line_loading_percent": 100 * loading,
            "overload_s": None if math.isnan(loading) else tidy(overload_s),
            "synchronism_lost_s": self._lost_s,
            "load_lost_mw": self._last_unserved_mw,
            "load_shed_mw": self._unserved_mw,
            "energy_not_served_mwh": self._unserved_mw_frames * self._step_s / 3600,
            "control_effort_mw_s": effort_pu_s * BASE_MVA,
        }
        return metrics if self._grid is not None else dict.fromkeys(metrics)

    def _carried(self, truth: Truth) -> Floats:
        return truth.current_pu if self._on_current else truth.flow_mw

    def _add(self, truth: Truth, count: int) -> None:
        if self._grid is None:
            return
        self._unserved_mw_frames += truth.unserved_mw * count
        self._unserved_mw, self._last_unserved_mw = (
            max(self._unserved_mw, truth.unserved_mw),
            truth.unserved_mw,
        )
        parts = truth.deviation_degree, truth.frequency_deviation_hz, self._carried(truth), truth.input_pu
        # Copies, which have one layout and one type. Any other would be compiled anew.
        angle, frequency, flow, inputs = (np.array(part, dtype=float, order="C", ndmin=2) for part in parts)
        if (frequency.shape[1], flow.shape[1]) != (self._recent_hz.shape[1], self._recent_flow.shape[1]):
            raise InputError("The plant's truth changed its number of frequencies or flows during the run.")
        recent = self._recent_hz, self._recent_flow, self._branches
        _tally(angle, frequency, flow, inputs, self._frames, *recent, self._totals)
        self._frames += count


@in_place
def _tally(
    angle: Floats,
    frequency: Floats,
    flow: Floats,
    inputs: Floats,
    first: int,
    recent_hz: Floats,
    recent_flow: Floats,
    branches: Floats,
    totals: Floats,
) -> None:
    """Add frames to the totals, in the order in which the summary reads them. NaN is skipped."""
    widest, high, low, change, heaviest = totals[0], totals[1], totals[2], totals[3], totals[4]
    for k in range(len(angle)):
        for value in angle[k]:
            widest = abs(value) if abs(value) > widest else widest
        earlier, error, running = recent_hz[(first + k) % len(recent_hz)], 0.0, 0
        for machine, value in enumerate(frequency[k]):
            moved, earlier[machine] = abs(value - earlier[machine]), value
            change = moved if moved > change else change
            if not math.isnan(value):
                high, low, error, running = (
                    max(high, value),
                    max(low, -value),
                    error + abs(value),
                    running + 1,
                )
        earlier, worst = recent_flow[(first + k) % len(recent_flow)], -math.inf
        for branch, value in enumerate(flow[k]):
            branches[0, branch] += value - earlier[branch]
            if math.isnan(branches[0, branch]):  # for as long as the window holds one
                earlier[branch] = value
                branches[0, branch] = recent_flow[:, branch].sum()
            loading, earlier[branch] = abs(branches[0, branch]) * branches[1, branch], value
            worst = loading if loading > worst else worst
        heaviest = max(heaviest, worst)
        totals[_PEAKS] += error / max(running, 1)
        totals[_PEAKS + 1] += worst > 1
        for value in inputs[k]:
            totals[_PEAKS + 2] += abs(value)
    totals[0], totals[1], totals[2], totals[3], totals[4] = widest, high, low, change, heaviest
