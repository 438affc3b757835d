"""Keeps the score and the time series of a run."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.attacks.surface import Corruption
from rse_grid.campaign.campaign import Campaign
from rse_grid.clock import TICKS, to_ticks
from rse_grid.grid.grid import BASE_MVA, Grid
from rse_grid.names import Description, column, line_label
from rse_grid.protocols import Belief, Command, Trip, Truth
from rse_grid.results.series import Series, SeriesWriter
from rse_grid.results.switching import SWITCHING_COLUMNS, SwitchingLog
from rse_grid.scoring.alarms import StepTimer, tidy
from rse_grid.scoring.decisions import Decisions
from rse_grid.scoring.labels import LABEL_COLUMNS, labels_of
from rse_grid.scoring.metrics import EstimationErrors, PhysicalMetrics, fit
from rse_grid.simulation.attacked import AttackedPlant, Block, Sample

BELIEF_TABLES: dict[str, dict[str, type]] = {
    "probabilities": {"attack": str, "probability": float},
    "modes": {"believed": str, "alternatives": str, "unexplained": bool},
    "scores": {"score": float, "flagged": bool, "outages": str},
}
_MOST_HELD = 128  # frames that a defence may hold back and still be scored on

label: Callable[[Description], str] = lru_cache(maxsize=4096)(str)


def belief_rows(time_s: float, belief: Belief) -> dict[str, list[tuple[Any, ...]]]:
    """Return the rows that a belief adds to `BELIEF_TABLES`."""
    alternatives = "; ".join(map(label, belief.alternatives))
    outages = label(belief.outages) if belief.outages else ""
    return {
        "probabilities": [(time_s, label(attack), p) for attack, p in belief.probabilities.items()],
        "modes": [(time_s, label(belief.attack), alternatives, belief.unexplained)],
        "scores": [(time_s, belief.score, bool(belief.attack or belief.unexplained), outages)],
    }


def hold_network(series: Series, grid: Grid) -> None:
    """Add the tables ``buses``, ``branches`` and any ``coordinates``. Names are stored as text."""

    def text(names: Any) -> np.ndarray:
        return np.array([str(name) for name in names], dtype=object)

    buses, branches = text(grid.buses), grid.branches
    series.hold(
        "buses",
        {
            "bus": buses,
            "vm_pu": abs(grid.voltage_pu),
            "va_degree": np.angle(grid.voltage_pu, deg=True),
            "load_mw": grid.load_pu.real * BASE_MVA,
            "generator": np.isin(np.arange(len(buses)), grid.machines.bus),
        },
    )
    if grid.coordinates is not None:
        series.hold("coordinates", dict(zip("xy", grid.coordinates.T, strict=True)))
    series.hold(
        "branches",
        {
            "line": text(map(line_label, grid.lines)),
            "from_bus": buses[branches.start],
            "to_bus": buses[branches.end],
            "circuit": branches.circuit,
            "flow_mw": grid.flow_mw,
            "rating_mva": branches.rating_mva,
        },
    )


def _per_rating(grid: Grid | None, first: Truth) -> Floats:
    """Return each branch's loading in percent at 1 p.u., or nothing if no loading is known."""
    if grid is None or len(grid.branches) not in (len(first.current_pu), len(first.flow_mw)):
        return np.zeros(0)
    rated = (grid.branches.rating_mva > 0) & (grid.branches.rating_mva < np.inf)
    return 100 * BASE_MVA / np.where(rated, grid.branches.rating_mva, np.nan) if rated.any() else np.zeros(0)


class Recorder:
    """The loop's observer."""

    def __init__(
        self, campaign: Campaign, attacked: AttackedPlant, series: Series, on_frame: Callable[[int], None]
    ) -> None:
        self._campaign, self._plant, self._surface = campaign, attacked.plant, attacked.surface
        self._on_frame, self._grid = on_frame, attacked.surface.targets.grid
        first = attacked.plant.truth()
        self.timer = StepTimer()
        self._trips: Sequence[Trip] = attacked.trips
        self._decisions = Decisions(self._trips, campaign.step_s)
        self._errors = EstimationErrors(self._plant.channels, self._grid.frequency_hz if self._grid else 1.0)
        self._physical = PhysicalMetrics(self._grid, first, campaign.step_s, campaign.frames)
        self._frames = 0
        self.command: Command | None = None
        """The last that stood at a frame."""
        self._attacked, self._scored = attacked, -1
        self._waiting: dict[int, Sample] = {}
        self._writer = None
        if self._grid is not None:
            hold_network(series, self._grid)
        if campaign.output.series:
            long = BELIEF_TABLES | {"modes": BELIEF_TABLES["modes"] | {"true": str}, "labels": LABEL_COLUMNS}
            self._switching, self._per_rating = SwitchingLog(attacked), _per_rating(self._grid, first)
            self._writer = SeriesWriter(series, self._columns(first), long | {"switching": SWITCHING_COLUMNS})

    def decided(self, sample: Sample, belief: Belief, now_s: float, work_s: float) -> None:
        self.timer.add(work_s)
        if alarmed := self._decisions.announced(belief, now_s):
            self._surface.announce(belief.attack)
        if (subject := self._subject(sample, belief)) is not None:
            self._errors.add(subject, belief)
        if subject is not None or alarmed:
            self._decisions.formed(subject or sample, belief, now_s)

    def _subject(self, arrived: Sample, belief: Belief) -> Sample | None:
        """Find the frame that a belief is about, unless it was scored. A defence may hold frames back."""
        step_s, waiting = self._campaign.step_s, self._waiting
        if (frame := round(arrived.frame.time_s / step_s)) > self._scored:
            waiting[frame] = arrived
        if len(waiting) > _MOST_HELD:
            del waiting[min(waiting)]
        frame, latest = to_ticks(belief.time_s, step_s) // TICKS, self._attacked.latest or arrived
        if frame <= self._scored:
            return None
        subject = latest if belief.time_s >= latest.frame.time_s else waiting.get(frame)
        self._scored, self._waiting = frame, {key: held for key, held in waiting.items() if key > frame}
        return subject

    def sampled(self, sample: Sample, belief: Belief, command: Command) -> None:
        self.command = command
        self._physical.add(sample.frame.time_s, sample.truth)
        self._decisions.standing(sample, belief, (belief.score,))
        if self._writer is not None and (rows := self._switching.rows(sample.frame.time_s, command)):
            self._writer.add_rows("switching", rows)
        if self._writer is not None and self._frames % self._campaign.output.every == 0:
            wide = self._wide(sample.truth, sample.frame.values, sample.corruption, belief, command)
            time_s = tidy(sample.frame.time_s)
            self._writer.add(time_s, wide, **self._long(time_s, sample, belief))
        self._frames += 1
        self._on_frame(self._frames)

    def coasted(self, block: Block, belief: Belief, command: Command) -> None:
        """Take frames that a passive defence was not shown."""
        self._decisions.standing(block, belief, (belief.score,), len(block.frames))
        if block.corruption.present:
            self._errors.add(block.last(), belief, len(block.frames))
        self._add_block(block, belief, command)

    def steered(
        self, block: Block, belief: Belief, command: Command, scores: list[float], work_s: list[float]
    ) -> None:
        """Take frames that changed only a defence's estimates and set-points, which have a row for each."""
        self.timer.add(*work_s)
        self._scored = round(block.frames.time_s[-1] / self._campaign.step_s)
        self._decisions.formed(block, belief, float(block.frames.time_s[0]))
        self._decisions.standing(block, belief, scores)
        self._errors.add(block, belief)
        self._add_block(block, belief, command, scores)

    def _add_block(
        self, block: Block, belief: Belief, command: Command, scores: list[float] | None = None
    ) -> None:
        frames = block.frames
        self._physical.add_stretch(frames)
        if self._writer is not None:
            if rows := self._switching.rows(float(frames.time_s[0]), command):
                self._writer.add_rows("switching", rows)
            every = self._campaign.output.every
            kept = slice(-self._frames % every, None, every)
            wide = self._wide(frames.truth, frames.values, block.corruption, belief, command)
            thinned = [values[kept] if values.ndim == 2 else values for values in wide]
            long = self._long(0.0, block, belief)
            if scores is not None:
                long["scores"] = [(0.0, scores[kept], *long["scores"][0][2:])]
            self._writer.add_many(frames.time_s[kept].round(9), thinned, **long)
        self._frames += len(frames)
        self._on_frame(self._frames)

    def finish(self, end_s: float) -> dict[str, Any]:
        """Close the series, and return the summary's decisions and metrics."""
        if self._writer is not None:
            self._writer.close()
        return {
            "frames": self._frames,
            **self._decisions.summary(self._surface.history, end_s),
            "trips": [trip.to_json() for trip in self._trips],
            "elements_tripped": sum(len(trip.lines) + len(trip.generators) for trip in self._trips),
            "true_events": [event.to_json() for event in self._attacked.events],
            **self._errors.summary(),
            **self._physical.summary(),
        }

    def _columns(self, truth: Truth) -> dict[str, list[str]]:
        plant, grid = self._plant, self._grid
        buses, machines, lines = (grid.buses, grid.generators, grid.lines) if grid else ((), (), ())
        attack = [column("injection_pu", name) for name in plant.actuators] + list(plant.channels)
        return {
            "states": list(plant.states),
            "estimates": list(plant.states),
            "angles": [column("va_degree", bus) for bus in buses[: len(truth.angle_degree)]],
            "deviations": [column("deviation_degree", bus) for bus in buses[: len(truth.deviation_degree)]],
            "frequency": [
                column("deviation_hz", bus) for bus in machines[: len(truth.frequency_deviation_hz)]
            ],
            "flows": [column("p_mw", line_label(line)) for line in lines[: len(truth.flow_mw)]],
            "loading": [column("loading_percent", line_label(x)) for x in lines[: len(self._per_rating)]],
            "supply": ["served_mw", "unserved_mw"],
            "true_attack": attack,
            "estimated_attack": attack,
            "commands": [column("setpoint_pu", name) for name in plant.actuators],
            "measurements": list(plant.channels),
        }

    def _long(
        self, time_s: float, sample: Sample | Block, belief: Belief
    ) -> dict[str, list[tuple[Any, ...]]]:
        rows = belief_rows(time_s, belief)
        rows["modes"] = [(*rows["modes"][0], label(sample.attack))]
        rows["labels"] = [(time_s, *labels_of(sample, self._surface.targets))]
        return rows

    def _wide(
        self, truth: Truth, values: Floats, true: Corruption, belief: Belief, command: Command
    ) -> tuple[Floats, ...]:
        carried = truth.current_pu if truth.current_pu.size else abs(truth.flow_mw) / BASE_MVA
        return (
            truth.state,
            fit(belief.state, truth.state.shape[-1], truth.state.ndim),
            truth.angle_degree,
            truth.deviation_degree,
            truth.frequency_deviation_hz,
            truth.flow_mw,
            carried[..., : len(self._per_rating)] * self._per_rating,
            np.array([truth.served_mw.sum() if truth.served_mw.size else np.nan, truth.unserved_mw]),
            true.injection_pu,
            true.bias,
            fit(belief.injection_pu, len(true.injection_pu), truth.state.ndim),
            fit(belief.bias, len(true.bias), truth.state.ndim),
            command.setpoint_pu,
            values,
        )
