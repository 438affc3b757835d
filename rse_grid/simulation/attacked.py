"""A plant with its attackers, ordinary events and relays, which any defence or co-simulator can step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rse_grid.attacks.attack import Attack, refuse_contradictions
from rse_grid.attacks.script import Script, play
from rse_grid.attacks.surface import Corruption, Surface
from rse_grid.attacks.switchgear import Breakers, Hold, breakers, part
from rse_grid.attacks.targets import Targets, as_names
from rse_grid.clock import TICKS, Clock, Phase
from rse_grid.errors import InputError, under
from rse_grid.grid.grid import BASE_MVA
from rse_grid.names import Description, Name
from rse_grid.plants.protection.settings import RelaySettings
from rse_grid.plants.swing import GridPlant
from rse_grid.protocols import Belief, Command, Event, Frame, Plant, Trip, Truth
from rse_grid.protocols.plant import Control, Stretch
from rse_grid.simulation.events import EventTable, Timetable
from rse_grid.simulation.links import Parts, transmit
from rse_grid.simulation.protection import Protection

# Keys of random streams, apart from any plant's.
_SELECTORS, _ATTACKS, _SCRIPT, _EVENTS = 7001, 7002, 7003, 7004


@dataclass(frozen=True, eq=False)
class Sample:
    """A frame, and the truth behind it."""

    frame: Frame
    """As falsified, with NaN for the channels that never arrive."""
    parts: Parts
    truth: Truth
    attack: Description
    stretch: int
    """The index in `Surface.history` of the attack in effect."""
    corruption: Corruption
    outages: Description = field(default_factory=Description)
    """The lines and generators that relays, the clearing of a fault or the defence have taken out."""
    covert: frozenset[str] = frozenset()
    """The attacks on this frame that ``attack`` has no place for: "link", "load", "relay" or "status"."""


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive frames that all arrive whole and at once. The other fields are a `Sample`'s, for each."""

    frames: Stretch
    attack: Description
    stretch: int
    corruption: Corruption
    outages: Description
    covert: frozenset[str]

    def last(self) -> Sample:
        """Return the last frame by itself."""
        frame = Frame(float(self.frames.time_s[-1]), self.frames.values[-1])
        rest = self.attack, self.stretch, self.corruption, self.outages, self.covert
        return Sample(frame, ((0.0, frame),), self.frames.at(-1), *rest)


def _stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def resolve_attacks(
    attacks: Sequence[Attack], targets: Targets, seed: int, *, only: type[Attack] = Attack
) -> tuple[Attack, ...]:
    """Put names in place of selectors, and refuse unknown targets and contradictions.

    Attacks that are not of the class ``only`` are left as they are.
    """
    resolved = []
    for index, attack in enumerate(attacks):
        try:
            rng = _stream(seed, _SELECTORS, index)
            resolved.append(attack.resolve(targets, rng) if isinstance(attack, only) else attack)
        except InputError as error:
            raise InputError(f"attack[{index + 1}].{error}") from error
    refuse_contradictions(resolved)
    return tuple(resolved)


class AttackedPlant:
    """A plant whose attacks, ordinary events and relays run as SimPy processes.

    Another simulator steps it with `step` and `apply`. The built-in loop adds its own processes to
    `clock`, and calls `sample`.

    Parameters
    ----------
    attacks
        As a campaign gives them. `attacks` holds them resolved.
    events
        The campaign's tables of ordinary events, by their key.
    relays
        The settings of the plant's protection, if it has any.
    """

    def __init__(
        self,
        plant: Plant,
        targets: Targets,
        *,
        step_s: float,
        seed: int = 0,
        attacks: Sequence[Attack] = (),
        script: Script | None = None,
        events: Mapping[str, Sequence[EventTable]] | None = None,
        relays: RelaySettings | None = None,
    ) -> None:
        self.plant, self.clock = plant, Clock(step_s)
        self.surface = Surface(self.clock, plant, targets)
        self.attacks = resolve_attacks(attacks, targets, seed)
        self.latest: Sample | None = None
        """The last frame taken."""
        self._frames, self._revealed = 0, False
        self._commanded: tuple[tuple[Any, ...], ...] = ((), (), ())
        self._disconnected: Breakers = frozenset()
        self._shed: Mapping[Name, float] = {}
        self._load_change: tuple[int, dict[Name, complex]] = (0, {})
        self._timetable = Timetable(self.surface, events or {}, lambda *key: _stream(seed, _EVENTS, *key))
        self._protection = None if relays is None else Protection(self.surface, relays)
        for index, attack in enumerate(self.attacks):
            self.clock.env.process(attack.process(self.surface, _stream(seed, _ATTACKS, index)))
        if script is not None:
            self.clock.env.process(play(script, self.surface, _stream(seed, _SCRIPT)))

    @property
    def trips(self) -> list[Trip]:
        """What protection has done so far."""
        return [] if self._protection is None else self._protection.trips

    @property
    def events(self) -> list[Event]:
        """The ordinary events that have really happened so far."""
        return self._timetable.events

    def step(self) -> Sample:
        """Run on to the next frame, the first of which is at time 0, and take it."""
        self.clock.env.run(until=self.clock.at(self._frames * TICKS, Phase.SAMPLE))
        return self.sample()

    def sample(self) -> Sample:
        """Take a frame now."""
        surface = self.surface
        values, corruption = surface.read()
        frame = Frame(self.clock.now_s, values)
        parts: Parts = ((0.0, frame),)
        covert = surface.covert
        if surface.hindrances:
            frame, parts = transmit(frame, surface.hindrances.values())
            if any(delay_s for delay_s, _ in parts) or np.isnan(frame.values).sum() > np.isnan(values).sum():
                covert |= {"link"}
        self._frames += 1
        truth, stretch = self.plant.truth(), len(surface.history) - 1
        self.latest = Sample(
            frame, parts, truth, surface.description, stretch, corruption, surface.outages, covert
        )
        return self.latest

    def coast(self, most: int, control: Control | None = None) -> Block | None:
        """Just after a frame, take up to ``most`` more in one call: those before the next event or trip.

        Once called, it must be called after every frame. It returns None where there is no such frame.
        ``control`` is for a plant that `can_steer`, and is as `GridPlant.steer` takes it.
        """
        surface, protection = self.surface, self._protection
        if protection is not None:
            protection.end_patrol()
            surface.leave_instant()
            protection.look()
        if (free := self.free_frames(most)) < 1:
            return None
        plant: Any = surface.physical
        if control is None:
            frames = plant.run(free, None if protection is None else protection.watch)
        elif protection is None:
            frames = plant.steer(free, control)
        else:
            frames = plant.steer(free, control, protection.scan, protection.breaker_time_s)
        self._frames += len(frames)
        corruption = surface.skip(len(frames))
        block = Block(
            frames, surface.description, len(surface.history) - 1, corruption, surface.outages, surface.covert
        )
        return block if len(frames) else None

    def free_frames(self, most: int) -> int:
        """Count the frames before the next event, up to ``most``, unless an attacker has the frames."""
        clock = self.clock
        return self.surface.passes_frames * (
            math.ceil(min((clock.env.peek() - clock.now) / TICKS, most + 1)) - 1
        )

    @property
    def can_steer(self) -> bool:
        """Whether the plant can run a block in closed loop. The oracle needs it to stop at every frame."""
        return isinstance(self.plant, GridPlant) and not self._revealed

    def only_steers(self, command: Command) -> bool:
        """Tell whether a command repeats the last in all but its set-points."""
        return command.shed == self._shed and not self._switches(command)

    def reveal(self) -> Belief:
        """Tell the truth as it is now, in the form of a belief. For the oracle only."""
        surface, self._revealed = self.surface, True
        surface.advance()
        bias = np.zeros(len(self.plant.channels)) if self.latest is None else self.latest.corruption.bias
        state, attack = self.plant.truth().state, surface.description
        return Belief(
            self.clock.now_s,
            state,
            surface.injection_pu,
            bias,
            attack,
            probabilities={attack: 1.0},
            outages=surface.outages,
            load_change_pu=self._true_load_change(),
        )

    def breaker_status(self) -> Description:
        """Tell which lines and generators their breakers report as out."""
        return self.surface.switchgear.status()

    def apply(self, command: Command) -> None:
        """Carry out a defence's command from now on."""
        self.surface.advance()
        if command.shed != self._shed:
            if self._protection is not None:
                self.surface.before_jump()
            self._shed = dict(command.shed)
        self.plant.apply(command)
        if self._switches(command):
            self._switch(command)

    def close(self) -> None:
        """Release whatever the plant holds."""
        if (close := getattr(self.plant, "close", None)) is not None:
            close()

    def _switches(self, command: Command) -> bool:
        if not (command.close or command.open or command.disconnect or self._commanded[1]):
            return False
        return bool(as_names((command.close, command.open, command.disconnect)) != self._commanded)

    def _switch(self, command: Command) -> None:
        surface, rng = self.surface, _stream(0)  # a list holds no selector, so nothing is drawn
        close, opened, disconnect = self._commanded = as_names(
            (command.close, command.open, command.disconnect)
        )
        with under("Command.open"):
            lines = surface.targets.lines(opened, rng) if opened else ()
        with under("Command.disconnect"):
            units = surface.targets.buses(disconnect, "generator", rng) if disconnect else ()
        self._disconnected |= breakers(generators=units)
        surface.switchgear.holds[self] = Hold(breakers(lines) | self._disconnected, hostile=False)
        with under("Command.close"):
            closed = surface.targets.lines(close, rng) if close else ()
        surface.lock_closed(closed)

    def _true_load_change(self) -> dict[Name, complex]:
        """By bus, how far the load is above the case's, apart from the defence's own shedding."""
        surface = self.surface
        if self._load_change[0] != surface.revision and (grid := surface.targets.grid) is not None:
            load = grid.demand_pu + (0 if surface.altered_mw is None else surface.altered_mw / BASE_MVA)
            for bus, added in self._timetable.added_pu.items():
                load[grid.bus_row(bus)] += added
            shed = {} if self._protection is None else self._protection.shed
            for bus, share in (shed | dict.fromkeys(part(surface.switchgear.out, "loads"), 1.0)).items():
                load[grid.bus_row(bus)] *= 1 - share
            change = load - grid.demand_pu
            changed = {grid.buses[row]: complex(change[row]) for row in np.flatnonzero(change)}
            self._load_change = (surface.revision, changed)
        return self._load_change[1]
