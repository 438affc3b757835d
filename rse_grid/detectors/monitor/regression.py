"""Which set of causes explains some whitened data: Bayesian selection of the columns of a linear model.

The data are ``y = X a + e``. Each coefficient has a normal prior. The error ``e`` is noise of unit variance,
plus model error at a level ``κ`` that is not known. That has two parts. One is spanned by columns of its own,
such as a wrong current at each machine. The other is independent from entry to entry, with a standard
deviation of ``κ`` times the size of the data there and on average. So the likelihood of a set is normal, in
closed form, and it is averaged over `Tuning.levels`. Scores and costs are twice the log of odds.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rse_grid.arrays import Flags, Floats, Indices
from rse_grid.detectors.monitor.causes import ORDINARY, Cause
from rse_grid.detectors.monitor.columns import Prior
from rse_grid.detectors.monitor.tuning import TUNING

# Data are taken to be more than noise beyond three sigma.
_SIGMAS = 3.0
IMPOSSIBLE = 1e9
# So many entries of the data are taken at a time, which then stay in the processor's cache.
_PIECE = 1024


@dataclass(frozen=True, eq=False)
class Finding:
    """A member of the best set."""

    cause: Cause
    coefficients: Floats
    """Those of its columns."""
    rivals: dict[Cause | None, float]
    """The odds, against it, of each cause that might take its place. None is its absence."""
    onset_s: float = math.nan

    @property
    def size(self) -> float:
        return float(self.coefficients[0])

    def tied(self, kind: str) -> list[int]:
        """List the places of the rivals of this kind that are in a tie with it."""
        ties = (rival for rival, odds in self.rivals.items() if odds * TUNING.tie_odds > 1)
        return [rival.at for rival in ties if rival and rival.kind == kind]


@dataclass(frozen=True, eq=False)
class Explanation:
    """The best set of causes."""

    findings: list[Finding]
    score: float
    significance: float
    """The chi-square that the set explains, with no allowance for the error that goes with it."""
    lead: float
    """Its score against no cause, if the model's error is only that of its own columns."""
    left: float
    """The chi-square that it leaves, beyond what noise could."""
    residual: Floats
    more: float
    """The odds that it lacks an attack of which the data show some sign."""
    ranking: list[Cause]
    """Every cause, by how near it came."""
    alone: list[Cause]
    """Every cause, by how well it does alone."""

    @property
    def causes(self) -> list[Cause]:
        return [finding.cause for finding in self.findings]

    def nearest(self, count: int) -> list[Cause]:
        """Return its causes, and then the ``count`` that came nearest."""
        rivals = (pair for finding in self.findings for pair in finding.rivals.items())
        tied = [rival for rival, odds in rivals if rival and odds * TUNING.tie_odds > 1][: 2 * count]
        return list(dict.fromkeys([*self.causes, *tied, *self.alone[: count // 4], *self.ranking[:count]]))

    def keeping(self, old: "Explanation") -> "Explanation":
        """Return this with the causes of ``old`` if each is about as likely, so that no tie flickers."""
        findings = []
        for was, now in zip(old.findings, self.findings, strict=False):
            odds: dict[Cause | None, float] = {now.cause: 1.0, **now.rivals}
            if (own := odds.pop(was.cause, 0.0)) * _SIGMAS < 1 or not was.cause.branches:
                return self
            findings.append(replace(was, rivals={rival: each / own for rival, each in odds.items()}))
        return replace(self, findings=findings) if len(old.findings) == len(self.findings) else self

    @property
    def is_rough(self) -> bool:
        """Whether it leaves enough that a better one may be worth seeking."""
        return self.left > TUNING.levels[0] * self.significance

    @property
    def fits(self) -> bool:
        """Whether what is left could be the error of a model that has the causes right."""
        return self.left <= TUNING.model_error * self.significance


class _Given(NamedTuple):
    score: float
    added: Floats
    """The score with each further cause."""


class Regression:
    """Weighs sets of causes.

    Parameters
    ----------
    data
        (frames, channels), with noise of unit variance. An entry that is missing is 0.
    signatures
        (columns, frames, channels)
    cost
        Of each cause, given that there is one of its kind.
    event_cost
        Of there being any cause at all, and of an ordinary one coinciding with another.
    """

    def __init__(
        self,
        data: Floats,
        signatures: Floats,
        causes: Sequence[Cause],
        prior: Prior,
        cost: Callable[[Cause], float],
        event_cost: float,
    ) -> None:
        self._causes, self._event_cost, self._shape = list(causes), event_cost, data.shape
        self._y, self._X = data.ravel(), signatures.reshape(len(signatures), -1)
        self._cost = np.array([cost(cause) for cause in causes])
        self._kinds = np.array([cause.kind for cause in causes])
        self._ordinary = np.isin(self._kinds, ORDINARY)
        self._columns = [np.flatnonzero(prior.cause == label) for label in range(len(causes))]
        self._errors, count = np.flatnonzero(prior.cause < 0), len(signatures)
        # A last column of zeros pads the causes that have fewer than others.
        self._slots = np.full((len(causes), max(map(len, self._columns))), count)
        for slots, columns in zip(self._slots, self._columns, strict=True):
            slots[: len(columns)] = columns

        levels = np.array(TUNING.levels)[:, None]
        size = np.maximum(data**2 - _SIGMAS**2, 0)
        size *= size.sum() > (_SIGMAS / TUNING.levels[-2]) ** 2  # or else such error would hide in the noise
        weights = 1 / (1 + levels**2 * (size + size.mean(axis=1, keepdims=True)).ravel())
        self._spread = np.hypot(self._widened(prior), prior.share * levels)
        self._mean = np.pad(prior.mean / self._spread, ((0, 0), (0, 1)))
        self._b: Floats
        self._J: Floats
        self._b, self._J = np.zeros((len(levels), count + 1)), np.zeros((len(levels), count + 1, count + 1))
        for start in range(0, len(self._y), _PIECE):
            piece = slice(start, start + _PIECE)
            X, y = self._X[:, piece].astype(float), self._y[piece]
            if X.any():
                self._b[:, :count] += (weights[:, piece] * y) @ X.T
                for J, weight in zip(self._J, weights[:, piece], strict=True):
                    scaled = X * np.sqrt(weight)
                    J[:count, :count] += scaled @ scaled.T
        spread = np.pad(self._spread, ((0, 0), (0, 1)))
        self._b, self._J = self._b * spread, self._J * spread[:, None] * spread[:, :, None]
        self._base = np.log(weights).sum(axis=1) - weights @ self._y**2
        self._whole = self._b, self._J
        if len(self._errors):
            self._base, self._b, solved = self._condition(self._errors)
            self._J = self._J - self._J[:, :, self._errors] @ solved
        self._known: dict[frozenset[int], _Given] = {}

    def explain(self) -> Explanation:
        """Return the best set that has at least one cause."""
        members = self._refined(self._grown([]))
        if len(members) > 1 or self._explanation(members).left:
            # Several causes can each fit worse than a wrong one does alone.
            alone = self._gains([])
            starts = [self._grown([label]) for label in np.argsort(-alone)[1:3].tolist()]
            starts += [
                self._grown([], self._kinds == kind) for kind in ("sensor", "actuator") if kind in self._kinds
            ]
            members = max(
                [members, self._refined(max(starts, key=self._worth, default=members))], key=self._worth
            )
        return self._explanation(members)

    def _widened(self, prior: Prior) -> Floats:
        """Give the priors of free sizes a heavy tail: stretch them to the size of the best fit."""
        spread, first = prior.spread.copy(), self._slots[:, 0]
        X = self._X[first]
        b, J = X @ self._y.astype(X.dtype), np.einsum("ke,ke->k", X, X) + 1e-12
        for kinds in (("sensor",), ("actuator", "converter", "load", "shedding", "shunt")):
            if len(labels := np.flatnonzero(np.isin(self._kinds, kinds))):
                best = labels[(b**2 / J)[labels].argmax()]
                stretch = max(1.0, abs(b[best]) / (J[best] * spread[first[best]] + 1 / spread[first[best]]))
                spread[np.isin(prior.cause, labels)] *= stretch
        return spread

    def _condition(self, columns: Indices) -> tuple[Floats, Floats, Floats]:
        """Take some columns in. Return each level's score, what is left of ``b``, and the gain on ``J``."""
        mean, rows = self._mean[:, columns], self._J[:, columns]
        b = self._b - np.einsum("lk,lkc->lc", mean, rows)
        A = np.eye(len(columns)) + rows[:, :, columns]
        solved = np.linalg.solve(A, np.concatenate([rows, b[:, columns, None]], axis=2))
        gain = (mean * (self._b + b)[:, columns] + b[:, columns] * solved[..., -1]).sum(axis=1)
        b = b - np.einsum("lk,lkc->lc", solved[..., -1], rows)
        return self._base + gain - np.linalg.slogdet(A)[1], b, solved[..., :-1]

    def _given(self, members: Sequence[int]) -> _Given:
        if (known := self._known.get(frozenset(members))) is None:
            columns, slots = self._of(members), self._slots
            scores, b, solved = self._condition(columns)
            J = self._J[:, slots[:, :, None], slots[:, None, :]]
            J = J - np.moveaxis(self._J[:, columns][:, :, slots], 1, 3) @ np.moveaxis(
                solved[:, :, slots], 1, 2
            )
            b, mean, A = b[:, slots], self._mean[:, slots], np.eye(slots.shape[1]) + J
            left = b - (J @ mean[..., None])[..., 0]
            departure = np.linalg.solve(A, left[..., None])[..., 0]
            added = (
                scores[:, None] + (mean * (b + left) + left * departure).sum(axis=2) - np.linalg.slogdet(A)[1]
            )
            # A switching happens whole or not at all, so its prior is cut off halfway.
            added[(departure[..., 0] < -mean[..., 0] / 2) & (mean[..., 0] > 0)] -= IMPOSSIBLE
            known = _Given(2 * float(np.logaddexp.reduce(scores / 2)), 2 * np.logaddexp.reduce(added / 2))
            self._known[frozenset(members)] = known
        return known

    def _of(self, members: Sequence[int]) -> Indices:
        return np.concatenate([self._errors[:0], *(self._columns[label] for label in members)])

    def _costs(self, members: Sequence[int]) -> Floats:
        """Return the cost of adding each cause to a set."""
        if not members:
            return self._cost
        costs = self._cost + 2 * math.log(TUNING.coincidence)
        for kind in ("sensor", "actuator"):  # an attacker who has some is likely to have more
            if count := int((self._kinds[list(members)] == kind).sum()):
                costs = np.where(self._kinds == kind, self._cost - 2 * math.log((count + 1) / 2), costs)
        costs = costs + self._event_cost * (self._ordinary | self._ordinary[list(members)].any())
        if moved := frozenset[int]().union(*(self._causes[label].branches for label in members)):
            costs[[bool(cause.branches & moved) for cause in self._causes]] = np.inf
        costs[list(members)] = np.inf
        return np.asarray(costs)

    def _gains(self, members: Sequence[int]) -> Floats:
        given = self._given(members)
        return given.added - given.score - self._costs(members)

    def _worth(self, members: Sequence[int]) -> float:
        spent = sum(float(self._costs(members[:count])[label]) for count, label in enumerate(members))
        return self._given(members).score - spent

    def _grown(self, members: list[int], allowed: Flags | bool = True) -> list[int]:
        while True:
            gains = np.where(allowed, self._gains(members), -np.inf)
            if members and gains.max() <= math.log(TUNING.tie_odds) * (allowed is True):
                return members
            members = [*members, int(gains.argmax())]

    def _refined(self, members: list[int]) -> list[int]:
        """Drop and exchange members, until that gains nothing. A further one must lead by more than a tie."""
        for _ in range(TUNING.shortlist):
            before = set(members)
            for label in list(members):
                if label in members:
                    rest = [other for other in members if other != label]
                    gains = self._gains(rest)
                    wanted = not rest or gains.max() > math.log(TUNING.tie_odds)
                    best = label if gains[label] >= gains.max() - 1e-6 else int(gains.argmax())
                    members = [best if other == label else other for other in members] if wanted else rest
            if (gains := self._gains(members)).max() > math.log(TUNING.tie_odds):
                members = [*members, int(gains.argmax())]
            if set(members) == before:
                break
        return members

    def _explanation(self, members: list[int]) -> Explanation:
        scores = self._condition(own := self._of(members))[0]
        level, columns = int(scores.argmax()), np.concatenate([own, self._errors])
        b, J = self._whole[0][level, columns], self._whole[1][level][columns[:, None], columns]
        coefficients = np.zeros(len(self._X))
        fitted = np.linalg.solve(np.eye(len(columns)) + J, b + self._mean[level, columns])
        coefficients[columns] = fitted * self._spread[level, columns]
        residual = self._y - coefficients[own].astype(self._X.dtype) @ self._X[own]
        unfitted, entries = (
            self._y - coefficients.astype(self._X.dtype) @ self._X,
            int(np.count_nonzero(self._y)),
        )
        whole, with_causes, with_errors = (float(each @ each) for each in (self._y, residual, unfitted))
        left = max(0.0, with_errors - entries - _SIGMAS * math.sqrt(2 * entries))

        findings, further = [], self._gains(members)
        nearness, given = further, self._given(members)
        hinted = (given.added > given.score + _SIGMAS) & ~self._ordinary
        for label in members:
            rest = [other for other in members if other != label]
            gains = self._gains(rest)
            leads = np.append(gains, 0 if rest else self._event_cost) - gains[label]
            leads[label], nearness = -np.inf, np.maximum(nearness, leads[:-1])
            rivals = {
                (self._causes[other] if other < len(gains) else None): math.exp(min(leads[other] / 2, 50))
                for other in np.flatnonzero(leads > -4 * math.log(TUNING.tie_odds)).tolist()
            }
            findings.append(Finding(self._causes[label], coefficients[self._columns[label]], rivals))
        return Explanation(
            findings,
            self._worth(members) - self._given([]).score,
            significance=max(0.0, whole - min(with_causes, with_errors + left)),
            lead=float(scores[0] - self._base[0]),
            left=left,
            residual=residual.reshape(self._shape),
            more=float(np.exp(np.minimum(further[hinted] / 2, 50)).sum()),
            ranking=[self._causes[label] for label in np.argsort(-nearness, kind="stable")],
            alone=[self._causes[label] for label in np.argsort(-self._gains([]), kind="stable")],
        )
