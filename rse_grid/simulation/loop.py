"""The closed loop: sampling, links and control as SimPy processes beside the attackers."""

from dataclasses import replace
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from rse_grid.arrays import Floats, is_finite
from rse_grid.clock import TICKS, Phase, Steps
from rse_grid.errors import InputError
from rse_grid.protocols import Belief, Command, Defence, Frame
from rse_grid.protocols.plant import PhysicalPlant
from rse_grid.simulation.attacked import AttackedPlant, Sample
from rse_grid.simulation.course import Course

_DIVERGED = 1e100  # a state this large is still finite when squared
_BLOCK_VALUES = 500_000  # measurements in a block, which bounds its memory
# Fewer frames are quicker one by one. More save nothing, and fall out of the processor's cache.
_FEWEST_STEERED, _LONGEST_STEERED = 3, 128


def _in_range(state: Floats) -> Any:
    """Tell whether a state, or each row of states, is usable. fmax skips the NaN of a bus without supply."""
    return np.fmax.reduce(np.abs(state), axis=-1) < _DIVERGED


class Observer(Protocol):
    """Whoever keeps the score."""

    def decided(self, sample: Sample, belief: Belief, now_s: float, work_s: float) -> None:
        """The defence has taken a frame, or a part of one, at ``now_s``."""

    def sampled(self, sample: Sample, belief: Belief, command: Command) -> None:
        """All that happens at the instant of a frame is done, and this belief and command stand."""


class Loop:
    """Joins an attacked plant to a defence.

    At one instant, ordinary events and attacks come first, then sampling, then delivery and control. Between
    events, a physical plant runs in blocks of frames, with the same results, for two kinds of defence:

    - One that says it is ``passive`` never acts or changes its mind, and is not shown those frames.
    - One that says it is ``checked`` gives only sound commands, and beliefs with every estimate. It steers
      the plant for as long as only those estimates and its set-points change.
    """

    def __init__(self, attacked: AttackedPlant, defence: Defence, observer: Observer) -> None:
        self._attacked, self._defence, self._observer = attacked, defence, observer
        self._clock = attacked.clock
        self._belief = defence.belief
        self._command = Command(np.zeros(len(attacked.plant.actuators)))
        self._diverged_s: float | None = None
        blocks = hasattr(observer, "coasted") and isinstance(attacked.plant, PhysicalPlant)
        self._coasts = blocks and getattr(defence, "passive", False)
        self._steers = blocks and getattr(defence, "checked", False)
        self._longest_block = _BLOCK_VALUES // len(attacked.plant.channels) + 1
        self._pause = self._paused = 0

    def run(self, frames: int) -> float | None:
        """Run this many frames. If the plant's state leaves the range of numbers, stop and return when."""
        env = self._clock.env
        env.run(until=env.process(self._sample(frames)))
        return self._diverged_s

    def _sample(self, frames: int) -> Steps:
        clock, frame = self._clock, 0
        taken, work_s = None, None  # the last frame of a block, and the defence's work if it has had that
        while frame < frames and self._diverged_s is None:
            yield clock.at(tick := frame * TICKS, Phase.SAMPLE)
            sample = taken or self._attacked.sample()
            if not _in_range(sample.truth.state):
                self._diverged_s = clock.now_s
                return
            if work_s is not None:
                self._carry_out(sample, work_s)
            for delay_s, part in sample.parts if work_s is None else ():
                if delay_s:
                    clock.env.process(self._carry(sample, part, delay_s))
                else:
                    if clock.busy:  # frames that were sent earlier arrive first
                        yield clock.at(tick, Phase.DELIVER)
                    self._decide(sample, part)
            if clock.busy:
                yield clock.at(tick, Phase.RECORD)
            self._observer.sampled(sample, self._belief, self._command)
            frame, taken, work_s = frame + 1, None, None
            if self._coasts:
                frame += self._coast(min(frames - frame, self._longest_block))
            elif self._steers and self._attacked.can_steer:
                count, taken, work_s = self._steer(min(frames - frame, self._longest_block, _LONGEST_STEERED))
                frame += count

    def _coast(self, most: int) -> int:
        """Let the plant run on by itself, and count the frames that it took."""
        if (block := self._attacked.coast(most)) is None:
            return 0
        frames = block.frames
        if not _in_range(frames.truth.state[-1]):
            sound = int(np.argmin(_in_range(frames.truth.state)))
            self._diverged_s, frames = float(frames.time_s[sound]), frames.first(sound)
        if len(frames):
            self._observer.coasted(replace(block, frames=frames), self._belief, self._command)  # type: ignore[attr-defined]
        return len(frames)

    def _steer(self, most: int) -> tuple[int, Sample | None, float | None]:
        """Let the defence steer the plant through a block.

        Return how many frames are done with, and the last one, which is not. If the defence has taken that,
        return its work too.
        """
        self._paused = max(self._paused - 1, 0)
        if self._paused or self._attacked.free_frames(most) < _FEWEST_STEERED:
            self._attacked.coast(0)  # the relays still look
            return 0, None, None
        course = Course(self._defence, self._attacked, self._belief, self._command, most)
        if (block := self._attacked.coast(most, course.control)) is None:
            return 0, None, None
        self._attacked.latest, count = block.last(), len(block.frames) - 1
        # A defence that changes its mind at every frame is tried less and less often.
        self._paused = self._pause = 0 if count else min(2 * self._pause + 1, _LONGEST_STEERED)
        if count:
            block = replace(block, frames=block.frames.first(count))
            self._observer.steered(block, *course.first(count), course.scores[:count], course.work_s[:count])  # type: ignore[attr-defined]
        self._belief, self._command = course.belief, course.command
        return count, self._attacked.latest, course.work_s[-1] if len(course.work_s) > count else None

    def _carry(self, sample: Sample, part: Frame, delay_s: float) -> Steps:
        yield self._clock.until(part.time_s + delay_s, Phase.DELIVER)
        self._decide(sample, part)

    def _decide(self, sample: Sample, part: Frame) -> None:
        frame = Frame(part.time_s, part.values.copy())  # a defence can't alter the record
        started = perf_counter()
        command = self._defence.step(frame, self._clock.now_s)
        self._belief = self._defence.belief
        work_s = perf_counter() - started
        self._check(command)
        self._command = command
        self._carry_out(sample, work_s)

    def _carry_out(self, sample: Sample, work_s: float) -> None:
        self._attacked.apply(self._command)
        self._observer.decided(sample, self._belief, self._clock.now_s, work_s)

    def _check(self, command: object) -> None:
        shape = self._command.setpoint_pu.shape
        if not isinstance(command, Command):
            fault = f"returned {type(command).__name__}, not a Command"
        elif not isinstance(command.setpoint_pu, np.ndarray) or command.setpoint_pu.shape != shape:
            fault = f"gave a setpoint_pu that is not an array of shape {shape}, one value an actuator"
        elif not is_finite(command.setpoint_pu):
            fault = "gave a setpoint_pu that is not finite. Lost channels are NaN in a frame"
        elif not isinstance(self._belief, Belief):
            fault = f"holds {type(self._belief).__name__} as its belief, not a Belief"
        else:
            return
        raise InputError(f"At {self._clock.now_s:g} s the strategy {fault}.")
