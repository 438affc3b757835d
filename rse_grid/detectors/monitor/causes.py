"""The causes that a monitor tells apart, which of them are worth a close look, and how likely each is."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rse_grid.arrays import Flags, Floats, Indices
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.screen import Suspects
from rse_grid.detectors.monitor.tracker import FilterStep
from rse_grid.detectors.monitor.tuning import TUNING
from rse_grid.models.network import closed_except, supplied
from rse_grid.models.sparse import label_islands

Kind = Literal["breakers", "generator", "actuator", "converter", "sensor", "load", "shedding", "shunt", "tap"]

ORDINARY = ("load", "shedding", "shunt", "tap")
"""The kinds that are no attack."""

SWITCHINGS = ("breakers", "generator")
"""The kinds whose size is known."""


@dataclass(frozen=True, order=True)
class Cause:
    """One thing that may have happened."""

    kind: Kind
    at: int = -1
    """A unit (machines, then inverters), a node, an actuator, a channel, a bus or a branch, by the kind.

    Shedding takes the same share off every load of an island, and goes by the bus of the largest.
    """
    branches: frozenset[int] = frozenset()
    """Those whose breakers move together."""


class Catalogue:
    """The causes that are possible as of some ``steps``. ``listed`` has sets of lines that users expect."""

    def __init__(
        self, design: FilterDesign, steps: Sequence[FilterStep], listed: Sequence[frozenset[int]] = ()
    ) -> None:
        self._design, self._last, self._listed = design, steps[-1], listed
        self._network = network = self._last.situation.network
        owner, rows = design.channels.owner, design.pmus.rows
        self._reporting, self._silent = np.zeros((2, len(network.live)), dtype=bool)
        self._reporting[rows[owner[np.isfinite(self._last.reading)]]] = True
        self._silent[rows] = network.live[rows]
        self._silent[rows[owner[np.isfinite([step.reading for step in steps[-2:]]).any(axis=0)]]] = False
        self._whole: set[frozenset[int]] = set()
        """Sets of breakers that move together for one reason."""
        self._supply: dict[frozenset[int], Flags] = {}

    def suggest(self, suspects: Suspects, *, wide: bool) -> list[Cause]:
        """List the likeliest causes of each kind, the likeliest first. ``wide`` allows for many at once."""
        design, network, count = self._design, self._network, TUNING.shortlist
        grid = network.grid
        least = suspects.peak * (TUNING.spillover if not (wide or design.small) else TUNING.spillover**4)
        buses = _top(np.where(network.live, suspects.buses, -1), count // 2, least).tolist()
        causes = [Cause("breakers", branches=rows) for rows in self._breakers(suspects, buses, least, wide)]

        units = np.concatenate([grid.machines.bus, grid.inverters.bus])
        spare = np.isin(grid.inverters.bus, grid.machines.bus)
        possible = np.concatenate([np.ones_like(network.running), ~spare]) & network.live[units]
        likeliest = _top(np.where(possible, suspects.buses[units], -1), count // 2 - 1, least)
        possible = np.isin(np.arange(len(units)), likeliest)
        # More power at the bus of a unit that is out is that unit.
        idle = units[list(self._last.situation.switching.offline)]
        possible[: len(network.running)] |= ~network.running & network.live[grid.machines.bus]
        causes += [Cause("generator", unit) for unit in np.flatnonzero(possible).tolist()]
        # An island that has just fallen silent has lost its units, and not some of their power.
        island, rows = network.island[network.nodes], design.pmus.rows
        dying = np.isin(island, network.island[rows]) & ~np.isin(island, network.island[self._reporting])
        nodes = design.actuated[(network.moving & ~dying & ~np.isin(network.nodes, idle))[design.actuated]]
        causes += [
            Cause("actuator", node) for node in nodes[_top(suspects.nodes[nodes], count, least)].tolist()
        ]
        first = len(design.actuators.machines)
        if network.jumps:
            near = np.flatnonzero(np.isin(design.actuators.rows[first:], np.setdiff1d(buses, idle)))
            causes += [Cause("converter", first + index) for index in near.tolist()]
            causes += [Cause("shunt", bus) for bus in buses]
            taps = _top(np.where(network.closed & design.tapped, suspects.branches, -1), count // 2, least)
            causes += [Cause("tap", row) for row in taps.tolist()]
        # Where buses swing, a load at an actuator's bus is that actuator.
        causes += [Cause("load", bus) for bus in buses if network.jumps or bus not in nodes]
        slow = np.unique(
            network.island[
                network.nodes[network.moving & (self._last.state[1] < -math.tau * TUNING.abnormal_hz)]
            ]
        )
        demand = grid.demand_pu.real
        causes += [
            Cause("shedding", int(np.where(network.island == each, demand, -np.inf).argmax()))
            for each in slow
        ]
        channels = np.where(self._last.weights > 0, suspects.channels, -1)
        causes += [Cause("sensor", at) for at in _top(channels, count * (8 if wide else 1), least).tolist()]
        return [cause for cause in causes if self.is_possible(cause)]

    def grow(self, found: Sequence[Cause], singles: Iterable[Cause]) -> list[Cause]:
        """List the union of the sets of breakers ``found``, and then the sets that are one away.

        The effects of the lines of a cut don't add up, so each set must be weighed whole.
        """
        sets = [cause.branches for cause in found if cause.branches]
        if not sets:
            return []
        union, b = frozenset[int]().union(*sets), self._network.grid.branches
        ends = np.concatenate([b.start[list(union)], b.end[list(union)]])
        pool = set(np.flatnonzero(np.isin(b.start, ends) | np.isin(b.end, ends)).tolist())
        pool.update(row for cause in singles if len(cause.branches) == 1 for row in cause.branches)
        grown = {union, *(rows ^ {row} for rows in {union, sets[0]} for row in pool)} - {frozenset()}
        causes = (
            Cause("breakers", branches=rows)
            for rows in sorted(grown, key=lambda rows: (rows != union, sorted(rows)))
        )
        return [cause for cause in causes if self.is_possible(cause)]

    def cost(self, cause: Cause) -> float:
        """Return twice the log of the odds against this cause, given that one of its kind has happened."""
        design, network, grid = self._design, self._network, self._network.grid
        further = 2 * math.log(TUNING.coincidence)
        if cause.kind == "breakers":
            if cause.branches == network.opened:  # it takes no coincidence for an attack to end
                return 0.0
            closing = len(cause.branches & network.opened)
            each = [len(network.opened)] * closing + [len(grid.branches)] * (len(cause.branches) - closing)
            apart = sum(2 * math.log(count) + further for count in each) - further * (closing == 0)
            if self._silent.any() and (self._silent & ~self.supply(cause.branches)).any():
                # Any other cause needs a PMU to have failed at just that time.
                return (2 * math.log(each[-1]) if cause.branches in self._whole else apart) - 2 * further
            return min(apart, 2 * math.log(each[-1]) + further) if cause.branches in self._whole else apart
        if cause.kind == "generator" and cause.at in self._last.situation.switching.offline:
            return 0.0
        counts = {
            "generator": len(grid.machines) + len(grid.inverters.bus),
            "actuator": len(design.actuators.buses),
            "converter": len(design.actuators.buses),
            "sensor": design.channels.size,
            "shedding": 1,
            "tap": len(grid.branches),
        }
        unloaded = cause.kind == "load" and not grid.demand_pu[cause.at]
        return 2 * math.log(counts.get(cause.kind, len(grid.buses))) + further * unloaded

    def supply(self, moved: frozenset[int]) -> Flags:
        """Flag the buses that have a supply once these breakers have moved."""
        if moved not in self._supply:
            network, grid = self._network, self._network.grid
            closed, b = closed_except(grid, network.opened ^ moved), grid.branches
            island = label_islands(len(grid.buses), b.start, b.end, closed)
            self._supply[moved] = supplied(grid, island, network.running)
        return self._supply[moved]

    def is_possible(self, cause: Cause) -> bool:
        """Breakers can't have cut off a PMU that still reports, and a dead line shows nothing."""
        if not cause.branches:
            return True
        live, b, rows = self._network.live, self._network.grid.branches, list(cause.branches)
        cut_off = self._reporting & live & ~self.supply(cause.branches)
        return not cut_off.any() and bool((live[b.start[rows]] | live[b.end[rows]]).all())

    def _breakers(
        self, suspects: Suspects, buses: list[int], least: float, wide: bool
    ) -> list[frozenset[int]]:
        """List the likeliest branches alone, all at the likeliest buses, and what would explain a silence."""
        network, b = self._network, self._network.grid.branches
        # Where buses swing the features are rougher, so it takes more.
        rows = _top(suspects.branches, TUNING.shortlist * (1 if network.jumps else 3), least)
        # Parallel circuits share a feature, so the cut must not fall between them.
        rows = _top(
            suspects.branches, 2 * len(rows), suspects.branches[rows].min(initial=np.inf) * (1 - 1e-6)
        )
        reclosed = sorted(network.opened, key=lambda row: -suspects.branches[row])[: TUNING.shortlist]
        together, pairs = self._blackouts(suspects), list[frozenset[int]]()
        for bus in dict.fromkeys([*buses, *b.start[rows[:3]].tolist(), *b.end[rows[:3]].tolist()]):
            at_bus = frozenset(np.flatnonzero(network.closed & ((b.start == bus) | (b.end == bus))).tolist())
            together.append(at_bus)
            if wide and len(at_bus) == 3:  # what hangs on the bus may have been cut off with it
                pairs += [at_bus - {row} for row in sorted(at_bus)]
        listed = [lines ^ network.opened for lines in self._listed if lines != network.opened]
        together += sorted(listed, key=lambda rows: -suspects.branches[list(rows)].mean())[
            : 2 * TUNING.shortlist
        ]
        self._whole.update(together)
        singles = (frozenset([row]) for row in (*rows.tolist(), *reclosed))
        return [rows for rows in dict.fromkeys([*singles, *together, *pairs, network.opened]) if rows]

    def _blackouts(self, suspects: Suspects) -> list[frozenset[int]]:
        """List the sets of breakers that would have cut off the PMUs that have just fallen silent."""
        if not self._silent.any():
            return []
        network, rows = self._network, self._design.pmus.rows
        grid, b = network.grid, network.grid.branches
        unseen = network.live.copy()
        unseen[rows] = self._silent[rows]
        unseen[grid.machines.bus[network.running]] = False
        cuts = set()
        for dark in (self._silent & unseen, unseen):  # the buses with no PMU may or may not have gone too
            part = grid.islands(network.closed & dark[b.start] & dark[b.end])
            for label in np.unique(part[self._silent & unseen]):
                crossing = network.closed & ((part[b.start] == label) != (part[b.end] == label))
                cuts.add(tuple(np.flatnonzero(crossing).tolist()))
        likeliest = sorted(cuts - {()}, key=lambda cut: (-suspects.branches[list(cut)].max(), cut))
        return [frozenset(cut) for cut in likeliest[: TUNING.shortlist // 2]]


def restored(design: FilterDesign, steps: Sequence[FilterStep]) -> Flags:
    """Flag the buses that are taken to be dark, though a PMU of their island has reported at every step."""
    network, rows, owner = steps[-1].situation.network, design.pmus.rows, design.channels.owner
    back = ~network.live[rows]
    for step in steps if back.any() else ():
        back &= np.bincount(owner, np.isfinite(step.reading)) * ~step.situation.network.live[rows] > 0
    return np.isin(network.island, network.island[rows[back]])


def _top(scores: Floats, count: int, least: float) -> Indices:
    """Return where the ``count`` highest scores are, the highest first, without those under ``least``."""
    best = np.argpartition(-scores, count)[:count] if len(scores) > count else np.arange(len(scores))
    best = best[scores[best] >= least]
    return best[np.lexsort((best, -scores[best]))]
