"""Protection at work: SimPy processes that read the true grid and open breakers."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from rse_grid.arrays import Flags, summed
from rse_grid.attacks.relays import PROTECTS
from rse_grid.attacks.surface import Surface
from rse_grid.attacks.switchgear import Breaker, Breakers, Hold, described, part
from rse_grid.campaign.tables.protection import SCAN_S
from rse_grid.clock import TICKS, Steps
from rse_grid.names import Name, name_order
from rse_grid.plants.protection.settings import RelaySettings
from rse_grid.plants.protection.timers import Operation, Timers
from rse_grid.protocols import Trip
from rse_grid.protocols.plant import Phasors

# An island's loads follow one frequency, so the stages due this soon after the first go with it.
_TOGETHER_S = 0.01


class Protection:
    """The relays of a plant. A line or a generator that they trip is locked out for the rest of the run.

    A breaker opens ``breaker_time_s`` after its relay operates. So it is enough to read the plant's log that
    often, and each breaker still opens at its own time.
    """

    def __init__(self, surface: Surface, settings: RelaySettings) -> None:
        self.trips: list[Trip] = []
        self.shed: dict[Name, float] = {}
        """The share of its load that each bus has lost to under-frequency relays."""
        self._surface, self._settings, self._grid = surface, settings, surface.targets.network
        self._timers = Timers(settings, self._grid)
        self._pending: list[Operation] = []
        self._tripped: Breakers = frozenset()
        self._blocks: dict[Hashable, Flags] = {}
        self.blocked, self.breaker_time_s = False, settings.breaker_time_s
        self.patrolled = True
        """False once whoever steps the plant has undertaken to `look` or `watch` at every frame."""
        surface.protection = self
        surface.physical.watch(SCAN_S)
        self.look()
        surface.clock.env.process(self._patrol())

    def look(self) -> None:
        """Read the plant up to its present time."""
        self.scan(self._surface.physical.readings())

    def scan(self, seen: Phasors) -> int | None:
        """Read all these rows, and name the last if any relay has operated."""
        last, operations = self._timers.scan(seen)
        self._order(operations)
        return last if operations else None

    def watch(self, seen: Phasors) -> int | None:
        """Read the rows of a run, and name the last that the plant may reach before a breaker opens."""
        last, operations = self._timers.scan(seen, self.breaker_time_s * (1 - 1e-4))
        self._order(operations)
        return last if operations else None

    def end_patrol(self) -> None:
        """Stop reading the log on a timer, if frames come often enough to do it."""
        self.patrolled = self.breaker_time_s < self._surface.clock.step_s

    def block(self, key: Hashable, elements: Breakers, kinds: Iterable[str] | None = None) -> None:
        """Keep the relays of these elements from operating, and release the others that ``key`` blocked."""
        self._surface.before_jump()
        self._blocks[key] = np.logical_or.reduce(
            [
                self._timers.elements(kind, self._rows(part(elements, target), target))
                for kind, target in PROTECTS.items()
                if kinds is None or kind in kinds
            ]
        )
        blocked = np.logical_or.reduce(list(self._blocks.values()))
        self.blocked = bool(blocked.any())
        self._timers.block(blocked)

    def trip_falsely(self, elements: Breakers) -> None:
        """Lock out these lines and generators as an attacker, and shed every stage of these loads."""
        stages, grid = self._settings.shedding, self._grid
        whole = summed(stages.row, stages.detail, len(grid.buses))
        shares = {bus: whole[grid.bus_row(bus)] - self.shed.get(bus, 0.0) for bus in part(elements, "loads")}
        fresh = frozenset(breaker for breaker in elements - self._tripped if breaker[0] != "loads")
        self._trip("false-trip", fresh, {bus: share for bus, share in shares.items() if share > 1e-9})
        self._timers.retire(self._timers.elements("shedding", self._rows(shares, "loads")))
        self._pending = [
            each for each in self._pending if not (each.share and grid.buses[each.row] in shares)
        ]

    def _patrol(self) -> Steps:
        clock = self._surface.clock
        period = clock.ticks(self.breaker_time_s)
        period = period // TICKS * TICKS or period  # on frames, where the plant stops anyway
        while self.patrolled:
            yield clock.at(clock.now + period)
            self._surface.show_relays()

    def _order(self, operations: list[Operation]) -> None:
        if operations:
            if not self._pending:
                self._surface.clock.env.process(self._open())
            self._pending = sorted(self._pending + operations, key=lambda operation: operation.time_s)

    def _open(self) -> Steps:
        """Open the breakers of all pending operations, each at its time."""
        clock = self._surface.clock
        while self._pending:
            first = self._pending[0]
            yield clock.until(first.time_s + self.breaker_time_s)
            self._surface.before_jump()
            due: dict[str, list[Operation]] = {}
            for operation in self._pending:
                together_s = _TOGETHER_S if first.share and operation.share else 1e-9
                if operation.time_s <= first.time_s + together_s:
                    due.setdefault(operation.cause, []).append(operation)
            self._pending = [each for each in self._pending if each not in due.get(each.cause, ())]
            for cause, operations in due.items():
                self._carry_out(cause, operations)

    def _carry_out(self, cause: str, operations: list[Operation]) -> None:
        grid, opened, shares = self._grid, set[Breaker](), dict[Name, float]()
        for operation in operations:
            if (target := PROTECTS[operation.kind]) == "loads":
                bus = grid.buses[operation.row]
                shares[bus] = shares.get(bus, 0.0) + operation.share
            elif target == "lines":
                opened.add(("lines", grid.lines[operation.row]))
            else:
                opened.add(("generators", grid.generators[operation.row]))
        self._trip(cause, frozenset(opened - self._tripped), shares)

    def _trip(self, cause: str, opened: Breakers, shares: dict[Name, float]) -> None:
        surface = self._surface
        if opened:
            self._tripped |= opened
            surface.hold(object(), Hold(opened, hostile=cause == "false-trip", locked=True))
        if shares:
            surface.before_jump()
            self.shed |= {bus: min(self.shed.get(bus, 0.0) + share, 1.0) for bus, share in shares.items()}
            surface.physical.set_relay_shed(dict(self.shed))
        if opened or shares:
            named, loads = described(opened), tuple(sorted(shares, key=name_order))
            self.trips.append(Trip(surface.clock.now_s, cause, named.lines, named.generators, loads))

    def _rows(self, names: Iterable[Any], target: str) -> list[int]:
        chosen, grid = set(names), self._grid
        every = {"lines": grid.lines, "generators": grid.generators, "loads": grid.buses}[target]
        return [row for row, name in enumerate(every) if name in chosen]
