"""Sets a network and its PMUs to a recording's opening, or says why the two don't go together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rse_grid.arrays import Flags, Floats, Indices
from rse_grid.cosim.alignment import Alignment, align
from rse_grid.cosim.opening import Opening, common_degree, read_opening, wrap_degree
from rse_grid.cosim.recording.channels import Selection, listed
from rse_grid.cosim.recording.recording import Row
from rse_grid.grid.grid import BASE_MVA, Grid

# With less noise than this to go by, the monitor would take the error of its model for an attack.
LEAST_NOISE_DEGREE, LEAST_NOISE_HZ = 0.02, 0.001

# A PMU this far from the rest is wired to another phase, or the like. Only a few can be.
_MISWIRED_DEGREE, _MOST_MISWIRED = 10.0, 5
_MISREADINGS = (
    (
        180 / math.pi,
        "its angles look like radians, but their headings say degrees. Head them va_rad:BUS, as with "
        "--columns 'va_degree:{bus}=va_rad:{bus}'.",
    ),
    (math.pi / 180, "its angles look like degrees, but their headings say radians. Head them va_degree:BUS."),
    (-1.0, "its angles look to have the wrong sign. Negate them, so that power flows to the lower angle."),
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Where the defence starts from."""

    grid: Grid
    offset: Floats
    """To take off each PMU's values. NaN for a PMU that can't be used."""
    setpoints: Floats
    """The set-points that the operating point already includes."""
    noise: float
    """What the opening shows."""
    notes: tuple[str, ...] = ()
    fault: str | None = None
    """Why the frames can't be this network's as they stand."""
    cost: float = 0.0


def calibrate(grid: Grid, selection: Selection, frames: Sequence[Row]) -> Calibration:
    """Fit the grid to the first frames of a stretch."""
    values, rows = np.array([frame.values for frame in frames]), selection.rows
    opening = read_opening(values, LEAST_NOISE_DEGREE if selection.angles else LEAST_NOISE_HZ)
    setpoints = np.nan_to_num([frame.setpoints for frame in frames[: opening.quiet]]).mean(axis=0)
    case = Calibration(grid, np.zeros(len(rows)), setpoints, opening.noise)
    if not selection.angles:
        return replace(case, fault=_frequency_fault(grid, float(np.nanmedian(values))))
    heard = opening.counts > 0
    if heard.sum() < 2:
        return replace(case, fault="its first frames never have angles at two buses at once.")
    fit, used = _fit(grid, rows, opening, heard), heard
    if fit.grid is grid and fit.solved:
        return replace(case, cost=fit.cost)
    fault = None if fit.plausible else _misreading(grid, rows, values)
    if not (fit.plausible or fault):
        fit, used = _without_miswired(grid, rows, opening, fit) or (fit, heard)
    apart = opening.level - np.angle(fit.grid.voltage_pu[rows], deg=True)
    offset = wrap_degree(apart - common_degree(apart[used]))
    offset[used] = fit.offset_degree
    if not fit.plausible:
        return replace(case, grid=fit.grid, offset=offset, fault=fault or _misfit(grid, fit), cost=math.inf)
    notes = [_moved(grid, fit, opening.quiet)]
    if len(odd := np.flatnonzero(heard & ~used)):
        errors = listed([f"{grid.buses[rows[pmu]]} by {offset[pmu]:.0f}°" for pmu in odd])
        notes.append(f"These PMUs were off from the start, and were corrected: {errors}. Check their wiring.")
    if not heard.all():
        silent = listed([grid.buses[row] for row in rows[~heard]])
        notes.append(
            f"These PMUs were silent while the operating point was fitted, and are left out: {silent}."
        )
    return replace(case, grid=fit.grid, offset=offset, notes=tuple(notes), cost=fit.cost)


def _fit(grid: Grid, rows: Indices, opening: Opening, used: Flags) -> Alignment:
    sigma = max(opening.noise, LEAST_NOISE_DEGREE) / np.sqrt(opening.counts[used])
    return align(grid, rows[used], opening.level[used], sigma)


def _misreading(grid: Grid, rows: Indices, values: Floats) -> str | None:
    """Say what else the values must be, if they fit when they are read another way."""
    for factor, message in _MISREADINGS:
        # Only angles that were never in radians can be many turns apart.
        if 0 < factor < 1 and np.nanmax(np.abs(values)) <= 360:
            continue
        opening = read_opening(values * factor, LEAST_NOISE_DEGREE)
        if _fit(grid, rows, opening, opening.counts > 0).plausible:
            return message
    return None


def _without_miswired(
    grid: Grid, rows: Indices, opening: Opening, fit: Alignment
) -> tuple[Alignment, Flags] | None:
    """Leave out the worst PMUs one by one, until the rest fit."""
    used = opening.counts > 0
    for _ in range(min(_MOST_MISWIRED, (used.sum() + 2) // 8)):
        if np.abs(fit.offset_degree).max() < _MISWIRED_DEGREE:
            break
        used[np.flatnonzero(used)[np.abs(fit.offset_degree).argmax()]] = False
        if (fit := _fit(grid, rows, opening, used)).plausible:
            return fit, used
    return None


def _moved(case: Grid, fit: Alignment, frames: int) -> str:
    before, after = (BASE_MVA * grid.load_pu.real.sum() for grid in (case, fit.grid))
    errors = f" The PMUs keep steady errors of {fit.error_degree:.2g}°." if fit.error_degree > 0.01 else ""
    return (
        f"The operating point was fitted to {frames} quiet frames. "
        f"The load is {after:,.0f} MW, against {before:,.0f} MW in the case.{errors}"
    )


def _misfit(case: Grid, fit: Alignment) -> str:
    if not fit.solved:
        cause = "no power flow comes near them"
    elif fit.explains_angles:
        cause = f"they call for {fit.load_level:.0%} of its load, with each bus {fit.change:.0%} off that"
    else:
        cause = f"the nearest power flow misses them by {fit.error_degree:.2g}° RMS"
    return (
        f"its first angles don't fit the network {case.name}: {cause}. It may be from another network, "
        "or have other bus numbers, or start with a line open that the case has closed."
    )


def _frequency_fault(grid: Grid, typical_hz: float) -> str | None:
    if abs(typical_hz / grid.frequency_hz - 1) < 0.05:
        return None
    return (
        f"its frequencies are near {typical_hz:.4g} Hz, and {grid.name} runs at {grid.frequency_hz:g} Hz. "
        "Give frequencies in Hz and not their deviations, or set --frequency-hz."
    )
