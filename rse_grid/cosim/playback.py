"""Takes the defence through a recording: it picks the model, and starts again after a long gap."""

from collections import deque
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import chain, groupby, islice
from operator import attrgetter
from time import perf_counter

import numpy as np

from rse_grid.cosim.calibration import Calibration, calibrate
from rse_grid.cosim.opening import OPENING_S
from rse_grid.cosim.recording.recording import FEWEST_FRAMES, Recording, Row
from rse_grid.cosim.watch import Watch
from rse_grid.errors import InputError
from rse_grid.grid.grid import Branches, Grid
from rse_grid.models.network import closed_except
from rse_grid.names import Line
from rse_grid.protocols import Belief
from rse_grid.study.tables import Setup

_MOST_RESTART_NOTES = 5


class Playback:
    """Yields each frame with the belief after it, and the time that the defence took."""

    def __init__(self, recording: Recording, grid: Grid) -> None:
        self._recording, self._grid, self._selection = recording, grid, recording.selection
        self.first = calibrate(grid, self._selection, next(self._stretches())[0])
        if self.first.fault:
            raise InputError(self.first.fault)
        self.notes = list(self.first.notes)
        self._restarts = 0

    def choose_model(self, setup: Setup) -> str:
        return "machines"

    def start(self, setup: Setup) -> None:
        """Design the defence."""
        self._setup = setup
        self.watch = Watch(setup, self._selection, self.first)
        self.hypotheses = self.watch.rig.hypotheses

    def __iter__(self) -> Iterator[tuple[Row, Belief, float]]:
        belief = None
        for opening, rest in self._stretches():
            if belief is not None:
                self._restart(opening, belief.attack.lines)
            for row in chain(opening, rest):
                started = perf_counter()
                belief = self.watch.step(row)
                yield row, belief, perf_counter() - started
        if self._restarts > _MOST_RESTART_NOTES:
            self.notes.append(f"In all, the defence started again {self._restarts:,} times.")

    def _stretches(self) -> Iterator[tuple[list[Row], Iterator[Row]]]:
        """Split the frames at each long gap, and each stretch into its opening and the rest."""
        count = max(FEWEST_FRAMES, min(round(OPENING_S / self._recording.step_s), 1000))
        for _, rows in groupby(self._recording, key=attrgetter("stretch")):
            yield list(islice(rows, count)), rows

    def _restart(self, opening: list[Row], lines: tuple[Line, ...]) -> None:
        """Fit the grid again. Lines that were open before the gap stay so, if the angles bear that out."""
        choices: list[tuple[Calibration, tuple[Line, ...]]] = [
            (calibrate(self._grid, self._selection, opening), ())
        ]
        if lines and (reduced := _without(self._grid, lines)) is not None:
            choices.append((calibrate(reduced, self._selection, opening), lines))
        calibration, opened = min(choices, key=lambda choice: choice[0].cost)
        self.watch = Watch(self._setup, self._selection, calibration, opened)
        self._restarts += 1
        if self._restarts <= _MOST_RESTART_NOTES:
            fault = f" From there on, {calibration.fault}" if calibration.fault else ""
            note = f"The defence started again at {opening[0].time_s:.3f} s, after a gap.{fault}"
            self.notes.append(" ".join([note, *calibration.notes]))


def _without(grid: Grid, lines: tuple[Line, ...]) -> Grid | None:
    """Take lines out of a grid, unless that splits it. Its voltages are then only a first guess."""
    kept = closed_except(grid, (row for line in lines for row in grid.branch_rows(line)))
    if grid.islands(kept).max() > grid.islands().max():
        return None
    parts = {field.name: getattr(grid.branches, field.name)[kept] for field in fields(Branches)}
    return replace(grid, branches=Branches(**parts))
