"""A tight AC power flow, without pandapower's chatter."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rse_grid.errors import InputError
from rse_grid.grid.case import Net
from rse_grid.grid.grid import BASE_MVA

MISMATCH_PU = 1e-8
"""The most by which the power at a bus may be out of balance."""

# Logging and warnings are set for the whole process, so two threads would restore each other's settings.
_QUIET = threading.RLock()
_MOST_CIRCUITS = 100
_UNSUPPORTED = {
    "svc": "a static var compensator",
    "ssc": "a STATCOM",
    "tcsc": "a thyristor-controlled series capacitor",
    "vsc": "a converter to a DC grid",
    "vsc_stacked": "a converter to a DC grid",
    "vsc_bipolar": "a converter to a DC grid",
}
# The options of `set_user_pf_options` that change the answer, and not just the way to it.
_PHYSICAL_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "enforce_q_lims",
    "enforce_p_lims",
    "distributed_slack",
    "voltage_depend_loads",
    "consider_line_temperature",
    "switch_rx_ratio",
    "neglect_open_switch_branches",
)
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_NEEDED = {
    "bus": ("vn_kv",),
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "parallel"),
    "trafo3w": ("vk_hv_percent", "vk_mv_percent", "vk_lv_percent"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
    "ext_grid": ("vm_pu", "va_degree"),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "sgen": ("p_mw", "q_mvar", "scaling"),
    "load": ("p_mw", "q_mvar", "scaling"),
    "storage": ("p_mw", "q_mvar", "scaling"),
    "shunt": ("p_mw", "q_mvar"),
}


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back the log lines and warnings that pandapower gives on sound cases too."""
    with _QUIET, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        disabled = logging.root.manager.disable
        logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            logging.disable(disabled)


def in_service(net: Net, table: str) -> Any:
    """Return the rows of a table that are in service."""
    return net[table][net[table].in_service.astype(bool)]


def solve(net: Net) -> None:
    """Put a net on `BASE_MVA` and solve its power flow, in place."""
    import pandapower as pp

    _check(net)
    net.sn_mva = BASE_MVA
    options = {key: value for key, value in net.user_pf_options.items() if key in _PHYSICAL_OPTIONS}
    net.user_pf_options = options
    failure: Exception | None = None
    # Rounding keeps a network with very small impedances from reaching the first tolerance.
    for tolerance in (MISMATCH_PU / 100, MISMATCH_PU / 2):
        for start in _starts(net):
            try:
                pp.runpp(
                    net, tolerance_mva=tolerance, max_iteration=20, numba=False, lightsim2grid=False, **start
                )
            except Exception as error:  # pandapower reports bad data with errors of any class
                failure = failure or error
            else:
                return
    if isinstance(failure, pp.LoadflowNotConverged):
        raise InputError(
            "the AC power flow doesn't converge, so there is no operating point. "
            "Check the loads and impedances; pandapower.diagnostic can help."
        ) from failure
    raise InputError(f"pandapower can't solve the power flow ({failure}).") from failure


def _starts(net: Net) -> list[dict[str, Any]]:
    starts: list[dict[str, Any]] = [{"init": "dc"}, {"init": "flat"}]
    if {"start_vm_pu", "start_va_degree"} <= set(net.bus):
        given = {
            "init_vm_pu": net.bus.start_vm_pu.to_numpy(),
            "init_va_degree": net.bus.start_va_degree.to_numpy(),
        }
        starts.insert(0, given)
    return starts


def _check(net: Net) -> None:
    if net.bus.empty:
        raise InputError("the network has no buses.")
    for table, what in _UNSUPPORTED.items():
        if table in net and len(rows := in_service(net, table)):
            raise InputError(
                f"{table} {rows.index[0]} is {what}, whose controls the models leave out. "
                "Replace it with a shunt, an impedance or a load, or take it out of service."
            )
    for table, columns in _NEEDED.items():
        _check_table(net, table, columns)
    lines = in_service(net, "line")
    if len(short := lines[np.hypot(lines.r_ohm_per_km, lines.x_ohm_per_km) * lines.length_km == 0]):
        raise InputError(f"line {short.index[0]} has no impedance. Join its buses with a closed switch.")
    if in_service(net, "ext_grid").empty and not in_service(net, "gen").slack.any():
        raise InputError("the network has no slack bus. Add an ext_grid, or set slack=True on a gen.")


def _check_table(net: Net, table: str, columns: tuple[str, ...]) -> None:
    if not net[table].index.is_unique:
        raise InputError(f"two rows of {table} have the same index. Give each its own.")
    rows = in_service(net, table)
    for column in columns:
        if len(bad := rows.index[~np.isfinite(rows[column].to_numpy(float))]):
            raise InputError(f"{table} {bad[0]} has no finite {column}. Give it one.")
    if "parallel" in columns and len(bad := rows.index[~rows.parallel.isin(range(1, _MOST_CIRCUITS + 1))]):
        raise InputError(f"{table} {bad[0]} needs a whole number from 1 to {_MOST_CIRCUITS} as its parallel.")
    for column in _BUS_COLUMNS:
        if column in rows and len(bad := rows.index[~rows[column].isin(net.bus.index)]):
            raise InputError(f"{table} {bad[0]} has {column} = {rows.at[bad[0], column]}, which is no bus.")
