"""Solves for the `KalmanGains` of a grid in one topology."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from rse_grid.arrays import Flags, Floats
from rse_grid.detectors.monitor.channels import Channels
from rse_grid.detectors.monitor.kalman import KalmanGains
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
    offset_walk = max(offset_walk, TUNING.offset_walk_pu * float(np.median(scale[:pmus])))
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
    """Return the transition over a span, from the rows of the rates of the angles and the speeds.

    Most of those are zeros, so Taylor's series is many times quicker than a general method.
    """
    if fastest_rad_s * span_s > 1:  # or large terms would cancel
        half = _exponential(F, span_s / 2, fastest_rad_s)
        return half @ half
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
