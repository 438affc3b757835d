"""Steady Kalman gains for a grid, in a form whose cost grows with its machines and not its buses.

The filter's state is each node's angle, speed and unknown power, which walks at random. Each phasor channel
also has an offset that walks at random, to take up load drift and slow model error.

In units of their noise, the phasors see the nodes' angles through one matrix ``U Σ V'``, and the speeds see
the nodes' speeds through another. An innovation splits into coordinates on the two ``U``, which a dense gain
of the nodes' size corrects, and a remainder that no node can explain, which the offsets follow with one
scalar gain. The two parts are independent.

Vectors are rows here, so that a batch of them is a matrix.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rse_grid.arrays import Flags, Floats, Indices
from rse_grid.detectors.monitor.channels import Channels
from rse_grid.detectors.monitor.kernel import Gains
from rse_grid.detectors.monitor.responses import Responses, responses
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.estimation.riccati import solve_riccati
from rse_grid.models.network import Network
from rse_grid.models.swing import Model

# From this many nodes the gains are solved in single precision, and extrapolated from a filter that has run
# for this long. Only the motions that the PMUs hardly see have yet to settle then.
_MANY_NODES, _SETTLING_S = 500, 0.5


@dataclass(frozen=True)
class Conditions:
    """What the filter is designed for."""

    step_s: float
    load_walk: float
    """The share by which a load drifts in a second."""
    free_reference: bool = False
    """Whether the angles have an arbitrary reference."""
    smear_s: float = 0.0
    """A jump shows in part in the frames that are less than this before or after it."""
    delay_s: float = 0.0
    """A frame describes the grid as it was this long before its stamp."""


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


def design_gains(
    model: Model, network: Network, channels: Channels, scale: Floats, used: Flags, conditions: Conditions
) -> KalmanGains:
    """Solve for the gains of one topology, with the ``used`` channels and a noise of ``1 / scale``."""
    n, step_s, weights = model.size, conditions.step_s, scale * used
    working: Any = np.float32 if n >= _MANY_NODES else np.float64
    F, B, following = model.linearise(network)
    # The governors run in the prediction but take no correction: the unknown power covers their error.
    F = np.hstack([F[: 2 * n, : 2 * n], B[: 2 * n]], dtype=working)
    phases = 2 if network.jumps else max(2, math.ceil(3 * model.fastest_rad_s * step_s))
    substep = _exponential(F, step_s / phases, model.fastest_rad_s)
    A = np.linalg.matrix_power(substep, phases)
    stiffness = network.jacobians(network.rest_angle)[0]
    del F, B

    rest = responses(network, network.rest_angle, channels)
    seen = np.hstack([rest.turning(), following[channels.pmus.rows].T])[:, : channels.size]
    seen = channels.centre(seen * weights, weights)
    of_phasors, of_speeds, pmus = seen[:, channels.phasors], seen[:, channels.speeds], len(channels.pmus.rows)
    phasor_basis, phasor_output, unseen = _split(of_phasors, scale[channels.phasors][:pmus])
    paired = channels.phasors == channels.angles and of_speeds.shape == of_phasors.shape
    ratios = scale[channels.speeds] / scale[:pmus] if paired else None
    if ratios is not None and np.allclose(ratios, ratios[0]):  # a bus's speed is the rate of its angle
        speed_basis, speed_output = phasor_basis, phasor_output * ratios[0]
    else:
        speed_basis, speed_output, _ = _split(of_speeds, scale[channels.speeds])
    del seen, of_phasors, of_speeds
    # The part of an offset that lies on the basis looks like a turn of the nodes that costs no power. So it
    # enters as a change of their angles, along with the power that holds them there.
    to_nodes = (phasor_output / (phasor_output**2).sum(axis=0)).T
    holding = to_nodes @ stiffness.T
    walks, offset_walk = _drift(rest, conditions.load_walk, weights, phasor_basis.astype(working))
    turn = np.block([[to_nodes, holding], [np.zeros((n, n)), np.eye(n)]]).astype(working)
    power_walk = np.sqrt(np.maximum(((walks @ turn[:, n:]) * turn[:, n:]).sum(axis=0), 0))
    if network.jumps:
        spread = phasor_basis * (TUNING.offset_walk_pu * weights[channels.phasors, None])
        walks[: len(holding), : len(holding)] += spread.T @ spread
    walks[-n:, -n:] += np.diag((TUNING.acceleration_walk_rad_s2 * model.inertia) ** 2)
    offset_walk = max(offset_walk, TUNING.offset_walk_pu * float(np.median(scale[: len(channels.pmus.rows)])))
    Q, walking = np.zeros_like(A), np.r_[:n, 2 * n : 3 * n]
    Q[np.ix_(walking, walking)] = turn.T @ walks @ turn * step_s
    del walks, turn

    outputs = phasor_output.astype(working), speed_output.astype(working)
    information = block_diag(*(output @ output.T for output in outputs), np.zeros((n, n), working))
    passes = round(math.log2(_SETTLING_S / step_s)) if n >= _MANY_NODES else None
    # Forgetting keeps what no PMU sees from growing without bound.
    P = solve_riccati(
        A * math.exp(-3 * step_s / TUNING.memory_s), information, Q, tolerance=1e-3, passes=passes
    )
    del information, Q
    spread = np.vstack([outputs[0].T @ P[:n], outputs[1].T @ P[n : 2 * n]])
    variances, axes = np.linalg.eigh(
        np.hstack([spread[:, :n] @ outputs[0], spread[:, n : 2 * n] @ outputs[1]])
    )
    axes /= (1 + variances) ** 0.25
    root = axes @ axes.T

    ratio = offset_walk**2 * step_s
    offset_gain = 1 - 1 / (1 + (ratio + math.sqrt(ratio**2 + 4 * ratio)) / 2)
    hidden = (stiffness @ unseen).T
    if channels.free_reference:
        hidden = np.vstack([hidden, model.inertia, model.governor_gain + model.damping])

    def kept(matrix: Floats) -> Floats:
        # Subnormal numbers, which far-apart nodes give, are slow to multiply.
        return np.ascontiguousarray(np.where(np.abs(matrix) > 1e-15, matrix, 0), dtype=np.float32)

    return KalmanGains(
        scale=scale,
        phasor_basis=kept(phasor_basis),
        speed_basis=kept(speed_basis),
        phasor_output=kept(phasor_output),
        speed_output=kept(speed_output),
        update=kept(np.hstack([root @ (root @ spread), root])),
        transition=kept(A[: 2 * n].T),
        substep=kept(substep[: 2 * n].T),
        phases=np.array(phases),
        offset_gain=kept(offset_gain * (np.arange(channels.size) < channels.phasors.stop)),
        holding=kept(holding),
        hidden=kept(hidden),
        power_drift=np.sqrt(np.maximum(np.diag(P)[2 * n :], 0) + power_walk**2 * TUNING.memory_s / 2),
        offset_drift=np.sqrt(offset_gain / 2 + offset_walk**2 * TUNING.memory_s / 2),
    )


def _split(seen: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """Return ``U`` and ``V Σ`` of the transpose of (n, channels) sensitivities, and the rest of ``V``."""
    energy, axes = np.linalg.eigh(seen @ seen.T)
    strong = energy > (TUNING.weakest_view * (np.median(scale) if len(scale) else np.inf)) ** 2
    sizes = np.sqrt(energy[strong])
    return seen.T @ (axes[:, strong] / sizes), axes[:, strong] * sizes, axes[:, ~strong]


def _exponential(F: Floats, span_s: float, fastest_rad_s: float) -> Floats:
    """Return the transition over a short span, from the rows of the rates of the angles and the speeds.

    Most of those are zeros, so Taylor's series is many times quicker than a general method.
    """
    n, tolerance = len(F) // 2, np.finfo(F.dtype).eps
    total, term, bound = np.eye(3 * n, dtype=F.dtype), F * span_s, 1.0
    for order in itertools.count(2):
        total[: 2 * n] += term
        # A power reaches an angle only at the second order.
        if order > 2 and (bound := bound * fastest_rad_s * span_s / order) < tolerance:
            break
        term = np.vstack([term[n:] * F[:n, n : 2 * n].diagonal()[:, None], F[n:, : 2 * n] @ term])
        term *= span_s / order
    return total


def _drift(rest: Responses, load_walk: float, weights: Floats, basis: Floats) -> tuple[Floats, float]:
    """Return how far the loads' drift walks in a second.

    That is the covariance of the phasors' coordinates and the nodes' forces, and the most for an offset.
    """
    channels, load, size = rest.channels, rest.network.load, basis.shape[1] + len(rest.angle)
    covariance, offset_walk, loaded = np.zeros((size, size), basis.dtype), 0.0, np.flatnonzero(load)
    for buses in np.array_split(loaded, max(1, len(loaded) // 250)):
        drift = rest.loading(buses, load_walk * load[buses])
        jump = channels.centre(drift.jump * weights[channels.phasors], weights[channels.phasors])
        inside = jump.astype(basis.dtype, copy=False) @ basis
        noise = np.hstack([inside, drift.force], dtype=basis.dtype)
        covariance += noise.T @ noise
        outside = (jump**2).sum(axis=1) - (inside**2).sum(axis=1)
        offset_walk = max(offset_walk, math.sqrt(outside.max(initial=0)))
    return covariance, offset_walk
