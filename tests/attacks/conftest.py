"""A plant whose behaviour is known in closed form, and a defence that only takes notes."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import rse_grid as rg
from rse_grid.grid.load import load_grid
from rse_grid.protocols import Truth
from rse_grid.study.run import run_on


class Integrator:
    """Each machine's angle integrates its input, and each channel reads the time plus noise."""

    def __init__(self, grid, seed, noise):
        self.grid, self.noise, self.rng = grid, noise, np.random.default_rng(seed)
        self.actuators = grid.generators
        self.channels = tuple(f"{kind}:{bus}" for kind in ("va_degree", "f_hz") for bus in grid.buses)
        self.states = tuple(
            f"{kind}:{bus}" for kind in ("angle_rad", "speed_rad_s") for bus in grid.generators
        )
        self.angle, self.injection, self.setpoint = np.zeros((3, len(self.actuators)))
        self.time_s, self.log, self.closed = 0.0, [], False

    def advance(self, time_s):
        assert time_s > self.time_s
        self.angle = self.angle + (self.injection + self.setpoint) * (time_s - self.time_s)
        self.time_s = time_s

    def measure(self):
        self.log.append((self.time_s, "measure"))
        return self.time_s + self.noise * self.rng.standard_normal(len(self.channels))

    def truth(self):
        buses, speed = np.zeros(len(self.grid.buses)), self.injection + self.setpoint
        return Truth(np.r_[self.angle, speed], self.setpoint, buses, buses, speed, self.grid.flow_mw)

    def apply(self, command):
        self.setpoint = command.setpoint_pu

    def set_open(self, lines):
        self.log.append((self.time_s, set(lines)))

    def set_injection(self, injection_pu):
        self.injection = injection_pu

    def change_load(self, bus, change_mw):
        self.log.append((self.time_s, (bus, change_mw)))

    def close(self):
        self.closed = True

    @property
    def switching(self):
        return [(round(time_s, 9), what) for time_s, what in self.log if isinstance(what, set)]


class Notebook:
    """Keeps the frames it gets. `believe` and `command` are functions of the frame's time."""

    def __init__(self, plant, believe, command):
        self.zeros = [np.zeros(len(names)) for names in (plant.states, plant.actuators, plant.channels)]
        self.believe, self.command, self.arrivals = believe, command, []
        self.belief = rg.Belief(0.0, *self.zeros)

    def step(self, frame, now_s=None):
        self.arrivals.append((now_s, frame))
        fresh = rg.Belief(frame.time_s, *self.zeros)
        self.belief = replace(fresh, **self.believe(round(frame.time_s, 9)))
        return self.command(round(frame.time_s, 9)) or rg.Command(self.zeros[1])


@dataclass
class Bench:
    grid: object
    noise: float
    believe: object
    command: object
    hypotheses: int = 1
    notes: tuple = field(default=())

    def plant(self, seed):
        self.made = Integrator(self.grid, seed, self.noise)
        return self.made

    def defence(self, strategy, reveal):
        self.notebook = Notebook(self.made, self.believe, self.command)
        return self.notebook


@pytest.fixture(scope="session")
def grid():
    return load_grid("ieee39")


@pytest.fixture
def play(grid):
    """Run attacks on the fake plant. The result also holds the `plant` and the defence's `arrivals`."""

    def play(*attacks, noise=0.0, believe=lambda t: {}, command=lambda t: None, **keys):
        bench = Bench(grid, noise, believe, command)
        keys = {"duration_s": 1.0, "step_s": 0.1, "network": {"case": "ieee39"}, "attack": attacks} | keys
        result = run_on(bench, rg.Campaign(**keys))
        result.plant, result.arrivals = bench.made, bench.notebook.arrivals
        return result

    return play
