"""From evidence to an explanation: the short list is weighed, and widened for as long as that helps."""

from collections.abc import Callable, Sequence

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.detectors.monitor.causes import SWITCHINGS, Cause
from rse_grid.detectors.monitor.columns import Columns
from rse_grid.detectors.monitor.evidence import Evidence
from rse_grid.detectors.monitor.regression import Explanation, Regression
from rse_grid.detectors.monitor.tuning import TUNING


def leaders(causes: Sequence[Cause], most: int = TUNING.shortlist) -> list[Cause]:
    """Pick the first cause of each kind, and then a second set of breakers, to find an onset with."""
    kinds = ("breakers", "actuator", "sensor", "load", "generator", "shedding", "shunt", "converter", "tap")
    groups = [[cause for cause in causes if cause.kind == kind] for kind in kinds]
    firsts = [group[0] for group in groups[:-2] if group] or [group[0] for group in groups if group]
    return [*firsts, *groups[0][1:2]][:most]


class Inquiry:
    """Weighs causes round by round. Given more evidence, it goes on from where it stopped.

    Parameters
    ----------
    event_cost
        Twice the log of the odds against there being any cause.
    cost
        In place of the catalogue's.
    kinds
        The only ones to try.
    excursion
        How far each bus's voltage has moved, which sets the error of the model. By default it is that of the
        best causes, from the second round on.
    rounds
        The most that it goes through at a time.
    """

    def __init__(
        self,
        event_cost: float,
        *,
        cost: Callable[[Cause], float] | None = None,
        kinds: Sequence[str] | None = None,
        excursion: Floats | None = None,
        rounds: int = TUNING.shortlist // 2 + 1,
    ) -> None:
        self._rounds = rounds
        self._event_cost, self._cost, self._kinds = event_cost, cost, kinds
        self._excursion, self._fixed = excursion, excursion is not None
        self._best: Explanation | None = None
        self._exact: list[Cause] = []

    def explain(self, evidence: Evidence, shortlist: Sequence[Cause]) -> Explanation | None:
        """Return the best explanation, or None if there is no cause to try."""
        catalogue, causes, retimed = evidence.causes.catalogue, list(shortlist), list[Cause]()
        if self._best is not None:
            causes += filter(catalogue.is_possible, self._best.nearest(TUNING.shortlist // 2))
        for _ in range(self._rounds):
            if not (
                causes := [cause for cause in causes if self._kinds is None or cause.kind in self._kinds]
            ):
                return None
            columns = evidence.causes.columns(causes, self._excursion, self._exact)
            signatures, prior = evidence.signatures(columns, retimed)
            cost = self._cost or catalogue.cost
            found = evidence.dated(
                Regression(evidence.data, signatures, columns.causes, prior, cost, self._event_cost).explain()
            )
            before, self._best = self._best, found
            if (_is_plain(found) and not self._hides_a_line(evidence, found)) or (
                before and set(found.causes) == set(before.causes)
            ):
                break
            causes, retimed = self._widened(evidence, columns, found), leaders(found.causes)
        return self._best

    def _hides_a_line(self, evidence: Evidence, found: Explanation) -> bool:
        """Tell whether a force has won over a line that is yet to be simulated.

        Where buses swing, the linear signature of a line is rough, and a distant PMU may see little else.
        """
        design = evidence.design
        if design.model.network.jumps or len(design.pmus.rows) == design.model.size:
            return False
        lines = [cause for cause in found.alone[: TUNING.shortlist // 2] if cause.branches]
        return bool(lines) and not (self._exact or found.causes[0].branches)

    def _widened(self, evidence: Evidence, columns: Columns, found: Explanation) -> list[Cause]:
        """Return the next round's causes. Choose those to simulate, and the excursion."""
        catalogue, near = evidence.causes.catalogue, found.nearest(2 * TUNING.shortlist)
        sets, switchings = (
            [cause for cause in found.causes if cause.branches],
            [cause for cause in near if cause.kind in SWITCHINGS],
        )
        wide: list[Cause] = []
        if found.left or len(sets) < len(found.causes):
            wide = catalogue.suggest(evidence.suspects(found.residual), wide=True)
            whole = catalogue.suggest(evidence.suspects(evidence.data), wide=True)
            wide += [cause for cause in whole if found.is_rough or not cause.branches]
        singles = [cause for cause in (*near, *wide) if len(cause.branches) == 1][: TUNING.shortlist]
        grown = catalogue.grow(sets or switchings[:1], singles)
        union = grown[:1] if len(sets) > 1 else []
        if found.is_rough:  # a part of a cut may fit worse than a line beside it
            for seed in [cause for cause in found.alone if cause.branches and cause not in sets][:3]:
                grown += catalogue.grow([seed], singles[:2])
        if len(found.findings) > 1 or not found.fits:
            likeliest = [*sets, *(cause for cause in found.alone if len(cause.branches) == 1)]
            rows = dict.fromkeys(row for cause in likeliest for row in sorted(cause.branches))
            if any(cause.kind != "sensor" for cause in found.causes):
                grown += evidence.partners(list(rows)[: TUNING.shortlist // 2])
        untried = [cause for cause in switchings if cause not in self._exact]
        self._exact += [*union, *untried[: 3 if evidence.design.small else 1]]
        if not self._fixed:
            sizes = {each.cause: abs(each.size) for each in found.findings}
            if not columns.excursions.keys() & sizes.keys():
                sizes = dict.fromkeys(switchings[:1], 1.0)
            moves = [
                size * columns.excursions[cause]
                for cause, size in sizes.items()
                if cause in columns.excursions
            ]
            self._excursion = np.sum(moves, axis=0) if moves else None
        return [*near, *wide, *grown]


def _is_plain(found: Explanation) -> bool:
    """Tell whether an explanation leaves only noise, and shows no sign of standing in for model error."""
    (first, *rest), kinds = found.findings, {cause.kind for cause in found.causes}
    if found.left or (rest and kinds not in ({"sensor"}, {"actuator"})):
        return False
    return (
        first.cause.kind not in SWITCHINGS
        or (abs(first.size - 1) - TUNING.levels[1]) * found.significance**0.5 < 3
    )
