"""What a `GridPlant` asks of whatever moves its grid, and what it drives it with."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rse_grid.arrays import Complexes, Floats
from rse_grid.models.network import Network
from rse_grid.models.swing import Model

# The rows of `Drive.nodes` after the kernel's inputs: what secondary control has put into the order, and
# how much it takes out for each radian that the node turns.
SECONDARY, REGULATION = 3, 4
# The rows of `Drive.units`: first those of `Converters`; then the set-point plus the attack, and whether it
# is connected; then its filtered speed, the energy that it has given, and the conductance that it stands as.
LEAST, MOST, DROOP, INERTIA, LAG, STORED, ROOM, WANTED, CONNECTED, FILTERED, SPENT, GROUNDING = range(12)


class Drive:
    """The inputs of a grid, and the states of the controls that act between its steps."""

    def __init__(self, model: Model) -> None:
        c = model.converters
        self.nodes = np.zeros((REGULATION + 1, model.size))
        self.units = np.zeros((GROUNDING + 1, len(c)))
        self.units[:WANTED] = c.low_pu, c.high_pu, c.droop, c.inertia, c.lag_s, c.stored_pu_s, c.room_pu_s
        self.units[CONNECTED] = 1


class Leg(NamedTuple):
    """Some instants to go through. At those that are frames, the loads take the next row of ``shares``."""

    first_s: float
    """The time to the first, which may be 0."""
    period_s: float
    """The time between the others."""
    rows: int
    first_frame: int
    """The row of the first that is a frame."""
    samples: int
    """The rows from one frame to the next."""
    shares: Floats


Readings = tuple[Floats, Complexes, Floats, Floats]
"""The state, voltage, bus angle and bus speed of `Phasors`."""

March = Callable[[int, int], bool]
"""Goes through the rows of a leg from one up to another, and tells whether the state is still finite."""


class Integrator(Protocol):
    """Moves a grid on from its operating point."""

    state: Floats
    """That of the `Model`, now. NaN once the integrator has failed."""

    def switch(self, network: Network, drive: Drive) -> None:
        """Go on in this network."""

    def route(self, leg: Leg, drive: Drive) -> tuple[Readings, March]:
        """Make room for the readings at some instants, and return it with what goes through them."""

    def checkpoint(self) -> Callable[[], None] | None:
        """Return a function that comes back to now in the same network, or None if there is no way back."""
