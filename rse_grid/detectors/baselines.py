"""The estimators that the multiple-model monitor is compared with."""

from collections.abc import Callable

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.estimators import KalmanEstimator
from rse_grid.detectors.monitor.signals import SensorSignals
from rse_grid.detectors.monitor.situation import Change
from rse_grid.detectors.monitor.tracker import Tracker
from rse_grid.detectors.plan import Plan
from rse_grid.errors import InputError
from rse_grid.estimation.discrete import zero_order_hold
from rse_grid.protocols import Belief


def _chi_square(freedom: int, tail: float) -> float:
    from scipy.special import chdtri

    return float(chdtri(freedom, tail))


class _Dropping(KalmanEstimator):
    """A filter that leaves out the PMUs that some test accuses."""

    def __init__(self, plan: Plan, history: int) -> None:
        super().__init__(plan, Tracker(plan.design, plan.schedule, history))
        # A changed network makes every PMU look wrong. Without a limit, the filter would blind itself.
        self._most = max(2, len(plan.design.pmus.rows) // 10)

    def _toggle(self, time_s: float, pmus: frozenset[int]) -> None:
        distrusted = self.tracker.last.situation.distrusted
        self.tracker.assume([Change(time_s, distrusts=pmus - distrusted, trusts=pmus & distrusted)])
        unused = np.zeros(len(self.plan.design.pmus.rows), dtype=bool)
        unused[list(self.tracker.last.situation.distrusted)] = True
        self.tracker.screen = self.plan.design.screen(self.tracker.last.situation.switching, unused)


class ChiSquareEstimator(_Dropping):
    """While the innovation fails a chi-square test, drops the PMU with the largest normalised residual."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, history=2)
        channels = len(plan.design.pmus.channels)
        self._limit = (
            _chi_square(channels, min(plan.false_alarms_per_hour * plan.step_s / 3600, 0.5)) - channels
        )
        self._signals, self._white = SensorSignals(plan.design), np.ones(channels)

    def _filter(self, time_s: float, reading: Floats) -> None:
        self.tracker.update(time_s, reading)
        if honest := self._signals.follow(self.tracker.steps[-1:], self.tracker.weights, self._white):
            self._toggle(time_s, honest)
        while (step := self.tracker.last).excess > self._limit and len(
            step.situation.distrusted
        ) < self._most:
            worst = np.argmax(np.abs(step.whitened) * (step.weights > 0))
            self._toggle(time_s, frozenset([int(self.plan.design.channels.owner[worst])]))


class L1Estimator(_Dropping):
    """Finds the attacked PMUs with the l1/l2 decoder of Fawzi et al., and filters the others.

    The decoder fits one initial state to a few frames, by the sum over channels of the norm of each one's
    misfit. The frames are spread over a fifth of a second, since a heavy machine barely moves in less. It is
    too slow for every frame, so it runs at intervals and the filter goes back over each.
    """

    _FRAMES, _INTERVAL_S = 4, 0.25

    def __init__(self, plan: Plan) -> None:
        import cvxpy as cp

        if not plan.design.small:
            mend = "another strategy" if plan.design.model.network.jumps else 'network.model = "machines"'
            raise InputError(
                f"The strategy l1-decoder handles up to {plan.design.SMALL_NODES} swinging nodes, and "
                f"{plan.grid.name} has {plan.design.model.size}. Choose {mend}."
            )
        self._every = max(self._FRAMES + 1, round(self._INTERVAL_S / plan.step_s))
        super().__init__(plan, history=self._every)
        self._count, self._stride = 0, (self._every - 1) // self._FRAMES
        model, pmus = plan.design.model, plan.design.pmus
        n = model.size
        F, B, following = model.linearise(model.network)
        A, _ = zero_order_hold(F[: 2 * n, : 2 * n], B[: 2 * n], self._stride * plan.step_s)
        C = np.kron(np.eye(2)[pmus.quantities] / pmus.noise, following[pmus.rows])
        # Only what a few frames can see is fitted, in orthonormal coordinates that suit the solver.
        seen = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(self._FRAMES)])
        basis, sizes, _ = np.linalg.svd(seen, full_matrices=False)
        self._basis = basis[:, sizes > 1e-6 * sizes[0]]
        self._data, self._fit = cp.Parameter(len(seen)), cp.Variable(self._basis.shape[1])
        misfit = cp.reshape(self._data - self._basis @ self._fit, (self._FRAMES, len(C)), order="C")
        self._problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(misfit, 2, axis=0))))
        tail = plan.false_alarms_per_hour * self._every * plan.step_s / 3600 / len(C)
        self._limit = _chi_square(self._FRAMES, min(tail, 0.5)) * 2

    def _filter(self, time_s: float, reading: Floats) -> None:
        self.tracker.update(time_s, reading)
        self._count += 1
        if self._count % self._every:
            return
        misfit = (self._decode() ** 2).sum(axis=0).reshape(-1, len(self.plan.design.pmus.rows)).max(axis=0)
        accused = frozenset(
            int(pmu) for pmu in np.argsort(-misfit)[: self._most] if misfit[pmu] > self._limit
        )
        if changed := accused ^ self.tracker.last.situation.distrusted:
            self._toggle(self.tracker.steps[1].time_s, changed)

    def _decode(self) -> Floats:
        """Return the decoder's misfit, a row a frame, against a prediction with no updates."""
        model, channels = self.plan.design.model, self.plan.design.channels
        before, *steps = self.tracker.steps[-(self._FRAMES - 1) * self._stride - 2 :]
        # The filter's unknown powers and offsets may have taken up the attack, so the decoder goes without.
        state, now_s, rows = before.state, before.time_s, []
        swinging = np.r_[channels.angles, channels.speeds]
        for step in steps:
            network = step.situation.network
            inputs = model.spread(network, self.plan.actuators, step.setpoints)
            state, now_s = model.predict(network, state, *inputs, step.time_s - now_s), step.time_s
            residual = channels.difference(step.reading, channels.expect(network, state))
            rows.append(np.nan_to_num(residual / channels.noise)[swinging])
        data = np.concatenate(rows[:: self._stride])
        misfit: Floats = (data - self._basis @ (self._basis.T @ data)).reshape(self._FRAMES, -1)
        if (misfit**2).sum(axis=0).max() < self._limit / 2:
            return misfit  # least squares already leaves only noise
        scale = max(1.0, float(np.abs(data).max()))
        self._data.value = data / scale
        self._problem.solve(solver="CLARABEL", warm_start=False, max_threads=1)
        fit = 0.0 if self._fit.value is None else self._basis @ self._fit.value * scale
        return (data - fit).reshape(self._FRAMES, -1)


class OracleEstimator(KalmanEstimator):
    """Is told the true state and attack, as they are when a frame arrives."""

    def __init__(self, plan: Plan, reveal: Callable[[], Belief]) -> None:
        super().__init__(plan)
        self._reveal = reveal

    def _filter(self, time_s: float, reading: Floats) -> None:
        self.tracker.forget(time_s)

    @property
    def belief(self) -> Belief:
        return self._reveal()
