"""State feedback for a physical grid, scheduled on its topology.

The cost is the kinetic energy of the machines' speed errors, plus each set-point squared over its machine's
inertia. On a lossless grid, LQR then has every machine damp itself, ``u = -k M ω``. Large grids use that
law as it stands, since it needs no Riccati equation and is passive in every topology.

A turbine is too slow to damp a swing. It answers its island's mean speed alone, with ``u = -M ω / T``, which
by itself would give the frequency a damping ratio of one half.
"""

from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from rse_grid.arrays import Flags, Floats
from rse_grid.control.gains import lqr
from rse_grid.detectors.plan import Plan
from rse_grid.estimation.discrete import zero_order_hold
from rse_grid.grid.machines import INERTIA_S
from rse_grid.models.actuators import Actuators
from rse_grid.models.kernel import PER_INERTIA, SCHEDULED
from rse_grid.models.network import Network
from rse_grid.models.swing import Model
from rse_grid.strategies.topology import Topology

DAMPING_PER_S = 3.0
"""``k``: the rate at which the feedback alone takes out an error of speed."""

LQR_NODES = 150
"""The most swinging nodes for which a Riccati equation is solved in each topology."""

# The cost is discounted with this time constant, so that an island with no actuator leaves it finite.
_HORIZON_S = 10.0


@dataclass(frozen=True, eq=False)
class Regulation:
    """The linear-quadratic problem of one topology, over the nodes' angles and speeds."""

    A: Floats
    B: Floats
    Q: Floats
    R: Floats
    centre: Floats
    """The state in which the topology would turn as one, with the scheduled powers."""


class Feedback:
    """Gives the set-points that damp the grid and hold its frequency."""

    def __init__(self, model: Model, actuators: Actuators, step_s: float) -> None:
        self._model, self._actuators, self._step_s = model, actuators, step_s
        ranged = actuators.high_pu > actuators.low_pu
        self.able: Flags = ranged & (actuators.lag_s == 0)
        """The actuators that can damp a swing. A condenser has no range, and a turbine is too slow."""
        # A converter is weighted as a typical machine of its rating.
        self._inertia = actuators.rating_pu * INERTIA_S / (np.pi * model.grid.frequency_hz)
        self._inertia[: len(actuators.machines)] = model.inertia[model.rotors[actuators.machines]]
        self._slow_gain = self._inertia * (ranged & ~self.able) / np.maximum(actuators.lag_s, step_s)
        self.network = lru_cache(maxsize=32)(self._network)
        self.gain = lru_cache(maxsize=32)(self._solve)
        self.gain(Topology(), ())

    def setpoints(self, state: Floats, topology: Topology, excluded: tuple[int, ...] = ()) -> Floats:
        """Return the set-points for these angles and speeds, without the ``excluded`` actuators."""
        K, centre = self.gain(topology, excluded)
        setpoints: Floats = K @ (centre - state)
        return setpoints

    def problem(self, topology: Topology, step_s: float) -> Regulation:
        """Pose the problem for outputs held for ``step_s``. The governors are left to themselves."""
        model, network = self._model, self.network(topology)
        n, rest, table = model.size, model.rest(), model.lumped(network)
        F, B, _ = model.linearise(network)
        force = model.forcing(network, self._actuators)[0]
        A, B = zero_order_hold(F[: 2 * n, : 2 * n], B[: 2 * n] @ force, step_s)
        weights = np.zeros(2 * n)
        weights[n + model.rotors] = model.inertia[model.rotors] * network.running
        acceleration = (table[SCHEDULED] - network.power(rest[0], rest[1])) * table[PER_INERTIA]
        rest[0] -= np.linalg.lstsq(F[n : 2 * n, :n], acceleration, rcond=1e-9)[0]
        R = np.diag(1 / (DAMPING_PER_S**2 * self._inertia))
        fade = np.exp(-step_s / _HORIZON_S)
        return Regulation(fade * A, fade * B, np.diag(weights), R, rest[:2].ravel())

    def _network(self, topology: Topology) -> Network:
        return topology.of_network(self._model.network)

    def _solve(self, topology: Topology, excluded: tuple[int, ...]) -> tuple[Floats, Floats]:
        model, actuators, network, n = self._model, self._actuators, self.network(topology), self._model.size
        sound = ~np.isin(actuators.rows, list(topology.offline))
        sound[list(excluded)] = False
        usable, island = self.able & sound, np.where(network.moving, network.island[network.nodes], -1)
        K: Floats = np.zeros((len(usable), 2 * n))
        centre: Floats = np.zeros(2 * n)
        if n > LQR_NODES:
            force = model.forcing(network, actuators)[0]
            K[:, n:] = (DAMPING_PER_S * self._inertia * usable)[:, None] * force.T
        elif usable.any():
            problem = self.problem(topology, self._step_s)
            K, centre = (
                lqr(problem.A, problem.B * usable, problem.Q, problem.R, tolerance=1e-4),
                problem.centre,
            )
            # An island's common angle costs nothing, and grows without bound off nominal frequency: rounding
            # must leave it no gain at all.
            for label in np.unique(island):
                members = np.flatnonzero(island == label)
                K[:, members] -= K[:, members].mean(axis=1, keepdims=True)
        if self._slow_gain.any():
            weights = (network.island[actuators.rows, None] == island) * model.inertia
            total = np.maximum(weights.sum(axis=1), 1e-300)
            K[:, n:] += (self._slow_gain * sound / total)[:, None] * weights
        return csr_array(K) if n > LQR_NODES and np.count_nonzero(K) < K.size / 10 else K, centre


_designed: WeakKeyDictionary[Plan, Feedback] = WeakKeyDictionary()


def feedback_for(plan: Plan) -> Feedback:
    """Return the feedback of a plan, which is designed once and shared by its runs."""
    if plan not in _designed:
        _designed[plan] = Feedback(plan.design.model, plan.actuators, plan.step_s)
    return _designed[plan]
