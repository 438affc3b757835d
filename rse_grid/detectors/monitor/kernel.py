"""The filter's work on one frame, compiled.

`KalmanGains.correct` and `Channels.of` are the same in NumPy, for batches. The gains are in single
precision, and so are the rows that they work in.
"""

import math

import numpy as np

from rse_grid.arrays import Complexes, Floats, Indices
from rse_grid.compiled import in_place, summing
from rse_grid.models.kernel import Circuit, Scratch, bus_speeds, energise
from rse_grid.models.trig import to_angle, wrap

Layout = tuple[int, int, int, bool, Indices, Indices]
"""Where the angles, magnitudes and currents of a reading end; whether its reference is arbitrary; the bus of
each PMU; and for each current, the two buses of its branch and that of its PMU."""

Gains = tuple[Floats, Floats, Floats, float, Floats]
"""The two bases, the update and the offsets' gain of `KalmanGains`, and four rows to work in."""

# The rows of what `correct` finds for each channel.
OFFSET, WEIGHTS, WHITENED = range(3)
_ROWS = 4


@in_place
def expect(
    circuit: Circuit,
    admittance: Complexes,
    layout: Layout,
    room: tuple[Scratch, Complexes, Floats],
    state: Floats,
    reading: Floats,
) -> None:
    """Fill in the reading of a state. Where buses jump, one with no supply reads zero."""
    (angles, magnitudes, currents, _, rows, terminals), (scratch, voltage, speed) = layout, room
    own = scratch[2][:angles]
    energise(circuit, state[0], scratch[0], voltage)
    for pmu in range(angles):
        own[pmu], reading[pmu] = voltage[rows[pmu]], 0.0 if circuit[0] else state[0, rows[pmu]]
    if circuit[0]:
        to_angle(own, reading[:angles])
    for pmu in range(magnitudes - angles):
        reading[angles + pmu] = math.sqrt(own[pmu].real ** 2 + own[pmu].imag ** 2)
    for k in range(len(terminals)):
        start, end, at = voltage[terminals[k, 0]], voltage[terminals[k, 1]], voltage[terminals[k, 2]]
        current = (admittance[k, 0] * start + admittance[k, 1] * end) * at.conjugate() * (1 / abs(at))
        reading[magnitudes + k], reading[magnitudes + len(terminals) + k] = current.real, current.imag
    if currents < len(reading):
        bus_speeds(circuit, state[1], voltage, scratch, speed)
        for pmu, bus in enumerate(rows):
            reading[currents + pmu] = speed[bus] if circuit[0] else state[1, bus]
    for channel in range(len(reading)):
        reading[channel] = 0.0 if math.isnan(reading[channel]) else reading[channel]


@in_place
def depart(layout: Layout, reading: Floats, offset: Floats, weights: Floats, expected: Floats) -> None:
    """Turn the expected reading into the residual, less the reference if that is arbitrary."""
    angles, speeds, residual = layout[0], layout[2], expected
    for channel in range(len(reading)):
        residual[channel] = reading[channel] - offset[channel] - expected[channel]
    sine = cosine = pace = heard = 0.0
    for channel in range(angles if layout[3] else 0):
        if not math.isnan(residual[channel]):
            sine += math.sin(residual[channel]) * (weights[channel] ** 2 + 1e-9)
            cosine += math.cos(residual[channel]) * (weights[channel] ** 2 + 1e-9)
    for channel in range(speeds, len(reading) if layout[3] else 0):
        if not math.isnan(residual[channel]):
            pace, heard = pace + residual[channel], heard + 1
    turn = math.atan2(sine, cosine)
    for channel in range(angles):
        residual[channel] = wrap(residual[channel] - turn)
    for channel in range(speeds, len(reading) if heard else 0):
        residual[channel] -= pace / heard


@in_place
def centre(layout: Layout, weights: Floats, row: Floats) -> None:
    """Take an arbitrary reference out of a weighted row."""
    for block in range(2 * layout[3]):
        start, stop = (layout[2], len(weights)) if block else (0, layout[0])
        energy = share = 0.0
        for channel in range(start, stop):
            energy, share = energy + weights[channel] ** 2, share + weights[channel] * row[channel]
        for channel in range(start, stop if energy else 0):
            row[channel] -= share / energy * weights[channel]


@in_place
def correct(
    gains: Gains,
    layout: Layout,
    residual: Floats,
    weights: Floats,
    scale: Floats,
    before: tuple[Floats, Floats],
    after: tuple[Floats, Floats, Floats, Floats],
) -> int:
    """Apply the gains to a residual, and count the channels that were used.

    ``before`` has the unknown powers and the offsets. ``after`` has the state, which is corrected in place,
    and room for the unknown powers, the channels' rows and the whitened coordinates.
    """
    phasor_basis, speed_basis, update, gain, work = gains
    (state, unknown, found, coordinates), used = after, 0
    phasors, split, size, n = len(phasor_basis), phasor_basis.shape[1], len(update), len(unknown)
    innovation, inside, updated, change = work[0], work[1, :size], work[2, : 3 * n + size], work[3, :size]
    for channel, value in enumerate(residual):
        weight = found[WEIGHTS, channel] = 0.0 if math.isnan(value) else weights[channel]
        innovation[channel], used = value * weight if weight else 0.0, used + (weight > 0)
    centre(layout, found[WEIGHTS], innovation)
    # The two bases are often one array. Taken side by side, that is read from memory once.
    speeds = len(speed_basis)
    for k in range(size):
        inside[k] = 0
    for i in range(0, max(phasors, speeds), _ROWS):
        _add_rows(innovation[i:phasors], phasor_basis[i : i + _ROWS], inside[:split])
        _add_rows(innovation[phasors + i :], speed_basis[i : i + _ROWS], inside[split:])
    times(inside, update, updated)
    kept = math.sqrt(1 - gain)
    for k in range(size):
        coordinates[k] = updated[3 * n + k]
        change[k] = updated[3 * n + k] - (kept if k < split else 1.0) * inside[k]
    of_speeds = change[split:]
    for i in range(max(phasors, speeds)):
        if i < phasors:
            on_basis, changed = _dots(phasor_basis[i], inside, change)
            found[OFFSET, i] = (
                before[1][i] + gain * (innovation[i] - on_basis) * found[WEIGHTS, i] / scale[i] ** 2
            )
            found[WHITENED, i] = kept * innovation[i] + changed
        if i < speeds:
            found[OFFSET, phasors + i] = before[1][phasors + i]
            found[WHITENED, phasors + i] = (
                innovation[phasors + i] + _dots(speed_basis[i], of_speeds, of_speeds)[0]
            )
    for i in range(n):
        state[0, i] += updated[i]
        state[1, i] += updated[n + i]
        unknown[i] = before[0][i] + updated[2 * n + i]
    return used


@in_place
def times(row: Floats, matrix: Floats, out: Floats) -> None:
    """Fill in ``row @ matrix``."""
    for j in range(len(out)):
        out[j] = 0
    _add_rows(row, matrix, out)


@in_place
def _add_rows(row: Floats, matrix: Floats, out: Floats) -> None:
    """Add ``row @ matrix``. Four rows go together, which spares three stores in four."""
    whole = len(matrix) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = row[i], row[i + 1], row[i + 2], row[i + 3]
        for j in range(len(out)):
            out[j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for i in range(whole, len(matrix)):
        for j in range(len(out)):
            out[j] += row[i] * matrix[i, j]


@summing
def _dots(row: Floats, one: Floats, other: Floats) -> tuple[np.float32, np.float32]:
    """Return the scalar products of a row with two others, over its own length."""
    first = second = np.float32(0)
    for i in range(len(row)):
        first, second = first + row[i] * one[i], second + row[i] * other[i]
    return first, second
