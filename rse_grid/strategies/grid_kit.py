"""The built-in detectors and laws of a physical grid."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from rse_grid.arrays import Floats
from rse_grid.detectors.bank import BankDetector, ModeBelief
from rse_grid.detectors.baselines import ChiSquareEstimator, L1Estimator, OracleEstimator
from rse_grid.detectors.estimators import KalmanEstimator, MonitorEstimator
from rse_grid.detectors.modes import ModeSet
from rse_grid.detectors.plan import Plan
from rse_grid.errors import InputError
from rse_grid.models.actuators import Actuators
from rse_grid.protocols import Belief, Detector, Feeds, Law
from rse_grid.strategies.correct.law import Correct
from rse_grid.strategies.defence import PlainLaw
from rse_grid.strategies.feedback import feedback_for
from rse_grid.strategies.mpc import Predictive
from rse_grid.strategies.paper import Rejection
from rse_grid.strategies.reconfigure import Reconfigure
from rse_grid.strategies.scada import Scada
from rse_grid.strategies.topology import Topology


class GridKit:
    """The `Kit` of a `Plan`. ``modes`` is called only if the bank or a user asks for them."""

    default_detector = "monitor"

    def __init__(self, plan: Plan, modes: Callable[[], ModeSet]) -> None:
        self._plan, self._modes, model = plan, modes, plan.design.model
        self.channels, self.actuators, self.states = (
            plan.design.pmus.channels,
            plan.actuators.buses,
            model.states,
        )
        self.step_s, self.rest = plan.step_s, model.rest()[:2].ravel()
        self.limits: Actuators | None = plan.actuators
        self._law: tuple[object, Any] = None, None
        """What the last belief had out, and the feedback for that."""

    @property
    def modes(self) -> ModeSet:
        return self._modes()

    def kalman(self) -> Detector:
        return KalmanEstimator(self._plan)

    def detector(self, name: str, feeds: Feeds | None) -> Detector:
        if name == "bank":
            return BankDetector(self.modes)
        if name == "oracle":
            if feeds is None:
                raise InputError("The oracle must be told the truth, so it runs in the built-in loop only.")
            return OracleEstimator(self._plan, feeds.reveal)
        if name == "scada":
            if feeds is None:
                raise InputError("scada reads the breakers' status, so it runs in the built-in loop only.")
            return Scada(self._plan, feeds.breaker_status)
        kinds = {"monitor": MonitorEstimator, "chi-square": ChiSquareEstimator, "l1-decoder": L1Estimator}
        return kinds[name](self._plan)

    def law(self, name: str) -> Law | PlainLaw:
        feedback_for(self._plan)  # designed now, and not on the first frame
        if name == "reconfigure":
            return Reconfigure(self._plan)
        if name == "mpc":
            return Predictive(self._plan)
        if name == "correct":
            return Correct(self._plan, self._reject)
        return self.feedback if name == "feedback" else self._reject

    def feedback(self, belief: Belief) -> Floats:
        out, law = (belief.attack, belief.outages), self._law
        if out != law[0]:
            law = self._law = out, feedback_for(self._plan).gain(Topology.named(self._plan.grid, belief), ())
        K, centre = law[1]
        setpoints: Floats = K.dot(centre - belief.state)
        return setpoints

    def _reject(self, belief: Belief) -> Floats:
        if isinstance(belief, ModeBelief):
            return self.feedback(belief) - self._rejection.of(belief)
        # An attack enters where its actuator does, so the paper's J = B⁺G picks that actuator.
        return self.feedback(belief) - belief.injection_pu

    @cached_property
    def _rejection(self) -> Rejection:
        return Rejection(self.modes)
