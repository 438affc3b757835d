"""The paper's bank of filters, pair by pair: the time to tell two modes apart, and who can stop that."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import permutations

import numpy as np

from rse_grid.defence.hypotheses import size
from rse_grid.estimation.design import BankDesign
from rse_grid.estimation.identifiability import divergence
from rse_grid.estimation.strategic import unidentifiable_attack
from rse_grid.names import Description
from rse_grid.study.analysis.outlook import Outlook, Pair
from rse_grid.study.analysis.subject import Case, Subject

PAIR_WORK = 2e8
"""Divergences are found while pairs times states³ is within this. Fewer than 30 states count as 30."""
# Most pairs come apart at once, so a long horizon is tried only where a short one was not enough.
_HORIZONS = (4, 24, 200)


class BankPairs:
    """The bank of some hypotheses, all of which meet the filter's conditions.

    A step of ``scale`` on each attacked signal must give these ``odds`` within ``patience_s``. Unless
    ``timed``, no pair's divergence is found.
    """

    def __init__(
        self,
        subject: Subject,
        cases: Sequence[Case],
        *,
        scale: float,
        odds: float,
        patience_s: float,
        timed: bool = True,
    ) -> None:
        self._subject, self._scale, self._odds, self.patience_s = subject, scale, odds, patience_s
        self._timed = timed
        self._outputs = len(subject.channels(subject.sensors))
        self._inputs = {case: subject.inputs(case) for case in cases}
        full = [case for case in cases if self._inputs[case] == self._outputs]
        self.mute = full if len(full) > 1 else []
        """Hypotheses that have no innovation, and so can't be told from each other. No bank takes them."""
        self.cases = [case for case in cases if case not in self.mute]

    @cached_property
    def _design(self) -> BankDesign:
        return BankDesign([self._subject.mode(case) for case in self.cases])

    @cached_property
    def _place(self) -> dict[Case, int]:
        return {case: index for index, case in enumerate(self.cases)}

    @cached_property
    def compared(self) -> list[Case]:
        """The hypotheses whose divergences are found: all, or those of one part, or none."""
        if not self._timed:
            return []
        each = max(len(self._subject.model.states), 30) ** 3
        choices = self.cases, [case for case in self.cases if size(case.attack) <= 1], []
        return next(cases for cases in choices if len(cases) * (len(cases) - 1) * each <= PAIR_WORK)

    def pair(self, true: Case, other: Case) -> Pair:
        """Predict the evidence for one hypothesis against another."""
        model, places = self._subject.model, (self._place[true], self._place[other])
        d = self._scale * self._subject.unit_attack(true)
        for horizon in _HORIZONS:
            with np.errstate(over="ignore", invalid="ignore"):
                found = divergence(self._design, *places, d=d, x0=model.x0, odds=self._odds, horizon=horizon)
            if found.steps <= horizon:
                break
        return Pair(true.attack, other.attack, found.rate, found.steps * model.step_s)

    def pairs(self, tick: Callable[[], None] = lambda: None) -> dict[tuple[Case, Case], Pair]:
        """Predict every ordered pair of `compared`, and call ``tick`` after each."""
        found = {}
        for true, other in permutations(self.compared, 2):
            found[true, other] = self.pair(true, other)
            tick()
        return found

    def outlooks(self, pairs: dict[tuple[Case, Case], Pair]) -> dict[Description, Outlook]:
        """Sum up the pairs: a hypothesis is named once it has beaten all that it ever will."""
        found = {
            case.attack: Outlook(math.inf, tuple(other.attack for other in self.mute if other != case))
            for case in self.mute
        }
        for true in self.compared:
            rivals = [pairs[true, other] for other in self.compared if other.attack != true.attack]
            tied = [pair for pair in rivals if pair.apart_after_s > self.patience_s]
            nearest = max(rivals, key=lambda pair: (pair.apart_after_s, -pair.divergence), default=None)
            time_s = math.inf if tied else nearest.apart_after_s if nearest else 0.0
            found[true.attack] = Outlook(time_s, tuple(pair.other for pair in tied), nearest)
        return found

    def exposures(self) -> tuple[list[tuple[Case, Case]], Counter[str]]:
        """Return the pairs that admit an unidentifiable attack, and how many others fail each condition."""
        exposed, failed = [], Counter[str]()
        for true, decoy in self._suspects():
            verdict = unidentifiable_attack(self._design, self._place[true], self._place[decoy])
            if verdict.failed is None:
                exposed.append((true, decoy))
            elif verdict.failed != "rank":
                failed[verdict.failed] += 1
        failed["rank"] = len(self.cases) * (len(self.cases) - 1) - len(exposed) - failed.total()
        return exposed, failed

    def _suspects(self) -> Iterator[tuple[Case, Case]]:
        """Yield the pairs that a count alone doesn't clear of the rank condition."""
        model, subject = self._subject.model, self._subject
        # The bank drops outputs that no state or attack reaches, which a grid doesn't have.
        least = 1 if subject.grid is None else self._outputs - max(self._inputs.values(), default=0)
        for true in self.cases:
            direct = model.attack_feedthrough.any() or true.attack.sensors
            if direct and self._inputs[true] >= least:
                yield from ((true, decoy) for decoy in self.cases if decoy != true)
