"""The breakers of a `Grid`'s branches, in the pandapower net that it came from."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from rse_grid.grid.case import Case, Net

Cell = tuple[str, int, str, Any]
"""A table, a row's label, a column, and the value there."""


def opening(net: Net, case: Case, branches: Iterable[int]) -> list[Cell]:
    """List the changes to ``net`` that open these branches.

    A winding of a three-winding transformer needs a switch, so a closed one is added where there is none.
    """
    cells: list[Cell] = []
    rows = list(branches)
    for (table, label), count in Counter(case.branch_elements[row] for row in rows).items():
        if table == "trafo3w":
            own = [row for row in rows if case.branch_elements[row] == (table, label)]
            cells += [("switch", _winding_switch(net, case, label, row), "closed", False) for row in own]
        elif table == "switch":
            cells.append((table, label, "closed", False))
        elif left := case.branch_elements.count((table, label)) - count:
            cells.append((table, label, "parallel", left))
        else:
            cells.append((table, label, "in_service", False))
    return cells


def write(net: Net, cells: Iterable[Cell]) -> None:
    """Set these cells."""
    for table, label, column, value in cells:
        net[table].at[label, column] = value


def _winding_switch(net: Net, case: Case, label: int, row: int) -> int:
    from pandapower import create_switch

    b = case.grid.branches
    ends = {*case.bus_indices[b.start[row]], *case.bus_indices[b.end[row]]}
    bus = next(bus for bus in net.trafo3w.loc[label, ["hv_bus", "mv_bus", "lv_bus"]] if bus in ends)
    switch = net.switch
    found = switch.index[(switch.et == "t3") & (switch.element == label) & (switch.bus == bus)]
    return int(found[0] if len(found) else create_switch(net, bus, label, "t3"))
