"""A `Grid` together with the pandapower net that it was read from."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from rse_grid.grid.grid import Grid

Net = Any
"""A ``pandapowerNet``. Naming the class would import pandapower, which takes seconds."""


class Element(NamedTuple):
    """A row of a pandapower net: ``net[table].loc[label]``."""

    table: str
    label: int


@dataclass(frozen=True, eq=False)
class Case:
    """A network as it was read, and the way back from its `Grid` to pandapower."""

    grid: Grid
    net: Net
    """A solved private copy, on 100 MVA. Names and files share it between callers: copy it to change it."""
    bus_indices: tuple[tuple[int, ...], ...]
    """For each bus, its indices in ``net.bus``: several where fused, none for a ``trafo3w`` star point."""
    branch_elements: tuple[Element, ...]
    """For each branch, its ``line``, ``trafo``, ``trafo3w``, ``impedance`` or ``switch``.

    The circuits of a row with ``parallel`` above 1 share that row, as do the windings of a ``trafo3w``.
    """
    machine_elements: tuple[tuple[Element, ...], ...]
    """For each machine, the ``ext_grid``, ``gen`` and ``sgen`` rows that it stands for."""
    machine_defaults: tuple[frozenset[str], ...]
    """For each machine, the quantities that are defaults, for one of its units at least, and not data.

    They are among ``rating``, ``inertia``, ``damping``, ``reactance``, ``droop``, ``governor lag`` and
    ``limits``.
    """
