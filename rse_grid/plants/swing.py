"""A grid in motion: its switchyard, actuators and PMUs around an integrator."""

import math
from collections.abc import Callable

import numpy as np

from rse_grid.arrays import Floats
from rse_grid.models.actuators import Actuators
from rse_grid.models.kernel import LOW
from rse_grid.models.network import Network
from rse_grid.models.pmus import Pmus
from rse_grid.models.swing import Model
from rse_grid.names import Name
from rse_grid.plants.drift import LoadDrift
from rse_grid.plants.integrator import CONNECTED, GROUNDING, Integrator, Leg, March
from rse_grid.plants.marching import CompiledIntegrator
from rse_grid.plants.pmus import FrontEnd
from rse_grid.plants.steering import Steering
from rse_grid.plants.stepping import SteppedIntegrator, SwingSimulator
from rse_grid.plants.switchyard import Switchyard
from rse_grid.plants.truth import Surveyor
from rse_grid.protocols import Command, Truth
from rse_grid.protocols.plant import Control, Phasors, Stretch, Watch

_SAME_INSTANT_S = 1e-10
# A leg has at most this many bus voltages, which keeps its arrays in the processor's cache.
_LEG_VOLTAGES = 16_384


class GridPlant(Switchyard):
    """The `PhysicalPlant`.

    Parameters
    ----------
    step_s
        The time between frames.
    seed
        Fixes the drift of the loads and the errors of the PMUs.
    drift, drift_time_s
        The standard deviation of each load's drift, as a share of it, and its correlation time.
    integrator
        What moves the grid. By default the model's own equations.
    front_end
        Makes the PMUs' front end from them, ``step_s`` and a source of random numbers.
    """

    def __init__(
        self,
        model: Model,
        pmus: Pmus,
        actuators: Actuators,
        *,
        step_s: float,
        seed: int,
        drift: float = 0.0,
        drift_time_s: float = 100.0,
        integrator: Integrator | None = None,
        front_end: Callable[[Pmus, float, np.random.Generator], FrontEnd] = FrontEnd,
        notes: tuple[str, ...] = (),
    ) -> None:
        super().__init__(model)
        self.channels, self.actuators, self.states = pmus.channels, actuators.buses, model.states
        self.notes = notes
        if integrator is None:
            linear = model.network.circuit is None
            integrator = (
                SteppedIntegrator(model, SwingSimulator(model)) if linear else CompiledIntegrator(model)
            )
        self._integrator, self._network, self._surveyor = integrator, model.network, Surveyor(model)
        drift_rng, noise_rng = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
        self._drift = LoadDrift(len(model.grid.buses), drift, drift_time_s / step_s, drift_rng)
        self._front = front_end(pmus, step_s, noise_rng)

        self._steering = Steering(model, actuators, step_s)
        self._drive, self._commanded_shed = self._steering.drive, dict[Name, float]()

        # Time goes in rows, `_samples` to a frame. `_row` is the last one that has been reached.
        self._step_s, self._samples, self._time_s, self._row = step_s, self._front.samples, 0.0, 0
        self._longest = max(1, _LEG_VOLTAGES // len(model.grid.buses))
        self._log: list[Phasors] | None = None
        self._settle()
        self._window = Phasors.join([self._now] * self._front.samples)
        """The last rows that the PMUs have sampled, if they take several for a frame."""

    # Time

    def advance(self, time_s: float) -> None:
        if time_s - self._time_s <= _SAME_INSTANT_S:
            return
        last = int((time_s + _SAME_INSTANT_S) * self._samples / self._step_s)
        while self._row < last:
            seen = self._march(min(last - self._row, self._longest))
            if self._log is not None:
                self._log.append(seen)
            if self._front.samples > 1:
                self._sample(seen)
        if (span_s := time_s - self._time_s) > _SAME_INSTANT_S:
            self._settle()
            self._look(time_s, span_s, self._drift.at(self._row // self._samples, 0))

    def run(self, frames: int, watch: Watch | None = None) -> Stretch:
        self._settle()
        last, surveyor = (self._row // self._samples + frames) * self._samples, self._surveyor
        first, done, steady = self._row // self._samples + 1, 0, 0
        values, rows = np.empty((frames, len(self.channels))), np.empty((frames, surveyor.width))
        stop = None
        while self._row < last and stop is None:
            row, count = self._row, min(last - self._row, self._longest)
            seen, stop = (self._march(count), None) if watch is None else self._watched(count, watch)
            if watch is None and self._log is not None:
                self._log.append(seen)
            sampled = self._sample(seen)
            if count := self._row // self._samples - row // self._samples:
                values[done : done + count] = self._front.read(sampled)
                at_frames = seen[-(row + 1) % self._samples :: self._samples]
                steady += surveyor.survey(at_frames, rows[done : done + count])
                done += count
        held = np.broadcast_to(self._steering.setpoints, (done, len(self.actuators)))
        return self._stretch(first, values[:done], self._truth(rows[:done], held), steady)

    def steer(
        self, frames: int, control: Control, watch: Watch | None = None, watch_s: float = 1e9
    ) -> Stretch:
        """From a frame, go through the next ones with ``control`` setting the actuators at all but the last.

        It stops at a frame for which that returns None. ``watch`` is shown the rows at least every
        ``watch_s``, and the plant stops there if it names any.
        """
        samples, steering, front = self._samples, self._steering, self._front
        first, done, steady, going = self._row // samples + 1, 0, 0, True
        widths = len(self.channels), self._surveyor.width, len(self.actuators)
        values, rows, inputs = (np.empty((frames, width)) for width in widths)
        longest = max(1, min(self._longest // samples, int(watch_s / self._step_s + 1e-9)))
        while going:
            (seen, march), start = self._route(min(frames - done, longest) * samples), done
            read = front.reader(seen) if front.ideal else None
            for stop in range(samples, len(seen) + 1, samples):
                going, inputs[done] = march(stop - samples, stop), steering.setpoints
                self._row += samples
                if read is not None:
                    read(stop - 1, values[done : done + 1])
                else:
                    values[done] = front.read(self._sample(seen[stop - samples : stop]))[0]
                time_s, done = (first + done) * self._step_s, done + 1
                if not (going and done < frames) or (wanted := control(time_s, values[done - 1])) is None:
                    going = False
                    break
                steering.command(wanted, time_s)
            self._now, self._time_s = seen[:stop], float(seen.time_s[stop - 1])
            steady += self._surveyor.survey(self._now[samples - 1 :: samples], rows[start:done])
            if watch is not None and watch(self._now) is not None:
                going = False
        return self._stretch(first, values[:done], self._truth(rows[:done], inputs[:done]), steady)

    def _stretch(self, first: int, values: Floats, truth: Truth, steady: int) -> Stretch:
        count = np.arange(len(values))
        return Stretch((first + count) * self._step_s, values, truth, count < steady)

    def _route(self, count: int) -> tuple[Phasors, March]:
        """Make room for the next rows, and return it with what goes through them."""
        self._settle()
        row, samples, period_s = self._row, self._samples, self._step_s / self._samples
        shares = self._drift.at(row // samples + 1, (row + count) // samples - row // samples)
        first_s = period_s - (self._time_s - row * period_s)  # to the last bit, wherever a leg begins
        leg = Leg(first_s, period_s, count, -(row + 1) % samples, samples, shares)
        readings, march = self._integrator.route(leg, self._drive)
        return Phasors(np.arange(row + 1.0, row + count + 1) * period_s, *readings, self._network), march

    def _march(self, count: int) -> Phasors:
        """Go through the next rows."""
        seen, march = self._route(count)
        march(0, count)
        self._row, self._time_s, self._now = self._row + count, float(seen.time_s[-1]), seen
        return seen

    def _watched(self, count: int, watch: Watch) -> tuple[Phasors, int | None]:
        """Go through the next rows, as far as ``watch`` lets it."""
        restore, drive = self._integrator.checkpoint(), self._drive
        before = self._row, self._time_s, drive.nodes.copy(), drive.units.copy()
        seen = self._march(1 if restore is None else count)
        stop = watch(seen)
        if restore is not None and stop is not None and stop + 1 < count:
            restore()
            self._row, self._time_s, drive.nodes, drive.units = before
            seen = self._march(stop + 1)
        return seen, stop

    def _look(self, time_s: float, span_s: float, shares: Floats) -> None:
        """Go on to an instant that is no row."""
        readings, march = self._integrator.route(Leg(span_s, 0.0, 1, 0, 1, shares), self._drive)
        march(0, 1)
        self._time_s, self._now = time_s, Phasors(np.array([time_s]), *readings, self._network)

    def _settle(self) -> None:
        """Let what has been switched take effect."""
        if not self._switched:
            return
        network, self._served_mw, self._unserved_mw = self._connect()
        self._synchronise(network)
        self._surveyor.switch(network, self._integrator.state[0])
        self._network, self._idle = network, ~np.concatenate([network.moving] * 2)
        self._drive.units[CONNECTED] = self._connected
        self._drive.units[GROUNDING] *= self._connected
        self._integrator.switch(network, self._drive)
        if network.jumps:
            self._integrator.state[1, ~network.running] = 0
        self._steering.switch(network)
        self._look(self._time_s, 0.0, self._drift.at(self._row // self._samples, 1))

    def _synchronise(self, network: Network) -> None:
        """Bring each machine that comes back into step with its bus, at its least power."""
        if not self._network.offline <= network.offline:
            model, state, now = self._model, self._integrator.state, self._now
            back = model.rotors[network.running & ~self._network.running]
            state[2, back] = model.constants(network)[LOW, back]
            if network.jumps:
                back = back[self._network.live[network.nodes[back]]]
                state[:2, back] = (
                    now.bus_angle[-1, network.nodes[back]],
                    now.bus_speed[-1, network.nodes[back]],
                )

    # Readings

    def phasors(self) -> Phasors:
        self._settle()
        return self._now if len(self._now) == 1 else self._now[-1:]

    def watch(self, period_s: float) -> None:
        each = self._front.samples
        self._samples = each * math.ceil(self._step_s / each / period_s - 1e-6)
        self._row = int((self._time_s + _SAME_INSTANT_S) * self._samples / self._step_s)
        self._log = self._log or []

    def readings(self) -> Phasors:
        self._settle()
        parts = self._log or []
        if self._log is not None:
            self._log = []
        return Phasors.join(parts if parts and parts[-1] is self._now else [*parts, self.phasors()])

    def measure(self) -> Floats:
        now = self.phasors()
        seen = now if self._front.samples == 1 else Phasors.join([self._window[:-1], now])
        values: Floats = self._front.read(seen)[0]
        return values

    def _sample(self, seen: Phasors) -> Phasors:
        """Keep the PMUs' share of the latest rows, and return those of the frames that are complete."""
        each, start = self._front.samples, self._row - len(seen)
        stride = self._samples // each
        rows = seen[-(start + 1) % stride :: stride]
        if each == 1:
            return rows
        rows = Phasors.join([self._window, rows])
        self._window = rows[-each:]
        return rows[each - start // stride % each : len(rows) - self._row // stride % each]

    def truth(self) -> Truth:
        row = np.empty((1, self._surveyor.width))
        self._surveyor.survey(self.phasors(), row)
        return self._truth(row[0], self._steering.setpoints)

    def _truth(self, rows: Floats, input_pu: Floats) -> Truth:
        return Truth(
            input_pu=input_pu,
            unserved_mw=self._unserved_mw,
            synchronous=self._surveyor.synchronous,
            served_mw=self._served_mw,
            idle=self._idle,
            **{name: rows[..., columns] for name, columns in self._surveyor.columns.items()},
        )

    # Actuators

    def apply(self, command: Command) -> None:
        self._steering.command(np.asarray(command.setpoint_pu, dtype=float), self._time_s)
        if command.shed != self._commanded_shed:
            self._set_shed(0, command.shed)
            self._commanded_shed = dict(command.shed)

    def set_injection(self, injection_pu: Floats) -> None:
        self._steering.inject(injection_pu)

    def set_held(self, actuators: frozenset[Name]) -> None:
        self._steering.hold(actuators)
