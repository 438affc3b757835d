"""Steady Kalman gains for a grid, in a form whose cost grows with its machines and not its buses.

The filter's state is each node's angle, speed and unknown power, which walks at random. Each phasor channel
also has an offset that walks at random, to take up load drift and slow model error.

In units of their noise, the phasors see the nodes' angles through one matrix ``U Σ V'``, and the speeds see
the nodes' speeds through another. An innovation splits into coordinates on the two ``U``, which a dense gain
of the nodes' size corrects, and a remainder that no node can explain, which the offsets follow with one
scalar gain. The two parts are independent.

Vectors are rows here, so that a batch of them is a matrix.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rse_grid.arrays import Floats, Indices
from rse_grid.detectors.monitor.kernel import Gains


class Correction(NamedTuple):
    """What the filter makes of (k, channels) weighted innovations."""

    state: Floats
    """(k, 3 n): of the angles, the speeds and the unknown powers."""
    offset: Floats
    """(k, channels), weighted."""
    whitened: Floats
    """(k, channels): ``S^-1/2 ν``, which is white noise of unit variance if the model is right."""
    coordinates: Floats
    """(k, r): those of ``whitened``."""


@dataclass(frozen=True, eq=False)
class KalmanGains:
    """For ``n`` nodes, and ``r = r1 + r2`` coordinates. Single precision is enough, and halves the work."""

    scale: Floats
    """(channels,): one over the noise that they were designed for."""
    phasor_basis: Floats
    """(phasors, r1): ``U``."""
    speed_basis: Floats
    """(speeds, r2)"""
    phasor_output: Floats
    """(n, r1): ``V Σ``."""
    speed_output: Floats
    """(n, r2)"""
    update: Floats
    """(r, 3 n + r): from an innovation's coordinates to the state's correction, and to whitened ones."""
    transition: Floats
    """(3 n, 2 n): from a state to the next angles and speeds."""
    substep: Floats
    """(3 n, 2 n): the same over ``1 / phases`` of a step."""
    phases: Indices
    """A scalar: at how many moments of a step an event is taken to begin."""
    offset_gain: Floats
    """(channels,)"""
    holding: Floats
    """(r1, n): the unknown power that holds the nodes at the angles that a coordinate shows."""
    hidden: Floats
    """(k, n): patterns of unknown power that no PMU would show."""
    power_drift: Floats
    """(n,): how far noise and load drift take an unknown power from its normal level."""
    offset_drift: Floats
    """A scalar: the same for a weighted offset."""

    def __post_init__(self) -> None:
        if self.speed_basis is not self.phasor_basis and np.array_equal(self.speed_basis, self.phasor_basis):
            object.__setattr__(self, "speed_basis", self.phasor_basis)  # one array is quicker to apply

    @cached_property
    def nodes(self) -> int:
        return len(self.phasor_output)

    @cached_property
    def tables(self) -> Gains:
        """The gains as the compiled kernel reads them."""
        work = np.empty((4, max(len(self.scale), self.update.shape[1])), dtype=self.update.dtype)
        return self.phasor_basis, self.speed_basis, self.update, float(self.offset_gain[0]), work

    def coordinates(self, rows: Floats) -> Floats:
        """Project (k, channels) rows on the bases."""
        rows, split = rows.astype(self.update.dtype, copy=False), len(self.phasor_basis)
        speeds = rows[:, split:]  # which are zero in most jumps
        speeds = (
            speeds @ self.speed_basis
            if speeds.any()
            else np.zeros_like(rows, shape=(len(rows), self.speed_basis.shape[1]))
        )
        return np.concatenate([rows[:, :split] @ self.phasor_basis, speeds], axis=1)

    def expand(self, coordinates: Floats) -> Floats:
        """Return the (k, channels) rows that have these coordinates, and no remainder."""
        split = len(self.holding)
        parts = coordinates[:, :split] @ self.phasor_basis.T, coordinates[:, split:] @ self.speed_basis.T
        return np.concatenate(parts, axis=1)

    def observe(self, states: Floats) -> Floats:
        """Return the coordinates that errors of the angles and speeds give the innovation."""
        n, states = self.nodes, states.astype(self.update.dtype, copy=False)
        return np.hstack([states[:, :n] @ self.phasor_output, states[:, n : 2 * n] @ self.speed_output])

    def propagate(self, states: Floats) -> Floats:
        """Carry (k, 3 n) state errors one step on."""
        return np.hstack([states @ self.transition, states[:, 2 * self.nodes :]])

    def correct(self, innovation: Floats) -> Correction:
        """Apply the gains to (k, channels) weighted innovations."""
        inside, states = self.coordinates(innovation), 3 * self.nodes
        updated = inside @ self.update
        split, kept = len(self.holding), self._kept[0]
        # The speeds have no offsets, so one product with their basis is enough.
        offset, whitened = self.offset_gain * innovation, self._kept * innovation
        phasors, change = len(self.phasor_basis), updated[:, states:].copy()
        offset[:, :phasors] -= self.offset_gain[0] * (inside[:, :split] @ self.phasor_basis.T)
        change[:, :split] -= kept * inside[:, :split]
        change[:, split:] -= inside[:, split:]
        whitened += self.expand(change)
        return Correction(updated[:, :states], offset, whitened, updated[:, states:])

    def read_off(self, innovation: Floats, least_view: float = 0.0) -> Correction:
        """Correct as if nothing were known of the motions that the PMUs see at more than this share."""
        inside, split = self.coordinates(innovation), len(self.holding)
        parts = []
        for part, output, scale in (
            (inside[:, :split], self.phasor_output, self.scale[: len(self.phasor_basis)]),
            (inside[:, split:], self.speed_output, self.scale[len(self.phasor_basis) :]),
        ):
            energy = (output**2).sum(axis=0)
            if least_view and len(scale):
                part *= energy > (least_view * np.median(scale)) ** 2
            parts.append(part @ (output / energy).T)
        outside = innovation - self.expand(inside)
        return Correction(np.hstack([*parts, 0 * parts[0]]), 0 * outside, outside, 0 * inside)

    def ramping(self, nodes: Indices, frames: int) -> Floats:
        """Return the whitened coordinates as the power at each node rises by 1 a frame: (frames, k, r)."""
        errors, states = np.zeros((len(nodes), 3 * self.nodes), self.update.dtype), 3 * self.nodes
        seen, rising = (
            np.empty((frames, len(nodes), len(self.update)), self.update.dtype),
            2 * self.nodes + nodes,
        )
        for row in seen:
            errors[np.arange(len(nodes)), rising] += 1
            errors = self.propagate(errors)
            updated = self.observe(errors) @ self.update
            errors, row[:] = errors - updated[:, :states], updated[:, states:]
        return seen

    def lags(self, frames: int) -> tuple[Floats, Floats, Floats]:
        """Return the filter's errors once a unit power has ramped up at each node: (n, 3 n) each.

        The ramps last a quarter of ``frames``, all of them and four times as many, to the next power of two.
        """
        n = self.nodes
        step = self.propagate(np.eye(3 * n))
        step -= self.observe(step) @ self.update[:, : 3 * n]
        total, means = np.eye(n, 3 * n, 2 * n), []
        for doubling in range(1, max(3, math.ceil(math.log2(frames))) + 3):
            total, step = total + total @ step, step @ step
            step[np.abs(step) < 1e-30] = 0  # subnormal numbers are slow
            means.append(total / 2**doubling)
        return means[-5], means[-3], means[-1]

    @cached_property
    def _kept(self) -> Floats:
        return np.sqrt(1 - self.offset_gain)

    def following(self, walks: dict[int, float], step_s: float) -> tuple["KalmanGains", dict[int, float]]:
        """Return gains that follow a quickly changing power at some nodes, and its uncertainty there.

        ``walks`` gives how far each of those powers may walk in a second. The covariance that this adds is
        close to low rank, so its Riccati recursion runs on a thin factor.
        """
        states = 3 * self.nodes
        powers = 2 * self.nodes + np.array(list(walks))
        noise = np.zeros((len(walks), states), dtype=self.update.dtype)
        noise[np.arange(len(walks)), powers] = np.array(list(walks.values())) * math.sqrt(step_s)
        factor, variance = noise, np.zeros(len(walks))
        for _ in range(math.ceil(1 / step_s)):
            updated = self.observe(factor) @ self.update
            energy, turn = np.linalg.eigh(updated[:, states:] @ updated[:, states:].T)
            root = np.sqrt(1 + np.maximum(energy, 0))[:, None]
            left, seen = turn.T @ (factor - updated[:, :states]) / root, turn.T @ updated[:, states:]
            previous, variance = variance, (left[:, powers] ** 2).sum(axis=0)
            if np.allclose(variance, previous, rtol=1e-3, atol=0):
                break
            factor = np.vstack([self.propagate(left), noise])
            factor = np.linalg.eigh(factor @ factor.T)[1][:, -5 * len(walks) :].T @ factor
        change = np.hstack([left / root, -seen / (root * (1 + root))])
        update = self.update + (self.update[:, states:] @ seen.T) @ change
        return replace(self, update=update), dict(zip(walks, np.sqrt(variance).tolist(), strict=True))
