"""From what a monitor follows to what it announces: the attack, its rivals, outages and ordinary events."""

from collections.abc import Iterable
from itertools import product

from rse_grid.detectors.hypotheses import Hypotheses
from rse_grid.detectors.monitor.causes import ORDINARY, Cause
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.regression import Explanation, Finding
from rse_grid.detectors.monitor.situation import Switching
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.names import Description, Name
from rse_grid.protocols.defence import Event

# The ties of separate events multiply, and only the likeliest are kept. So are only the latest events.
_MOST_KEPT = 64
_NOTHING = Description()


class Naming:
    """What is announced, with the doubts that were left when each part of it was found."""

    def __init__(self, design: FilterDesign, hypotheses: Hypotheses) -> None:
        self._design, self._hypotheses, self._grid = design, hypotheses, design.model.grid
        self._rivals: dict[Description, dict[Description, float]] = {}
        """For each part, the odds of what might stand in its place."""
        self._lacking: dict[Description, float] = {}
        self._scores: dict[Description, float] = {}
        self.ties: dict[Cause, dict[Cause, float]] = {}
        """The same for sets of breakers, as causes."""
        self.cleared: frozenset[int] = frozenset()
        """The branches that opened to clear a fault."""
        self.commanded = _NOTHING
        """What the defence itself has taken out."""
        self.attack = self.outages = _NOTHING
        self.alternatives: tuple[Description, ...] = ()
        self.probabilities = {self.attack: 1.0}
        self.score = 0.0
        """The chi-square of the best-founded part of the attack."""
        self.load_change_pu: dict[Name, complex] = {}
        self.events: tuple[Event, ...] = ()
        self.uncovered = False
        """Whether the filter follows an event that the hypotheses don't allow to be named."""

    def remember(self, found: Explanation, opened: frozenset[int]) -> None:
        """Keep the doubts of an explanation. ``opened`` are the branches that were open before it."""
        for finding in found.findings:
            if part := self._part(finding.cause, opened):
                rivals: dict[Description, float] = {}
                for rival, odds in finding.rivals.items():
                    if (other := self._part(rival, opened)) != part:
                        rivals[other] = rivals.get(other, 0.0) + odds
                self._rivals[part], self._scores[part] = rivals, found.significance
                self._lacking[part] = found.more / len(found.findings)
                if finding.cause.branches:
                    self.ties[finding.cause] = {
                        rival: odds for rival, odds in finding.rivals.items() if rival and rival.branches
                    }

    def displaced(self, found: Explanation, opened: frozenset[int]) -> Description:
        """Return the named signals that were in a tie with one of these causes, which explains them away."""
        parts, displaced = {self._part(cause, opened) for cause in found.causes} - {_NOTHING}, _NOTHING
        for named, rivals in self._rivals.items():
            tied = any(rivals.get(part, 0) * TUNING.tie_odds > 1 for part in parts)
            if tied and named not in parts and named.within(self.attack):
                displaced |= named
        return displaced

    def settle(self, cause: Cause) -> None:
        """Note that a cause has won its tie."""
        part = self._part(cause, frozenset())
        self._rivals[part], self._lacking[part], self._scores[part] = {}, 0.0, self.score

    def confirm(self, part: Description) -> None:
        """Note that a signal has lasted, so that it was not noise."""
        self._rivals.get(part, {}).pop(_NOTHING, None)

    def report(self, events: Iterable[Event], replaced: Iterable[Event] = ()) -> None:
        """Add some ordinary events, in place of others."""
        kept = [event for event in self.events if event not in set(replaced)]
        self.events = tuple(sorted([*kept, *events], key=lambda event: event.time_s))[-_MOST_KEPT:]

    def event(self, finding: Finding, time_s: float) -> Event:
        """Describe an ordinary finding."""
        cause, grid = finding.cause, self._grid
        if cause.kind == "tap":
            return Event(time_s, "tap", grid.lines[cause.at][0], (grid.lines[cause.at],))
        return Event(time_s, "shunt" if cause.kind == "shunt" else "load", grid.buses[cause.at])

    def describe(self, switching: Switching, actuators: Iterable[Name], pmus: Iterable[int]) -> None:
        """Work out what to announce, for this state of the network and these corrupted actuators and PMUs."""
        design, grid = self._design, self._grid
        self.cleared &= switching.opened
        self.ties = {
            cause: rivals for cause, rivals in self.ties.items() if cause.branches <= switching.opened
        }
        out = Description(
            [grid.lines[row] for row in switching.opened],
            generators=[design.units[at] for at in switching.offline],
        )
        self.outages = out & (self.commanded | Description([grid.lines[row] for row in self.cleared]))
        followed = (out - self.outages) | Description((), actuators, [design.pmus.buses[pmu] for pmu in pmus])
        self.load_change_pu = {grid.buses[bus]: complex(power) for bus, power in switching.loads}

        odds, parts = {followed: 1.0}, [part for part in self._rivals if part.within(followed)]
        for part in parts:
            for (attack, so_far), (rival, odd) in product(list(odds.items()), self._rivals[part].items()):
                other = (attack - part) | rival
                odds[other] = odds.get(other, 0.0) + so_far * odd
            odds = dict(
                sorted(odds.items(), key=lambda entry: -entry[1] - (entry[0] == followed))[:_MOST_KEPT]
            )
        total = sum(odds.values()) * (1 + sum(self._lacking[part] for part in parts))
        self.score = max((self._scores[part] for part in parts), default=0.0)
        odds = {attack: odd for attack, odd in odds.items() if self._hypotheses.covers(attack)}
        # Of two explanations that fit alike, the larger is no alternative, and nor is a part of the attack.
        tied = [
            attack
            for attack, odd in odds.items()
            if attack == followed
            or (odd * TUNING.tie_odds > 1 and attack.size <= followed.size and not attack.within(followed))
        ]
        self.uncovered = not tied
        tied.sort(key=lambda attack: (attack != followed, -odds[attack]))
        self.attack, *alternatives = tied or [self._hypotheses.covered_part(followed)]
        self.alternatives = tuple(alternatives)
        self.probabilities = {attack: odd / total for attack, odd in odds.items()}
        self.probabilities.setdefault(self.attack, 1 / total)

    def _part(self, cause: Cause | None, opened: frozenset[int]) -> Description:
        """Return what a cause adds to the attack."""
        design = self._design
        if cause is None or cause.kind in ORDINARY:
            return _NOTHING
        if cause.kind == "generator":
            return Description(generators=[design.units[cause.at]])
        if cause.kind == "sensor":
            return Description(sensors=[design.pmus.buses[design.channels.owner[cause.at]]])
        if cause.kind == "breakers":
            return Description([self._grid.lines[row] for row in cause.branches - opened])
        index = cause.at if cause.kind == "converter" else design.actuator_at[cause.at]
        return Description(actuators=[design.actuators.buses[index]])
