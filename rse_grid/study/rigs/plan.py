"""From a campaign's tables to all that the defender of a physical grid knows."""

import math
from collections.abc import Iterator
from dataclasses import replace

from rse_grid.campaign.tables.setup import Setup
from rse_grid.detectors.hypotheses import Hypotheses
from rse_grid.detectors.monitor.design import FilterDesign
from rse_grid.detectors.monitor.situation import Change
from rse_grid.detectors.monitor.solving import Conditions
from rse_grid.detectors.plan import Plan
from rse_grid.errors import under
from rse_grid.grid.grid import BASE_MVA, Grid
from rse_grid.models.actuators import Actuators
from rse_grid.models.pmu_filters import SAMPLES_PER_CYCLE, half_window_s
from rse_grid.models.pmus import Pmus
from rse_grid.models.swing import Model
from rse_grid.plants.protection.settings import relay_settings

# The defence takes PMUs to be no finer than this, or the error of its own arithmetic would raise alarms.
_FINEST_DEGREE, _FINEST_HZ = 0.02, 0.001


def make_plan(
    setup: Setup, model: Model, pmus: Pmus, actuators: Actuators, covered: Hypotheses, free_reference: bool
) -> Plan:
    """Design the gains for the defender's own model, which may be wrong."""
    options = setup.defence
    angle, frequency = pmus.angle_noise_degree, pmus.frequency_noise_hz
    angle, frequency = angle and max(angle, _FINEST_DEGREE), frequency and max(frequency, _FINEST_HZ)
    magnitude = pmus.magnitude_noise_pu and max(pmus.magnitude_noise_pu, math.radians(_FINEST_DEGREE))
    pmus = replace(
        pmus,
        grid=model.grid,
        angle_noise_degree=angle,
        frequency_noise_hz=frequency,
        magnitude_noise_pu=magnitude,
    )
    walk = setup.plant.load_drift_percent / 100 * math.sqrt(2 / setup.plant.load_drift_time_s)
    # A recording's PMUs are taken to be of class P unless more is known, and its stamps to be central.
    reach_s = half_window_s(
        pmus.filter or ("P" if free_reference else None), model.grid.frequency_hz, setup.step_s
    )
    # Most of class M's long window is ripple, and its rise takes about three frames.
    smear_s = min(reach_s, 3 * setup.step_s) if pmus.filter == "M" else reach_s
    delay_s = (
        0.0 if free_reference or not reach_s else reach_s + 1 / (SAMPLES_PER_CYCLE * model.grid.frequency_hz)
    )
    return Plan(
        FilterDesign(
            model, pmus, actuators, Conditions(setup.step_s, walk, free_reference, smear_s, delay_s)
        ),
        actuators,
        covered,
        relay_settings(setup.protection, model.grid),
        false_alarms_per_hour=options.false_alarms_per_hour,
        schedule=tuple(_schedule(setup, model.grid)),
        exact=options.path == "exact",
        operator_delay_s=options.operator_delay_s,
    )


def _schedule(setup: Setup, grid: Grid) -> Iterator[Change]:
    for number, load in enumerate(setup.load, 1):
        if load.scheduled:
            with under(f"load[{number}].bus"):
                row, power = grid.bus_row(load.bus), complex(load.change_mw, load.change_mvar) / BASE_MVA
            # A change at the instant of a frame shows in that frame, whatever the rounding.
            yield Change(load.start_s - 1e-9, loads=((row, power),))
            if load.stop_s is not None:
                yield Change(load.stop_s - 1e-9, loads=((row, -power),))
